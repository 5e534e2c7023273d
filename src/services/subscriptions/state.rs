//! What the notifier shares with the matcher's thread and the hooks' tasks.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;
use tokio::task::AbortHandle;
use uuid::Uuid;

use super::{Feed, Subscription};
use crate::{
    domain::access::Caller,
    storage::{
        Result, StorageError,
        ledger::{Ledger, Pending, Snapshot},
        log::StateUpdate,
    },
    system::{clock::Clock, http_client::Outbound},
};

pub struct NotifierSettings {
    /// Whether the server is in open mode, in which callers need no token.
    pub is_open: bool,
    /// A subscription fails once this many calls in a row to its endpoint have failed.
    pub hook_attempts: u32,
}

/// A feed, with the version of its subscription that was current when the feed was looked up.
pub type FeedAndSubscription = (Arc<Feed>, Arc<Subscription>);

/// What is held in memory for the stored subscriptions, by their ids.
#[derive(Default)]
pub struct LiveSubscriptions {
    pub feeds: HashMap<Uuid, Arc<Feed>>,
    pub hook_tasks: HashMap<Uuid, AbortHandle>,
    /// This rises with each change to a subscription, which tells the matcher to regroup them.
    pub generation: u64,
}

pub struct NotifierState {
    pub ledger: Arc<Ledger>,
    pub outbound: Arc<Outbound>,
    pub clock: Clock,
    pub settings: NotifierSettings,
    pub live: Mutex<LiveSubscriptions>,
}

impl NotifierState {
    pub fn find(&self, id: Uuid) -> Option<FeedAndSubscription> {
        self.live.lock().feeds.get(&id).and_then(with_subscription)
    }

    pub fn all(&self) -> Vec<FeedAndSubscription> {
        let live = self.live.lock();
        live.feeds.values().filter_map(with_subscription).collect()
    }

    pub fn generation(&self) -> u64 {
        self.live.lock().generation
    }

    /// Returns the subscription's owner with the rights that they have now, or `None` if their
    /// credential is gone or no longer allows the subscription.
    pub fn current_owner(
        &self,
        subscription: &Subscription,
        snapshot: &Snapshot,
    ) -> Result<Option<Caller>> {
        let caller = subscription.owner.caller(snapshot, self.clock.now())?;
        let has_outlived_open_mode = subscription.is_from_open_mode && !self.settings.is_open;
        Ok(caller.filter(|caller| subscription.permits(caller).is_ok() && !has_outlived_open_mode))
    }

    /// Commits the updates together. They are durable only once the result has been waited for.
    pub fn commit_updates(&self, updates: Vec<StateUpdate>) -> Pending<(), StorageError> {
        self.ledger.commit(move |transaction| {
            transaction.update_state(updates);
            Ok(())
        })
    }
}

fn with_subscription(feed: &Arc<Feed>) -> Option<FeedAndSubscription> {
    Some((feed.clone(), feed.subscription()?))
}
