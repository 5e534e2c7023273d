//! The websocket channel, and its ways to bind: the backport's, R4's, and the prior-authorization reference server's,
//! bare or within STOMP.

use std::{collections::HashSet, sync::Arc};

use futures_util::{FutureExt, StreamExt, future::LocalBoxFuture, stream::FuturesUnordered};
use uuid::Uuid;

use super::{
    Call, Context, Problem, Reply,
    binding_token::Ticket,
    stomp::{self, Heard},
};
use crate::{
    app::App,
    domain::access::{Caller, Owner},
    http::{
        api::fhir::outcome,
        support::websocket::{self, Conversation},
    },
    services::subscriptions::{Binding, Said},
};

pub async fn connect(call: Call) -> Reply {
    let Context {
        app, caller, base, ..
    } = Context::of(&call);
    // A browser cannot set a header on a websocket.
    let token = call
        .query()
        .into_iter()
        .find(|(name, _)| name == "access_token")
        .map(|(_, token)| token);
    let (bound, waiting, stomp) = Default::default();
    websocket::upgrade(
        call,
        Bindings {
            app,
            base,
            caller,
            token,
            bound,
            waiting,
            stomp,
        },
    )
}

/// A binding is answered in the words in which it was asked for.
#[derive(Clone, Copy)]
enum Dialect {
    Backport,
    R4,
    Reference,
}

struct Bindings {
    app: Arc<App>,
    base: String,
    caller: Caller,
    /// A bearer token that came some other way than in the header, and is yet to be checked.
    token: Option<String>,
    bound: HashSet<Uuid>,
    waiting: FuturesUnordered<LocalBoxFuture<'static, (Binding, Dialect, Said)>>,
    stomp: stomp::Session,
}

impl Dialect {
    fn refusal(self, id: &str, cause: &str) -> String {
        match self {
            Self::Backport => {
                outcome::of_issues([outcome::issue("error", "security", cause)]).to_string()
            }
            Self::R4 => format!("error {id}: {cause}"),
            Self::Reference => format!("Unable to bind {id}: {cause}"),
        }
    }

    fn confirmation(self, id: Uuid, handshake: Option<String>) -> Vec<String> {
        match self {
            Self::Backport => vec![handshake.unwrap_or(format!("bound {id}"))],
            Self::R4 => [format!("bound {id}")]
                .into_iter()
                .chain(handshake)
                .collect(),
            Self::Reference => vec![format!("bound: {id}")],
        }
    }

    fn words(self, id: Uuid, said: Said) -> Option<String> {
        match (self, said) {
            (Self::Reference, Said::Ping) => Some(format!("ping: {id}")),
            (Self::Reference, Said::Events(bundle)) => Some(format!(
                "ping: {id} Subscription Notification Bundle: {bundle}"
            )),
            (Self::Reference, Said::Status(_)) => None,
            (Self::Reference, Said::Ended(cause, _)) => Some(format!("error: {id} {cause}")),
            (_, Said::Ping) => Some(format!("ping {id}")),
            (_, Said::Events(bundle) | Said::Status(bundle) | Said::Ended(_, Some(bundle))) => {
                Some(bundle)
            }
            (_, Said::Ended(cause, None)) => Some(format!("error {id}: {cause}")),
        }
    }
}

impl Bindings {
    async fn command(&mut self, text: &str) -> Vec<String> {
        match text
            .trim()
            .split_at(text.trim().find([' ', ':']).unwrap_or(0))
        {
            ("bind-with-token", token) => {
                self.bind_with_token(token.trim_start_matches([' ', ':']))
            }
            ("bind", rest) => {
                let (dialect, id) = (
                    if rest.starts_with(':') {
                        Dialect::Reference
                    } else {
                        Dialect::R4
                    },
                    rest.trim_start_matches([' ', ':']),
                );
                let Ok(id) = id.trim_start_matches("Subscription/").parse() else {
                    return vec![dialect.refusal("that", "it is not a subscription's id")];
                };
                match self.sign_in().await {
                    Ok(()) => self.bind(id, Owner::of(&self.caller), dialect),
                    Err(cause) => vec![dialect.refusal(&id.to_string(), &cause)],
                }
            }
            _ => vec!["error: send bind-with-token TOKEN, or bind ID".into()],
        }
    }

    async fn sign_in(&mut self) -> Result<(), String> {
        if let Some(token) = self.token.take().filter(|_| !self.app.config.open) {
            let checked = self
                .app
                .authority
                .authenticate(token.trim(), self.caller.address, "websocket")
                .await;
            self.caller = checked.map_err(|refusal| Problem::from(refusal).message)?;
        }
        let advice = "connect with an Authorization header or access_token, or use bind-with-token";
        Owner::of(&self.caller)
            .organization()
            .map(drop)
            .ok_or(advice.into())
    }

    fn bind_with_token(&mut self, token: &str) -> Vec<String> {
        let Some(Ticket { receiver, ids }) =
            self.app.notifier.seal.open(token, self.app.clock.now())
        else {
            return vec![
                Dialect::Backport.refusal(
                    "",
                    "the binding token is unknown or has expired: ask $get-ws-binding-token for a new one",
                ),
            ];
        };
        ids.into_iter()
            .flat_map(|id| self.bind(id, receiver.clone(), Dialect::Backport))
            .collect()
    }

    /// What is bound already goes on from where it is.
    fn bind(&mut self, id: Uuid, receiver: Owner, dialect: Dialect) -> Vec<String> {
        match Binding::new(&self.app.notifier, id, receiver, &self.base)
            .unwrap_or_else(|error| Err(Problem::from(error).message))
        {
            Err(cause) => vec![dialect.refusal(&id.to_string(), &cause)],
            Ok(binding) => {
                let confirmation = dialect.confirmation(id, binding.handshake());
                if self.bound.insert(id) {
                    self.wait_for(binding, dialect);
                }
                confirmation
            }
        }
    }

    fn wait_for(&mut self, mut binding: Binding, dialect: Dialect) {
        let turn = async move {
            let said = binding
                .next()
                .await
                .unwrap_or_else(|error| Said::Ended(Problem::from(error).message, None));
            (binding, dialect, said)
        };
        self.waiting.push(turn.boxed_local());
    }
}

impl Conversation for Bindings {
    const SUBPROTOCOLS: &[&str] = &stomp::SUBPROTOCOLS;

    async fn receive(&mut self, text: &str) -> Vec<String> {
        if !self.stomp.speaks(text) {
            return self.command(text).await;
        }
        let mut answers = Vec::new();
        for frame in stomp::frames(text) {
            let Heard { token, body, reply } = self.stomp.hear(frame);
            self.token = token.or(self.token.take());
            if let Some(body) = body {
                answers.extend(
                    self.command(body)
                        .await
                        .into_iter()
                        .map(|answer| self.stomp.wrap(answer)),
                );
            }
            answers.extend(reply);
        }
        answers
    }

    async fn next(&mut self) -> String {
        loop {
            let Some((binding, dialect, said)) = self.waiting.next().await else {
                return std::future::pending().await;
            };
            let id = binding.id();
            if matches!(said, Said::Ended(..)) {
                _ = self.bound.remove(&id)
            } else {
                self.wait_for(binding, dialect)
            }
            if let Some(words) = dialect.words(id, said) {
                return self.stomp.wrap(words);
            }
        }
    }

    fn is_in_use(&self) -> bool {
        !self.bound.is_empty()
    }
}
