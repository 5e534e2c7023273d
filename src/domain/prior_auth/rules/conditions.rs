//! The conditions under a rule's `when`. A condition about something that the request does not say
//! does not hold.

use std::ops::RangeInclusive;

use jiff::{Unit, civil::Date};
use serde::Deserialize;
use serde_json::Value;
use toml::Spanned;

use super::{EN_DASH, RuleFault};
use crate::{
    domain::prior_auth::{
        PasRequest,
        decision::QuantityUnit,
        grounds::{Hold, days_of},
    },
    fhir::{FhirPathCondition, Structure, items, text},
};

/// A range of numbers that includes both of its ends.
#[derive(Clone, Copy, Deserialize)]
#[serde(deny_unknown_fields)]
struct Bounds {
    min: Option<f64>,
    max: Option<f64>,
}

/// A condition on the answer to one question of a QuestionnaireResponse.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "struct Answer")]
struct AnswerCondition {
    link_id: String,
    /// The canonical URL of the Questionnaire that must have been answered.
    questionnaire: Option<String>,
    #[serde(default)]
    units: Vec<String>,
    equals: Option<toml::Value>,
    min: Option<f64>,
    max: Option<f64>,
}

/// The conditions as they are in the file, not yet checked.
#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct WrittenConditions {
    diagnosis: Option<Spanned<Vec<String>>>,
    quantity: Option<Spanned<Bounds>>,
    age: Option<Spanned<Bounds>>,
    answer: Option<Spanned<AnswerCondition>>,
    fhirpath: Option<Spanned<String>>,
}

pub struct Conditions {
    diagnosis: Option<Vec<String>>,
    quantity: Option<Bounds>,
    age: Option<Bounds>,
    answer: Option<AnswerCondition>,
    /// The resource type that the expression is about, and the expression.
    fhirpath: Option<(&'static str, FhirPathCondition)>,
    fhirpath_text: String,
}

/// One item of a request.
pub struct ItemToJudge<'a> {
    pub request: &'a PasRequest,
    pub item: &'a Value,
    pub amount: f64,
    /// The day on which an age counts.
    pub day: Date,
}

impl Bounds {
    fn is_usable(self) -> bool {
        self.min.or(self.max).is_some()
            && self.min.unwrap_or(f64::MIN) <= self.max.unwrap_or(f64::MAX)
    }

    fn contains(self, number: f64) -> bool {
        self.min.is_none_or(|min| number >= min) && self.max.is_none_or(|max| number <= max)
    }
}

/// Unwraps a written value, or reports `cause` at its place in the file if it is not usable.
fn checked<T>(
    written: Option<Spanned<T>>,
    is_usable: impl Fn(&T) -> bool,
    cause: &str,
) -> Result<Option<T>, RuleFault> {
    match written {
        Some(value) if !is_usable(value.get_ref()) => {
            Err(RuleFault::new(value.span().start, cause))
        }
        other => Ok(other.map(Spanned::into_inner)),
    }
}

/// Brings a diagnosis code into one form, since codes are written with and without their dot.
fn normalized_diagnosis(code: &str) -> String {
    code.trim().replace('.', "").to_ascii_uppercase()
}

/// Tells whether the text is one code, or the start of one followed by `*`, and no list or range.
fn is_diagnosis_pattern(text: &str) -> bool {
    let stem = text.trim().trim_end_matches('*');
    !stem.is_empty() && !stem.contains([' ', ',', '*', '-', EN_DASH]) && !stem.contains("..")
}

fn diagnosis_matches(code: &str, pattern: &str) -> bool {
    match pattern.strip_suffix('*') {
        Some(start) => code.starts_with(start),
        None => code == pattern,
    }
}

/// Parses an expression about the resource type that it starts with, or else about the Claim.
fn parse_fhirpath(
    written: Spanned<String>,
) -> Result<(&'static str, FhirPathCondition), RuleFault> {
    let first_word = written
        .get_ref()
        .trim_start_matches([' ', '('])
        .split(|letter: char| !letter.is_alphanumeric())
        .next();
    let structure = first_word
        .and_then(Structure::of_resource)
        .or(Structure::of_resource("Claim"))
        .expect("Claim is one of R4's types");
    let condition = FhirPathCondition::parse(written.get_ref(), structure)
        .map_err(|error| RuleFault::new(written.span().start, format!("fhirpath: {error}")))?;
    Ok((structure.name, condition))
}

/// A canonical URL may end in a bar and a version. Without one, any version will do.
fn is_version_of(canonical: &Value, wanted: &str) -> bool {
    text(canonical).is_some_and(|own| own == wanted || own.split('|').next() == Some(wanted))
}

