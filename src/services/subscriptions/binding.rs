//! A subscription bound to a websocket. Its messages are made only as the socket takes them, so
//! none pile up. The receiver's rights are checked again before each.

use std::sync::Arc;

use jiff::Timestamp;
use tokio::sync::watch;
use uuid::Uuid;

use super::{
    Feed, NotificationRequest, Notifier, Occasion, Subscription, SubscriptionStatus,
    bundle::RenderedEvents,
};
use crate::{
    domain::{
        access::{Caller, Denied, Owner},
        fhir_search::SearchError,
    },
    storage,
};

/// A message for the socket. Each protocol on a socket has its own way to write it.
pub enum SocketMessage {
    /// A topic's Bundle with events.
    Events(String),
    /// A topic's Bundle without events.
    Status(String),
    /// One event of a subscription that has no topic.
    Ping,
    /// The binding is over. This holds the cause, and for a topic the Bundle that states it.
    Ended(String, Option<String>),
}

/// Why a subscription cannot be bound to a socket, or can no longer be.
#[derive(Debug, thiserror::Error)]
pub enum BindError {
    /// This is also the answer for another organization's subscription, so as not to reveal it.
    #[error("your organization has no Subscription/{0}")]
    Unknown(Uuid),
    #[error("the subscription was deleted")]
    Deleted,
    #[error("the credential that bound it was removed or has expired")]
    ReceiverGone,
    #[error(transparent)]
    Denied(#[from] Denied),
    #[error("the subscription's channel is not websocket")]
    NotWebsocket,
    #[error("{fault}")]
    Failed { fault: String },
    #[error("the subscription is off")]
    Off,
}

pub struct Binding {
    notifier: Arc<Notifier>,
    feed: Arc<Feed>,
    changes: watch::Receiver<Option<Arc<Subscription>>>,
    /// The version of the subscription that was last seen.
    subscription: Arc<Subscription>,
    receiver: Owner,
    base: String,
    /// The number of the last event that was sent or skipped.
    sent: u64,
    last_sent_at: Timestamp,
}

impl Binding {
    /// Binds a subscription from its next event on. The inner error says why the receiver cannot
    /// bind it.
    pub fn new(
        notifier: &Arc<Notifier>,
        id: Uuid,
        receiver: Owner,
        base: &str,
    ) -> storage::Result<Result<Self, BindError>> {
        let state = &notifier.state;
        let caller = receiver.caller(&state.ledger.snapshot(), state.clock.now())?;
        let (caller, feed, subscription) = match (caller, notifier.find(id)) {
            (Some(caller), Some((feed, subscription))) if subscription.belongs_to(&caller) => {
                (caller, feed, subscription)
            }
            _ => return Ok(Err(BindError::Unknown(id))),
        };
        let changes = feed.changes();
        let last_sent_at = state.clock.now();
        // A request may be decided between subscribing to it and binding, and such clients do not
        // know `$events`. So its last event is sent again.
        let sent = if subscription.terms.interest.is_one_request() {
            feed.count().saturating_sub(1)
        } else {
            feed.count()
        };
        if let Err(refusal) = subscription.may_bind(&caller) {
            return Ok(Err(refusal));
        }
        Ok(Ok(Self {
            notifier: notifier.clone(),
            feed,
            changes,
            subscription,
            receiver,
            base: base.into(),
            sent,
            last_sent_at,
        }))
    }

    pub fn id(&self) -> Uuid {
        self.feed.id
    }

    /// Returns the handshake Bundle, which only a subscription to a topic has.
    pub fn handshake(&self) -> Option<String> {
        self.has_topic()
            .then(|| self.status_bundle(Occasion::Handshake))
    }

