//! `$get-ws-binding-token`, which issues a short-lived token for binding subscriptions to a
//! websocket.

use jiff::SignedDuration;
use serde::{Deserialize, Serialize};
use serde_json::json;
use uuid::Uuid;

use super::owned;
use crate::{
    domain::access::Owner,
    http::{
        api::fhir::{
            answer::FhirAnswer,
            base::{base_url, websocket_url},
            operation, parameters,
        },
        support::{Call, Problem, Reply},
    },
};

const TOKEN_LIFE: SignedDuration = SignedDuration::from_mins(5);
const MOST_IDS_PER_TOKEN: usize = 100;

/// What is sealed in a binding token. Whoever shows the token gets these subscriptions' events,
/// with the rights of `receiver`.
#[derive(Serialize, Deserialize)]
pub struct BindingTicket {
    pub receiver: Owner,
    pub ids: Vec<Uuid>,
}

pub async fn issue(mut call: Call) -> Reply {
    let inputs = operation::inputs(&mut call).await?;
    parameters::allow_only(&inputs, &["id"])?;
    let named: Vec<_> = match call.segment(0) {
        "" => parameters::values(&inputs, "id").collect(),
        id => vec![id],
    };
    if !(1..=MOST_IDS_PER_TOKEN).contains(&named.len()) {
        return Err(Problem::bad_request(format!(
            "id: name 1 to {MOST_IDS_PER_TOKEN} subscriptions"
        )));
    }
    let caller = &call.context.caller;
    let mut ticket = BindingTicket {
        receiver: Owner::of(caller),
        ids: Vec::new(),
    };
    for id in named {
        let subscription = owned::find(&call.context, id)?.subscription;
        subscription.permits_events(caller)?;
        subscription
            .may_bind(caller)
            .map_err(|cause| Problem::bad_request(format!("Subscription/{id}: {cause}")))?;
        ticket.ids.push(subscription.id);
    }
    let expires = call.context.app.clock.now() + TOKEN_LIFE;
    let token = call.context.app.notifier.seal.ticket(&ticket, expires)?;
    let mut outputs = vec![
        json!({"name": "token", "valueString": token}),
        json!({"name": "expiration", "valueDateTime": format!("{expires:.0}")}),
    ];
    for id in &ticket.ids {
        outputs.push(json!({"name": "subscription", "valueString": id}));
    }
    outputs.push(json!({"name": "websocket-url", "valueUrl": websocket_url(&base_url(&call))}));
    let body = json!({"resourceType": "Parameters", "parameter": outputs});
    FhirAnswer::of_json(&body).respond_to(&call).await
}
