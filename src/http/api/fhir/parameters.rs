//! The named values of a query, a form or an operation.

use actix_web::http::StatusCode;

use crate::http::support::{Call, ErrorCode, Problem};

/// Decoded names and values, in the order given. A name may be repeated.
pub type ParameterPairs = Vec<(String, String)>;

/// Decodes a query or a form, leaving out the parameters that only choose the answer's format.
pub fn parse(query: &[u8]) -> ParameterPairs {
    form_urlencoded::parse(query)
        .filter(|(name, _)| name != "_format" && name != "_pretty")
        .map(|(name, value)| (name.into(), value.into()))
        .collect()
}

/// Decodes the request's query, as [`parse`] does.
pub fn of_query(call: &Call) -> ParameterPairs {
    parse(call.request.query_string().as_bytes())
}

/// Refuses any parameter that is not one of `names`.
pub fn allow_only(parameters: &ParameterPairs, names: &[&str]) -> Result<(), Problem> {
    for (name, _) in parameters {
        if !names.contains(&name.as_str()) {
            return Err(Problem::new(
                StatusCode::BAD_REQUEST,
                ErrorCode::NotSupported,
                format!("{name}: this operation takes {}", names.join(", ")),
            ));
        }
    }
    Ok(())
}

/// Lists a parameter's values, whether it was repeated or given with commas.
pub fn values<'a>(parameters: &'a ParameterPairs, name: &'a str) -> impl Iterator<Item = &'a str> {
    parameters
        .iter()
        .filter(move |(own, _)| own == name)
        .flat_map(|(_, value)| value.split(','))
        .filter(|value| !value.is_empty())
}

/// Returns a parameter's first value that is not empty, without any `system|` before it.
pub fn token<'a>(parameters: &'a ParameterPairs, name: &str) -> Option<&'a str> {
    let (_, value) = parameters
        .iter()
        .find(|(own, value)| own == name && !value.is_empty())?;
    match value.split_once('|') {
        Some((system, code)) if system.is_empty() || system.contains(':') => Some(code),
        _ => Some(value),
    }
}
