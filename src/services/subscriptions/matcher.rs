//! Turns the log into each subscription's events. It reads one round of entries at a time, so that
//! no import is ever held in memory whole.
//!
//! A round's events and the matcher's new position are stored in one commit. So a crash neither
//! loses an event nor counts one twice.

use std::{collections::hash_map::Entry, sync::Arc};

use foldhash::HashMap;

use super::{
    Interest, Subscription, SubscriptionStatus,
    parsed_interest::ParsedInterest,
    round::Round,
    state::{FeedAndSubscription, NotifierState},
};
use crate::{
    domain::{
        access::Caller,
        fhir_search::{Reader, SearchError, SearchOptions},
    },
    storage::{
        Result, StorageError,
        ledger::{Records, Snapshot},
        log::{Seq, StateUpdate},
    },
};

/// The key under which the matcher's position in the log is stored.
const POSITION_KEY: &[u8] = b"C";
const ENTRIES_PER_ROUND: Seq = 2_000;
/// While there are no events, the position is stored only after this many entries. Reading them
/// again after a restart does no harm.
const MOST_UNSTORED_ENTRIES: Seq = 10_000;

/// Sets a subscription's status to `error`, with the given fault.
type FailSubscription = Box<dyn Fn(&Subscription, String) -> Result<()> + Send>;

/// Subscriptions with the same owner and interest, which are matched once for all.
struct SubscriptionGroup {
    /// Groups with the same owner have the same key, and so may see the same records.
    rights_key: String,
    interest: ParsedInterest,
    /// There is always at least one member.
    members: Vec<FeedAndSubscription>,
}

/// Whether the matcher has reached the end of the log.
pub enum MatchProgress {
    Behind,
    CaughtUp,
}

pub struct LogMatcher {
    state: Arc<NotifierState>,
    fail_subscription: FailSubscription,
    /// The last entry that was matched.
    position: Seq,
    /// The position from which matching would resume after a restart.
    stored_position: Seq,
    groups: Vec<SubscriptionGroup>,
    /// The generation of the subscriptions from which the groups were made.
    generation: Option<u64>,
}

impl LogMatcher {
    /// Makes a matcher that resumes at the stored position.
    pub fn new(state: Arc<NotifierState>, fail_subscription: FailSubscription) -> Result<Self> {
        let unreadable = || StorageError::Damaged("the notifier's position is unreadable".into());
        let position = match state.ledger.read_state(POSITION_KEY) {
            Some(bytes) => Seq::from_be_bytes(bytes.try_into().map_err(|_| unreadable())?),
            None => 0,
        };
        Ok(Self {
            state,
            fail_subscription,
            position,
            stored_position: position,
            groups: Vec::new(),
            generation: None,
        })
    }

    /// Matches the next round of entries. After an error, the next call tries the same round.
    pub fn advance(&mut self) -> Result<MatchProgress> {
        // The snapshot is taken before regrouping. A subscription that the groups then lack had not
        // yet been confirmed to its subscriber, so it is owed nothing in the snapshot.
        let snapshot = self.state.ledger.snapshot();
        self.regroup()?;
        // Entries from before every subscription's start need not be read.
        let earliest_start = self
            .groups
            .iter()
            .flat_map(|group| &group.members)
            .map(|(_, subscription)| subscription.from)
            .min()
            .unwrap_or(Seq::MAX);
        let start = self.position.max(earliest_start.min(snapshot.end()));
        let end = snapshot.end().min(start + ENTRIES_PER_ROUND);
        if start < end {
            self.match_round(&snapshot, start, end)?;
        }
        self.position = end;
        if end == snapshot.end() {
            Ok(MatchProgress::CaughtUp)
        } else {
            Ok(MatchProgress::Behind)
        }
    }

    /// Makes the groups anew if any subscription has changed.
    fn regroup(&mut self) -> Result<()> {
        let generation = Some(self.state.generation());
        if generation == self.generation {
            return Ok(());
        }
        let mut alike: HashMap<(String, Interest), Vec<_>> = HashMap::default();
        for (feed, subscription) in self.state.all() {
            if subscription.status == SubscriptionStatus::Off {
                continue;
            }
            // The owner must be in the key, or one organization would get another's events.
            let rights_key = serde_json::to_string(&(
                &subscription.owner,
                subscription.is_from_open_mode,
                &subscription.base,
            ))?;
            alike
                .entry((rights_key, subscription.terms.interest.clone()))
                .or_default()
                .push((feed, subscription));
        }
        self.groups.clear();
        for ((rights_key, interest), members) in alike {
            let (_, first) = &members[0];
            let handling = SearchOptions {
                base: &first.base,
                now: self.state.clock.now(),
                is_lenient: false,
            };
            match interest.parse(handling) {
                Ok(interest) => self.groups.push(SubscriptionGroup {
                    rights_key,
                    interest,
                    members,
                }),
                Err(error) => self.fail_members(&members, error)?,
            }
        }
        self.generation = generation;
        Ok(())
    }

    /// Stores and publishes the events of the entries after `start`, up to and including `end`.
    fn match_round(&mut self, snapshot: &Snapshot, start: Seq, end: Seq) -> Result<()> {
        let sources = self
            .groups
            .iter()
            .map(|group| group.interest.source())
            .collect();
        let round = Round::read(snapshot, start + 1..=end, &sources)?;
        let mut updates = Vec::new();
        let mut staged_blocks = Vec::new();
        let mut visibilities = HashMap::default();
        for group in &self.groups {
            let source = group.interest.source();
            if !round.has(source) {
                continue;
            }
            let (_, first) = &group.members[0];
            let visibility = match visibilities.entry((&group.rights_key, source)) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(unknown) => {
                    // A subscription whose owner is gone still counts public changes, for whoever
                    // takes it over.
                    let owner = self.state.current_owner(first, snapshot)?;
                    unknown.insert(owner.unwrap_or(Caller::anonymous(None)).visibility())
                }
            };
            let reader = Reader::new(snapshot, visibility);
            let organization = first.owner.organization();
            let find_matches = || group.interest.matches(&round, &reader, organization);
            let matches = match snapshot.filtering(0, find_matches) {
                Ok(matches) => matches,
                Err(error) => {
                    self.fail_members(&group.members, error)?;
                    continue;
                }
            };
            for (feed, subscription) in &group.members {
                let events: Vec<_> = matches
                    .iter()
                    .filter(|matched| subscription.is_in_force_at(matched.entry))
                    .map(|matched| matched.event())
                    .collect();
                if !events.is_empty() {
                    staged_blocks.push(feed.stage(end, events, &mut updates)?);
                }
            }
        }
        if !staged_blocks.is_empty() || end - self.stored_position >= MOST_UNSTORED_ENTRIES {
            updates.push(StateUpdate {
                key: POSITION_KEY.into(),
                value: Some(end.to_be_bytes().into()),
            });
            self.state.commit_updates(updates).wait()?;
            self.stored_position = end;
        }
        for block in staged_blocks {
            block.publish();
        }
        Ok(())
    }

    /// Fails subscriptions whose filter can no longer be used. A failure of storage is not the
    /// filter's fault, so it is returned instead.
    fn fail_members(&self, members: &[FeedAndSubscription], error: SearchError) -> Result<()> {
        if let SearchError::Storage(error) = &error
            && !matches!(error, StorageError::TooCostly)
        {
            return Err(error.clone());
        }
        for (_, subscription) in members {
            if subscription.status != SubscriptionStatus::Error {
                let fault = format!("its filter failed, so events were missed: {error}");
                (self.fail_subscription)(subscription, fault)?;
            }
        }
        Ok(())
    }
}
