//! The log as it was at one moment, while writes and erasures go on.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;

use super::{Entry, Log, Seq, state::State};
use crate::storage::Result;

/// Entries as they were before they were erased.
pub(super) type Originals = Mutex<HashMap<Seq, Entry>>;

/// The whole log, of every space, as it was between two commits. Unlike a snapshot, it still has
/// the content of entries that are erased later, and keeps that in memory until it is dropped.
pub struct FrozenLog<'a> {
    pub(super) log: &'a Log,
    /// The last entry that is included.
    pub end: Seq,
    pub(super) state: State,
    pub(super) originals: Arc<Originals>,
}

impl FrozenLog<'_> {
    /// Reads an entry. `seq` must not be after `end`.
    pub fn get(&self, seq: Seq) -> Result<Entry> {
        // The log must be read first. An erasure saves the original before it takes effect,
        // so if this read sees a blank, the original is there.
        let stored = self.log.get(seq)?;
        Ok(self.originals.lock().get(&seq).cloned().unwrap_or(stored))
    }
}
