//! Keeps the stored subscriptions, their feeds and their hooks in step.

use std::{
    collections::HashMap,
    io,
    sync::Arc,
    thread::{self, JoinHandle},
};

use jiff::SignedDuration;
use parking_lot::Mutex;
use tokio::task::AbortHandle;
use tokio_util::sync::CancellationToken;
use uuid::Uuid;

use super::{Feed, Interest, Requests, Status, Subscription, hook, matcher::Matcher};
use crate::{
    domain::{
        access::{Caller, Seal},
        prior_auth::Authorization,
    },
    storage::{
        Result, StorageError,
        ledger::{Ledger, Pending, Record, Records, Snapshot, Transaction},
        log::{Key, StateUpdate},
    },
    system::{
        clock::Clock,
        http_client::{BACKGROUND, Outbound},
    },
};

/// After its `end`, a subscription can be read and renewed for this long.
const KEPT_AFTER_END: SignedDuration = SignedDuration::from_hours(7 * 24);
/// After a failure to store something.
pub(super) const RETRY: std::time::Duration = std::time::Duration::from_secs(1);
pub(super) const OWNER_GONE: &str =
    "the credential that wrote it no longer has the rights for it: update it to take it over";

pub struct NotifierSettings {
    pub is_open: bool,
    pub hook_attempts: u32,
}

#[derive(Default)]
struct Live {
    feeds: HashMap<Uuid, Arc<Feed>>,
    hooks: HashMap<Uuid, AbortHandle>,
    /// Rises with each change to a subscription.
    generation: u64,
}

pub struct Notifier {
    pub(super) ledger: Arc<Ledger>,
    pub(super) outbound: Arc<Outbound>,
    pub(super) clock: Clock,
    pub(super) settings: NotifierSettings,
    /// For websockets' binding tokens.
    pub seal: Seal,
    pub stopping: CancellationToken,
    live: Mutex<Live>,
    matcher: Mutex<Option<JoinHandle<()>>>,
}

impl Notifier {
    /// It does nothing until it is started. What is written meanwhile waits in the log.
    pub fn new(
        ledger: Arc<Ledger>,
        outbound: Arc<Outbound>,
        clock: Clock,
        settings: NotifierSettings,
    ) -> io::Result<Arc<Self>> {
        let (stopping, live, matcher) = Default::default();
        Ok(Arc::new(Self {
            ledger,
            outbound,
            clock,
            settings,
            seal: Seal::new()?,
            stopping,
            live,
            matcher,
        }))
    }

    pub fn start(self: &Arc<Self>) -> Result<()> {
        let ids = Subscription::every(&self.ledger.snapshot())?
            .into_iter()
            .map(|subscription| subscription.id);
        let feeds: HashMap<_, _> = ids.map(|id| (id, Arc::new(Feed::new(id)))).collect();
        self.update_state(Feed::load_all(&self.ledger, |id| feeds.get(&id).cloned())?)
            .wait()?;
        self.live.lock().feeds = feeds.clone();
        feeds.into_keys().try_for_each(|id| self.reload(id))?;
        let (notifier, matcher) = (self.clone(), Matcher::new(self.clone())?);
        *self.matcher.lock() = Some(
            thread::Builder::new()
                .name("matcher".into())
                .spawn(move || notifier.keep_matching(matcher))?,
        );
        Ok(())
    }

    pub fn stop(&self) {
        self.stopping.cancel();
        let _ = self.matcher.lock().take().map(JoinHandle::join);
        self.live
            .lock()
            .hooks
            .drain()
            .for_each(|(_, hook)| hook.abort());
    }

    pub fn find(&self, id: Uuid) -> Option<(Arc<Feed>, Arc<Subscription>)> {
        self.live.lock().feeds.get(&id).and_then(with_subscription)
    }

    pub fn all(&self) -> Vec<(Arc<Feed>, Arc<Subscription>)> {
        self.live
            .lock()
            .feeds
            .values()
            .filter_map(with_subscription)
            .collect()
    }

    /// The one way to write a subscription. `change` is given the stored one, and gives the next, or `None` to delete
    /// it. Blocks until the change has taken effect.
    pub fn write<E>(
        self: &Arc<Self>,
        id: Uuid,
        change: impl FnOnce(
            &mut Transaction,
            Option<Subscription>,
        ) -> std::result::Result<Option<Subscription>, E>
        + Send
        + 'static,
    ) -> std::result::Result<Option<Subscription>, E>
    where
        E: From<StorageError> + Send + 'static,
    {
        let feed = self.find(id).map(|(feed, _)| feed);
        let write = move |transaction: &mut Transaction| {
            let stored = Subscription::get(transaction, &id.to_string())?;
            let version = stored.as_ref().map_or(1, |stored| stored.version + 1);
            let next = change(transaction, stored)?.map(|next| Subscription {
                version,
                updated: transaction.time(),
                ..next
            });
            match &next {
                Some(next) => next.put(transaction, None)?,
                None => {
                    // Its headers are secrets, and its criteria can name a patient.
                    transaction.erase(Subscription::key(&id.to_string()))?;
                    transaction.update_state(feed.iter().flat_map(|feed| feed.removal()));
                }
            }
            Ok::<_, E>(next)
        };
        let written = self.ledger.commit(write).wait()?;
        self.reload(id)?;
        Ok(written)
    }

