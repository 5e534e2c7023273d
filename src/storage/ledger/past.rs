//! Reads and searches earlier versions of records. The index holds only current versions, so
//! earlier ones are indexed again, in memory.

use super::{Records, Snapshot, index_entry};
use crate::storage::{
    Result,
    index::{Batch, Hit, Query, View},
    log::{Entry, Key, Seq, Space},
};

/// Some kinds of record in one space, as they were just before a time. Searches for other kinds, or
/// in other spaces, find the current versions.
pub struct PastRecords<'a> {
    now: &'a Snapshot,
    micros: i64,
    earlier_versions: Batch,
}

impl Snapshot {
    /// Returns the last entries, including deletions, of the records written at or after `micros`.
    pub fn changed_since(&self, space: Space, kind: &str, micros: i64) -> Result<Vec<Hit>> {
        let of_kind = Query::Any(vec![Query::kind(kind), Query::deleted(kind)]);
        let changed = Query::All(vec![of_kind, Query::Written(micros..i64::MAX)]);
        Ok(self.search(space, &changed, 0, usize::MAX)?.hits)
    }

    /// Returns the record's versions that were replaced at or after `micros`, newest first.
    pub fn replaced_since(
        &self,
        latest: &Entry,
        micros: i64,
    ) -> impl Iterator<Item = Result<Entry>> + use<'_> {
        let replaced_by = move |entry: &Entry| {
            if entry.header.micros >= micros {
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

    /// Returns the records of these kinds as they were just before `micros`. The memory needed
    /// grows with the number of them that have changed since.
    pub fn before(&self, micros: i64, space: Space, kinds: &[&str]) -> Result<PastRecords<'_>> {
        let mut past = PastRecords {
            now: self,
            micros,
            earlier_versions: Batch::default(),
        };
        for kind in kinds {
            for hit in self.changed_since(space, kind, micros)? {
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
            .replaced_since(&latest, self.micros)
            .last()
            .transpose()?
            .unwrap_or(latest);
        if oldest.header.micros < self.micros {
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
