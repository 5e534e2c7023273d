//! A subscription bound to a socket. Its messages are made only as the socket takes them, so none pile up.

use std::sync::Arc;

use jiff::Timestamp;
use tokio::sync::watch;
use uuid::Uuid;

use super::{
    Feed, Interest, NotificationRequest, Notifier, Occasion, Requests, Status, Subscription,
    compose::RenderedEvents,
};
use crate::{
    domain::{
        access::{Caller, Owner},
        fhir_search::SearchError,
    },
    storage,
};

/// What a binding has to say. Each protocol on a socket has its own words for it.
pub enum Said {
    /// A topic's Bundle with events.
    Events(String),
    /// A topic's Bundle without.
    Status(String),
    /// One event of a subscription that has no topic.
    Ping,
    /// The binding is over: why, and for a topic the Bundle that says so.
    Ended(String, Option<String>),
}

pub struct Binding {
    notifier: Arc<Notifier>,
    feed: Arc<Feed>,
    changes: watch::Receiver<Option<Arc<Subscription>>>,
    /// As it was last seen.
    subscription: Arc<Subscription>,
    receiver: Owner,
    base: String,
    sent: u64,
    last_sent_at: Timestamp,
}

impl Binding {
    /// It starts after the events that there are. The inner error says why the receiver cannot bind.
    pub fn new(
        notifier: &Arc<Notifier>,
        id: Uuid,
        receiver: Owner,
        base: &str,
    ) -> storage::Result<Result<Self, String>> {
        let (caller, found) = (
            receiver.caller(&notifier.ledger.snapshot(), notifier.clock.now())?,
            notifier.find(id),
        );
        let Some((caller, (feed, subscription))) = caller
            .zip(found)
            .filter(|(caller, (_, found))| found.belongs_to(caller))
        else {
            return Ok(Err(format!("your organization has no Subscription/{id}")));
        };
        let (changes, last_sent_at, notifier, base) = (
            feed.changes(),
            notifier.clock.now(),
            notifier.clone(),
            base.into(),
        );
        // A request may be decided between subscribing to it and binding, and its clients know no `$events`.
        let sent = if matches!(
            subscription.terms.interest,
            Interest::Requests(Requests::One(_))
        ) {
            feed.count().saturating_sub(1)
        } else {
            feed.count()
        };
        Ok(subscription.may_bind(&caller).map(|()| Self {
            sent,
            notifier,
            feed,
            changes,
            subscription,
            receiver,
            base,
            last_sent_at,
        }))
    }

    pub fn id(&self) -> Uuid {
        self.feed.id
    }

    /// Only a topic has one.
    pub fn handshake(&self) -> Option<String> {
        self.subscription
            .terms
            .interest
            .topic_url()
            .map(|_| self.message(Occasion::Handshake, RenderedEvents::default()))
    }

    /// Dropping the future loses nothing.
    pub async fn next(&mut self) -> Result<Said, SearchError> {
        loop {
            let current = self.changes.borrow_and_update().clone();
            let is_same = current
                .as_ref()
                .is_some_and(|current| Arc::ptr_eq(current, &self.subscription));
            let (count, now) = (self.feed.count(), self.notifier.clock.now());
            let heartbeat = self
                .subscription
                .terms
                .channel
                .heartbeat_after(self.last_sent_at);
            if count > self.sent || now >= heartbeat || !is_same {
                let message = match self.receiver_of(current)? {
                    Err(cause) => return Ok(self.farewell(cause)),
                    Ok(_) if !is_same => continue,
                    Ok(receiver) if count > self.sent => self.events(receiver, count).await?,
                    Ok(_) => {
                        Said::Status(self.message(Occasion::Heartbeat, RenderedEvents::default()))
                    }
                };
                self.last_sent_at = now;
                self.feed.attempts.lock().delivered_at = Some(now);
                return Ok(message);
            }
            tokio::select! {
                _ = self.changes.changed() => {}
                () = self.notifier.clock.until(heartbeat), if heartbeat < Timestamp::MAX => {}
            }
        }
    }

    /// The receiver with today's rights, or why the binding is over.
    fn receiver_of(
        &mut self,
        current: Option<Arc<Subscription>>,
    ) -> storage::Result<Result<Caller, String>> {
        let Some(current) = current else {
            return Ok(Err("the subscription was deleted".into()));
        };
        self.subscription = current;
        let caller = self
            .receiver
            .caller(&self.notifier.ledger.snapshot(), self.notifier.clock.now())?;
        let caller = caller
            .ok_or_else(|| "the credential that bound it was removed or has expired".to_owned());
        Ok(caller.and_then(|caller| self.subscription.may_bind(&caller).map(|()| caller)))
    }

    async fn events(&mut self, receiver: Caller, count: u64) -> Result<Said, SearchError> {
        let channel = &self.subscription.terms.channel;
        if self.subscription.terms.interest.topic_url().is_none() {
            self.sent += 1;
            return Ok(Said::Ping);
        }
        let (feed, subscription, base) = (
            self.feed.clone(),
            self.subscription.clone(),
            self.base.clone(),
        );
        let (numbers, limit, content) = (
            self.sent + 1..=count,
            channel.events_per_bundle(),
            channel.content,
        );
        let told = self
            .notifier
            .tell(NotificationRequest {
                feed,
                subscription,
                receiver,
                base,
                numbers,
                limit,
                content,
            })
            .await?;
        // With none left to tell, the count alone shows the receiver what it missed.
        let (occasion, sent) = if told.last == 0 {
            (Occasion::Heartbeat, count)
        } else {
            (Occasion::EventNotification, told.last)
        };
        self.sent = sent;
        Ok(Said::Events(self.message(occasion, told)))
    }

    fn farewell(&mut self, cause: String) -> Said {
        if self.subscription.terms.interest.topic_url().is_none() {
            return Said::Ended(cause, None);
        }
        let status =
            if self.subscription.status == Status::Off || self.feed.subscription().is_none() {
                Status::Off
            } else {
                Status::Error
            };
        self.subscription = Arc::new(Subscription {
            status,
            fault: Some(cause.clone()),
            ..(*self.subscription).clone()
        });
        Said::Ended(
            cause,
            Some(self.message(Occasion::Heartbeat, RenderedEvents::default())),
        )
    }

    fn message(&self, occasion: Occasion, told: RenderedEvents) -> String {
        self.subscription
            .terms
            .channel
            .encode(&self.notifier.bundle(
                &self.subscription,
                &self.base,
                occasion,
                self.sent,
                told,
            ))
    }
}

impl Subscription {
    /// For someone of its organization.
    pub fn may_bind(&self, caller: &Caller) -> Result<(), String> {
        self.permits_events(caller)
            .map_err(|denied| denied.to_string())?;
        match (self.status, &self.fault) {
            _ if self.terms.channel.hook.is_some() => {
                Err("the subscription's channel is not websocket".into())
            }
            (Status::Active, _) => Ok(()),
            (_, Some(fault)) => Err(fault.clone()),
            (_, None) => Err("the subscription is off".into()),
        }
    }
}
