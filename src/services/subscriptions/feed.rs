//! One subscription's events, numbered from 1.
//!
//! They are stored as memos, one block for each round of the matcher that found any. The round leads the key, so that
//! the blocks of a thousand subscriptions are one append. Memory holds only where each block starts.

use std::{collections::VecDeque, ops::RangeInclusive, sync::Arc};

use jiff::Timestamp;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use uuid::Uuid;

use super::Subscription;
use crate::storage::{
    Result, StorageError,
    ledger::Ledger,
    log::{Seq, StateUpdate},
};

const BLOCK_PREFIX: u8 = b'E';
const DELIVERED_PREFIX: u8 = b'D';
/// For `$events`. A hook's undelivered blocks are kept however many they are.
const BLOCKS_KEPT: usize = if cfg!(test) { 3 } else { 2_000 };

/// What an entry did to a resource, as the subscriber sees it: one that became hidden was deleted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Effect {
    Created,
    Updated,
    Deleted,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Event {
    pub seq: Seq,
    pub effect: Effect,
}

/// In postcard. Its first two numbers can be read without the rest.
#[derive(Serialize, Deserialize)]
struct Block {
    first_number: u64,
    events: Vec<Event>,
}

#[derive(Clone, Copy)]
struct BlockPlace {
    first_number: u64,
    /// The last entry of its round.
    round: Seq,
}

#[derive(Default)]
struct Numbers {
    blocks: VecDeque<BlockPlace>,
    count: u64,
    delivered: u64,
}

pub struct Feed {
    pub id: Uuid,
    /// `None` once it is deleted. It also signals new events.
    subscription: watch::Sender<Option<Arc<Subscription>>>,
    numbers: Mutex<Numbers>,
    pub attempts: Mutex<Attempts>,
}

/// How sending has gone since the server started.
#[derive(Clone, Default)]
pub struct Attempts {
    pub delivered_at: Option<Timestamp>,
    pub failed: Option<(Timestamp, String)>,
}

/// Events that count only once their memos are on disk, so that no number is ever given twice.
pub struct Staged {
    feed: Arc<Feed>,
    place: BlockPlace,
    length: u64,
    trimmed: usize,
}

impl Feed {
    pub(super) fn new(id: Uuid) -> Self {
        Self {
            id,
            subscription: watch::Sender::new(None),
            numbers: Mutex::default(),
            attempts: Mutex::default(),
        }
    }

    /// Reads what is stored into the feeds, and gives the removal of what belongs to none.
    pub(super) fn load_all(
        ledger: &Ledger,
        find: impl Fn(Uuid) -> Option<Arc<Self>>,
    ) -> Result<Vec<StateUpdate>> {
        let (mut orphans, mut is_sound) = (Vec::new(), true);
        for prefix in [BLOCK_PREFIX, DELIVERED_PREFIX] {
            ledger.memos(&[prefix], &mut |key, value| match key
                .last_chunk()
                .and_then(|id| find(Uuid::from_bytes(*id)))
            {
                Some(feed) => is_sound &= feed.numbers.lock().load(key, value).is_some(),
                None => orphans.push(StateUpdate {
                    key: key.into(),
                    value: None,
                }),
            })?;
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

    /// Changes with the subscription, and with each new block.
    pub(super) fn changes(&self) -> watch::Receiver<Option<Arc<Subscription>>> {
        self.subscription.subscribe()
    }

    pub fn count(&self) -> u64 {
        self.numbers.lock().count
    }

    /// The number of the last event that the hook took.
    pub fn delivered(&self) -> u64 {
        self.numbers.lock().delivered
    }

    pub(super) fn note_delivered(&self, number: u64) -> StateUpdate {
        self.numbers.lock().delivered = number;
        StateUpdate {
            key: self.delivered_key(),
            value: Some(number.to_be_bytes().into()),
        }
    }

    /// Adds to `memos` the new block, and the removal of the oldest.
    pub(super) fn stage(
        self: &Arc<Self>,
        round: Seq,
        events: Vec<Event>,
        memos: &mut Vec<StateUpdate>,
    ) -> Result<Staged> {
        let has_hook = self
            .subscription()
            .is_some_and(|subscription| subscription.terms.channel.hook.is_some());
        let Numbers {
            blocks,
            count,
            delivered,
        } = &*self.numbers.lock();
        let surplus = blocks
            .iter()
            .skip(1)
            .take((blocks.len() + 1).saturating_sub(BLOCKS_KEPT));
        let trimmed = surplus
            .take_while(|next| !has_hook || next.first_number <= delivered + 1)
            .count();
        memos.extend(blocks.iter().take(trimmed).map(|old| StateUpdate {
            key: self.block_key(old.round),
            value: None,
        }));
        let (first_number, length) = (count + 1, events.len() as u64);
        let block = postcard::to_stdvec(&Block {
            first_number,
            events,
        })
        .map_err(|error| StorageError::Failed(error.to_string()))?;
        memos.push(StateUpdate {
            key: self.block_key(round),
            value: Some(block),
        });
        Ok(Staged {
            feed: self.clone(),
            place: BlockPlace {
                first_number,
                round,
            },
            length,
            trimmed,
        })
    }

    /// The first `limit` of the wanted events that are still kept, with their numbers.
    pub(super) fn events(
        &self,
        ledger: &Ledger,
        wanted: RangeInclusive<u64>,
        limit: u64,
    ) -> Result<Vec<(u64, Event)>> {
        let rounds: Vec<_> = {
            let blocks = &self.numbers.lock().blocks;
            let start = blocks
                .partition_point(|place| place.first_number <= *wanted.start())
                .saturating_sub(1);
            let places = blocks
                .range(start..)
                .take_while(|place| place.first_number <= *wanted.end());
            places
                .take(limit as usize + 1)
                .map(|place| place.round)
                .collect()
        };
        let mut events = Vec::new();
        for round in rounds {
            let Some(bytes) = ledger.memo(&self.block_key(round))? else {
                continue;
            };
            let block: Block = postcard::from_bytes(&bytes).map_err(|_| unreadable())?;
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

    pub(super) fn removal(&self) -> Vec<StateUpdate> {
        let keys: Vec<_> = self
            .numbers
            .lock()
            .blocks
            .iter()
            .map(|place| self.block_key(place.round))
            .collect();
        keys.into_iter()
            .chain([self.delivered_key()])
            .map(|key| StateUpdate { key, value: None })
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

impl Numbers {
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

impl Staged {
    pub fn publish(self) {
        let mut numbers = self.feed.numbers.lock();
        numbers.blocks.drain(..self.trimmed);
        numbers.blocks.push_back(self.place);
        numbers.count += self.length;
        drop(numbers);
        self.feed.subscription.send_modify(|_| {});
    }
}

fn unreadable() -> StorageError {
    StorageError::Damaged("a subscription's events are unreadable".into())
}
