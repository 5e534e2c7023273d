//! The log as it was at one moment, while writes and erasures go on.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;

use super::{Entry, ExpiringKey, Log, Seq};
use crate::storage::Result;

/// Entries as they were before an erasure overwrote them.
pub(super) type Originals = Mutex<HashMap<Seq, Entry>>;

/// The whole log, of every space, as it was between two commits. Unlike a snapshot, it still has
/// the content of entries that are erased later, and keeps that in memory until it is dropped.
pub struct FrozenLog<'a> {
    pub(super) log: &'a Log,
    /// The last entry that is included.
    pub end: Seq,
    pub(super) expiring_keys: Vec<ExpiringKey>,
    /// Each key of the working state, with its value.
    pub(super) state: Vec<(Vec<u8>, Vec<u8>)>,
    pub(super) originals: Arc<Originals>,
}

impl FrozenLog<'_> {
    /// Reads an entry from sled, bypassing the read cache. `seq` must not be after `end`.
    pub fn get(&self, seq: Seq) -> Result<Entry> {
        // The log must be read first. An erasure saves the original before it overwrites the entry,
        // so if this read sees a blank, the original is there.
        let stored = self.log.stored(seq)?;
        Ok(self.originals.lock().get(&seq).cloned().unwrap_or(stored))
    }
}
