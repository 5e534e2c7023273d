//! The log as it was at one moment, while writes and erasures go on.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;

use super::{Entry, ExpiringKey, Log, Seq};
use crate::storage::Result;

/// Entries as they were before an erasure overwrote them.
pub(super) type Originals = Mutex<HashMap<Seq, Entry>>;

pub struct Frozen<'a> {
    pub(super) log: &'a Log,
    pub end: Seq,
    pub(super) marks: Vec<ExpiringKey>,
    pub(super) memos: Vec<(Vec<u8>, Vec<u8>)>,
    pub(super) originals: Arc<Originals>,
}

impl Frozen<'_> {
    pub fn get(&self, seq: Seq) -> Result<Entry> {
        // In this order, since an original is set aside before it is overwritten.
        let stored = self.log.stored(seq)?;
        Ok(self.originals.lock().get(&seq).cloned().unwrap_or(stored))
    }
}
