//! The Subscription resource: R4's own form, the backport's, and that of the backport's ballot.

use actix_web::http::{
    StatusCode,
    header::{HeaderName, HeaderValue},
};
use serde_json::Value;
use url::Url;

use super::{Context, Problem, on_request};
use crate::{
    domain::prior_auth::Edition,
    fhir::{self, IssueKind, items},
    http::support::ErrorCode,
    services::{
        export::instant,
        subscriptions::{
            BACKPORT, Channel, Content, Hook, Interest, MASK, PAS_TOPIC, Requests, Terms,
        },
    },
};

const MOST_HEADERS: usize = 20;
const MOST_FILTERS: usize = 20;
const LARGEST_BYTES: usize = 128 << 10;
/// The server sets these itself.
const RESERVED_HEADERS: [&str; 7] = [
    "connection",
    "content-length",
    "expect",
    "host",
    "te",
    "transfer-encoding",
    "upgrade",
];
const MEDIA_TYPES: [&str; 4] = [
    "application/fhir+json",
    "application/json",
    "application/fhir+xml",
    "application/xml",
];

const EXTENSIONS: [(&str, &[&str]); 5] = [
    (
        "Subscription",
        &["topic-canonical", "filter-criteria", "additional-criteria"],
    ),
    (
        "Subscription._criteria",
        &["topic-canonical", "filter-criteria", "additional-criteria"],
    ),
    (
        "Subscription.channel",
        &["heartbeat-period", "timeout", "max-count"],
    ),
    ("Subscription.channel._payload", &["payload-content"]),
    ("Subscription.channel._type", &["channel-type"]),
];

fn unsupported(cause: impl ToString) -> Problem {
    Problem::new(StatusCode::BAD_REQUEST, ErrorCode::NotSupported, cause)
}

/// The values of a backport extension on an element.
fn extensions<'a>(element: &'a Value, name: &str) -> impl Iterator<Item = &'a Value> + use<'a> {
    let url = format!("{BACKPORT}/backport-{name}");
    let value = |extension: &'a Value| {
        extension
            .as_object()?
            .iter()
            .find(|(key, _)| key.starts_with("value"))
            .map(|(_, value)| value)
    };
    items(&element["extension"])
        .iter()
        .filter(move |extension| extension["url"] == url)
        .map(move |extension| value(extension).unwrap_or(&Value::Null))
}

/// Gives the terms, and whether the subscription is to be on.
pub fn parse(
    context: &Context,
    mut json: Value,
    earlier: Option<&Terms>,
) -> Result<(Terms, bool), Problem> {
    if json["resourceType"] != "Subscription" || !json["channel"].is_object() {
        return Err(Problem::bad_request(
            "the body must be a Subscription with a channel",
        ));
    }
    if json.to_string().len() > LARGEST_BYTES {
        return Err(Problem::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            ErrorCode::InvalidRequest,
            format!("a Subscription may have {LARGEST_BYTES} bytes"),
        ));
    }
    check_extensions(&json, "Subscription")?;
    let interest = interest(context, &json)?;
    let channel = channel(
        &json["channel"],
        &interest,
        earlier.and_then(|earlier| earlier.channel.hook.as_ref()),
    )?;
    let fits_strict = interest.topic_url() == Some(PAS_TOPIC)
        && channel.hook.is_some()
        && channel.content == Content::FullResource;
    if context.edition == Edition::Strict && !fits_strict {
        return Err(unsupported(
            "PAS 2.2 has only its own topic, over rest-hook, with the payload content full-resource",
        ));
    }
    json["channel"]
        .as_object_mut()
        .map(|members| members.shift_remove("header"));
    // An element that is passed over could be a filter, and the subscriber would never know.
    let mut issues = fhir::structure_issues(&json);
    issues.retain(|issue| matches!(issue.kind, IssueKind::Malformed | IssueKind::Unknown));
    if !issues.is_empty() {
        return Err(issues.into());
    }
    if !json["modifierExtension"].is_null() || !json["channel"]["modifierExtension"].is_null() {
        return Err(unsupported("no modifierExtension is supported"));
    }
    let is_on = match json["status"].as_str() {
        None | Some("requested" | "active") => true,
        Some("off") => false,
        Some(_) => {
            return Err(Problem::bad_request(
                "Subscription.status: send requested to turn it on, or off",
            ));
        }
    };
    let end = json["end"]
        .as_str()
        .map(instant)
        .transpose()
        .map_err(|error| error.in_parameter("Subscription.end"))?;
    Ok((
        Terms {
            interest,
            channel,
            end,
            submitted: json,
        },
        is_on,
    ))
}

