//! Whether the patient is alive and covered.

use jiff::civil::Date;
use serde_json::Value;

use super::{Hold, days_of, has_modifier};
use crate::{
    domain::{
        prior_auth::{Identifier, PasRequest, request::codes},
        registry::plain,
    },
    fhir::{items, text},
};

/// Checks the patient, and their coverage from the first day of service through any last one.
pub fn patient_holds(request: &PasRequest, first_day: Date, last_day: Option<Date>) -> Vec<Hold> {
    let mut holds = Vec::new();
    let claim = request.claim();
    let patients = request.targets(&claim["patient"]);
    if patients.windows(2).any(|pair| pair[0] != pair[1]) {
        holds.push(Hold::against(
            "the Bundle has different resources for the patient",
        ));
    }
    if let Some(patient) = request.patient_resource() {
        holds.extend(person_holds(patient, first_day));
    }
    holds.extend(identity_hold(request));
    let insurer = &claim["insurer"];
    if request.targets(insurer).is_empty() && Identifier::all_of(insurer).next().is_none() {
        holds.push(Hold::unsure(
            "the insurer is not in the Bundle, and has no identifier",
        ));
    }
    let coverages = focal_coverages(request);
    if coverages.is_empty() {
        holds.push(Hold::unsure("the patient's Coverage is not in the Bundle"));
    }
    for coverage in coverages {
        holds.extend(coverage_holds(request, coverage));
        holds.extend(period_hold(&coverage["period"], first_day, last_day));
    }
    holds
}

/// The last day on which the patient is covered, if the request gives one.
pub fn coverage_end(request: &PasRequest) -> Option<Date> {
    let ends = focal_coverages(request).into_iter();
    ends.filter_map(|coverage| Some(days_of(&coverage["period"]["end"])?.1))
        .min()
}

/// The coverages that the request is made under. Any others are another payer's.
fn focal_coverages(request: &PasRequest) -> Vec<&Value> {
    let insurances = items(&request.claim()["insurance"]).iter();
    insurances
        .filter(|insurance| insurance["focal"] != false)
        .flat_map(|insurance| request.targets(&insurance["coverage"]))
        .filter(|target| target["resourceType"] == "Coverage")
        .collect()
}

/// Checks that the request says which member the patient is, and says it the same way everywhere.
fn identity_hold(request: &PasRequest) -> Option<Hold> {
    let reference = &request.claim()["patient"];
    let patient = request.patient_resource().unwrap_or(reference);
    let own: Vec<_> = Identifier::all_of(patient).collect();
    let is_own = |value: &str| own.iter().any(|known| plain(&known.value) == plain(value));
    let is_contradicted = |given: Identifier| {
        own.iter().any(|known| known.system == given.system) && !is_own(&given.value)
    };
    let has_member_id = items(&patient["identifier"])
        .iter()
        .any(|identifier| codes(&identifier["type"]).any(|code| code == "MB"));
    let coverages = focal_coverages(request);
    let is_another_members = |coverage: &&Value| {
        let is_self = codes(&coverage["relationship"]).any(|code| code == "self");
        let stated = text(&coverage["subscriberId"]).map(plain);
        // A member's id may be the subscriber's with a suffix.
        let starts_own = |id: String| own.iter().any(|known| plain(&known.value).starts_with(&id));
        is_self && has_member_id && !stated.is_none_or(starts_own)
    };
    if Identifier::all_of(reference).any(is_contradicted)
        || coverages.iter().any(is_another_members)
    {
        return Some(Hold::unsure(
            "it gives different member ids for the patient",
        ));
    }
    let names_member = |coverage: &&Value| {
        !coverage["subscriberId"].is_null() || !coverage["identifier"].is_null()
    };
    (own.is_empty() && !coverages.iter().any(names_member))
        .then(|| Hold::unsure("neither the patient nor the Coverage has an identifier"))
}

fn person_holds(patient: &Value, first_day: Date) -> Vec<Hold> {
    let is_said = |(name, value): (&String, &Value)| {
        name.trim_start_matches('_').starts_with("deceased") && *value != false
    };
    let has_died = patient
        .as_object()
        .is_some_and(|members| members.iter().any(is_said));
    let is_replaced = items(&patient["link"])
        .iter()
        .any(|link| link["type"] == "replaced-by");
    let is_unborn = days_of(&patient["birthDate"]).is_some_and(|(born, _)| born > first_day);
    let checks = [
        (has_died, "the patient has died"),
        (
            patient.get("active").is_some_and(|active| *active != true) || is_replaced,
            "the patient's record is no longer in use",
        ),
        (is_unborn, "the patient's birth date is still to come"),
        (
            has_modifier(patient),
            "the Patient has a modifier that the rules do not understand",
        ),
    ];
    let failed = checks.into_iter().filter(|(is_so, _)| *is_so);
    failed.map(|(_, text)| Hold::against(text)).collect()
}

fn coverage_holds(request: &PasRequest, coverage: &Value) -> Vec<Hold> {
    let mut holds = Vec::new();
    match text(&coverage["status"]) {
        Some("active") => {}
        Some(status) => holds.push(Hold::against(format!("the coverage is {status}"))),
        None => holds.push(Hold::unsure("the Coverage has no status")),
    }
    if codes(&coverage["type"]).any(|code| code == "pay") {
        holds.push(Hold::against("the Coverage says that the patient pays"));
    }
    if !request.is_surely_patient(&coverage["beneficiary"]) {
        holds.push(if coverage["beneficiary"].is_null() {
            Hold::unsure("the Coverage names no beneficiary")
        } else {
            Hold::against("the Coverage is not this patient's")
        });
    }
    if request.is_foreign(&coverage["beneficiary"]) {
        holds.push(Hold::unsure(
            "the Coverage's beneficiary is on another server",
        ));
    }
    let insurer = &request.claim()["insurer"];
    let payors = items(&coverage["payor"]);
    if !insurer.is_null()
        && !payors
            .iter()
            .any(|payor| request.are_same_party(payor, insurer))
    {
        holds.push(Hold::unsure("the Coverage is not with the Claim's insurer"));
    }
    if has_modifier(coverage) {
        holds.push(Hold::against(
            "the Coverage has a modifier that the rules do not understand",
        ));
    }
    holds
}

fn period_hold(period: &Value, first_day: Date, last_day: Option<Date>) -> Option<Hold> {
    let [start, end] = ["start", "end"].map(|name| &period[name]);
    let is_unreadable = |time: &Value| !time.is_null() && days_of(time).is_none();
    if is_unreadable(start) || is_unreadable(end) || !(period.is_null() || period.is_object()) {
        return Some(Hold::against("the coverage's period cannot be read"));
    }
    if let Some((starts, _)) = days_of(start)
        && starts > first_day
    {
        return Some(Hold::against(format!(
            "the coverage starts only on {starts}"
        )));
    }
    let (_, ends) = days_of(end)?;
    let last_needed = last_day.unwrap_or(first_day).max(first_day);
    (ends < last_needed).then(|| Hold::against(format!("the coverage ends on {ends}")))
}
