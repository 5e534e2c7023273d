//! Questions about earlier versions. The index holds only current ones, so these are indexed again, in memory.

use super::{Records, Snapshot, add_stored};
use crate::storage::{
    Result,
    index::{Batch, Hit, Query, View},
    log::{Entry, Key, Seq, Space},
};

/// Some kinds of record, as they were just before a time.
pub struct Past<'a> {
    now: &'a Snapshot,
    micros: i64,
    earlier_versions: Batch,
}

impl Snapshot {
    /// The last entries, deletions too, of the records written from `micros` on.
    pub fn changed_since(&self, space: Space, kind: &str, micros: i64) -> Result<Vec<Hit>> {
        let ever = Query::Any(vec![Query::kind(kind), Query::deleted(kind)]);
        Ok(self
            .search(
                space,
                &Query::All(vec![ever, Query::Written(micros..i64::MAX)]),
                0,
                usize::MAX,
            )?
            .hits)
    }

    /// The versions that were replaced from `micros` on, newest first.
    pub fn replaced_since(
        &self,
        latest: &Entry,
        micros: i64,
    ) -> impl Iterator<Item = Result<Entry>> + use<'_> {
        let replaced_by = move |entry: &Entry| {
            entry
                .header
                .previous
                .filter(|_| entry.header.micros >= micros)
        };
        let first = replaced_by(latest).map(|seq| self.entry(seq));
        std::iter::successors(first, move |entry| {
            replaced_by(entry.as_ref().ok()?).map(|seq| self.entry(seq))
        })
    }

    /// Makes an entry searchable in a batch of the caller's own.
    pub fn index_into(&self, batch: &mut Batch, entry: &Entry) -> Result<()> {
        add_stored(batch, entry, &self.storage.rules)
    }

    /// Its memory grows with the number of records of these kinds that changed since.
    pub fn before(&self, micros: i64, space: Space, kinds: &[&str]) -> Result<Past<'_>> {
        let mut past = Past {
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

impl Past<'_> {
    fn version_of(&self, latest: Entry) -> Result<Option<Entry>> {
        let oldest = self
            .now
            .replaced_since(&latest, self.micros)
            .last()
            .transpose()?
            .unwrap_or(latest);
        Ok(Some(oldest).filter(|entry| entry.header.micros < self.micros))
    }
}

impl Records for Past<'_> {
    fn index(&self) -> (&View, Option<&Batch>) {
        (&self.now.view, Some(&self.earlier_versions))
    }

    fn entry(&self, seq: Seq) -> Result<Entry> {
        self.now.entry(seq)
    }

    fn latest(&self, key: &Key) -> Result<Option<Entry>> {
        self.now
            .latest(key)?
            .map_or(Ok(None), |latest| self.version_of(latest))
    }
}
