//! Writes subscriptions, and starts and stops what serves them: the matcher's thread, and a task
//! for each rest-hook.

use std::{
    collections::HashMap,
    io,
    sync::Arc,
    thread::{self, JoinHandle},
    time::Duration,
};

use jiff::SignedDuration;
use parking_lot::Mutex;
use serde_json::Value;
use tokio_util::sync::CancellationToken;
use uuid::Uuid;

use super::{
    Feed, Interest, NotificationRequest, NotifierSettings, Occasion, PriorAuthInterest,
    Subscription, SubscriptionStatus,
    bundle::{RenderedEvents, notification_bundle},
    hook::{self, HookOutcome},
    matcher::{LogMatcher, MatchProgress},
    render::render_events,
    state::{FeedAndSubscription, NotifierState},
    subscription::OWNER_GONE,
};
use crate::{
    domain::{access::TicketSigner, fhir_search::SearchError, prior_auth::Authorization},
    storage::{
        StorageError,
        ledger::{Ledger, Record, Records, Snapshot, Transaction},
        log::Key,
    },
    system::{
        clock::Clock,
        http_client::{BACKGROUND, Outbound},
    },
};

/// After its `end`, a subscription can be read and renewed for this long.
const KEPT_AFTER_END: SignedDuration = SignedDuration::from_hours(7 * 24);
/// How long to wait after a storage failure before trying again.
const RETRY_DELAY: Duration = Duration::from_secs(1);

/// The version of a subscription that a write leaves, or `None` if it deletes the subscription.
type NextVersion<E> = Result<Option<Subscription>, E>;

/// Keeps the stored subscriptions, their feeds and their hooks' tasks in step.
pub struct Notifier {
    pub(super) state: Arc<NotifierState>,
    /// This seals and opens the tokens with which a websocket binds subscriptions.
    pub seal: TicketSigner,
    /// This is canceled when the server begins to stop.
    pub stopping: CancellationToken,
    matcher_thread: Mutex<Option<JoinHandle<()>>>,
}

/// Why the notifier's own change to a subscription was not stored.
#[derive(Debug, thiserror::Error)]
enum ReplaceError {
    #[error("the subscription was changed meanwhile")]
    ChangedMeanwhile,
    #[error(transparent)]
    Storage(#[from] StorageError),
}

impl Notifier {
    /// Makes a notifier that does nothing until it is started. Changes made meanwhile wait in the
    /// log.
    pub fn new(
        ledger: Arc<Ledger>,
        outbound: Arc<Outbound>,
        clock: Clock,
        settings: NotifierSettings,
    ) -> io::Result<Arc<Self>> {
        let state = NotifierState {
            ledger,
            outbound,
            clock,
            settings,
            live: Mutex::default(),
        };
        Ok(Arc::new(Self {
            state: Arc::new(state),
            seal: TicketSigner::new()?,
            stopping: CancellationToken::new(),
            matcher_thread: Mutex::default(),
        }))
    }

    /// Loads the stored subscriptions and their feeds, and starts the hooks and the matcher.
    pub fn start(self: &Arc<Self>) -> Result<(), StorageError> {
        let state = &self.state;
        let feeds: HashMap<_, _> = Subscription::every(&state.ledger.snapshot())?
            .into_iter()
            .map(|subscription| (subscription.id, Arc::new(Feed::new(subscription.id))))
            .collect();
        let orphan_removals = Feed::load_all(&state.ledger, |id| feeds.get(&id).cloned())?;
        state.commit_updates(orphan_removals).wait()?;
        state.live.lock().feeds = feeds.clone();
        for id in feeds.into_keys() {
            self.reload(id)?;
        }

        let notifier = self.clone();
        let matcher = LogMatcher::new(
            state.clone(),
            Box::new(move |subscription, fault| notifier.fail(subscription, fault)),
        )?;
        let notifier = self.clone();
        let thread = thread::Builder::new()
            .name("matcher".into())
            .spawn(move || notifier.run_matcher(matcher))?;
        *self.matcher_thread.lock() = Some(thread);
        Ok(())
    }

    /// Waits for the matcher to finish its round, and then aborts the hooks' tasks.
    pub fn stop(&self) {
        self.stopping.cancel();
        if let Some(thread) = self.matcher_thread.lock().take() {
            let _ = thread.join();
        }
        for (_, task) in self.state.live.lock().hook_tasks.drain() {
            task.abort();
        }
    }

