//! The writes gathered for one flush. Each sees those before it.

use jiff::Timestamp;

use super::{Records, Snapshot};
use crate::storage::{
    Result,
    index::{Batch, Terms, View},
    log::{Basis, Entry, ExpiringKey, Header, Key, Origin, Seq, StateUpdate},
};

/// The content of a record's next version.
pub struct Draft {
    pub body: Vec<u8>,
    pub basis: Basis,
    /// Empty unless the basis is [`Basis::Merged`].
    pub statement: Vec<u8>,
    pub restricted: bool,
    pub origin: Option<Origin>,
    pub terms: Terms,
}

impl Draft {
    pub fn stated(body: Vec<u8>, terms: Terms) -> Self {
        Self {
            body,
            basis: Basis::Stated,
            statement: Vec::new(),
            restricted: false,
            origin: None,
            terms,
        }
    }
}

/// A record as it stands in this transaction, and the only way to write its next version.
pub struct Slot {
    key: Key,
    latest: Option<Entry>,
}

impl Slot {
    /// The record, unless it is new or deleted.
    pub fn current(&self) -> Option<&Entry> {
        self.latest.as_ref().filter(|entry| !entry.is_deleted())
    }

    pub fn next_version(&self) -> u64 {
        self.latest
            .as_ref()
            .map_or(1, |entry| entry.header.version + 1)
    }
}

pub struct Transaction {
    base: Snapshot,
    /// The time of the first entry; each further one is a microsecond later.
    start_micros: i64,
    pub(super) entries: Vec<Entry>,
    pub(super) batch: Batch,
    /// Earlier entries, to be overwritten.
    pub(super) blanked: Vec<Entry>,
    pub(super) marks: Vec<ExpiringKey>,
    pub(super) memos: Vec<StateUpdate>,
}

/// How much a transaction held at some point.
pub(super) struct Savepoint {
    entries: usize,
    blanked: usize,
    marks: usize,
    memos: usize,
}

impl Transaction {
    pub(super) fn new(base: Snapshot, now: Timestamp) -> Self {
        // A clock that was set back must not reorder the log. The microsecond left out is a snapshot's `time`.
        let start_micros = now.as_microsecond().max(base.view.end().micros + 2);
        Self {
            base,
            start_micros,
            entries: Vec::new(),
            batch: Batch::default(),
            blanked: Vec::new(),
            marks: Vec::new(),
            memos: Vec::new(),
        }
    }

    /// The time that the next entry will carry.
    pub fn time(&self) -> Timestamp {
        Timestamp::from_microsecond(self.next_micros()).unwrap_or(Timestamp::MAX)
    }

    /// Use the slot before writing to the same key by any other way.
    pub fn slot(&self, key: Key) -> Result<Slot> {
        Ok(Slot {
            latest: self.latest(&key)?,
            key,
        })
    }

    pub fn put(&mut self, slot: Slot, draft: Draft) -> Result<()> {
        // A kind that is not registered would lose its search terms in the next rebuild of the index.
        self.base.storage.rules.kind(slot.key.kind())?;
        let seq = self.base.view.end().seq + self.entries.len() as Seq + 1;
        let header = Header {
            micros: self.next_micros(),
            version: slot.next_version(),
            first: slot.latest.as_ref().map_or(seq, |entry| entry.header.first),
            previous: slot.latest.as_ref().map(|entry| entry.seq),
            key: slot.key,
            basis: draft.basis,
            restricted: draft.restricted,
            origin: draft.origin,
        };
        let entry = Entry::new(seq, header, &draft.body, &draft.statement)?;
        self.batch.push(&entry, draft.terms);
        self.entries.push(entry);
        Ok(())
    }

    /// Does nothing if there is no record.
    pub fn delete(&mut self, slot: Slot) -> Result<()> {
        let Some(restricted) = slot.current().map(|entry| entry.header.restricted) else {
            return Ok(());
        };
        let nothing = Draft::stated(Vec::new(), Terms::new(slot.key.space));
        self.put(
            slot,
            Draft {
                basis: Basis::Deleted,
                restricted,
                ..nothing
            },
        )
    }

    /// Deletes the record, and takes every version's content out of the log. Even an older snapshot then finds them
    /// deleted. Its key stays, and so must say nothing.
    pub fn erase(&mut self, key: Key) -> Result<()> {
        let slot = self.slot(key)?;
        let mut version = slot.latest.clone();
        while let Some(entry) = version {
            version = entry
                .header
                .previous
                .map(|seq| self.entry(seq))
                .transpose()?;
            self.blanked.push(entry.blanked()?);
        }
        self.delete(slot)
    }

    /// Sets the mark, and tells whether it was new.
    pub fn mark(&mut self, mark: ExpiringKey) -> bool {
        let is_new = !self.base.storage.log.has_expiring_key(&mark)
            && self.marks.iter().all(|own| own.digest != mark.digest);
        self.marks.extend(is_new.then_some(mark));
        is_new
    }

    /// They can be read once the commit has been answered.
    pub fn update_state(&mut self, memos: impl IntoIterator<Item = StateUpdate>) {
        self.memos.extend(memos);
    }

    /// Undoes the writes of `change` if it fails, so that the transaction can go on.
    pub fn attempt<T, E>(
        &mut self,
        change: impl FnOnce(&mut Self) -> std::result::Result<T, E>,
    ) -> std::result::Result<T, E> {
        let before = self.savepoint();
        change(self).inspect_err(|_| self.roll_back(&before))
    }

    /// Runs `change` for its result alone, and undoes its writes.
    pub fn rehearse<T>(&mut self, change: impl FnOnce(&mut Self) -> T) -> T {
        let before = self.savepoint();
        let result = change(self);
        self.roll_back(&before);
        result
    }

    pub(super) fn savepoint(&self) -> Savepoint {
        Savepoint {
            entries: self.entries.len(),
            blanked: self.blanked.len(),
            marks: self.marks.len(),
            memos: self.memos.len(),
        }
    }

    pub(super) fn roll_back(&mut self, to: &Savepoint) {
        self.entries.truncate(to.entries);
        self.batch.truncate(to.entries);
        self.blanked.truncate(to.blanked);
        self.marks.truncate(to.marks);
        self.memos.truncate(to.memos);
    }

    fn next_micros(&self) -> i64 {
        self.start_micros + self.entries.len() as i64
    }
}

impl Records for Transaction {
    fn index(&self) -> (&View, Option<&Batch>) {
        (&self.base.view, Some(&self.batch))
    }

    fn entry(&self, seq: Seq) -> Result<Entry> {
        let own = seq
            .checked_sub(self.end() + 1)
            .and_then(|at| self.entries.get(at as usize));
        own.map_or_else(|| self.base.entry(seq), |entry| Ok(entry.clone()))
    }
}
