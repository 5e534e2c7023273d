//! `$status` and `$events`.

use serde_json::json;
use uuid::Uuid;

use super::{Answer, Call, Context, Format, Problem, Reply, find, own};
use crate::{
    http::api::fhir::{
        bundle::{Paging, searchset},
        operation,
    },
    services::subscriptions::{NotificationRequest, Occasion, status_parameters},
};

/// A caller that wants more asks again, from the next number.
const MOST_EVENTS: u64 = 1_000;

pub async fn status(mut call: Call) -> Reply {
    let (inputs, context) = (operation::inputs(&mut call).await?, Context::of(&call));
    operation::take_only(&inputs, &["id", "status"])?;
    let found = match call.segment(0) {
        "" => {
            let is_wanted = |name, value: String| {
                let wanted: Vec<_> = operation::values(&inputs, name).collect();
                wanted.is_empty() || wanted.contains(&value.as_str())
            };
            let mut all = own(&call);
            all.retain(|(feed, subscription)| {
                let status = json!(subscription.status)
                    .as_str()
                    .unwrap_or_default()
                    .into();
                is_wanted("id", feed.id.to_string())
                    && is_wanted("status", status)
                    && subscription.permits_events(&call.context.caller).is_ok()
            });
            all
        }
        id => vec![find(&call, id)?],
    };
    found
        .iter()
        .try_for_each(|(_, subscription)| subscription.permits_events(&call.context.caller))?;
    let path = ["Subscription", call.segment(0), "$status"]
        .into_iter()
        .filter(|part| !part.is_empty())
        .collect::<Vec<_>>()
        .join("/");
    let resources = found.iter().map(|(feed, subscription)| {
        (
            Uuid::new_v4().urn().to_string(),
            status_parameters(
                subscription,
                &context.base,
                Occasion::QueryStatus,
                feed.count(),
                Vec::new(),
            ),
        )
    });
    searchset(
        &call,
        &context,
        &Paging {
            path: &path,
            parameters: &inputs,
            total: Some(found.len()),
            next: None,
        },
        resources,
    )
    .await
}

pub async fn events(mut call: Call) -> Reply {
    let (inputs, Context { base, caller, .. }) =
        (operation::inputs(&mut call).await?, Context::of(&call));
    operation::take_only(
        &inputs,
        &["eventsSinceNumber", "eventsUntilNumber", "content"],
    )?;
    let (feed, subscription) = find(&call, call.segment(0))?;
    subscription.permits_events(&caller)?;
    let number = |name| {
        let given = operation::values(&inputs, name)
            .next()
            .map(str::parse::<u64>);
        given
            .transpose()
            .map_err(|_| Problem::bad_request(format!("{name}: expected a whole number")))
    };
    let content = operation::values(&inputs, "content")
        .next()
        .map(|code| serde_json::from_value(code.into()));
    let content = content
        .transpose()
        .map_err(|_| Problem::bad_request("content: expected empty, id-only or full-resource"))?;
    let (count, notifier) = (feed.count(), &call.context.app.notifier);
    let until = number("eventsUntilNumber")?.unwrap_or(count).min(count);
    let telling = NotificationRequest {
        numbers: number("eventsSinceNumber")?.unwrap_or(until.saturating_sub(MOST_EVENTS) + 1)
            ..=until,
        limit: MOST_EVENTS,
        content: content.unwrap_or(subscription.terms.channel.content),
        feed,
        subscription: subscription.clone(),
        receiver: caller,
        base: base.clone(),
    };
    let bundle = notifier.bundle(
        &subscription,
        &base,
        Occasion::QueryEvent,
        count,
        notifier.tell(telling).await?,
    );
    Answer::of_json(&bundle)
        .into_response(&call, Format::wanted(&call.request)?)
        .await
}