    /// Turns off what has reached its end, and notices owners and requests that are gone.
    pub fn tend(self: &Arc<Self>) -> Result<()> {
        // The snapshot comes last, so that it has all that these are about.
        let (all, snapshot, now) = (self.all(), self.ledger.snapshot(), self.clock.now());
        for (_, subscription) in all {
            let since_end = subscription
                .terms
                .end
                .map(|end| now.duration_since(end))
                .filter(|since| !since.is_negative());
            let is_about_erased = match (
                &subscription.terms.interest,
                subscription.owner.organization(),
            ) {
                (Interest::Requests(Requests::One(number)), Some(own)) => snapshot
                    .get(&Key::new(
                        own.into(),
                        Authorization::KIND,
                        &number.to_string(),
                    ))?
                    .is_none(),
                _ => false,
            };
            let is_orphan = self.owner_now(&subscription, &snapshot)?.is_none();
            if is_about_erased
                || since_end >= Some(KEPT_AFTER_END)
                || is_orphan && subscription.owner.has_lost_organization(&snapshot)?
            {
                self.replace(&subscription, None)?;
            } else if since_end.is_some() && subscription.status != Status::Off {
                self.set_status(&subscription, Status::Off, None)?;
            } else if is_orphan && matches!(subscription.status, Status::Requested | Status::Active)
            {
                self.fail(&subscription, OWNER_GONE.into())?;
            }
        }
        Ok(())
    }

    /// The owner with today's rights, if those are enough for the subscription.
    pub(super) fn owner_now(
        &self,
        subscription: &Subscription,
        snapshot: &Snapshot,
    ) -> Result<Option<Caller>> {
        let caller = subscription.owner.caller(snapshot, self.clock.now())?;
        Ok(caller.filter(|caller| {
            subscription.permits(caller).is_ok()
                && (self.settings.is_open || !subscription.is_from_open_mode)
        }))
    }

    pub(super) fn fail(self: &Arc<Self>, subscription: &Subscription, fault: String) -> Result<()> {
        tracing::warn!(
            "subscription {} has failed: {}",
            subscription.id,
            fault.escape_debug()
        );
        self.set_status(subscription, Status::Error, Some(fault))?;
        if let Some((feed, failed)) = self
            .find(subscription.id)
            .filter(|(_, now)| subscription.status == Status::Active && now.status == Status::Error)
        {
            BACKGROUND.spawn(hook::tell_of_error(self.clone(), feed, failed));
        }
        Ok(())
    }

    pub(super) fn set_status(
        self: &Arc<Self>,
        subscription: &Subscription,
        status: Status,
        fault: Option<String>,
    ) -> Result<()> {
        self.replace(
            subscription,
            Some(Subscription {
                status,
                fault,
                ..subscription.clone()
            }),
        )
    }

    pub(super) fn update_state(&self, memos: Vec<StateUpdate>) -> Pending<(), StorageError> {
        self.ledger.commit(move |transaction| {
            transaction.update_state(memos);
            Ok(())
        })
    }

    pub(super) fn generation(&self) -> u64 {
        self.live.lock().generation
    }

    /// Does nothing if the subscriber has changed it meanwhile.
    fn replace(self: &Arc<Self>, seen: &Subscription, next: Option<Subscription>) -> Result<()> {
        let version = seen.version;
        let unless_changed = move |_: &mut Transaction, stored: Option<Subscription>| match stored {
            Some(stored) if stored.version == version => Ok(next),
            _ => Err(Unwritten::Overtaken),
        };
        match self.write(seen.id, unless_changed) {
            Err(Unwritten::Storage(error)) => Err(error),
            Ok(_) | Err(Unwritten::Overtaken) => Ok(()),
        }
    }

    /// The store is read under the lock, so that of two writes the later one stays.
    fn reload(self: &Arc<Self>, id: Uuid) -> Result<()> {
        let mut live = self.live.lock();
        let subscription =
            Subscription::get(&self.ledger.snapshot(), &id.to_string())?.map(Arc::new);
        let feed = live
            .feeds
            .entry(id)
            .or_insert_with(|| Arc::new(Feed::new(id)))
            .clone();
        feed.set_subscription(subscription.clone());
        live.generation += 1;
        live.hooks.remove(&id).inspect(|hook| hook.abort());
        match subscription {
            None => drop(live.feeds.remove(&id)),
            Some(subscription)
                if subscription.terms.channel.hook.is_some() && !self.stopping.is_cancelled() =>
            {
                live.hooks.insert(
                    id,
                    BACKGROUND
                        .spawn(hook::serve(self.clone(), feed, subscription))
                        .abort_handle(),
                );
            }
            Some(_) => {}
        }
        Ok(())
    }

    fn keep_matching(&self, mut matcher: Matcher) {
        let (mut commits, mut is_held_up) = (self.ledger.commits(), false);
        while !self.stopping.is_cancelled() {
            commits.mark_unchanged();
            let round = matcher.advance();
            if let Some(error) = round.as_ref().err().filter(|_| !is_held_up) {
                tracing::error!("subscriptions are held up: {error}");
            }
            is_held_up = round.is_err();
            match round {
                Ok(false) => {}
                Ok(true) => {
                    BACKGROUND.block_on(self.stopping.run_until_cancelled(commits.changed()));
                }
                // The same round is tried again, so nothing is skipped.
                Err(_) => std::thread::sleep(RETRY),
            }
        }
    }
}

#[derive(Debug, thiserror::Error)]
enum Unwritten {
    #[error("the subscription was changed meanwhile")]
    Overtaken,
    #[error(transparent)]
    Storage(#[from] StorageError),
}

fn with_subscription(feed: &Arc<Feed>) -> Option<(Arc<Feed>, Arc<Subscription>)> {
    Some((feed.clone(), feed.subscription()?))
}
