//! Searches an organization's subscriptions. They are few and in memory, so no index is needed.

use serde_json::{Value, json};

use super::{owned, pended_request};
use crate::{
    domain::{
        access::Permissions,
        fhir_search::{Search, SearchError},
        prior_auth::{Authorization, Identifier},
    },
    fhir::{items, text},
    http::{
        api::fhir::{
            bundle::{MadeResource, Paging, searchset},
            context::FhirContext,
            parameters::{self, ParameterPairs},
        },
        support::{Call, Problem, Reply},
    },
    services::subscriptions::{Interest, PriorAuthInterest, Subscription},
};

pub struct SubscriptionParameter {
    pub name: &'static str,
    /// The parameter's type, as the CapabilityStatement gives it.
    pub kind: &'static str,
    values: fn(&Subscription) -> Vec<String>,
}

pub const PARAMETERS: [SubscriptionParameter; 10] = [
    SubscriptionParameter {
        name: "_id",
        kind: "token",
        values: |subscription| vec![subscription.id.to_string()],
    },
    SubscriptionParameter {
        name: "status",
        kind: "token",
        values: |subscription| text_if_any(&json!(subscription.status)),
    },
    SubscriptionParameter {
        name: "type",
        kind: "token",
        values: |subscription| text_if_any(&subscription.terms.submitted["channel"]["type"]),
    },
    SubscriptionParameter {
        name: "url",
        kind: "uri",
        values: |subscription| text_if_any(&subscription.terms.submitted["channel"]["endpoint"]),
    },
    SubscriptionParameter {
        name: "criteria",
        kind: "string",
        values: |subscription| text_if_any(&subscription.terms.submitted["criteria"]),
    },
    SubscriptionParameter {
        name: "payload",
        kind: "token",
        values: |subscription| text_if_any(&subscription.terms.submitted["channel"]["payload"]),
    },
    SubscriptionParameter {
        name: "topic",
        kind: "uri",
        values: topic_urls,
    },
    SubscriptionParameter {
        name: "filter-criteria",
        kind: "string",
        values: filters,
    },
    SubscriptionParameter {
        name: "payload-type",
        kind: "token",
        values: |subscription| text_if_any(&json!(subscription.terms.channel.content)),
    },
    // A subscription with a custom channel is refused, so this never matches.
    SubscriptionParameter {
        name: "custom-channel",
        kind: "token",
        values: |_| Vec::new(),
    },
];

impl SubscriptionParameter {
    /// Whether the subscription has any of the comma-separated values.
    fn matches(&self, subscription: &Subscription, wanted: &str) -> bool {
        let fits = |own: &str, wanted: &str| match self.kind {
            "string" => own.to_lowercase().starts_with(&wanted.to_lowercase()),
            // The unescaped `+` of a media type arrives as a space.
            _ => own == wanted.replace(' ', "+"),
        };
        let values = (self.values)(subscription);
        values
            .iter()
            .any(|own| wanted.split(',').any(|wanted| fits(own, wanted)))
    }
}

fn text_if_any(value: &Value) -> Vec<String> {
    text(value).map(str::to_owned).into_iter().collect()
}

fn topic_urls(subscription: &Subscription) -> Vec<String> {
    let interest = &subscription.terms.interest;
    match interest.topic() {
        Some(topic) => topic.urls(),
        None => Vec::from_iter(interest.topic_url().map(str::to_owned)),
    }
}

fn filters(subscription: &Subscription) -> Vec<String> {
    match &subscription.terms.interest {
        Interest::Topic { filters, .. } => filters.clone(),
        Interest::Requests(PriorAuthInterest::Topic { .. }) => {
            items(&subscription.terms.submitted["_criteria"]["extension"])
                .iter()
                .flat_map(|filter| text_if_any(&filter["valueString"]))
                .collect()
        }
        _ => Vec::new(),
    }
}

/// Returns the interests of subscriptions to the prior-authorization requests that the parameters
/// name: one by `identifier`, or all of a patient's.
fn named_requests(
    context: &FhirContext,
    parameters: &ParameterPairs,
) -> Result<Vec<Interest>, Problem> {
    let Some(patient) = parameters::token(parameters, "patient.identifier") else {
        return Err(Problem::bad_request(
            "give patient.identifier, beside identifier, which is a ClaimResponse's id",
        ));
    };
    let numbers = if parameters::token(parameters, "identifier").is_some() {
        Vec::from_iter(pended_request::authorization_number(context, parameters)?)
    } else {
        let common = &context.common;
        let organization = common
            .caller
            .organization_for("ClaimResponse", Permissions::READ)?;
        let patient = Identifier::of_token(patient);
        let found = Authorization::with_patient_token(
            &common.app.ledger.snapshot(),
            organization,
            &patient,
        )?;
        found
            .iter()
            .map(|authorization| authorization.number)
            .collect()
    };
    let interest = |number| Interest::Requests(PriorAuthInterest::One(number));
    Ok(numbers.into_iter().map(interest).collect())
}

pub async fn search(call: Call) -> Reply {
    let context = FhirContext::of(&call);
    let parameters = parameters::of_query(&call);
    let mut found = owned::all(&call.context);
    let mut page_size = Search::page_size("")?;
    let mut after = "";
    for (name, value) in parameters.iter().filter(|(_, value)| !value.is_empty()) {
        match name.as_str() {
            "_count" => page_size = Search::page_size(value)?,
            "_after" => after = value,
            "identifier" | "patient.identifier" => {
                let wanted = named_requests(&context, &parameters)?;
                found.retain(|one| wanted.contains(&one.subscription.terms.interest));
            }
            _ => match PARAMETERS.iter().find(|parameter| parameter.name == name) {
                Some(parameter) => found.retain(|one| parameter.matches(&one.subscription, value)),
                None if context.is_lenient => {}
                None => {
                    let cause = format!("Subscription has no search parameter {name:?}");
                    return Err(SearchError::Unknown(cause).into());
                }
            },
        }
    }
    let start = found.partition_point(|one| one.feed.id.to_string().as_str() <= after);
    let rest = &found[start..];
    let page = &rest[..page_size.min(rest.len())];
    let next = match page.last() {
        Some(last) if rest.len() > page_size => Some(last.feed.id.to_string()),
        _ => None,
    };
    let paging = Paging {
        path: "Subscription",
        parameters: &parameters,
        total: Some(found.len()),
        next,
    };
    let resources = page.iter().map(|one| MadeResource {
        full_url: format!("{}/Subscription/{}", context.base, one.feed.id),
        resource: one.subscription.to_fhir(),
    });
    searchset(&call, &context, &paging, resources).await
}
