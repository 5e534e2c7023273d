//! `$status` and `$events`, by which a subscriber notices missed events and fetches them.

use serde_json::json;
use uuid::Uuid;

use super::owned::{self, OwnedSubscription};
use crate::{
    http::{
        api::fhir::{
            answer::FhirAnswer,
            base::base_url,
            bundle::{MadeResource, Paging, searchset},
            context::FhirContext,
            operation,
            parameters::{self, ParameterPairs},
        },
        support::{Call, Problem, Reply},
    },
    services::subscriptions::{
        NotificationContent, NotificationRequest, Occasion, status_parameters,
    },
};

/// The most events in one answer. A caller that wants more asks again, from the next number.
const MOST_EVENTS: u64 = 1_000;

pub async fn status(mut call: Call) -> Reply {
    let inputs = operation::inputs(&mut call).await?;
    let context = FhirContext::of(&call);
    parameters::allow_only(&inputs, &["id", "status"])?;
    let (path, found) = match call.segment(0) {
        "" => ("Subscription/$status".into(), matching(&call, &inputs)),
        id => {
            let one = owned::find(&call.context, id)?;
            one.subscription.permits_events(&call.context.caller)?;
            (format!("Subscription/{id}/$status"), vec![one])
        }
    };
    let resources = found.iter().map(|one| MadeResource {
        full_url: Uuid::new_v4().urn().to_string(),
        resource: status_parameters(
            &one.subscription,
            &context.base,
            Occasion::QueryStatus,
            one.feed.count(),
            Vec::new(),
        ),
    });
    let paging = Paging {
        path: &path,
        parameters: &inputs,
        total: Some(found.len()),
        next: None,
    };
    searchset(&call, &context, &paging, resources).await
}

/// Lists the subscriptions with the wanted ids and statuses whose events the caller may see.
fn matching(call: &Call, inputs: &ParameterPairs) -> Vec<OwnedSubscription> {
    let is_wanted = |name, value: &str| {
        let wanted: Vec<_> = parameters::values(inputs, name).collect();
        wanted.is_empty() || wanted.contains(&value)
    };
    let mut all = owned::all(&call.context);
    all.retain(|OwnedSubscription { feed, subscription }| {
        let status = json!(subscription.status);
        is_wanted("id", &feed.id.to_string())
            && is_wanted("status", status.as_str().unwrap_or_default())
            && subscription.permits_events(&call.context.caller).is_ok()
    });
    all
}

pub async fn events(mut call: Call) -> Reply {
    let inputs = operation::inputs(&mut call).await?;
    parameters::allow_only(
        &inputs,
        &["eventsSinceNumber", "eventsUntilNumber", "content"],
    )?;
    let OwnedSubscription { feed, subscription } = owned::find(&call.context, call.segment(0))?;
    subscription.permits_events(&call.context.caller)?;

    let content = content_input(&inputs)?.unwrap_or(subscription.terms.channel.content);
    let count = feed.count();
    let last = number_input(&inputs, "eventsUntilNumber")?
        .unwrap_or(count)
        .min(count);
    let first =
        number_input(&inputs, "eventsSinceNumber")?.unwrap_or(last.saturating_sub(MOST_EVENTS) + 1);
    let base = base_url(&call);
    let request = NotificationRequest {
        numbers: first..=last,
        limit: MOST_EVENTS,
        content,
        feed,
        subscription: subscription.clone(),
        receiver: call.context.caller.clone(),
        base: base.clone(),
    };
    let notifier = &call.context.app.notifier;
    let events = notifier.render_events(request).await?;
    let bundle = notifier.bundle(&subscription, &base, Occasion::QueryEvent, count, events);
    FhirAnswer::of_json(&bundle).respond_to(&call).await
}

fn content_input(inputs: &ParameterPairs) -> Result<Option<NotificationContent>, Problem> {
    let given = parameters::values(inputs, "content").next();
    given
        .map(|code| serde_json::from_value(code.into()))
        .transpose()
        .map_err(|_| Problem::bad_request("content: expected empty, id-only or full-resource"))
}

fn number_input(inputs: &ParameterPairs, name: &str) -> Result<Option<u64>, Problem> {
    let given = parameters::values(inputs, name).next();
    given
        .map(str::parse)
        .transpose()
        .map_err(|_| Problem::bad_request(format!("{name}: expected a whole number")))
}
