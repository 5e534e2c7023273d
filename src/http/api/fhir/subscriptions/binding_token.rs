//! `$get-ws-binding-token`.

use jiff::SignedDuration;
use serde::{Deserialize, Serialize};
use serde_json::json;
use uuid::Uuid;

use super::{Answer, Call, Context, Format, Problem, Reply, find};
use crate::{domain::access::Owner, http::api::fhir::operation};

const TOKEN_LIFE: SignedDuration = SignedDuration::from_mins(5);
const MOST_IDS_PER_TOKEN: usize = 100;

/// What a binding token holds.
#[derive(Serialize, Deserialize)]
pub struct Ticket {
    pub receiver: Owner,
    pub ids: Vec<Uuid>,
}

pub fn url(base: &str) -> String {
    format!("{}/websocket", base.replacen("http", "ws", 1))
}

pub async fn binding_token(mut call: Call) -> Reply {
    let inputs = operation::inputs(&mut call).await?;
    operation::take_only(&inputs, &["id"])?;
    let named: Vec<_> = if call.segment(0).is_empty() {
        operation::values(&inputs, "id").collect()
    } else {
        vec![call.segment(0)]
    };
    if !(1..=MOST_IDS_PER_TOKEN).contains(&named.len()) {
        return Err(Problem::bad_request(format!(
            "id: name 1 to {MOST_IDS_PER_TOKEN} subscriptions"
        )));
    }
    let mut ticket = Ticket {
        receiver: Owner::of(&call.context.caller),
        ids: Vec::new(),
    };
    for id in named {
        let (_, subscription) = find(&call, id)?;
        subscription.permits_events(&call.context.caller)?;
        subscription
            .may_bind(&call.context.caller)
            .map_err(|cause| Problem::bad_request(format!("Subscription/{id}: {cause}")))?;
        ticket.ids.push(subscription.id);
    }
    let (expires, base) = (
        call.context.app.clock.now() + TOKEN_LIFE,
        Context::of(&call).base,
    );
    let mut parameters = vec![
        json!({"name": "token", "valueString": call.context.app.notifier.seal.ticket(&ticket, expires)?}),
        json!({"name": "expiration", "valueDateTime": format!("{expires:.0}")}),
    ];
    parameters.extend(
        ticket
            .ids
            .iter()
            .map(|id| json!({"name": "subscription", "valueString": id})),
    );
    parameters.push(json!({"name": "websocket-url", "valueUrl": url(&base)}));
    Answer::of_json(&json!({"resourceType": "Parameters", "parameter": parameters}))
        .into_response(&call, Format::wanted(&call.request)?)
        .await
}
