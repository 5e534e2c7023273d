//! One subscription's events, numbered from 1.
//!
//! The events are stored in the ledger's key-value state, as one *block* for each round of the
//! matcher that found any. A block's key starts with its round, so that storing the blocks of a
//! thousand subscriptions is one append. Memory holds only where each block starts.

use std::{collections::VecDeque, ops::RangeInclusive, sync::Arc};

use jiff::Timestamp;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use uuid::Uuid;

use super::{Subscription, event::FeedEvent};
use crate::storage::{
    Result, StorageError,
    ledger::Ledger,
    log::{Seq, StateUpdate},
};

const BLOCK_PREFIX: u8 = b'E';
const DELIVERED_PREFIX: u8 = b'D';
/// This many blocks are kept for `$events`. A hook's undelivered blocks are kept however many they
/// are.
const BLOCKS_KEPT: usize = if cfg!(test) { 3 } else { 2_000 };

/// The events of one round, stored in postcard's format. [`FeedIndex::load`] reads only the first
/// number and the length of the list, so the fields must stay in this order.
#[derive(Serialize, Deserialize)]
struct EventBlock {
    first_number: u64,
    events: Vec<FeedEvent>,
}

/// Which events a block starts with, and what its key is made from.
#[derive(Clone, Copy)]
struct BlockPlace {
    first_number: u64,
    /// The last log entry of the block's round.
    round: Seq,
}

/// Where a feed's events are stored, how many there have been, and how many were delivered.
#[derive(Default)]
struct FeedIndex {
    blocks: VecDeque<BlockPlace>,
    count: u64,
    delivered: u64,
}

pub struct Feed {
    pub id: Uuid,
    /// The current subscription, or `None` once it is deleted. Its watchers are also woken by new
    /// events.
    subscription: watch::Sender<Option<Arc<Subscription>>>,
    index: Mutex<FeedIndex>,
    pub attempts: Mutex<Attempts>,
}

/// How sending has gone since the server started.
#[derive(Clone, Default)]
pub struct Attempts {
    pub delivered_at: Option<Timestamp>,
    pub failed: Option<(Timestamp, String)>,
}

/// Events that are numbered but do not count yet. Publish them only once their updates are on disk,
/// or a crash could give the same number to two events.
pub struct StagedBlock {
    feed: Arc<Feed>,
    place: BlockPlace,
    length: u64,
    /// How many of the oldest blocks are removed along with storing this one.
    expired_blocks: usize,
}

impl Feed {
    pub(super) fn new(id: Uuid) -> Self {
        Self {
            id,
            subscription: watch::Sender::new(None),
            index: Mutex::default(),
            attempts: Mutex::default(),
        }
    }

    /// Reads what is stored into the feeds that `find` knows. Returns the updates that remove what
    /// belongs to no feed.
    pub(super) fn load_all(
        ledger: &Ledger,
        find: impl Fn(Uuid) -> Option<Arc<Self>>,
    ) -> Result<Vec<StateUpdate>> {
        let mut orphans = Vec::new();
        let mut is_sound = true;
        let mut load = |key: &[u8], value: &[u8]| {
            // Both kinds of key end with the subscription's id.
            let feed = key.last_chunk().and_then(|id| find(Uuid::from_bytes(*id)));
            match feed {
                Some(feed) => is_sound &= feed.index.lock().load(key, value).is_some(),
                None => orphans.push(removal_of(key.into())),
            }
        };
        for prefix in [BLOCK_PREFIX, DELIVERED_PREFIX] {
            ledger.scan_state(&[prefix], &mut load);
        }
        if is_sound {
            Ok(orphans)
        } else {
            Err(unreadable())
        }
    }

    pub fn subscription(&self) -> Option<Arc<Subscription>> {
        self.subscription.borrow().clone()
    }

    pub(super) fn set_subscription(&self, subscription: Option<Arc<Subscription>>) {
        self.subscription.send_replace(subscription);
    }

    /// Returns a receiver that is woken by each change to the subscription, and by each new block.
    pub(super) fn changes(&self) -> watch::Receiver<Option<Arc<Subscription>>> {
        self.subscription.subscribe()
    }

    /// Returns how many events there have been, which is also the number of the last.
    pub fn count(&self) -> u64 {
        self.index.lock().count
    }

    /// Returns the number of the last event that the hook's endpoint accepted.
    pub fn delivered(&self) -> u64 {
        self.index.lock().delivered
    }

    /// Notes in memory that the events up to `number` were delivered, and returns the update that
    /// stores this.
    pub(super) fn note_delivered(&self, number: u64) -> StateUpdate {
        self.index.lock().delivered = number;
        StateUpdate {
            key: self.delivered_key(),
            value: Some(number.to_be_bytes().into()),
        }
    }

