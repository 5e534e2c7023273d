//! Reads a submitted Subscription, in any of three forms.
//!
//! - In R4's own form, `criteria` is a search.
//! - In the Subscriptions Backport, `criteria` is a topic's URL, and all filters must match.
//! - In the backport's ballot version, an extension names the topic. `criteria` and the
//!   `additional-criteria` extensions are then filters, of which one must match.

use actix_web::http::StatusCode;
use serde_json::Value;

use super::{
    channel,
    extensions::{self, unsupported},
    pended_request,
};
use crate::{
    domain::prior_auth::PasEdition,
    fhir::{self, IssueKind},
    http::{
        api::fhir::context::FhirContext,
        support::{ErrorCode, Problem},
    },
    services::{
        export::instant,
        subscriptions::{
            Interest, NotificationContent, PAS_TOPIC, PriorAuthInterest, SubscriptionTerms,
        },
    },
};

const MOST_FILTERS: usize = 20;
const LARGEST_BYTES: usize = 128 << 10;

pub struct SubmittedSubscription {
    pub terms: SubscriptionTerms,
    pub is_on: bool,
}

/// Reads a Subscription. For an update, `earlier` supplies the values of masked headers.
pub fn parse(
    context: &FhirContext,
    mut json: Value,
    earlier: Option<&SubscriptionTerms>,
) -> Result<SubmittedSubscription, Problem> {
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
    extensions::check(&json, "Subscription")?;
    let interest = parse_interest(context, &json)?;
    let earlier_hook = earlier.and_then(|earlier| earlier.channel.hook.as_ref());
    let channel = channel::parse(&json["channel"], &interest, earlier_hook)?;
    let fits_strict = interest.topic_url() == Some(PAS_TOPIC)
        && channel.hook.is_some()
        && channel.content == NotificationContent::FullResource;
    if context.edition == PasEdition::Strict && !fits_strict {
        return Err(unsupported(
            "PAS 2.2 has only its own topic, over rest-hook, \
             with the payload content full-resource",
        ));
    }
    // Headers may be secrets, so they must not stay in the JSON that is shown to readers.
    if let Some(members) = json["channel"].as_object_mut() {
        members.shift_remove("header");
    }
    check_structure(&json)?;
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
    let terms = SubscriptionTerms {
        interest,
        channel,
        end,
        submitted: json,
    };
    Ok(SubmittedSubscription { terms, is_on })
}

/// Refuses what would otherwise be ignored. It could be a filter, and nobody would ever know.
fn check_structure(json: &Value) -> Result<(), Problem> {
    let mut issues = fhir::structure_issues(json);
    issues.retain(|issue| matches!(issue.kind, IssueKind::Malformed | IssueKind::Unknown));
    if !issues.is_empty() {
        return Err(issues.into());
    }
    if !json["modifierExtension"].is_null() || !json["channel"]["modifierExtension"].is_null() {
        return Err(unsupported("no modifierExtension is supported"));
    }
    Ok(())
}

/// Lists the texts of a backport extension, from the resource and then from its `criteria`.
fn criteria_extensions(json: &Value, name: &str) -> Result<Vec<String>, Problem> {
    let mut texts = Vec::new();
    for element in [json, &json["_criteria"]] {
        for value in extensions::values(element, name) {
            let text = fhir::text(value)
                .ok_or_else(|| Problem::bad_request(format!("backport-{name} needs text")))?;
            texts.push(text.to_owned());
        }
    }
    Ok(texts)
}

/// Whether the criteria are a URL and not a search, whose query may have colons of its own.
fn is_url(criteria: &str) -> bool {
    let before_query = criteria.split('?').next().unwrap_or_default();
    before_query.contains(':')
}

/// Reads which events the subscriber wants.
fn parse_interest(context: &FhirContext, json: &Value) -> Result<Interest, Problem> {
    let criteria = fhir::text(&json["criteria"]).map(str::trim);
    let topics = criteria_extensions(json, "topic-canonical")?;
    let additional = criteria_extensions(json, "additional-criteria")?;
    let mut filters = criteria_extensions(json, "filter-criteria")?;
    let named_topic = topics.first().map(String::as_str);

    let criteria_are_filter =
        named_topic.is_some() && criteria.is_some() && criteria != named_topic;
    let is_ballot = !additional.is_empty() || criteria_are_filter;
    let mixes_forms = is_ballot && !filters.is_empty();
    if filters.len() + additional.len() > MOST_FILTERS || topics.len() > 1 || mixes_forms {
        return Err(unsupported(format!(
            "give one topic, and up to {MOST_FILTERS} filters \
             in either the backport's form or the ballot's"
        )));
    }
    if topics.is_empty()
        && filters.is_empty()
        && let Some(query) = criteria.and_then(pended_request::query_in)
    {
        return pended_request::interest(context, query);
    }

    let Some(url) = named_topic.or(criteria.filter(|text| is_url(text))) else {
        return match criteria {
            Some(query) if filters.is_empty() && additional.is_empty() => {
                Ok(Interest::Query(query.into()))
            }
            _ => Err(Problem::bad_request(
                "Subscription.criteria must be a topic's URL, \
                 or else a search with no further filters",
            )),
        };
    };
    if let Some(filter) = criteria
        && filter != url
    {
        filters.push(filter.to_owned());
    }
    filters.extend(additional);
    if url == PAS_TOPIC {
        return Ok(Interest::Requests(PriorAuthInterest::topic(
            &filters,
            context.edition,
        )?));
    }
    Ok(Interest::Topic {
        url: url.into(),
        filters,
        needs_only_one: is_ballot,
    })
}
