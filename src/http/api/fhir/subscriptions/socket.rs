//! The websocket channel, on which a client binds subscriptions and then receives their events.
//!
//! Anyone may connect. Nothing is sent about a subscription until a token has proved that it
//! belongs to the client's organization. Commands may come bare or within STOMP frames.

use std::{collections::HashSet, fmt::Display};

use futures_util::{FutureExt, StreamExt, future::LocalBoxFuture, stream::FuturesUnordered};
use uuid::Uuid;

use super::{
    binding_token::BindingTicket,
    stomp::{self, ReceivedFrame},
};
use crate::{
    domain::access::Owner,
    http::{
        api::fhir::{base::base_url, outcome},
        support::{
            Call, Problem, Reply, RequestContext,
            websocket::{self, Conversation},
        },
    },
    services::subscriptions::{Binding, SocketMessage},
};

pub async fn connect(call: Call) -> Reply {
    // A browser cannot set a header on a websocket, so a token may come in the query.
    let access_token = call
        .query()
        .into_iter()
        .find(|(name, _)| name == "access_token");
    let socket = SubscriberSocket {
        context: call.context.clone(),
        base: base_url(&call),
        unchecked_token: access_token.map(|(_, token)| token),
        bound: HashSet::new(),
        waiting: FuturesUnordered::new(),
        stomp: stomp::StompSession::default(),
    };
    websocket::upgrade(call, socket)
}

/// The protocol in which a binding was asked for, and in which its messages are therefore written.
#[derive(Clone, Copy)]
enum BindDialect {
    /// The Subscriptions Backport binds with `bind-with-token TOKEN`.
    Backport,
    /// FHIR R4 binds with `bind ID`.
    R4,
    /// The prior-authorization reference server binds with `bind: ID`.
    Reference,
}

/// A binding, with the next thing that it has to tell the client.
struct BindingUpdate {
    binding: Binding,
    dialect: BindDialect,
    message: SocketMessage,
}

/// The state of one client's websocket.
struct SubscriberSocket {
    /// The request that opened the socket. Its caller is replaced once a later token is checked.
    context: RequestContext,
    base: String,
    /// A bearer token from the query or from a STOMP frame, which the gate has not seen.
    unchecked_token: Option<String>,
    bound: HashSet<Uuid>,
    /// One future for each bound subscription.
    waiting: FuturesUnordered<LocalBoxFuture<'static, BindingUpdate>>,
    stomp: stomp::StompSession,
}

