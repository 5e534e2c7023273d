//! The notification Bundle of the Subscriptions Backport guide, and the status that leads it.

use serde::Serialize;
use serde_json::{Value, json};
use uuid::Uuid;

use super::{Subscription, subscription::NO_RESPONSE};
use crate::system::clock::Clock;

/// The start of the URLs of the Subscriptions Backport guide's extensions and profiles.
pub const BACKPORT: &str = "http://hl7.org/fhir/uv/subscriptions-backport/StructureDefinition";
const ERROR_SYSTEM: &str = "http://terminology.hl7.org/CodeSystem/subscription-error";

/// Why a status is sent. FHIR calls this the notification type.
#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Occasion {
    Handshake,
    Heartbeat,
    EventNotification,
    QueryStatus,
    QueryEvent,
}

/// Some consecutive events, ready to be sent.
#[derive(Default)]
pub struct RenderedEvents {
    /// The number of the last event, or 0 if there is none.
    pub last: u64,
    /// The status's `notification-event` parameters, one for each event.
    pub(super) parameters: Vec<Value>,
    /// The Bundle's entries after the status.
    pub(super) entries: Vec<Value>,
}

/// Makes a Bundle of the subscription's status, followed by the resources of the events.
pub fn notification_bundle(
    clock: &Clock,
    subscription: &Subscription,
    base: &str,
    occasion: Occasion,
    count: u64,
    events: RenderedEvents,
) -> Value {
    let status = json!({
        "fullUrl": Uuid::new_v4().urn(),
        "resource": status_parameters(subscription, base, occasion, count, events.parameters),
        "request": {
            "method": "GET",
            "url": format!("{base}/Subscription/{}/$status", subscription.id),
        },
        "response": {"status": "200"},
    });
    let mut bundle = json!({
        "resourceType": "Bundle",
        "id": Uuid::new_v4(),
        "meta": {"profile": [format!("{BACKPORT}/backport-subscription-notification-r4")]},
        "type": "history",
        "timestamp": format!("{:.6}", clock.now()),
    });
    bundle["entry"] = [status].into_iter().chain(events.entries).collect();
    bundle
}

/// Makes the Parameters resource that states a subscription's status. It reports `count` as the
/// number of events since the subscription started.
pub fn status_parameters(
    subscription: &Subscription,
    base: &str,
    occasion: Occasion,
    count: u64,
    events: Vec<Value>,
) -> Value {
    let interest = &subscription.terms.interest;
    let mut parameters = Vec::new();
    if interest.is_one_request() && occasion == Occasion::EventNotification {
        // The PAS reference server's clients take the subscription's id from an embedded copy.
        parameters.push(json!({"name": "subscription", "resource": subscription.to_fhir()}));
    } else {
        let url = format!("{base}/Subscription/{}", subscription.id);
        parameters.push(json!({"name": "subscription", "valueReference": {"reference": url}}));
    }
    if let Some(url) = interest.topic_url() {
        parameters.push(json!({"name": "topic", "valueCanonical": url}));
    }
    parameters.extend([
        json!({"name": "status", "valueCode": subscription.status}),
        json!({"name": "type", "valueCode": occasion}),
        json!({"name": "events-since-subscription-start", "valueString": count.to_string()}),
    ]);
    parameters.extend(events);
    if let Some(fault) = &subscription.fault {
        let mut concept = json!({"text": fault});
        if fault.starts_with(NO_RESPONSE) {
            concept["coding"] = json!([{"system": ERROR_SYSTEM, "code": "no-response"}]);
        }
        parameters.push(json!({"name": "error", "valueCodeableConcept": concept}));
    }
    let mut status = json!({
        "resourceType": "Parameters",
        "meta": {"profile": [format!("{BACKPORT}/backport-subscription-status-r4")]},
    });
    status["parameter"] = parameters.into();
    status
}