/// Says why a resource is not finished or not current, if it is not.
fn flaw(resource: &Value, fresh: &RangeInclusive<Date>) -> Option<String> {
    const UNFINISHED: [&str; 10] = [
        "registered",
        "preliminary",
        "partial",
        "in-progress",
        "draft",
        "cancelled",
        "stopped",
        "revoked",
        "not-done",
        "unknown",
    ];
    if let Some(status) = text(&resource["status"]).filter(|status| UNFINISHED.contains(status)) {
        return Some(format!("is {status}"));
    }
    let times = [
        &resource["authored"],
        &resource["effectiveDateTime"],
        &resource["effectiveInstant"],
        &resource["effectivePeriod"]["end"],
        &resource["issued"],
    ];
    // A response without a date of its own is no newer than its last change.
    let is_response = resource["resourceType"] == "QuestionnaireResponse";
    let last_change = is_response.then_some(&resource["meta"]["lastUpdated"]);
    let time = times
        .into_iter()
        .chain(last_change)
        .find(|time| !time.is_null())?;
    match days_of(time) {
        Some((day, _)) if fresh.contains(&day) => None,
        Some((day, _)) => Some(format!("is dated {day}")),
        None => Some("has a date that cannot be read".into()),
    }
}

impl WrittenConditions {
    pub fn check(self) -> Result<Conditions, RuleFault> {
        let bounds = |written| {
            checked(
                written,
                |bounds: &Bounds| bounds.is_usable(),
                "give min, max or both, with min not above max",
            )
        };
        let are_codes = |codes: &Vec<String>| {
            !codes.is_empty() && codes.iter().all(|code| is_diagnosis_pattern(code))
        };
        let diagnosis = checked(
            self.diagnosis,
            are_codes,
            "list diagnosis codes one by one, each whole or ending in *",
        )?;
        Ok(Conditions {
            diagnosis: diagnosis.map(|codes| {
                codes
                    .iter()
                    .map(|code| normalized_diagnosis(code))
                    .collect()
            }),
            quantity: bounds(self.quantity)?,
            age: bounds(self.age)?,
            answer: checked(
                self.answer,
                AnswerCondition::is_usable,
                "an answer needs either one value in equals, or min or max",
            )?,
            fhirpath_text: self
                .fhirpath
                .as_ref()
                .map(|own| own.get_ref().clone())
                .unwrap_or_default(),
            fhirpath: self.fhirpath.map(parse_fhirpath).transpose()?,
        })
    }
}

impl Conditions {
    pub fn most_quantity(&self) -> Option<f64> {
        self.quantity?.max
    }

    /// Tells whether the expression speaks of an element.
    pub fn mentions(&self, element: &str) -> bool {
        let mut words = self
            .fhirpath_text
            .split(|letter: char| !letter.is_alphanumeric());
        words.any(|word| word == element)
    }

    /// Says what is doubtful about the evidence on which the conditions hold.
    pub fn doubts(&self, request: &PasRequest, fresh: &RangeInclusive<Date>) -> Vec<Hold> {
        let mut holds = Vec::new();
        if let Some(answer) = &self.answer {
            holds.extend(answer.doubt(request, fresh).map(Hold::Against));
        }
        if let Some((kind, condition)) = &self.fhirpath
            && !["Claim", "Bundle"].contains(kind)
        {
            let fitting = request
                .resources(kind)
                .filter(|own| request.is_evidence(own) && condition.holds(own));
            let flaws: Option<Vec<_>> = fitting.map(|resource| flaw(resource, fresh)).collect();
            if let Some(flaw) = flaws.and_then(|mut flaws| flaws.pop()) {
                holds.push(Hold::Against(format!(
                    "the {kind} that its rule rests on {flaw}"
                )));
            }
        }
        holds
    }

    /// Tells whether every condition holds for the item.
    pub fn hold(&self, subject: &ItemToJudge) -> bool {
        let ItemToJudge {
            request,
            item,
            amount,
            day,
        } = *subject;
        let has_diagnosis = |patterns: &Vec<String>| {
            let mut codes = request
                .diagnoses(item)
                .into_iter()
                .map(normalized_diagnosis);
            codes.any(|code| {
                patterns
                    .iter()
                    .any(|pattern| diagnosis_matches(&code, pattern))
            })
        };
        let age = || {
            let born: Date = request.patient_resource()?["birthDate"]
                .as_str()?
                .parse()
                .ok()?;
            if born > day {
                return None;
            }
            Some(f64::from(born.until((Unit::Year, day)).ok()?.get_years()))
        };
        // Only the first Claim counts: any other in the Bundle is one that an update replaces.
        let holds_in_bundle = |(kind, condition): &(&str, FhirPathCondition)| match *kind {
            "Claim" => condition.holds(request.claim()),
            "Bundle" => condition.holds(&request.bundle),
            _ => request
                .resources(kind)
                .any(|resource| request.is_evidence(resource) && condition.holds(resource)),
        };
        let answered = |answer: &AnswerCondition| {
            request
                .resources("QuestionnaireResponse")
                .filter(|response| request.is_evidence(response))
                .any(|response| {
                    answer
                        .answers_in(response)
                        .iter()
                        .any(|own| answer.fits(own))
                })
        };
        self.diagnosis.as_ref().is_none_or(has_diagnosis)
            && self.quantity.is_none_or(|bounds| bounds.contains(amount))
            && self
                .age
                .is_none_or(|bounds| age().is_some_and(|age| bounds.contains(age)))
            && self.answer.as_ref().is_none_or(answered)
            && self.fhirpath.as_ref().is_none_or(holds_in_bundle)
    }
}