    /// Numbers a round's events. Adds to `updates` their block, and the removal of the blocks that
    /// need no longer be kept.
    pub(super) fn stage(
        self: &Arc<Self>,
        round: Seq,
        events: Vec<FeedEvent>,
        updates: &mut Vec<StateUpdate>,
    ) -> Result<StagedBlock> {
        let has_hook = self
            .subscription()
            .is_some_and(|subscription| subscription.terms.channel.hook.is_some());
        let index = self.index.lock();
        let expired_blocks = index.expired_blocks(has_hook);
        for old in index.blocks.iter().take(expired_blocks) {
            updates.push(removal_of(self.block_key(old.round)));
        }
        let first_number = index.count + 1;
        let length = events.len() as u64;
        let block = postcard::to_stdvec(&EventBlock {
            first_number,
            events,
        })
        .map_err(|error| StorageError::Failed(error.to_string()))?;
        updates.push(StateUpdate {
            key: self.block_key(round),
            value: Some(block),
        });
        Ok(StagedBlock {
            feed: self.clone(),
            place: BlockPlace {
                first_number,
                round,
            },
            length,
            expired_blocks,
        })
    }

    /// Returns the first `limit` of the wanted events that are still kept, with their numbers.
    pub(super) fn events(
        &self,
        ledger: &Ledger,
        wanted: RangeInclusive<u64>,
        limit: u64,
    ) -> Result<Vec<(u64, FeedEvent)>> {
        let rounds = self.index.lock().rounds_holding(&wanted, limit);
        let mut events = Vec::new();
        for round in rounds {
            let Some(bytes) = ledger.read_state(&self.block_key(round)) else {
                continue;
            };
            let block: EventBlock = postcard::from_bytes(&bytes).map_err(|_| unreadable())?;
            let numbered = (block.first_number..)
                .zip(block.events)
                .filter(|(number, _)| wanted.contains(number));
            events.extend(numbered.take(limit as usize - events.len()));
            if events.len() as u64 == limit {
                break;
            }
        }
        Ok(events)
    }

    /// Returns the updates that remove all that is stored for this feed.
    pub(super) fn removals(&self) -> Vec<StateUpdate> {
        let index = self.index.lock();
        let block_keys = index.blocks.iter().map(|place| self.block_key(place.round));
        block_keys
            .chain([self.delivered_key()])
            .map(removal_of)
            .collect()
    }

    fn block_key(&self, round: Seq) -> Vec<u8> {
        [
            &[BLOCK_PREFIX][..],
            &round.to_be_bytes(),
            self.id.as_bytes(),
        ]
        .concat()
    }

    fn delivered_key(&self) -> Vec<u8> {
        [&[DELIVERED_PREFIX][..], self.id.as_bytes()].concat()
    }
}

impl FeedIndex {
    /// Counts the oldest blocks that can be removed when one more is added.
    fn expired_blocks(&self, has_hook: bool) -> usize {
        let surplus = (self.blocks.len() + 1).saturating_sub(BLOCKS_KEPT);
        // A block is wholly delivered if the one after it starts no later than the first
        // undelivered event.
        let successors = self.blocks.iter().skip(1).take(surplus);
        successors
            .take_while(|next| !has_hook || next.first_number <= self.delivered + 1)
            .count()
    }

    /// Returns the rounds of enough blocks to hold the first `limit` of the wanted events.
    fn rounds_holding(&self, wanted: &RangeInclusive<u64>, limit: u64) -> Vec<Seq> {
        let start = self
            .blocks
            .partition_point(|place| place.first_number <= *wanted.start())
            .saturating_sub(1);
        self.blocks
            .range(start..)
            .take_while(|place| place.first_number <= *wanted.end())
            .take(limit as usize + 1)
            .map(|place| place.round)
            .collect()
    }

    /// Takes in one stored value, or returns `None` if it is unreadable. Blocks must come in the
    /// order of their keys.
    fn load(&mut self, key: &[u8], value: &[u8]) -> Option<()> {
        if key[0] == DELIVERED_PREFIX {
            self.delivered = u64::from_be_bytes(value.try_into().ok()?);
        } else {
            let ((first_number, length), _) =
                postcard::take_from_bytes::<(u64, u64)>(value).ok()?;
            self.blocks.push_back(BlockPlace {
                first_number,
                round: Seq::from_be_bytes(*key[1..].first_chunk()?),
            });
            self.count = first_number + length - 1;
        }
        Some(())
    }
}

impl StagedBlock {
    /// Makes the events count, and wakes whoever waits for the feed.
    pub fn publish(self) {
        let mut index = self.feed.index.lock();
        index.blocks.drain(..self.expired_blocks);
        index.blocks.push_back(self.place);
        index.count += self.length;
        drop(index);
        self.feed.subscription.send_modify(|_| {});
    }
}

fn removal_of(key: Vec<u8>) -> StateUpdate {
    StateUpdate { key, value: None }
}

fn unreadable() -> StorageError {
    StorageError::Damaged("a subscription's events are unreadable".into())
}