impl BindDialect {
    fn refusal(self, id: impl Display, cause: impl Display) -> String {
        match self {
            Self::Backport => {
                let issue = outcome::issue("error", "security", &cause.to_string());
                outcome::of_issues([issue]).to_string()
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

    /// Writes a message in this dialect, or returns `None` if the dialect has no such message.
    fn render(self, id: Uuid, message: SocketMessage) -> Option<String> {
        match (self, message) {
            (Self::Reference, SocketMessage::Ping) => Some(format!("ping: {id}")),
            (Self::Reference, SocketMessage::Events(bundle)) => Some(format!(
                "ping: {id} Subscription Notification Bundle: {bundle}"
            )),
            (Self::Reference, SocketMessage::Status(_)) => None,
            (Self::Reference, SocketMessage::Ended(cause, _)) => {
                Some(format!("error: {id} {cause}"))
            }
            (_, SocketMessage::Ping) => Some(format!("ping {id}")),
            (
                _,
                SocketMessage::Events(bundle)
                | SocketMessage::Status(bundle)
                | SocketMessage::Ended(_, Some(bundle)),
            ) => Some(bundle),
            (_, SocketMessage::Ended(cause, None)) => Some(format!("error {id}: {cause}")),
        }
    }
}

impl SubscriberSocket {
    /// Runs one command, and returns the answers to it.
    async fn run_command(&mut self, text: &str) -> Vec<String> {
        const SEPARATORS: [char; 2] = [' ', ':'];
        let text = text.trim();
        let (verb, rest) = text.split_at(text.find(SEPARATORS).unwrap_or(0));
        let argument = rest.trim_start_matches(SEPARATORS);
        match verb {
            "bind-with-token" => self.bind_with_token(argument),
            "bind" if rest.starts_with(':') => self.bind_id(argument, BindDialect::Reference).await,
            "bind" => self.bind_id(argument, BindDialect::R4).await,
            _ => vec!["error: send bind-with-token TOKEN, or bind ID".into()],
        }
    }

    /// Binds a subscription on the strength of the socket's own bearer token.
    async fn bind_id(&mut self, id: &str, dialect: BindDialect) -> Vec<String> {
        let Ok(id) = id.trim_start_matches("Subscription/").parse::<Uuid>() else {
            return vec![dialect.refusal("that", "it is not a subscription's id")];
        };
        if let Err(problem) = self.check_token().await {
            return vec![dialect.refusal(id, problem.message)];
        }
        if self.context.organization().is_err() {
            let advice =
                "connect with an Authorization header or access_token, or use bind-with-token";
            return vec![dialect.refusal(id, advice)];
        }
        self.bind(id, Owner::of(&self.context.caller), dialect)
    }

    /// Makes the holder of the unchecked token, if there is one, the socket's caller.
    async fn check_token(&mut self) -> Result<(), Problem> {
        let RequestContext { app, caller, .. } = &mut self.context;
        if let Some(token) = self.unchecked_token.take()
            && !app.config.open
        {
            *caller = app
                .authority
                .authenticate(token.trim(), caller.address, "websocket")
                .await?;
        }
        Ok(())
    }

    fn bind_with_token(&mut self, token: &str) -> Vec<String> {
        let app = &self.context.app;
        let Some(BindingTicket { receiver, ids }) = app.notifier.seal.open(token, app.clock.now())
        else {
            let cause = "the binding token is unknown or has expired: \
                         ask $get-ws-binding-token for a new one";
            return vec![BindDialect::Backport.refusal("", cause)];
        };
        let mut answers = Vec::new();
        for id in ids {
            answers.extend(self.bind(id, receiver.clone(), BindDialect::Backport));
        }
        answers
    }

    /// Binds a subscription, if [`Binding::new`] finds that `receiver` may have its events. One
    /// that is bound already is confirmed again, and goes on from where it is.
    fn bind(&mut self, id: Uuid, receiver: Owner, dialect: BindDialect) -> Vec<String> {
        let binding = match Binding::new(&self.context.app.notifier, id, receiver, &self.base) {
            Ok(Ok(binding)) => binding,
            Ok(Err(cause)) => return vec![dialect.refusal(id, cause)],
            Err(error) => return vec![dialect.refusal(id, Problem::from(error).message)],
        };
        let confirmation = dialect.confirmation(id, binding.handshake());
        if self.bound.insert(id) {
            self.wait_for(binding, dialect);
        }
        confirmation
    }

    fn wait_for(&mut self, mut binding: Binding, dialect: BindDialect) {
        let update = async move {
            let message = match binding.next().await {
                Ok(message) => message,
                Err(error) => SocketMessage::Ended(Problem::from(error).message, None),
            };
            BindingUpdate {
                binding,
                dialect,
                message,
            }
        };
        self.waiting.push(update.boxed_local());
    }
}

impl Conversation for SubscriberSocket {
    const SUBPROTOCOLS: &[&str] = &stomp::SUBPROTOCOLS;

    async fn receive(&mut self, text: &str) -> Vec<String> {
        if !self.stomp.handles(text) {
            return self.run_command(text).await;
        }
        let mut answers = Vec::new();
        for frame in stomp::frames(text) {
            let ReceivedFrame { token, body, reply } = self.stomp.receive(frame);
            if token.is_some() {
                self.unchecked_token = token;
            }
            if let Some(command) = body {
                for answer in self.run_command(command).await {
                    answers.push(self.stomp.wrap(answer));
                }
            }
            answers.extend(reply);
        }
        answers
    }

    async fn next(&mut self) -> String {
        loop {
            let Some(update) = self.waiting.next().await else {
                // Nothing is bound. The websocket drops this future when the client next sends.
                return std::future::pending().await;
            };
            let id = update.binding.id();
            if matches!(update.message, SocketMessage::Ended(..)) {
                self.bound.remove(&id);
            } else {
                self.wait_for(update.binding, update.dialect);
            }
            if let Some(text) = update.dialect.render(id, update.message) {
                return self.stomp.wrap(text);
            }
        }
    }

    fn is_in_use(&self) -> bool {
        !self.bound.is_empty()
    }
}
