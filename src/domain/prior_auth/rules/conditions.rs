//! A rule's `when`. A condition about something that the request does not say does not hold.

use jiff::{Unit, civil::Date};
use serde::Deserialize;
use serde_json::Value;
use toml::Spanned;

use super::Fault;
use crate::{
    domain::prior_auth::Request,
    fhir::{Condition, Structure, items, text},
};

/// Both ends count.
#[derive(Clone, Copy, Deserialize)]
#[serde(deny_unknown_fields)]
struct Bounds {
    min: Option<f64>,
    max: Option<f64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Answer {
    link_id: String,
    equals: Option<toml::Value>,
    min: Option<f64>,
    max: Option<f64>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct WrittenConditions {
    diagnosis: Option<Spanned<Vec<String>>>,
    quantity: Option<Spanned<Bounds>>,
    age: Option<Spanned<Bounds>>,
    answer: Option<Spanned<Answer>>,
    fhirpath: Option<Spanned<String>>,
}

pub struct Conditions {
    diagnosis: Option<Vec<String>>,
    quantity: Option<Bounds>,
    age: Option<Bounds>,
    answer: Option<Answer>,
    /// With the type that it is about.
    fhirpath: Option<(&'static str, Condition)>,
}

/// One item of a request.
pub struct Subject<'a> {
    pub request: &'a Request,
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

fn checked<T>(
    written: Option<Spanned<T>>,
    is_usable: impl Fn(&T) -> bool,
    cause: &str,
) -> Result<Option<T>, Fault> {
    match written {
        Some(value) if !is_usable(value.get_ref()) => Err((value.span().start, cause.into())),
        other => Ok(other.map(Spanned::into_inner)),
    }
}

/// Diagnosis codes are written with and without their dot.
fn plain(code: &str) -> String {
    code.trim().replace('.', "").to_ascii_uppercase()
}

impl WrittenConditions {
    pub fn check(self) -> Result<Conditions, Fault> {
        let bounds = |written| {
            checked(
                written,
                |bounds: &Bounds| bounds.is_usable(),
                "give min, max or both, with min not above max",
            )
        };
        let are_codes = |codes: &Vec<String>| {
            !codes.is_empty()
                && codes
                    .iter()
                    .map(|code| code.trim().trim_end_matches('*'))
                    .all(|stem| {
                        !stem.is_empty()
                            && !stem.contains([' ', ',', '*', '-', '\u{2013}'])
                            && !stem.contains("..")
                    })
        };
        let diagnosis = checked(
            self.diagnosis,
            are_codes,
            "list diagnosis codes one by one, each whole or ending in *",
        )?;
        let is_answer = |answer: &Answer| match &answer.equals {
            Some(value) => {
                answer.min.or(answer.max).is_none() && !value.is_array() && !value.is_table()
            }
            None => answer.bounds().is_usable(),
        };
        let fhirpath = |written: Spanned<String>| {
            let start = written
                .get_ref()
                .trim_start_matches([' ', '('])
                .split(|letter: char| !letter.is_alphanumeric())
                .next();
            let structure = start
                .and_then(Structure::of_resource)
                .or(Structure::of_resource("Claim"))
                .expect("Claim is one of R4's types");
            let condition = Condition::parse(written.get_ref(), structure)
                .map_err(|error| (written.span().start, format!("fhirpath: {error}")))?;
            Ok::<_, Fault>((structure.name, condition))
        };
        Ok(Conditions {
            diagnosis: diagnosis.map(|codes| codes.iter().map(|code| plain(code)).collect()),
            quantity: bounds(self.quantity)?,
            age: bounds(self.age)?,
            answer: checked(
                self.answer,
                is_answer,
                "an answer needs either one value in equals, or min or max",
            )?,
            fhirpath: self.fhirpath.map(fhirpath).transpose()?,
        })
    }
}

impl Conditions {
    pub fn has_quantity(&self) -> bool {
        self.quantity.is_some()
    }

    pub fn hold(
        &self,
        &Subject {
            request,
            item,
            amount,
            day,
        }: &Subject,
    ) -> bool {
        let has_diagnosis = |wanted: &Vec<String>| {
            let fits = |code: &str, pattern: &String| {
                pattern
                    .strip_suffix('*')
                    .map_or(code == pattern, |start| code.starts_with(start))
            };
            request
                .diagnoses(item)
                .into_iter()
                .map(plain)
                .any(|code| wanted.iter().any(|pattern| fits(&code, pattern)))
        };
        let age = || {
            let born: Date = request.patient_resource()?["birthDate"]
                .as_str()?
                .parse()
                .ok()
                .filter(|born| *born <= day)?;
            Some(f64::from(born.until((Unit::Year, day)).ok()?.get_years()))
        };
        // Another Claim in the Bundle is the one that an update replaces.
        let holds_in_bundle = |(kind, condition): &(&str, Condition)| match *kind {
            "Claim" => condition.holds(request.claim()),
            "Bundle" => condition.holds(&request.bundle),
            _ => request
                .resources(kind)
                .any(|resource| request.is_evidence(resource) && condition.holds(resource)),
        };
        let answered = |answer: &Answer| {
            request
                .resources("QuestionnaireResponse")
                .filter(|response| request.is_evidence(response))
                .any(|response| answer.is_in(response))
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

impl Answer {
    fn bounds(&self) -> Bounds {
        Bounds {
            min: self.min,
            max: self.max,
        }
    }

    /// Items nest within items, and within answers.
    fn is_in(&self, parent: &Value) -> bool {
        items(&parent["item"]).iter().any(|item| {
            let answers = items(&item["answer"]);
            item["linkId"] == *self.link_id && answers.iter().any(|answer| self.fits(answer))
                || answers.iter().chain([item]).any(|inner| self.is_in(inner))
        })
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
