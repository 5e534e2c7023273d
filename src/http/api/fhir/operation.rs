//! An operation's inputs, from its query and from a Parameters body alike.

use actix_web::http::{Method, StatusCode};
use serde_json::Value;

use super::{
    body::{self, SMALL_BODY_LIMIT},
    parameters::{self, ParameterPairs},
};
use crate::{
    fhir::{items, text},
    http::support::{Call, ErrorCode, Problem},
};

/// Reads the inputs of the query and then of the body. A part is named `parameter.part`.
pub async fn inputs(call: &mut Call) -> Result<ParameterPairs, Problem> {
    if call.request.method() == Method::HEAD {
        return Err(Problem::new(
            StatusCode::METHOD_NOT_ALLOWED,
            ErrorCode::NotSupported,
            "HEAD does not start an operation",
        ));
    }
    let mut inputs = parameters::of_query(call);
    let body = body::optional(call, SMALL_BODY_LIMIT).await?;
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
            inputs.push((name.into(), value_text(parameter).ok_or_else(unreadable)?));
        }
        for part in items(&parameter["part"]) {
            let part_name = part["name"].as_str().ok_or_else(unreadable)?;
            let value = value_text(part).ok_or_else(unreadable)?;
            inputs.push((format!("{name}.{part_name}"), value));
        }
    }
    Ok(inputs)
}

/// Returns an element's `value[x]`, whatever its type.
pub fn value_of(element: &Value) -> Option<&Value> {
    let (_, value) = element
        .as_object()?
        .iter()
        .find(|(key, _)| key.starts_with("value"))?;
    Some(value)
}

/// Writes a parameter's value as it would stand in a URL.
fn value_text(parameter: &Value) -> Option<String> {
    match value_of(parameter)? {
        Value::Bool(flag) => Some(flag.to_string()),
        Value::String(text) => Some(text.clone()),
        complex @ Value::Object(_) => match text(&complex["reference"]) {
            Some(reference) => Some(reference.to_owned()),
            None => quantity_text(complex),
        },
        number => text(number).map(str::to_owned),
    }
}

fn quantity_text(quantity: &Value) -> Option<String> {
    let amount = text(&quantity["value"])?;
    let unit = text(&quantity["code"]).or(text(&quantity["unit"]))?;
    Some(format!("{amount}|{unit}"))
}
