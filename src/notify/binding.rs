//! A subscription bound to a socket. Its messages are made only as the socket takes them, so none pile up.

use std::sync::Arc;

use jiff::Timestamp;
use tokio::sync::watch;
use uuid::Uuid;

use super::{Feed, Notifier, Occasion, Status, Subscription, Telling, compose::Told};
use crate::{
    access::{Caller, Owner},
    resources::SearchError,
    store,
};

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
    pub fn new(notifier: &Arc<Notifier>, id: Uuid, receiver: Owner, base: &str) -> store::Result<Result<Self, String>> {
        let (caller, found) = (receiver.caller(&notifier.ledger.snapshot(), notifier.clock.now())?, notifier.find(id));
        let Some((caller, (feed, subscription))) =
            caller.zip(found).filter(|(caller, (_, found))| found.belongs_to(caller))
        else {
            return Ok(Err(format!("your organization has no Subscription/{id}")));
        };
        let (changes, last_sent_at, notifier, base) =
            (feed.changes(), notifier.clock.now(), notifier.clone(), base.into());
        Ok(subscription.may_bind(&caller).map(|()| Self {
            sent: feed.count(),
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

    /// For a topic. A query subscription has none.
    pub fn handshake(&self) -> Option<String> {
        self.subscription.terms.interest.topic().map(|_| self.message(Occasion::Handshake, Told::default()))
    }

    /// Waits for the next message, and tells whether more can follow. Dropping the future loses nothing.
    pub async fn next(&mut self) -> Result<(String, bool), SearchError> {
        loop {
            let current = self.changes.borrow_and_update().clone();
            let is_same = current.as_ref().is_some_and(|current| Arc::ptr_eq(current, &self.subscription));
            let (count, now) = (self.feed.count(), self.notifier.clock.now());
            let heartbeat = self.subscription.terms.channel.heartbeat_after(self.last_sent_at);
            if count > self.sent || now >= heartbeat || !is_same {
                let message = match self.receiver_of(current)? {
                    Err(cause) => return Ok((self.farewell(cause), false)),
                    Ok(_) if !is_same => continue,
                    Ok(receiver) if count > self.sent => self.events(receiver, count).await?,
                    Ok(_) => self.message(Occasion::Heartbeat, Told::default()),
                };
                self.last_sent_at = now;
                return Ok((message, true));
            }
            tokio::select! {
                _ = self.changes.changed() => {}
                () = self.notifier.clock.until(heartbeat), if heartbeat < Timestamp::MAX => {}
            }
        }
    }

    /// The receiver with today's rights, or why the binding is over.
    fn receiver_of(&mut self, current: Option<Arc<Subscription>>) -> store::Result<Result<Caller, String>> {
        let Some(current) = current else { return Ok(Err("the subscription was deleted".into())) };
        self.subscription = current;
        let caller = self.receiver.caller(&self.notifier.ledger.snapshot(), self.notifier.clock.now())?;
        let caller = caller.ok_or_else(|| "the credential that bound it was removed or has expired".to_owned());
        Ok(caller.and_then(|caller| self.subscription.may_bind(&caller).map(|()| caller)))
    }

    async fn events(&mut self, receiver: Caller, count: u64) -> Result<String, SearchError> {
        let channel = &self.subscription.terms.channel;
        if self.subscription.terms.interest.topic().is_none() {
            self.sent += 1;
            return Ok(format!("ping {}", self.feed.id));
        }
        let (feed, subscription, base) = (self.feed.clone(), self.subscription.clone(), self.base.clone());
        let (numbers, limit, content) = (self.sent + 1..=count, channel.events_per_bundle(), channel.content);
        let told = self.notifier.tell(Telling { feed, subscription, receiver, base, numbers, limit, content }).await?;
        // With none left to tell, the count alone shows the receiver what it missed.
        let (occasion, sent) =
            if told.last == 0 { (Occasion::Heartbeat, count) } else { (Occasion::EventNotification, told.last) };
        self.sent = sent;
        Ok(self.message(occasion, told))
    }

    fn farewell(&mut self, cause: String) -> String {
        if self.subscription.terms.interest.topic().is_none() {
            return format!("error {}: {cause}", self.feed.id);
        }
        let status = if self.subscription.status == Status::Off || self.feed.subscription().is_none() {
            Status::Off
        } else {
            Status::Error
        };
        self.subscription = Arc::new(Subscription { status, fault: Some(cause), ..(*self.subscription).clone() });
        self.message(Occasion::Heartbeat, Told::default())
    }

    fn message(&self, occasion: Occasion, told: Told) -> String {
        self.subscription.terms.channel.encode(&self.notifier.bundle(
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
        self.permits_events(caller).map_err(|denied| denied.to_string())?;
        match (self.status, &self.fault) {
            _ if self.terms.channel.hook.is_some() => Err("the subscription's channel is not websocket".into()),
            (Status::Active, _) => Ok(()),
            (_, Some(fault)) => Err(fault.clone()),
            (_, None) => Err("the subscription is off".into()),
        }
    }
}
