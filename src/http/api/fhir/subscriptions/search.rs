//! Searching an organization's subscriptions. They are few and in memory, so no index is needed.

use serde_json::{Value, json};

use super::{Call, Context, Problem, Reply, on_request, own};
use crate::{
    domain::fhir_search::{Search, SearchError},
    fhir::{items, text},
    http::api::fhir::{
        bundle::{Paging, searchset},
        request,
    },
    services::subscriptions::{Interest, Requests, Subscription},
};

type Values = fn(&Subscription) -> Vec<String>;

/// Each with its type, and a subscription's values for it.
pub const PARAMETERS: [(&str, &str, Values); 10] = [
    ("_id", "token", |subscription| {
        vec![subscription.id.to_string()]
    }),
    ("status", "token", |subscription| {
        one(&json!(subscription.status))
    }),
    ("type", "token", |subscription| {
        one(&subscription.terms.submitted["channel"]["type"])
    }),
    ("url", "uri", |subscription| {
        one(&subscription.terms.submitted["channel"]["endpoint"])
    }),
    ("criteria", "string", |subscription| {
        one(&subscription.terms.submitted["criteria"])
    }),
    ("payload", "token", |subscription| {
        one(&subscription.terms.submitted["channel"]["payload"])
    }),
    ("topic", "uri", |subscription| {
        let interest = &subscription.terms.interest;
        interest.topic().map_or(
            Vec::from_iter(interest.topic_url().map(str::to_owned)),
            |topic| topic.urls(),
        )
    }),
    (
        "filter-criteria",
        "string",
        |subscription| match &subscription.terms.interest {
            Interest::Topic { filters, .. } => filters.clone(),
            Interest::Requests(Requests::Topic { .. }) => {
                items(&subscription.terms.submitted["_criteria"]["extension"])
                    .iter()
                    .flat_map(|filter| one(&filter["valueString"]))
                    .collect()
            }
            _ => Vec::new(),
        },
    ),
    ("payload-type", "token", |subscription| {
        one(&json!(subscription.terms.channel.content))
    }),
    // A subscription with one is refused.
    ("custom-channel", "token", |_| Vec::new()),
];

fn one(value: &Value) -> Vec<String> {
    text(value).map(str::to_owned).into_iter().collect()
}

pub async fn search(call: Call) -> Reply {
    let (context, parameters) = (
        Context::of(&call),
        request::parameters(call.request.query_string().as_bytes()),
    );
    let (mut found, mut size, mut after) = (own(&call), Search::page_size("")?, "");
    for (name, value) in parameters.iter().filter(|(_, value)| !value.is_empty()) {
        match (
            name.as_str(),
            PARAMETERS.iter().find(|(code, ..)| code == name),
        ) {
            ("_count", _) => size = Search::page_size(value)?,
            ("_after", _) => after = value,
            ("identifier" | "patient.identifier", _) => {
                if ["identifier", "patient.identifier"]
                    .iter()
                    .any(|name| parameters.iter().all(|(own, _)| own != name))
                {
                    return Err(Problem::bad_request(
                        "give both identifier, which is a ClaimResponse's id, and patient.identifier",
                    ));
                }
                let wanted = on_request::number(&context, &parameters)?
                    .map(|number| Interest::Requests(Requests::One(number)));
                found.retain(|(_, subscription)| {
                    Some(&subscription.terms.interest) == wanted.as_ref()
                });
            }
            (_, Some((_, kind, values))) => {
                let fits = |own: &str, wanted: &str| match *kind {
                    "string" => own.to_lowercase().starts_with(&wanted.to_lowercase()),
                    _ => own == wanted.replace(' ', "+"),
                };
                found.retain(|(_, subscription)| {
                    values(subscription)
                        .iter()
                        .any(|own| value.split(',').any(|wanted| fits(own, wanted)))
                });
            }
            (_, None) if context.is_lenient => {}
            (_, None) => {
                return Err(SearchError::Unknown(format!(
                    "Subscription has no search parameter {name:?}"
                ))
                .into());
            }
        }
    }
    let rest = &found[found.partition_point(|(feed, _)| feed.id.to_string().as_str() <= after)..];
    let page = &rest[..size.min(rest.len())];
    let next = page
        .last()
        .filter(|_| rest.len() > size)
        .map(|(feed, _)| feed.id.to_string());
    let paging = Paging {
        path: "Subscription",
        parameters: &parameters,
        total: Some(found.len()),
        next,
    };
    let resources = page.iter().map(|(feed, subscription)| {
        (
            format!("{}/Subscription/{}", context.base, feed.id),
            subscription.to_fhir(),
        )
    });
    searchset(&call, &context, &paging, resources).await
}