    /// Waits for the next message. Dropping the future loses nothing.
    pub async fn next(&mut self) -> Result<SocketMessage, SearchError> {
        loop {
            let current = self.changes.borrow_and_update().clone();
            let is_unchanged = current
                .as_ref()
                .is_some_and(|current| Arc::ptr_eq(current, &self.subscription));
            let count = self.feed.count();
            let now = self.notifier.state.clock.now();
            let heartbeat = self
                .subscription
                .terms
                .channel
                .heartbeat_after(self.last_sent_at);
            let has_events = count > self.sent;
            if has_events || now >= heartbeat || !is_unchanged {
                let receiver = match self.reauthorize(current)? {
                    Ok(receiver) => receiver,
                    Err(cause) => return Ok(self.closing_message(cause.to_string())),
                };
                if !is_unchanged {
                    continue;
                }
                let message = if has_events {
                    self.next_events(receiver, count).await?
                } else {
                    SocketMessage::Status(self.status_bundle(Occasion::Heartbeat))
                };
                self.last_sent_at = now;
                self.feed.attempts.lock().delivered_at = Some(now);
                return Ok(message);
            }
            tokio::select! {
                _ = self.changes.changed() => {}
                () = self.notifier.state.clock.until(heartbeat), if heartbeat < Timestamp::MAX => {}
            }
        }
    }

    /// Takes on the current version of the subscription. Returns the receiver with the rights that
    /// they have now, or why the binding is over.
    fn reauthorize(
        &mut self,
        current: Option<Arc<Subscription>>,
    ) -> storage::Result<Result<Caller, BindError>> {
        let Some(current) = current else {
            return Ok(Err(BindError::Deleted));
        };
        self.subscription = current;
        let state = &self.notifier.state;
        let caller = self
            .receiver
            .caller(&state.ledger.snapshot(), state.clock.now())?;
        let Some(caller) = caller else {
            return Ok(Err(BindError::ReceiverGone));
        };
        Ok(self.subscription.may_bind(&caller).map(|()| caller))
    }

    /// Makes one message of the oldest unsent events, up to the number `count`.
    async fn next_events(
        &mut self,
        receiver: Caller,
        count: u64,
    ) -> Result<SocketMessage, SearchError> {
        if !self.has_topic() {
            self.sent += 1;
            return Ok(SocketMessage::Ping);
        }
        let channel = &self.subscription.terms.channel;
        let request = NotificationRequest {
            feed: self.feed.clone(),
            subscription: self.subscription.clone(),
            receiver,
            base: self.base.clone(),
            numbers: self.sent + 1..=count,
            limit: channel.events_per_bundle(),
            content: channel.content,
        };
        let events = self.notifier.render_events(request).await?;
        let occasion = if events.last == 0 {
            // None of the events is kept any longer. The count alone shows what the receiver
            // missed.
            self.sent = count;
            Occasion::Heartbeat
        } else {
            self.sent = events.last;
            Occasion::EventNotification
        };
        Ok(SocketMessage::Events(self.encoded_bundle(occasion, events)))
    }

    fn closing_message(&mut self, cause: String) -> SocketMessage {
        if !self.has_topic() {
            return SocketMessage::Ended(cause, None);
        }
        let is_off = self.subscription.status == SubscriptionStatus::Off
            || self.feed.subscription().is_none();
        let status = if is_off {
            SubscriptionStatus::Off
        } else {
            SubscriptionStatus::Error
        };
        // Only this binding's copy changes, so that its last Bundle states the cause.
        self.subscription = Arc::new(Subscription {
            status,
            fault: Some(cause.clone()),
            ..(*self.subscription).clone()
        });
        SocketMessage::Ended(cause, Some(self.status_bundle(Occasion::Heartbeat)))
    }

    fn has_topic(&self) -> bool {
        self.subscription.terms.interest.topic_url().is_some()
    }

    fn status_bundle(&self, occasion: Occasion) -> String {
        self.encoded_bundle(occasion, RenderedEvents::default())
    }

    fn encoded_bundle(&self, occasion: Occasion, events: RenderedEvents) -> String {
        let subscription = &self.subscription;
        let bundle = self
            .notifier
            .bundle(subscription, &self.base, occasion, self.sent, events);
        subscription.terms.channel.encode(&bundle)
    }
}

impl Subscription {
    /// Checks that the caller may receive the events on a websocket now. It does not check the
    /// organization, so call [`Self::belongs_to`] first.
    pub fn may_bind(&self, caller: &Caller) -> Result<(), BindError> {
        self.permits_events(caller)?;
        if self.terms.channel.hook.is_some() {
            return Err(BindError::NotWebsocket);
        }
        match (self.status, &self.fault) {
            (SubscriptionStatus::Active, _) => Ok(()),
            (_, Some(fault)) => Err(BindError::Failed {
                fault: fault.clone(),
            }),
            (_, None) => Err(BindError::Off),
        }
    }
}
