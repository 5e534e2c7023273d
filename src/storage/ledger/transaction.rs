//! The writes gathered for one flush.

use jiff::Timestamp;

use super::{ClockCorrections, Records, Snapshot, timeline::ClockCorrection};
use crate::storage::{
    Result,
    index::{Batch, Terms, View},
    log::{Basis, Commit, Entry, EntryHeader, ExpiringKey, Key, Origin, Seq, StateUpdate},
};

/// The content of a record's next version.
pub struct Draft {
    pub body: Vec<u8>,
    pub basis: Basis,
    /// What the source stated. It is empty unless the basis is [`Basis::Merged`].
    pub statement: Vec<u8>,
    pub restricted: bool,
    pub origin: Option<Origin>,
    /// The search terms. They must be made for the space of the record's key, or searches of
    /// another space will find the record.
    pub terms: Terms,
}

impl Draft {
    /// Returns an unrestricted draft whose body is just what its source stated.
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
    /// Returns the record's current version, or `None` if it is new or deleted.
    pub fn current(&self) -> Option<&Entry> {
        self.latest.as_ref().filter(|entry| !entry.is_deleted())
    }

    pub fn next_version(&self) -> u64 {
        self.latest
            .as_ref()
            .map_or(1, |entry| entry.header.version + 1)
    }
}

/// Writes that are not on disk yet. Reads through it see those writes, on top of all earlier
/// commits.
///
/// The commits of one flush share a transaction, one after another, so each sees the writes of
/// those before it. Nothing else can write meanwhile.
pub struct Transaction {
    base: Snapshot,
    /// The time of the first entry; each further one is a microsecond later.
    start_micros: i64,
    /// What the first entry corrects, if the clock was ahead until now.
    pub(super) correction: Option<ClockCorrection>,
    pub(super) commit: Commit,
    batch: Batch,
}

/// How much a transaction held at some point.
pub(super) struct Savepoint {
    entries: usize,
    erasures: usize,
    expiring_keys: usize,
    state_updates: usize,
}

impl Transaction {
    pub(super) fn new(base: Snapshot, now: Timestamp) -> Self {
        // If the log cannot be read to decide, time keeps rising, which is the safe error.
        let correction = base.correction_at(now).unwrap_or_default();
        // One microsecond is skipped, so that `Snapshot::time` falls strictly between two flushes.
        let start_micros = match correction {
            Some(_) => now.as_microsecond(),
            None => now.as_microsecond().max(base.view.end().micros + 2),
        };
        Self {
            base,
            start_micros,
            correction,
            commit: Commit::default(),
            batch: Batch::default(),
        }
    }

    /// Returns the time that the next entry will carry.
    pub fn time(&self) -> Timestamp {
        Timestamp::from_microsecond(self.next_micros()).unwrap_or(Timestamp::MAX)
    }

    /// Looks up a record in order to write it. Use the slot before anything else writes to the same
    /// key, or two entries will claim the same version.
    pub fn slot(&self, key: Key) -> Result<Slot> {
        Ok(Slot {
            latest: self.latest(&key)?,
            key,
        })
    }

    /// Writes the record's next version. It fails if the record's kind is not registered.
    pub fn put(&mut self, slot: Slot, draft: Draft) -> Result<()> {
        // A kind that is not registered would lose its search terms in the next rebuild of the
        // index.
        self.base.storage.rules.kind(slot.key.kind())?;
        let seq = self.base.view.end().seq + self.commit.entries.len() as Seq + 1;
        let header = EntryHeader {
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
        self.commit.entries.push(entry);
        Ok(())
    }

    /// Writes the record's deletion, or does nothing if there is no record. Earlier versions stay
    /// in the log.
    pub fn delete(&mut self, slot: Slot) -> Result<()> {
        let Some(current) = slot.current() else {
            return Ok(());
        };
        let deletion = Draft {
            basis: Basis::Deleted,
            restricted: current.header.restricted,
            ..Draft::stated(Vec::new(), Terms::new(slot.key.space))
        };
        self.put(slot, deletion)
    }

    /// Deletes the record, and makes every version's content unreadable, even for an older snapshot.
    /// [`super::Ledger::wipe_erased`] takes it off the disk. The key stays in the log, so it must
    /// hold nothing private.
    pub fn erase(&mut self, key: Key) -> Result<()> {
        let slot = self.slot(key)?;
        let mut version = slot.latest.clone();
        while let Some(entry) = version {
            version = entry
                .header
                .previous
                .map(|seq| self.entry(seq))
                .transpose()?;
            if entry.blanked()?.size() < entry.size() {
                self.commit.erased.push(entry.seq);
            }
        }
        self.delete(slot)
    }

    /// Stores an expiring key, unless its digest is already stored, and tells whether it was new.
    pub fn insert_expiring_key(&mut self, key: ExpiringKey) -> bool {
        let is_new = !self.base.storage.log.has_expiring_key(&key)
            && self
                .commit
                .expiring_keys
                .iter()
                .all(|own| own.digest != key.digest);
        if is_new {
            self.commit.expiring_keys.push(key);
        }
        is_new
    }

    /// Changes the working state. The changes cannot be read until the commit has been flushed.
    pub fn update_state(&mut self, updates: impl IntoIterator<Item = StateUpdate>) {
        self.commit.state_updates.extend(updates);
    }

    /// Runs `change`, and undoes its writes if it fails, so that the transaction can go on.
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

    /// Returns what is to be flushed, and then given to the index.
    pub(super) fn finish(self) -> (Commit, Batch) {
        (self.commit, self.batch)
    }

    pub(super) fn savepoint(&self) -> Savepoint {
        Savepoint {
            entries: self.commit.entries.len(),
            erasures: self.commit.erased.len(),
            expiring_keys: self.commit.expiring_keys.len(),
            state_updates: self.commit.state_updates.len(),
        }
    }

    pub(super) fn roll_back(&mut self, to: &Savepoint) {
        self.commit.entries.truncate(to.entries);
        self.batch.truncate(to.entries);
        self.commit.erased.truncate(to.erasures);
        self.commit.expiring_keys.truncate(to.expiring_keys);
        self.commit.state_updates.truncate(to.state_updates);
    }

    fn next_micros(&self) -> i64 {
        self.start_micros + self.commit.entries.len() as i64
    }
}

impl Records for Transaction {
    fn index(&self) -> (&View, Option<&Batch>) {
        (&self.base.view, Some(&self.batch))
    }

    fn clock_corrections(&self) -> ClockCorrections {
        self.base.clock_corrections()
    }

    fn entry(&self, seq: Seq) -> Result<Entry> {
        let own = seq
            .checked_sub(self.end() + 1)
            .and_then(|at| self.commit.entries.get(at as usize));
        match own {
            Some(entry) => Ok(entry.clone()),
            None => self.base.entry(seq),
        }
    }
}
