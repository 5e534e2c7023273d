//! The extensions by which the Subscriptions Backport guide brings R5's topics to R4.

use actix_web::http::StatusCode;
use serde_json::Value;

use crate::{
    fhir::items,
    http::{
        api::fhir::operation::value_of,
        support::{ErrorCode, Problem},
    },
    services::subscriptions::BACKPORT,
};

pub fn unsupported(cause: impl ToString) -> Problem {
    Problem::new(StatusCode::BAD_REQUEST, ErrorCode::NotSupported, cause)
}

fn url_of(name: &str) -> String {
    format!("{BACKPORT}/backport-{name}")
}

/// Lists the backport extensions that the element at this path may have.
fn allowed_at(path: &str) -> &'static [&'static str] {
    match path {
        "Subscription" | "Subscription._criteria" => {
            &["topic-canonical", "filter-criteria", "additional-criteria"]
        }
        "Subscription.channel" => &["heartbeat-period", "timeout", "max-count"],
        "Subscription.channel._payload" => &["payload-content"],
        "Subscription.channel._type" => &["channel-type"],
        _ => &[],
    }
}

/// Lists the values of a backport extension on an element. One that has no value gives null.
pub fn values<'a>(element: &'a Value, name: &str) -> impl Iterator<Item = &'a Value> + use<'a> {
    let url = url_of(name);
    items(&element["extension"])
        .iter()
        .filter(move |extension| extension["url"] == url)
        .map(|extension| value_of(extension).unwrap_or(&Value::Null))
}

/// Refuses a backport extension that is misspelled or misplaced, on this element or within it. It
/// could be a filter, and ignoring it would send more than the subscriber asked for.
pub fn check(element: &Value, path: &str) -> Result<(), Problem> {
    for extension in items(&element["extension"]) {
        let url = extension["url"].as_str().unwrap_or_default();
        if url.contains("backport") && !allowed_at(path).iter().any(|name| url == url_of(name)) {
            return Err(unsupported(format!(
                "{path}: the extension {url} is misspelled, misplaced or not supported"
            )));
        }
    }
    for (name, member) in element.as_object().into_iter().flatten() {
        if member.is_object() {
            check(member, &format!("{path}.{name}"))?;
        }
    }
    Ok(())
}
