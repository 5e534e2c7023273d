//! Reading records, from a snapshot or inside a transaction.

use std::sync::Arc;

use super::Storage;
use crate::{
    search::{Field, Page, Query, View},
    store::{Entry, Key, Result, Seq, Space},
};

/// The look-ups that snapshots and transactions share, so that a rule is written once for both.
pub trait Records {
    /// The record's last entry, which may be its deletion.
    fn latest(&self, key: &Key) -> Result<Option<Entry>>;

    /// The records that have a link, in the order they were last written.
    fn linked(&self, space: Space, field: Field, value: &str) -> Result<Vec<Entry>>;

    /// The record, unless it is deleted.
    fn get(&self, key: &Key) -> Result<Option<Entry>> {
        Ok(self.latest(key)?.filter(|entry| !entry.is_deleted()))
    }
}

/// The record as of one commit. Later writes do not show, however long it is held.
pub struct Snapshot {
    pub(super) storage: Arc<Storage>,
    pub(super) view: Arc<View>,
}

impl Snapshot {
    pub(super) fn of(storage: &Arc<Storage>) -> Self {
        Self { storage: storage.clone(), view: storage.index.view() }
    }

    pub fn entry(&self, seq: Seq) -> Result<Entry> {
        self.storage.log.get(seq)
    }

    pub fn is_empty(&self) -> bool {
        self.view.end().seq == 0
    }

    /// The first `limit` matches among records first written after `after`.
    pub fn search(&self, space: Space, query: &Query, after: Seq, limit: usize) -> Result<Page> {
        self.view.search(space, query, after, limit)
    }

    /// Every match, read from the log one at a time.
    pub fn each(&self, space: Space, query: &Query) -> Result<impl Iterator<Item = Result<Entry>> + use<'_>> {
        Ok(self.search(space, query, 0, usize::MAX)?.hits.into_iter().map(|hit| self.entry(hit.seq)))
    }
}

impl Records for Snapshot {
    fn latest(&self, key: &Key) -> Result<Option<Entry>> {
        self.view.current(key, None)?.map(|seq| self.entry(seq)).transpose()
    }

    fn linked(&self, space: Space, field: Field, value: &str) -> Result<Vec<Entry>> {
        self.view.linked(space, field, value, None)?.into_iter().map(|seq| self.entry(seq)).collect()
    }
}
