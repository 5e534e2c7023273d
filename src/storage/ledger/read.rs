//! Reading records, from a snapshot or inside a transaction.

use std::sync::{Arc, atomic::Ordering};

use jiff::Timestamp;

use super::{ClockCorrections, LedgerStorage, timeline};
use crate::storage::{
    Result, StorageError,
    index::{Batch, Field, Fingerprint, Hit, Pattern, Query, SearchPage, View, cost},
    log::{Entry, Key, Seq, Space},
};

/// Read access to records. Snapshots and transactions both implement it, so that a rule is written
/// once for both.
///
/// Nothing here checks who is asking, or withholds restricted content. The caller must pass a space
/// that it may read.
pub trait Records {
    /// Returns the committed index, and any batch that is laid over it, such as a transaction's own
    /// writes. [`Self::entry`] must be able to read every entry that either of them names.
    fn index(&self) -> (&View, Option<&Batch>);

    /// Reads the entry with this number, which may be an old version or a deletion. It fails if
    /// there is none.
    ///
    /// This is not limited to one space, or to [`Self::end`]. Never pass a number that came from a
    /// request without checking the key of the entry that comes back.
    fn entry(&self, seq: Seq) -> Result<Entry>;

    /// Returns the number of the last committed entry, or 0 if there is none. A transaction's own
    /// writes do not count.
    fn end(&self) -> Seq {
        let (view, _) = self.index();
        view.end().seq
    }

    /// Returns the runs of entries that were written while the clock was ahead.
    fn clock_corrections(&self) -> ClockCorrections;

    /// Returns the first committed entry that may have been written at or after a time, in
    /// microseconds, or else the number of the next entry. All entries from there on count as
    /// written since, so that nothing is missed even if the time came from a wrong clock.
    fn first_since(&self, micros: i64) -> Result<Seq> {
        timeline::first_since(self, micros)
    }

    /// Returns the record's last entry, which may be its deletion, or `None` if it was never
    /// written.
    fn latest(&self, key: &Key) -> Result<Option<Entry>> {
        let (view, overlay) = self.index();
        view.current(key, overlay)?
            .map(|seq| self.entry(seq))
            .transpose()
    }

    /// Returns the record's current version, or `None` if it is deleted or was never written.
    fn get(&self, key: &Key) -> Result<Option<Entry>> {
        Ok(self.latest(key)?.filter(|entry| !entry.is_deleted()))
    }

    /// Returns this version of a record and all before it, newest first, without the deletions.
    fn versions_to(&self, entry: &Entry) -> Result<Vec<Entry>> {
        let mut versions = vec![entry.clone()];
        while let Some(previous) = versions.last().and_then(|own| own.header.previous) {
            versions.push(self.entry(previous)?);
        }
        versions.retain(|version| !version.is_deleted());
        Ok(versions)
    }

    /// Returns the current versions of the space's records, of any kind, that have this link (see
    /// `Terms::link`). They come in the order in which they were last written.
    fn linked(&self, space: Space, field: Field, value: &str) -> Result<Vec<Entry>> {
        let (view, overlay) = self.index();
        view.linked(space, field, value, overlay)?
            .into_iter()
            .map(|seq| self.entry(seq))
            .collect()
    }

    /// Returns the first `limit` matches among the records first written after the entry `after`,
    /// in the order in which they were first written. Pass 0 for the first page, and then the last
    /// hit's `first`.
    ///
    /// `space` limits only the `Has` parts of the query: see [`Query`].
    fn search(&self, space: Space, query: &Query, after: Seq, limit: usize) -> Result<SearchPage> {
        let (view, overlay) = self.index();
        view.search(space, query, after, limit, overlay)
    }

    /// Calls `visit` with each match's number and each of its values in the wanted field that fits
    /// the pattern, in no set order. It reads all such values of the field, however few the matches
    /// are.
    fn values(
        &self,
        space: Space,
        query: &Query,
        wanted: (Field, &Pattern),
        visit: &mut dyn FnMut(Seq, &[u8]),
    ) -> Result<()> {
        let (view, overlay) = self.index();
        view.values(space, query, wanted, overlay, visit)
    }

    /// Calls `visit` with each match and its fingerprint, in no set order. If `through` names a
    /// field, `visit` instead gets no hit, and the fingerprint of each record that a match refers
    /// to in that field, with repeats.
    fn fingerprints(
        &self,
        space: Space,
        query: &Query,
        through: Option<Field>,
        visit: &mut dyn FnMut(Option<Hit>, Fingerprint),
    ) -> Result<()> {
        let (view, overlay) = self.index();
        view.fingerprints(space, query, through, overlay, visit)
    }

    /// Returns an upper bound on the number of committed matches, without reading them.
    fn estimate(&self, space: Space, query: &Query) -> Result<usize> {
        let (view, _) = self.index();
        view.estimate(space, query)
    }
}

/// All records as of one commit. Later writes do not show, however long it is held. The one
/// exception is an erasure, after which the erased entries read as deleted.
#[derive(Clone)]
pub struct Snapshot {
    pub(super) storage: Arc<LedgerStorage>,
    pub(super) view: Arc<View>,
}

impl Snapshot {
    pub(super) fn of(storage: &Arc<LedgerStorage>) -> Self {
        Self {
            storage: storage.clone(),
            view: storage.index.view(),
        }
    }

    /// Returns a time just after the last commit that is included. Given that time,
    /// [`Records::first_since`] misses no later one.
    pub fn time(&self) -> Timestamp {
        Timestamp::from_microsecond(self.view.end().micros + 1).unwrap_or(Timestamp::MAX)
    }

    /// Runs `work`, which applies a caller's filter, and fails if it takes more than the ledger's
    /// limit for that, and `more_cost`.
    pub fn filtering<T, E: From<StorageError>>(
        &self,
        more_cost: usize,
        work: impl FnOnce() -> std::result::Result<T, E>,
    ) -> std::result::Result<T, E> {
        let limit = self.storage.filter_cost.load(Ordering::Relaxed);
        cost::within(limit.saturating_add(more_cost), work).ok_or(StorageError::TooCostly)?
    }

    /// Returns up to `count` matches that were last written before the entry `before`, newest
    /// first.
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

    /// Returns every match. Each is read from the log only when the iterator reaches it.
    pub fn each(
        &self,
        space: Space,
        query: &Query,
    ) -> Result<impl Iterator<Item = Result<Entry>> + use<'_>> {
        let hits = self.search(space, query, 0, usize::MAX)?.hits;
        Ok(hits.into_iter().map(|hit| self.entry(hit.seq)))
    }
}

impl Records for Snapshot {
    fn index(&self) -> (&View, Option<&Batch>) {
        (&self.view, None)
    }

    fn clock_corrections(&self) -> ClockCorrections {
        self.storage.clock_corrections.load_full()
    }

    fn entry(&self, seq: Seq) -> Result<Entry> {
        let entry = self.storage.log.get(seq)?;
        cost::spend(cost::ENTRY + entry.size() / cost::ENTRY_BYTES_PER_UNIT)?;
        Ok(entry)
    }
}