impl AnswerCondition {
    fn is_usable(&self) -> bool {
        match &self.equals {
            Some(value) => {
                self.min.or(self.max).is_none() && !value.is_array() && !value.is_table()
            }
            None => self.bounds().is_usable(),
        }
    }

    fn bounds(&self) -> Bounds {
        Bounds {
            min: self.min,
            max: self.max,
        }
    }

    /// Finds the question's answers anywhere below `parent`. Items nest within items, and within
    /// answers.
    fn answers_in<'a>(&self, parent: &'a Value) -> Vec<&'a Value> {
        let mut found = Vec::new();
        for item in items(&parent["item"]) {
            let answers = items(&item["answer"]);
            if item["linkId"] == *self.link_id {
                found.extend(answers);
            }
            found.extend(
                answers
                    .iter()
                    .chain([item])
                    .flat_map(|inner| self.answers_in(inner)),
            );
        }
        found
    }

    /// Says why a fitting answer is no ground for an approval, unless one is.
    fn doubt(&self, request: &PasRequest, fresh: &RangeInclusive<Date>) -> Option<String> {
        let question = &self.link_id;
        let responses: Vec<_> = request
            .resources("QuestionnaireResponse")
            .filter(|response| {
                request.is_evidence(response) && !self.answers_in(response).is_empty()
            })
            .collect();
        let (own, foreign): (Vec<&Value>, Vec<&Value>) = responses.iter().partition(|response| {
            self.questionnaire
                .as_ref()
                .is_none_or(|wanted| is_version_of(&response["questionnaire"], wanted))
        });
        if own.is_empty() && !foreign.is_empty() {
            return Some(format!(
                "{question:?} is answered only for another Questionnaire"
            ));
        }
        for response in &own {
            let answers = self.answers_in(response);
            // A question may allow several choices, of which the rule wants one.
            let are_choices = answers
                .iter()
                .all(|answer| !answer["valueCoding"].is_null());
            let fitting = answers.iter().filter(|answer| self.fits(answer)).count();
            if fitting == 0 || fitting < answers.len() && !are_choices {
                return Some(format!("the answers to {question:?} conflict"));
            }
            let mut units = answers
                .iter()
                .filter_map(|answer| QuantityUnit::of(&answer["valueQuantity"]));
            if let Some(unit) = units.find(|unit| !unit.is_among(&self.units)) {
                return Some(format!(
                    "{question:?} is answered in {:?}, which its rule does not name",
                    unit.name()
                ));
            }
        }
        let flaw_of = |response: &&Value| {
            if !["completed", "amended"].contains(&text(&response["status"]).unwrap_or_default()) {
                Some("is not completed".to_owned())
            } else if !request.is_surely_patient(&response["subject"])
                || request.is_foreign(&response["subject"])
            {
                Some("does not name the patient".to_owned())
            } else {
                flaw(response, fresh)
            }
        };
        let mut flaws: Vec<_> = own.iter().map(flaw_of).collect::<Option<_>>()?;
        Some(format!(
            "the response that answers {question:?} {}",
            flaws.pop()?
        ))
    }

    fn fits(&self, answer: &Value) -> bool {
        let Some((name, value)) = answer
            .as_object()
            .and_then(|members| members.iter().find(|(name, _)| name.starts_with("value")))
        else {
            return false;
        };
        let value = match name.as_str() {
            "valueCoding" => &value["code"],
            "valueQuantity" if value["comparator"].is_null() => &value["value"],
            _ => value,
        };
        match &self.equals {
            None => value
                .as_f64()
                .is_some_and(|number| self.bounds().contains(number)),
            Some(toml::Value::Boolean(flag)) => value == flag,
            Some(toml::Value::Integer(number)) => value.as_f64() == Some(*number as f64),
            Some(toml::Value::Float(number)) => value.as_f64() == Some(*number),
            Some(toml::Value::String(wanted)) => text(value) == Some(wanted),
            Some(date) => text(value) == Some(&date.to_string()),
        }
    }
}
