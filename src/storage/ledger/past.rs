//! Reads and searches earlier versions of records. The index holds only current versions, so
//! earlier ones are indexed again, in memory.

use super::{ClockCorrections, Records, Snapshot, index_entry};
use crate::storage::{
    Result,
    index::{Batch, Hit, Query, View},
    log::{Entry, Key, Seq, Space},
};

/// Some kinds of record in one space, as they were just before an entry. Searches for other kinds, or
/// in other spaces, find the current versions.
pub struct PastRecords<'a> {
    now: &'a Snapshot,
    from: Seq,
    earlier_versions: Batch,
}

impl Snapshot {
    /// Returns the last entries, including deletions, of the records written at `from` or later.
    pub fn changed_from(&self, space: Space, kind: &str, from: Seq) -> Result<Vec<Hit>> {
        let of_kind = Query::Any(vec![Query::kind(kind), Query::deleted(kind)]);
        let changed = Query::All(vec![of_kind, Query::From(from)]);
        Ok(self.search(space, &changed, 0, usize::MAX)?.hits)
    }

    /// Returns the record's versions that were replaced from the entry `from` on, newest first.
    pub fn replaced_from(
        &self,
        latest: &Entry,
        from: Seq,
    ) -> impl Iterator<Item = Result<Entry>> + use<'_> {
        let replaced_by = move |entry: &Entry| {
            if entry.seq >= from {
                entry.header.previous
            } else {
                None
            }
        };
        let first = replaced_by(latest).map(|seq| self.entry(seq));
        std::iter::successors(first, move |entry| {
            replaced_by(entry.as_ref().ok()?).map(|seq| self.entry(seq))
        })
    }

    /// Makes an entry searchable in a batch of the caller's own.
    pub fn index_into(&self, batch: &mut Batch, entry: &Entry) -> Result<()> {
        index_entry(batch, entry, &self.storage.rules)
    }

    /// Returns the records of these kinds as they were just before the entry `from`. The memory
    /// needed grows with the number of them that have changed since.
    pub fn before(&self, from: Seq, space: Space, kinds: &[&str]) -> Result<PastRecords<'_>> {
        let mut past = PastRecords {
            now: self,
            from,
            earlier_versions: Batch::default(),
        };
        for kind in kinds {
            for hit in self.changed_from(space, kind, from)? {
                past.earlier_versions.hide(hit.seq);
                if let Some(entry) = past.version_of(self.entry(hit.seq)?)? {
                    self.index_into(&mut past.earlier_versions, &entry)?;
                }
            }
        }
        Ok(past)
    }
}

impl PastRecords<'_> {
    /// Returns the version that was current at the time, or `None` if the record did not exist yet.
    fn version_of(&self, latest: Entry) -> Result<Option<Entry>> {
        let oldest = self
            .now
            .replaced_from(&latest, self.from)
            .last()
            .transpose()?
            .unwrap_or(latest);
        if oldest.seq < self.from {
            Ok(Some(oldest))
        } else {
            Ok(None)
        }
    }
}

impl Records for PastRecords<'_> {
    fn index(&self) -> (&View, Option<&Batch>) {
        (&self.now.view, Some(&self.earlier_versions))
    }

    fn clock_corrections(&self) -> ClockCorrections {
        self.now.clock_corrections()
    }

    fn entry(&self, seq: Seq) -> Result<Entry> {
        self.now.entry(seq)
    }

    fn latest(&self, key: &Key) -> Result<Option<Entry>> {
        match self.now.latest(key)? {
            Some(latest) => self.version_of(latest),
            None => Ok(None),
        }
    }
}