/// One that is misspelled or misplaced would be passed over, and could be a filter.
fn check_extensions(element: &Value, path: &str) -> Result<(), Problem> {
    let allowed = EXTENSIONS
        .iter()
        .find(|(own, _)| *own == path)
        .map_or(&[][..], |(_, names)| names);
    for url in items(&element["extension"])
        .iter()
        .filter_map(|extension| extension["url"].as_str())
        .filter(|url| url.contains("backport"))
    {
        if !allowed
            .iter()
            .any(|name| url == format!("{BACKPORT}/backport-{name}"))
        {
            return Err(unsupported(format!(
                "{path}: the extension {url} is misspelled, misplaced or not supported"
            )));
        }
    }
    let mut inner = element
        .as_object()
        .into_iter()
        .flatten()
        .filter(|(_, member)| member.is_object());
    inner.try_for_each(|(name, member)| check_extensions(member, &format!("{path}.{name}")))
}

fn interest(context: &Context, json: &Value) -> Result<Interest, Problem> {
    let criteria = fhir::text(&json["criteria"]).map(str::trim);
    let texts = |name: &str| -> Result<Vec<String>, Problem> {
        let values = [json, &json["_criteria"]]
            .into_iter()
            .flat_map(|element| extensions(element, name));
        values
            .map(|value| {
                fhir::text(value)
                    .map(str::to_owned)
                    .ok_or_else(|| Problem::bad_request(format!("backport-{name} needs text")))
            })
            .collect()
    };
    let (topics, additional, mut filters) = (
        texts("topic-canonical")?,
        texts("additional-criteria")?,
        texts("filter-criteria")?,
    );
    let is_ballot = !additional.is_empty()
        || !topics.is_empty() && criteria.is_some_and(|text| text != topics[0]);
    if filters.len() + additional.len() > MOST_FILTERS
        || topics.len() > 1
        || is_ballot && !filters.is_empty()
    {
        return Err(unsupported(format!(
            "give one topic, and up to {MOST_FILTERS} filters in either the backport's form or the ballot's"
        )));
    }
    if let Some(found) = criteria
        .filter(|_| topics.is_empty() && filters.is_empty())
        .and_then(|criteria| on_request::interest(context, criteria))
    {
        return found;
    }
    let is_url = |text: &&str| {
        text.split('?')
            .next()
            .is_some_and(|start| start.contains(':'))
    };
    match (
        topics
            .first()
            .map(String::as_str)
            .or(criteria.filter(is_url)),
        criteria,
    ) {
        (Some(url), _) => {
            filters.extend(
                criteria
                    .filter(|&text| text != url)
                    .map(str::to_owned)
                    .into_iter()
                    .chain(additional),
            );
            match url {
                PAS_TOPIC => Ok(Interest::Requests(Requests::topic(
                    &filters,
                    context.edition,
                )?)),
                _ => Ok(Interest::Topic {
                    url: url.into(),
                    filters,
                    needs_only_one: is_ballot,
                }),
            }
        }
        (None, Some(query)) if filters.is_empty() && additional.is_empty() => {
            Ok(Interest::Query(query.into()))
        }
        _ => Err(Problem::bad_request(
            "Subscription.criteria must be a topic's URL, or else a search with no further filters",
        )),
    }
}

