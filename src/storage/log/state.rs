//! What is stored beside the entries, and keeps no history: expiring keys, working state, and which
//! entries are erased but not yet wiped. All of it is also held in memory.

use std::{
    collections::{BTreeMap, HashSet},
    ops::Bound,
};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::{ExpiringKey, Seq};

pub(super) const EXPIRING_KEY_PREFIX: u8 = b'M';
pub(super) const WORKING_STATE_PREFIX: u8 = b'N';
const ERASED_PREFIX: u8 = b'P';

/// A change to working state: a value that is as durable as the log, but keeps no history. Keys
/// belong to no space, so each user must choose a prefix of its own.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StateUpdate {
    pub key: Vec<u8>,
    /// The new value, or `None` to remove the key.
    pub value: Option<Vec<u8>>,
}

impl StateUpdate {
    /// Returns this change to working state as it is stored, under that state's prefix.
    pub(super) fn as_stored(&self) -> Self {
        Self {
            key: working_key(&self.key),
            value: self.value.clone(),
        }
    }

    /// Notes that an entry is erased, and that its bytes are still on disk.
    pub(super) fn erased(seq: Seq) -> Self {
        Self {
            key: [&[ERASED_PREFIX][..], &seq.to_be_bytes()].concat(),
            value: Some(Vec::new()),
        }
    }

    /// Takes that note back, once no copy has the bytes.
    pub(super) fn wiped(seq: Seq) -> Self {
        Self {
            value: None,
            ..Self::erased(seq)
        }
    }

    pub(super) fn expiring(key: &ExpiringKey) -> Self {
        Self {
            key: key.encode(),
            value: Some(Vec::new()),
        }
    }
}

pub(super) fn working_key(key: &[u8]) -> Vec<u8> {
    [&[WORKING_STATE_PREFIX], key].concat()
}

#[derive(Clone, Default)]
pub(super) struct State {
    pairs: BTreeMap<Vec<u8>, Vec<u8>>,
    /// The sum of the hashes of the pairs, which does not depend on their order.
    digest: u64,
    expiring_digests: HashSet<[u8; 32]>,
    erased: foldhash::HashSet<Seq>,
}

fn hash(key: &[u8], value: &[u8]) -> u64 {
    xxh3_64_with_seed(value, xxh3_64(key))
}

impl State {
    /// Returns the update that undoes this one.
    pub fn apply(&mut self, update: StateUpdate) -> StateUpdate {
        let StateUpdate { key, value } = update;
        self.index(&key, value.is_some());
        let old = self.pairs.remove(&key);
        if let Some(old) = &old {
            self.digest = self.digest.wrapping_sub(hash(&key, old));
        }
        if let Some(value) = value {
            self.digest = self.digest.wrapping_add(hash(&key, &value));
            self.pairs.insert(key.clone(), value);
        }
        StateUpdate { key, value: old }
    }

    fn index(&mut self, key: &[u8], is_present: bool) {
        if let Some(expiring) = ExpiringKey::decode(key) {
            if is_present {
                self.expiring_digests.insert(expiring.digest);
            } else {
                self.expiring_digests.remove(&expiring.digest);
            }
        } else if let [ERASED_PREFIX, number @ ..] = key
            && let Ok(number) = number.try_into()
        {
            if is_present {
                self.erased.insert(Seq::from_be_bytes(number));
            } else {
                self.erased.remove(&Seq::from_be_bytes(number));
            }
        }
    }

    pub fn digest(&self) -> u64 {
        self.digest
    }

    pub fn get(&self, key: &[u8]) -> Option<&[u8]> {
        self.pairs.get(key).map(Vec::as_slice)
    }

    /// Returns the pairs whose keys start with `prefix`, in key order.
    pub fn starting_with<'a>(
        &'a self,
        prefix: &'a [u8],
    ) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
        self.pairs
            .range::<[u8], _>((Bound::Included(prefix), Bound::Unbounded))
            .take_while(|(key, _)| key.starts_with(prefix))
            .map(|(key, value)| (key.as_slice(), value.as_slice()))
    }

    /// Returns the updates that turn `older` into this state.
    pub fn changes_from(&self, older: &Self) -> Vec<StateUpdate> {
        let mut updates = Vec::new();
        for key in older.pairs.keys() {
            if !self.pairs.contains_key(key) {
                updates.push(StateUpdate {
                    key: key.clone(),
                    value: None,
                });
            }
        }
        for (key, value) in &self.pairs {
            if older.pairs.get(key) != Some(value) {
                updates.push(StateUpdate {
                    key: key.clone(),
                    value: Some(value.clone()),
                });
            }
        }
        updates
    }

    /// Tells whether the key's digest is known, with any expiry. An expired key still counts until
    /// it is removed.
    pub fn has_expiring_key(&self, key: &ExpiringKey) -> bool {
        self.expiring_digests.contains(&key.digest)
    }

    /// Returns the updates that remove the keys that expired before `now`.
    pub fn expirations(&self, now: Timestamp) -> Vec<StateUpdate> {
        let mut removals = Vec::new();
        for (key, _) in self.starting_with(&[EXPIRING_KEY_PREFIX]) {
            if ExpiringKey::decode(key).is_some_and(|key| key.until >= now.as_second()) {
                break;
            }
            removals.push(StateUpdate {
                key: key.into(),
                value: None,
            });
        }
        removals
    }

    /// Returns the entries that are erased, and not yet wiped.
    pub fn erased(&self) -> &foldhash::HashSet<Seq> {
        &self.erased
    }
}
