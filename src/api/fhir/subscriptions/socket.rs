//! The websocket channel: binding tokens, and the two ways to bind.

use std::{collections::HashSet, sync::Arc};

use futures_util::{FutureExt, StreamExt, future::LocalBoxFuture, stream::FuturesUnordered};
use jiff::SignedDuration;
use serde::{Deserialize, Serialize};
use serde_json::json;
use uuid::Uuid;

use super::{Answer, Call, Context, Format, Problem, Reply, find};
use crate::{
    access::Owner,
    api::{
        fhir::{operation, outcome},
        websocket::{self, Conversation},
    },
    appliance::Appliance,
    notify::Binding,
    resources::SearchError,
};

const TOKEN_LIFE: SignedDuration = SignedDuration::from_mins(5);
const MOST_IDS_PER_TOKEN: usize = 100;

/// What a binding token holds.
#[derive(Serialize, Deserialize)]
struct Ticket {
    receiver: Owner,
    ids: Vec<Uuid>,
}

pub fn url(base: &str) -> String {
    format!("{}/websocket", base.replacen("http", "ws", 1))
}

pub async fn binding_token(mut call: Call) -> Reply {
    let inputs = operation::inputs(&mut call).await?;
    operation::take_only(&inputs, &["id"])?;
    let named: Vec<_> =
        if call.segment(0).is_empty() { operation::values(&inputs, "id").collect() } else { vec![call.segment(0)] };
    if !(1..=MOST_IDS_PER_TOKEN).contains(&named.len()) {
        return Err(Problem::bad_request(format!("id: name 1 to {MOST_IDS_PER_TOKEN} subscriptions")));
    }
    let mut ticket = Ticket { receiver: Owner::of(&call.caller), ids: Vec::new() };
    for id in named {
        let (_, subscription) = find(&call, id)?;
        subscription.permits_events(&call.caller)?;
        subscription
            .may_bind(&call.caller)
            .map_err(|cause| Problem::bad_request(format!("Subscription/{id}: {cause}")))?;
        ticket.ids.push(subscription.id);
    }
    let (expires, base) = (call.appliance.clock.now() + TOKEN_LIFE, Context::of(&call).base);
    let mut parameters = vec![
        json!({"name": "token", "valueString": call.appliance.notifier.seal.ticket(&ticket, expires)?}),
        json!({"name": "expiration", "valueDateTime": format!("{expires:.0}")}),
    ];
    parameters.extend(ticket.ids.iter().map(|id| json!({"name": "subscription", "valueString": id})));
    parameters.push(json!({"name": "websocket-url", "valueUrl": url(&base)}));
    Answer::of_json(&json!({"resourceType": "Parameters", "parameter": parameters}))
        .into_response(&call, Format::wanted(&call.request)?)
        .await
}

pub async fn connect(call: Call) -> Reply {
    let Context { appliance, caller, base, .. } = Context::of(&call);
    websocket::upgrade(
        call,
        Bindings {
            appliance,
            base,
            connected_as: Owner::of(&caller),
            bound: HashSet::new(),
            waiting: FuturesUnordered::new(),
        },
    )
}

/// A binding, with the next thing that it has to say.
type Turn = (Binding, Result<(String, bool), SearchError>);

struct Bindings {
    appliance: Arc<Appliance>,
    base: String,
    connected_as: Owner,
    bound: HashSet<Uuid>,
    waiting: FuturesUnordered<LocalBoxFuture<'static, Turn>>,
}

impl Bindings {
    /// Gives the handshake, if it has one. What is bound already goes on from where it is.
    fn bind(&mut self, id: Uuid, receiver: Owner) -> Result<Option<String>, String> {
        let binding = Binding::new(&self.appliance.notifier, id, receiver, &self.base)
            .map_err(|error| Problem::from(error).message)??;
        let handshake = binding.handshake();
        if self.bound.insert(id) {
            self.wait_for(binding);
        }
        Ok(handshake)
    }

    fn wait_for(&mut self, mut binding: Binding) {
        let turn = async move {
            let next = binding.next().await;
            (binding, next)
        };
        self.waiting.push(turn.boxed_local());
    }

    fn bind_with_token(&mut self, token: &str) -> Vec<String> {
        let refusal = |cause: &str| outcome::of_issues([outcome::issue("error", "security", cause)]).to_string();
        let Some(Ticket { receiver, ids }) = self.appliance.notifier.seal.open(token, self.appliance.clock.now())
        else {
            return vec![refusal(
                "the binding token is unknown or has expired: ask $get-ws-binding-token for a new one",
            )];
        };
        let answer = |id| {
            self.bind(id, receiver.clone())
                .map_or_else(|cause| refusal(&cause), |handshake| handshake.unwrap_or(format!("bound {id}")))
        };
        ids.into_iter().map(answer).collect()
    }

    fn bind_by_id(&mut self, text: &str) -> Vec<String> {
        let Ok(id) = text.trim_start_matches("Subscription/").parse() else {
            return vec!["error: bind takes a subscription's id".into()];
        };
        let bound = match self.connected_as.organization() {
            Some(_) => self.bind(id, self.connected_as.clone()),
            None => Err("connect with an Authorization header, or use bind-with-token".into()),
        };
        bound.map_or_else(
            |cause| vec![format!("error {id}: {cause}")],
            |handshake| [format!("bound {id}")].into_iter().chain(handshake).collect(),
        )
    }
}

impl Conversation for Bindings {
    fn hear(&mut self, text: &str) -> Vec<String> {
        match text.trim().split_once([' ', ':']).map(|(verb, rest)| (verb, rest.trim())) {
            Some(("bind-with-token", token)) => self.bind_with_token(token),
            Some(("bind", id)) => self.bind_by_id(id),
            _ => vec!["error: send bind-with-token TOKEN, or bind ID".into()],
        }
    }

    async fn next(&mut self) -> String {
        let Some((binding, next)) = self.waiting.next().await else { return std::future::pending().await };
        let id = binding.id();
        let (message, goes_on) =
            next.unwrap_or_else(|error| (format!("error {id}: {}", Problem::from(error).message), false));
        if goes_on {
            self.wait_for(binding)
        } else {
            _ = self.bound.remove(&id)
        }
        message
    }

    fn is_in_use(&self) -> bool {
        !self.bound.is_empty()
    }
}