fn channel(json: &Value, interest: &Interest, earlier: Option<&Hook>) -> Result<Channel, Problem> {
    let hook = match json["type"]
        .as_str()
        .filter(|_| extensions(&json["_type"], "channel-type").next().is_none())
    {
        Some("rest-hook") => Some(hook(json, earlier)?),
        Some("websocket") => None,
        _ => {
            return Err(unsupported(
                "Subscription.channel.type must be rest-hook or websocket",
            ));
        }
    };
    let payload = fhir::text(&json["payload"]);
    let is_known = |text: &str| {
        MEDIA_TYPES.contains(&text.split(';').next().unwrap_or_default().trim())
            && HeaderValue::from_str(text).is_ok()
            && text
                .split_once("fhirVersion=")
                .is_none_or(|(_, version)| version.starts_with("4.0"))
    };
    if !payload.is_none_or(is_known) {
        return Err(unsupported(
            "Subscription.channel.payload must be application/fhir+json or application/fhir+xml, in R4",
        ));
    }
    let number = |name: &str, least: u64| {
        let read =
            |value: &Value| u32::try_from(value.as_u64().filter(|&number| number >= least)?).ok();
        let cause = || {
            Problem::bad_request(format!(
                "backport-{name} must be a whole number from {least}"
            ))
        };
        extensions(json, name)
            .next()
            .map(|value| read(value).ok_or_else(cause))
            .transpose()
    };
    let (heartbeat_seconds, timeout_seconds, max_count) = (
        number("heartbeat-period", 0)?,
        number("timeout", 0)?,
        number("max-count", 1)?,
    );
    let content = match (
        extensions(&json["_payload"], "payload-content").next(),
        interest,
    ) {
        (Some(code), _) if interest.topic_url().is_some() => serde_json::from_value(code.clone())
            .map_err(|_| {
            unsupported("backport-payload-content must be empty, id-only or full-resource")
        })?,
        (None, _) if interest.topic_url().is_some() => Content::IdOnly,
        (None, Interest::Requests(_)) if heartbeat_seconds.is_none() => Content::FullResource,
        (None, Interest::Query(_)) if heartbeat_seconds.is_none() => {
            payload.map_or(Content::Empty, |_| Content::FullResource)
        }
        _ => {
            return Err(unsupported(
                "backport-payload-content and heartbeats need a topic, and criteria is a search",
            ));
        }
    };
    Ok(Channel {
        hook,
        media_type: payload.unwrap_or(MEDIA_TYPES[0]).into(),
        content,
        heartbeat_seconds,
        timeout_seconds,
        max_count,
    })
}

/// No message quotes a header, which may be a secret.
fn hook(json: &Value, earlier: Option<&Hook>) -> Result<Hook, Problem> {
    let endpoint = json["endpoint"]
        .as_str()
        .and_then(|text| Url::parse(text).ok());
    let endpoint = endpoint.filter(|url| {
        matches!(url.scheme(), "http" | "https")
            && url.username().is_empty()
            && url.password().is_none()
    });
    let endpoint = endpoint.ok_or_else(|| {
        Problem::bad_request(
            "Subscription.channel.endpoint must be an http or https URL without a user name",
        )
    })?;
    // A kept secret goes only where it went before.
    let mut kept = earlier
        .filter(|earlier| earlier.endpoint == endpoint)
        .map_or(Vec::new(), |earlier| earlier.headers.clone());
    let mut headers = Vec::new();
    for (at, line) in items(&json["header"]).iter().enumerate() {
        let bad = |cause: &str| {
            Problem::bad_request(format!("Subscription.channel.header[{at}] {cause}"))
        };
        let pair = line
            .as_str()
            .and_then(|line| line.split_once(':'))
            .map(|(name, value)| (name.trim(), value.trim()));
        let pair = pair.filter(|(name, value)| {
            name.parse::<HeaderName>().is_ok() && HeaderValue::from_str(value).is_ok()
        });
        match pair.ok_or_else(|| bad("must be Name: value, on one line"))? {
            _ if at == MOST_HEADERS => return Err(bad("is one more than a subscription may have")),
            (name, _) if RESERVED_HEADERS.contains(&name.to_ascii_lowercase().as_str()) => {
                return Err(bad("is one that the server sets"));
            }
            // The payload's type is sent as this.
            (name, _) if name.eq_ignore_ascii_case("content-type") => {}
            (name, MASK) => {
                let known = kept.iter().position(|(own, _)| own == name);
                headers.push(kept.remove(known.ok_or_else(|| {
                    bad("is masked: give its value, which is kept only for the same endpoint")
                })?));
            }
            (name, value) => headers.push((name.into(), value.into())),
        }
    }
    Ok(Hook { endpoint, headers })
}