    /// Finds a subscription of any organization. Check [`Subscription::belongs_to`] before
    /// revealing that it exists.
    pub fn find(&self, id: Uuid) -> Option<FeedAndSubscription> {
        self.state.find(id)
    }

    /// Lists the subscriptions of all organizations. Filter them with [`Subscription::belongs_to`]
    /// before showing them to a caller.
    pub fn all(&self) -> Vec<FeedAndSubscription> {
        self.state.all()
    }

    /// Renders events as their receiver may see them now. Restricted content is audited before it
    /// is returned.
    pub async fn render_events(
        &self,
        request: NotificationRequest,
    ) -> Result<RenderedEvents, SearchError> {
        render_events(&self.state.ledger, request).await
    }

    /// Makes a notification Bundle. It reports `count` as the number of events since the
    /// subscription started.
    pub fn bundle(
        &self,
        subscription: &Subscription,
        base: &str,
        occasion: Occasion,
        count: u64,
        events: RenderedEvents,
    ) -> Value {
        notification_bundle(
            &self.state.clock,
            subscription,
            base,
            occasion,
            count,
            events,
        )
    }

    /// Creates, updates or deletes a subscription, and blocks until that has taken effect. Every
    /// write must go through here, or the feed and the hook would miss it.
    ///
    /// `change` is given the stored subscription, and returns the next one, or `None` to delete it.
    /// The stored one may be any organization's: this does not check whose it is.
    pub fn write<F, E>(self: &Arc<Self>, id: Uuid, change: F) -> NextVersion<E>
    where
        F: FnOnce(&mut Transaction, Option<Subscription>) -> NextVersion<E> + Send + 'static,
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
                    // Old versions are erased too, since the headers are secrets and the criteria
                    // can name a patient.
                    transaction.erase(Subscription::key(&id.to_string()))?;
                    if let Some(feed) = &feed {
                        transaction.update_state(feed.removals());
                    }
                }
            }
            Ok::<_, E>(next)
        };
        let written = self.state.ledger.commit(write).wait()?;
        self.reload(id)?;
        Ok(written)
    }

    /// Deletes, turns off or fails the subscriptions whose end has passed, whose owner is gone, or
    /// whose prior authorization request was erased.
    pub fn tend(self: &Arc<Self>) -> Result<(), StorageError> {
        let all = self.all();
        // The snapshot is taken after the list, so that it holds every request that a listed
        // subscription is about.
        let snapshot = self.state.ledger.snapshot();
        let now = self.state.clock.now();
        for (_, subscription) in all {
            let since_end = subscription.terms.end.map(|end| now.duration_since(end));
            let has_ended = since_end.is_some_and(|since| !since.is_negative());
            let has_ended_long_ago = since_end.is_some_and(|since| since >= KEPT_AFTER_END);
            let is_request_erased = is_about_erased_request(&subscription, &snapshot)?;
            let is_owner_gone = self
                .state
                .current_owner(&subscription, &snapshot)?
                .is_none();
            let is_running = matches!(
                subscription.status,
                SubscriptionStatus::Requested | SubscriptionStatus::Active
            );
            if is_request_erased
                || has_ended_long_ago
                || (is_owner_gone && subscription.owner.has_lost_organization(&snapshot)?)
            {
                self.replace(&subscription, None)?;
            } else if has_ended && subscription.status != SubscriptionStatus::Off {
                self.set_status(&subscription, SubscriptionStatus::Off, None)?;
            } else if is_owner_gone && is_running {
                self.fail(&subscription, OWNER_GONE.into())?;
            }
        }
        Ok(())
    }

    /// Sets the status to `error`. If the subscription was active, its endpoint is told so.
    fn fail(
        self: &Arc<Self>,
        subscription: &Subscription,
        fault: String,
    ) -> Result<(), StorageError> {
        tracing::warn!(
            "subscription {} has failed: {}",
            subscription.id,
            fault.escape_debug()
        );
        self.set_status(subscription, SubscriptionStatus::Error, Some(fault))?;
        if let Some((feed, current)) = self.find(subscription.id)
            && subscription.status == SubscriptionStatus::Active
            && current.status == SubscriptionStatus::Error
        {
            BACKGROUND.spawn(hook::send_error_status(self.state.clone(), feed, current));
        }
        Ok(())
    }

    fn set_status(
        self: &Arc<Self>,
        subscription: &Subscription,
        status: SubscriptionStatus,
        fault: Option<String>,
    ) -> Result<(), StorageError> {
        let next = Subscription {
            status,
            fault,
            ..subscription.clone()
        };
        self.replace(subscription, Some(next))
    }

    /// Replaces or deletes the version that was `seen`. It does nothing if the subscription has
    /// been written since.
    fn replace(
        self: &Arc<Self>,
        seen: &Subscription,
        next: Option<Subscription>,
    ) -> Result<(), StorageError> {
        let version = seen.version;
        let unless_changed = move |_: &mut Transaction, stored: Option<Subscription>| match stored {
            Some(stored) if stored.version == version => Ok(next),
            _ => Err(ReplaceError::ChangedMeanwhile),
        };
        match self.write(seen.id, unless_changed) {
            Err(ReplaceError::Storage(error)) => Err(error),
            Ok(_) | Err(ReplaceError::ChangedMeanwhile) => Ok(()),
        }
    }

    /// Brings a subscription's feed in line with what is stored, and restarts its hook's task.
    fn reload(self: &Arc<Self>, id: Uuid) -> Result<(), StorageError> {
        // The store is read under the lock, so that of two concurrent writes the later one stays.
        let mut live = self.state.live.lock();
        let subscription =
            Subscription::get(&self.state.ledger.snapshot(), &id.to_string())?.map(Arc::new);
        let feed = live
            .feeds
            .entry(id)
            .or_insert_with(|| Arc::new(Feed::new(id)))
            .clone();
        feed.set_subscription(subscription.clone());
        live.generation += 1;
        if let Some(task) = live.hook_tasks.remove(&id) {
            task.abort();
        }
        let Some(subscription) = subscription else {
            live.feeds.remove(&id);
            return Ok(());
        };
        if subscription.terms.channel.hook.is_some() && !self.stopping.is_cancelled() {
            let task = BACKGROUND.spawn(self.clone().run_hook(feed, subscription));
            live.hook_tasks.insert(id, task.abort_handle());
        }
        Ok(())
    }

    /// Serves one version of a rest-hook subscription, and stores how that ended.
    async fn run_hook(self: Arc<Self>, feed: Arc<Feed>, subscription: Arc<Subscription>) {
        let Some(outcome) = hook::serve(self.state.clone(), feed, subscription.clone()).await
        else {
            return;
        };
        // The write aborts this task, so it has to run outside of it.
        tokio::task::spawn_blocking(move || self.store_hook_outcome(&subscription, &outcome));
    }

    /// Stores the status that follows from the outcome. While the disk is full, it keeps trying.
    fn store_hook_outcome(self: &Arc<Self>, subscription: &Subscription, outcome: &HookOutcome) {
        loop {
            let stored = match outcome {
                HookOutcome::HandshakeAccepted => {
                    self.set_status(subscription, SubscriptionStatus::Active, None)
                }
                HookOutcome::Failed { fault } => self.fail(subscription, fault.clone()),
            };
            match stored {
                Ok(()) => return,
                Err(StorageError::DiskFull) => thread::sleep(RETRY_DELAY),
                Err(error) => {
                    tracing::error!("{error}");
                    return;
                }
            }
        }
    }

    /// Matches the log as it grows, until the server stops.
    fn run_matcher(&self, mut matcher: LogMatcher) {
        let mut commits = self.state.ledger.commits();
        let mut was_failing = false;
        while !self.stopping.is_cancelled() {
            commits.mark_unchanged();
            let progress = matcher.advance();
            if !was_failing && let Err(error) = &progress {
                tracing::error!("subscriptions are held up: {error}");
            }
            was_failing = progress.is_err();
            match progress {
                Ok(MatchProgress::Behind) => {}
                Ok(MatchProgress::CaughtUp) => {
                    BACKGROUND.block_on(self.stopping.run_until_cancelled(commits.changed()));
                }
                // The same round is tried again, so nothing is skipped.
                Err(_) => thread::sleep(RETRY_DELAY),
            }
        }
    }
}

/// Tells whether the subscription is to one prior authorization request, which its organization no
/// longer has.
fn is_about_erased_request(
    subscription: &Subscription,
    snapshot: &Snapshot,
) -> Result<bool, StorageError> {
    let Interest::Requests(PriorAuthInterest::One(number)) = &subscription.terms.interest else {
        return Ok(false);
    };
    let Some(organization) = subscription.owner.organization() else {
        return Ok(false);
    };
    let key = Key::new(
        organization.into(),
        Authorization::KIND,
        &number.to_string(),
    );
    Ok(snapshot.get(&key)?.is_none())
}
