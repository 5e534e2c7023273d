//! An operation's inputs, from its query and from a Parameters body alike.

use actix_web::http::{Method, StatusCode};
use serde_json::Value;

use super::{
    Call, Problem, optional_body,
    request::{self, Parameters},
};
use crate::{
    fhir::{items, text},
    http::support::ErrorCode,
};

/// A part is named `parameter.part`.
pub async fn inputs(call: &mut Call) -> Result<Parameters, Problem> {
    if call.request.method() == Method::HEAD {
        return Err(Problem::new(
            StatusCode::METHOD_NOT_ALLOWED,
            ErrorCode::NotSupported,
            "HEAD does not start an operation",
        ));
    }
    let (mut inputs, body) = (
        request::parameters(call.request.query_string().as_bytes()),
        optional_body(call, super::PUBLIC_BODY_LIMIT).await?,
    );
    if !body.is_null() && body["resourceType"] != "Parameters" {
        return Err(Problem::bad_request(
            "the body must be a Parameters resource, or empty",
        ));
    }
    for (at, parameter) in items(&body["parameter"]).iter().enumerate() {
        let unreadable = || {
            Problem::bad_request(format!(
                "Parameters.parameter[{at}] needs a name and a simple value"
            ))
        };
        let name = parameter["name"].as_str().ok_or_else(unreadable)?;
        if parameter["part"].is_null() {
            inputs.push((name.into(), value(parameter).ok_or_else(unreadable)?));
        }
        for part in items(&parameter["part"]) {
            let (part_name, value) = part["name"]
                .as_str()
                .zip(value(part))
                .ok_or_else(unreadable)?;
            inputs.push((format!("{name}.{part_name}"), value));
        }
    }
    Ok(inputs)
}

pub fn take_only(inputs: &Parameters, names: &[&str]) -> Result<(), Problem> {
    let other = inputs
        .iter()
        .find(|(name, _)| !names.contains(&name.as_str()));
    other.map_or(Ok(()), |(name, _)| {
        Err(Problem::new(
            StatusCode::BAD_REQUEST,
            ErrorCode::NotSupported,
            format!("{name}: this operation takes {}", names.join(", ")),
        ))
    })
}

/// Whether it was repeated or given with commas.
pub fn values<'a>(inputs: &'a Parameters, name: &'a str) -> impl Iterator<Item = &'a str> {
    inputs
        .iter()
        .filter(move |(own, _)| own == name)
        .flat_map(|(_, value)| value.split(','))
        .filter(|value| !value.is_empty())
}

/// As it would stand in a URL.
fn value(parameter: &Value) -> Option<String> {
    match parameter
        .as_object()?
        .iter()
        .find(|(key, _)| key.starts_with("value"))?
        .1
    {
        Value::Bool(flag) => Some(flag.to_string()),
        Value::String(text) => Some(text.clone()),
        complex @ Value::Object(_) => {
            let quantity = || {
                Some(format!(
                    "{}|{}",
                    text(&complex["value"])?,
                    text(&complex["code"]).or(text(&complex["unit"]))?
                ))
            };
            text(&complex["reference"])
                .map(str::to_owned)
                .or_else(quantity)
        }
        number => text(number).map(str::to_owned),
    }
}
