//! Turns the log into events, one round at a time, so that no import is ever held in memory.

use std::{collections::hash_map::Entry, sync::Arc};

use foldhash::HashMap;

use super::{Feed, Interest, Notifier, Status, Subscription, interest::Watch, round::Round};
use crate::{
    domain::{
        access::Caller,
        fhir_search::{Handling, Reader, SearchError},
    },
    storage::{
        Result, StorageError,
        ledger::{Records, Snapshot},
        log::{Seq, StateUpdate},
    },
};

const POSITION_KEY: &[u8] = b"C";
const ROUND_ENTRIES: Seq = 2_000;
/// A stretch with no events is stored as read this often. Reading it again after a restart does no harm.
const QUIET_ENTRIES: Seq = 10_000;

/// Subscriptions with the same owner and interest, which are matched once for all.
struct Group {
    /// Equal for groups whose owners have the same rights.
    rights: String,
    watch: Watch,
    members: Vec<(Arc<Feed>, Arc<Subscription>)>,
}

pub struct Matcher {
    notifier: Arc<Notifier>,
    /// The last entry that was matched, and the last that is known to be after a restart.
    position: Seq,
    stored_position: Seq,
    groups: Vec<Group>,
    /// The notifier's generation from which the groups were made.
    generation: Option<u64>,
}

impl Matcher {
    pub fn new(notifier: Arc<Notifier>) -> Result<Self> {
        let stored = notifier
            .ledger
            .memo(POSITION_KEY)?
            .map(|bytes| bytes.try_into().map(Seq::from_be_bytes));
        let position = stored
            .transpose()
            .map_err(|_| StorageError::Damaged("the notifier's position is unreadable".into()))?
            .unwrap_or(0);
        Ok(Self {
            notifier,
            position,
            stored_position: position,
            groups: Vec::new(),
            generation: None,
        })
    }

    /// Tells whether it has reached the end of the log.
    pub fn advance(&mut self) -> Result<bool> {
        // The snapshot comes first: a subscription that the groups then lack was not yet confirmed to its subscriber.
        let snapshot = self.notifier.ledger.snapshot();
        self.regroup()?;
        let earliest = self
            .groups
            .iter()
            .flat_map(|group| &group.members)
            .map(|(_, subscription)| subscription.from)
            .min();
        let start = self
            .position
            .max(earliest.unwrap_or(Seq::MAX).min(snapshot.end()));
        let end = snapshot.end().min(start + ROUND_ENTRIES);
        if start < end {
            self.match_round(&snapshot, start, end)?;
        }
        self.position = end;
        Ok(end == snapshot.end())
    }

    fn regroup(&mut self) -> Result<()> {
        let generation = Some(self.notifier.generation());
        if generation == self.generation {
            return Ok(());
        }
        let mut alike: HashMap<(String, Interest), Vec<_>> = HashMap::default();
        for (feed, subscription) in self
            .notifier
            .all()
            .into_iter()
            .filter(|(_, subscription)| subscription.status != Status::Off)
        {
            let rights = serde_json::to_string(&(
                &subscription.owner,
                subscription.is_from_open_mode,
                &subscription.base,
            ))?;
            alike
                .entry((rights, subscription.terms.interest.clone()))
                .or_default()
                .push((feed, subscription));
        }
        self.groups.clear();
        for ((rights, interest), members) in alike {
            match interest.parse(Handling {
                base: &members[0].1.base,
                now: self.notifier.clock.now(),
                is_lenient: false,
            }) {
                Ok(watch) => self.groups.push(Group {
                    rights,
                    watch,
                    members,
                }),
                Err(error) => self.fail(&members, error)?,
            }
        }
        self.generation = generation;
        Ok(())
    }

    fn match_round(&mut self, snapshot: &Snapshot, start: Seq, end: Seq) -> Result<()> {
        let round = Round::read(
            snapshot,
            start + 1..=end,
            &self
                .groups
                .iter()
                .map(|group| group.watch.source())
                .collect(),
        )?;
        let (mut memos, mut staged) = (Vec::new(), Vec::new());
        let mut sights = HashMap::default();
        for Group {
            rights,
            watch,
            members,
        } in self
            .groups
            .iter()
            .filter(|group| round.has(group.watch.source()))
        {
            // With its owner gone it still counts what is public, for whoever takes it over.
            let visibility = match sights.entry((rights, watch.source())) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(new) => new.insert(
                    self.notifier
                        .owner_now(&members[0].1, snapshot)?
                        .unwrap_or(Caller::anonymous(None))
                        .visibility(),
                ),
            };
            let found = watch
                .events(
                    &round,
                    &Reader::new(snapshot, visibility),
                    members[0].1.owner.organization(),
                )
                .or_else(|error| self.fail(members, error).map(|()| Vec::new()))?;
            for (feed, subscription) in members {
                let own = found.iter().filter(|(entry, _)| {
                    entry.seq > subscription.from
                        && subscription.terms.end.is_none_or(|end| entry.time() < end)
                });
                let events: Vec<_> = own.map(|(_, event)| *event).collect();
                if !events.is_empty() {
                    staged.push(feed.stage(end, events, &mut memos)?);
                }
            }
        }
        if !staged.is_empty() || end - self.stored_position >= QUIET_ENTRIES {
            memos.push(StateUpdate {
                key: POSITION_KEY.into(),
                value: Some(end.to_be_bytes().into()),
            });
            self.notifier.update_state(memos).wait()?;
            self.stored_position = end;
        }
        staged.into_iter().for_each(|events| events.publish());
        Ok(())
    }

    /// For a filter that can no longer be used, as when its List was deleted.
    fn fail(&self, members: &[(Arc<Feed>, Arc<Subscription>)], error: SearchError) -> Result<()> {
        if let SearchError::Storage(error) = error {
            return Err(error);
        }
        let mut working = members
            .iter()
            .filter(|(_, subscription)| subscription.status != Status::Error);
        working.try_for_each(|(_, subscription)| {
            self.notifier.fail(
                subscription,
                format!("its filter failed, so events were missed: {error}"),
            )
        })
    }
}
