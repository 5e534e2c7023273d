//! Reading records, from a snapshot or inside a transaction.

use std::sync::Arc;

use jiff::Timestamp;

use super::Storage;
use crate::storage::{
    Result,
    index::{Batch, Field, Fingerprint, Hit, Page, Pattern, Query, View, cost},
    log::{Entry, Key, Seq, Space},
};

/// What snapshots and transactions share, so that a rule is written once for both.
pub trait Records {
    /// The committed index, and a transaction's own writes.
    fn index(&self) -> (&View, Option<&Batch>);

    fn entry(&self, seq: Seq) -> Result<Entry>;

    /// The last committed entry.
    fn end(&self) -> Seq {
        self.index().0.end().seq
    }

    /// The record's last entry, which may be its deletion.
    fn latest(&self, key: &Key) -> Result<Option<Entry>> {
        let (view, open) = self.index();
        view.current(key, open)?
            .map(|seq| self.entry(seq))
            .transpose()
    }

    /// The record, unless it is deleted.
    fn get(&self, key: &Key) -> Result<Option<Entry>> {
        Ok(self.latest(key)?.filter(|entry| !entry.is_deleted()))
    }

    /// The records that have a link, in the order they were last written.
    fn linked(&self, space: Space, field: Field, value: &str) -> Result<Vec<Entry>> {
        let (view, open) = self.index();
        view.linked(space, field, value, open)?
            .into_iter()
            .map(|seq| self.entry(seq))
            .collect()
    }

    /// The first `limit` matches among records first written after `after`.
    fn search(&self, space: Space, query: &Query, after: Seq, limit: usize) -> Result<Page> {
        let (view, open) = self.index();
        view.search(space, query, after, limit, open)
    }

    /// See [`View::values`].
    fn values(
        &self,
        space: Space,
        query: &Query,
        wanted: (Field, &Pattern),
        visit: &mut dyn FnMut(Seq, &[u8]),
    ) -> Result<()> {
        let (view, open) = self.index();
        view.values(space, query, wanted, open, visit)
    }

    /// See [`View::fingerprints`].
    fn fingerprints(
        &self,
        space: Space,
        query: &Query,
        through: Option<Field>,
        visit: &mut dyn FnMut(Option<Hit>, Fingerprint),
    ) -> Result<()> {
        let (view, open) = self.index();
        view.fingerprints(space, query, through, open, visit)
    }

    /// Roughly how many committed records match.
    fn estimate(&self, space: Space, query: &Query) -> Result<usize> {
        self.index().0.estimate(space, query)
    }
}

/// The record as of one commit. Later writes do not show, however long it is held.
#[derive(Clone)]
pub struct Snapshot {
    pub(super) storage: Arc<Storage>,
    pub(super) view: Arc<View>,
}

impl Snapshot {
    pub(super) fn of(storage: &Arc<Storage>) -> Self {
        Self {
            storage: storage.clone(),
            view: storage.index.view(),
        }
    }

    /// Strictly after every commit that it includes, and strictly before every later one.
    pub fn time(&self) -> Timestamp {
        Timestamp::from_microsecond(self.view.end().micros + 1).unwrap_or(Timestamp::MAX)
    }

    /// The matches last written before the entry `before`, newest first.
    pub fn newest(
        &self,
        space: Space,
        query: &Query,
        before: Seq,
        count: usize,
    ) -> Result<Vec<Entry>> {
        let hits = self.search(space, query, 0, usize::MAX)?.hits;
        let mut found: Vec<_> = hits
            .iter()
            .map(|hit| hit.seq)
            .filter(|&seq| seq < before)
            .collect();
        found.sort_unstable();
        found
            .iter()
            .rev()
            .take(count)
            .map(|&seq| self.entry(seq))
            .collect()
    }

    /// Every match, read from the log one at a time.
    pub fn each(
        &self,
        space: Space,
        query: &Query,
    ) -> Result<impl Iterator<Item = Result<Entry>> + use<'_>> {
        Ok(self
            .search(space, query, 0, usize::MAX)?
            .hits
            .into_iter()
            .map(|hit| self.entry(hit.seq)))
    }
}

impl Records for Snapshot {
    fn index(&self) -> (&View, Option<&Batch>) {
        (&self.view, None)
    }

    fn entry(&self, seq: Seq) -> Result<Entry> {
        let entry = self.storage.log.get(seq)?;
        cost::spend(cost::ENTRY + entry.size() / 8)?;
        Ok(entry)
    }
}
