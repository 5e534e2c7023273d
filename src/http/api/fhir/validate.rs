//! `$validate`, which checks a resource without storing it.

use actix_web::http::StatusCode;
use serde_json::Value;

use super::{answer::FhirAnswer, context::FhirContext, outcome, parameters::ParameterPairs};
use crate::{
    domain::directory,
    fhir::{ResourceType, items},
    http::support::{ErrorCode, Problem},
};

const NDH_PROFILE_PREFIX: &str = "http://hl7.org/fhir/us/ndh/StructureDefinition/ndh-";

/// Lists a resource's faults. Those that would get a write refused are errors, and the others are
/// warnings. The status is 200 either way, as FHIR demands.
pub fn answer(
    context: &FhirContext,
    kind: ResourceType,
    body: &Value,
    query: &ParameterPairs,
) -> Result<FhirAnswer, Problem> {
    let mut resource = match parameter(body, "resource") {
        Some(parameter) => parameter["resource"].clone(),
        None => body.clone(),
    };
    if resource["resourceType"] != kind.name() {
        return Err(Problem::bad_request(format!(
            "the body must be a {kind}, or Parameters with one named resource"
        )));
    }
    if let Some(profile) = requested_profile(body, query) {
        if !profile.starts_with(NDH_PROFILE_PREFIX) {
            return Err(Problem::new(
                StatusCode::BAD_REQUEST,
                ErrorCode::NotSupported,
                "only NDH's base profiles can be checked",
            ));
        }
        if resource["meta"].is_null() || resource["meta"].is_object() {
            resource["meta"]["profile"] = vec![profile].into();
        }
    }
    let faults = directory::issues(&resource);
    let issues = faults.iter().map(|fault| {
        let severity = if context.standards().refuses(fault) {
            "error"
        } else {
            "warning"
        };
        outcome::about_element(severity, fault)
    });
    Ok(FhirAnswer::of_json(&outcome::of_issues(issues)))
}

/// Finds a parameter by name, if the body is a Parameters resource.
fn parameter<'a>(body: &'a Value, name: &str) -> Option<&'a Value> {
    if body["resourceType"] != "Parameters" {
        return None;
    }
    items(&body["parameter"])
        .iter()
        .find(|parameter| parameter["name"] == name)
}

/// Returns the profile that the body names, or else the one that the query does.
fn requested_profile<'a>(body: &'a Value, query: &'a ParameterPairs) -> Option<&'a str> {
    let in_body = parameter(body, "profile").and_then(|given| {
        given["valueUri"]
            .as_str()
            .or(given["valueCanonical"].as_str())
    });
    let in_query = query.iter().find(|(name, _)| name == "profile");
    in_body.or(in_query.map(|(_, url)| url.as_str()))
}
