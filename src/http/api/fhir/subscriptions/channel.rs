//! Reads `Subscription.channel`: where notifications go, and how much they hold.
//!
//! A header's value may be a secret, so no error message here may quote one.

use actix_web::http::header::{HeaderName, HeaderValue};
use serde_json::Value;
use url::Url;

use super::extensions::{self, unsupported};
use crate::{
    fhir::{self, items},
    http::support::Problem,
    services::subscriptions::{Channel, Hook, Interest, MASK, NotificationContent},
};

const MOST_HEADERS: usize = 20;
/// The headers that the server sets itself.
const RESERVED_HEADERS: [&str; 7] = [
    "connection",
    "content-length",
    "expect",
    "host",
    "te",
    "transfer-encoding",
    "upgrade",
];
const DEFAULT_MEDIA_TYPE: &str = "application/fhir+json";
const MEDIA_TYPES: [&str; 4] = [
    DEFAULT_MEDIA_TYPE,
    "application/json",
    "application/fhir+xml",
    "application/xml",
];

pub fn parse(
    json: &Value,
    interest: &Interest,
    earlier: Option<&Hook>,
) -> Result<Channel, Problem> {
    let is_custom = extensions::values(&json["_type"], "channel-type")
        .next()
        .is_some();
    let hook = match json["type"].as_str() {
        Some("rest-hook") if !is_custom => Some(parse_hook(json, earlier)?),
        Some("websocket") if !is_custom => None,
        _ => {
            return Err(unsupported(
                "Subscription.channel.type must be rest-hook or websocket",
            ));
        }
    };
    let payload = fhir::text(&json["payload"]);
    if !payload.is_none_or(is_supported_media_type) {
        return Err(unsupported(
            "Subscription.channel.payload must be application/fhir+json \
             or application/fhir+xml, in R4",
        ));
    }
    let heartbeat_seconds = number_extension(json, "heartbeat-period", 0)?;
    let timeout_seconds = number_extension(json, "timeout", 0)?;
    let max_count = number_extension(json, "max-count", 1)?;

    let content_code = extensions::values(&json["_payload"], "payload-content").next();
    let content = if interest.topic_url().is_some() {
        topic_content(content_code)?
    } else {
        let uses_backport = content_code.is_some() || heartbeat_seconds.is_some();
        match interest {
            Interest::Query(_) if !uses_backport && payload.is_none() => NotificationContent::Empty,
            Interest::Query(_) | Interest::Requests(_) if !uses_backport => {
                NotificationContent::FullResource
            }
            _ => {
                return Err(unsupported(
                    "backport-payload-content and heartbeats need a topic, \
                     and criteria is a search",
                ));
            }
        }
    };
    Ok(Channel {
        hook,
        media_type: payload.unwrap_or(DEFAULT_MEDIA_TYPE).into(),
        content,
        heartbeat_seconds,
        timeout_seconds,
        max_count,
    })
}

fn topic_content(code: Option<&Value>) -> Result<NotificationContent, Problem> {
    let Some(code) = code else {
        return Ok(NotificationContent::IdOnly);
    };
    serde_json::from_value(code.clone()).map_err(|_| {
        unsupported("backport-payload-content must be empty, id-only or full-resource")
    })
}

fn is_supported_media_type(text: &str) -> bool {
    let media_type = text.split(';').next().unwrap_or_default().trim();
    let is_r4 = text
        .split_once("fhirVersion=")
        .is_none_or(|(_, version)| version.starts_with("4.0"));
    MEDIA_TYPES.contains(&media_type) && HeaderValue::from_str(text).is_ok() && is_r4
}

fn number_extension(json: &Value, name: &str, least: u32) -> Result<Option<u32>, Problem> {
    let Some(value) = extensions::values(json, name).next() else {
        return Ok(None);
    };
    match value.as_u64().map(u32::try_from) {
        Some(Ok(number)) if number >= least => Ok(Some(number)),
        _ => Err(Problem::bad_request(format!(
            "backport-{name} must be a whole number from {least}"
        ))),
    }
}

fn parse_hook(json: &Value, earlier: Option<&Hook>) -> Result<Hook, Problem> {
    let Some(endpoint) = parse_endpoint(&json["endpoint"]) else {
        return Err(Problem::bad_request(
            "Subscription.channel.endpoint must be an http or https URL without a user name",
        ));
    };
    // Readers see a header's value as `MASK`, and sending that back keeps the value. It is kept
    // only for the same endpoint, or an update could have the secret sent somewhere else.
    let mut kept = match earlier {
        Some(earlier) if earlier.endpoint == endpoint => earlier.headers.clone(),
        _ => Vec::new(),
    };
    let mut headers = Vec::new();
    for (at, line) in items(&json["header"]).iter().enumerate() {
        let bad = |cause: &str| {
            Problem::bad_request(format!("Subscription.channel.header[{at}] {cause}"))
        };
        let (name, value) =
            parse_header(line).ok_or_else(|| bad("must be Name: value, on one line"))?;
        if at == MOST_HEADERS {
            return Err(bad("is one more than a subscription may have"));
        }
        if RESERVED_HEADERS.contains(&name.to_ascii_lowercase().as_str()) {
            return Err(bad("is one that the server sets"));
        }
        // `channel.payload` decides this header.
        if name.eq_ignore_ascii_case("content-type") {
            continue;
        }
        if value == MASK {
            let Some(position) = kept.iter().position(|(own, _)| own == name) else {
                return Err(bad(
                    "is masked: give its value, which is kept only for the same endpoint",
                ));
            };
            headers.push(kept.remove(position));
        } else {
            headers.push((name.into(), value.into()));
        }
    }
    Ok(Hook { endpoint, headers })
}

fn parse_endpoint(json: &Value) -> Option<Url> {
    let url = Url::parse(json.as_str()?).ok()?;
    let is_usable = matches!(url.scheme(), "http" | "https")
        && url.username().is_empty()
        && url.password().is_none();
    is_usable.then_some(url)
}

/// Splits `Name: value`, if both parts are valid in HTTP.
fn parse_header(line: &Value) -> Option<(&str, &str)> {
    let (name, value) = line.as_str()?.split_once(':')?;
    let name = name.trim();
    let value = value.trim();
    let is_valid = name.parse::<HeaderName>().is_ok() && HeaderValue::from_str(value).is_ok();
    is_valid.then_some((name, value))
}
