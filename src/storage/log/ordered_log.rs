//! The open log: reading its entries and state, and appending to both of its copies.

use std::sync::{Arc, Weak};

use jiff::Timestamp;
use parking_lot::{Mutex, RwLock};

use super::{
    DataFolder, Entry, ExpiringKey, FolderLock, Seq, Space, StateUpdate,
    frozen::{FrozenLog, Originals},
    health::Health,
    journal::{Fullness, Journal},
    position::{Position, Witness},
    sled_copy::{SledCopy, SledCursor, SledWrite},
    state::{self, State},
};
use crate::{
    storage::{Result, StorageError},
    system,
};

/// All that one flush stores.
#[derive(Default)]
pub struct Commit {
    /// The new entries, numbered on from the end of the log.
    pub entries: Vec<Entry>,
    /// The entries that read as blanks from now on. Their bytes stay until [`Log::wipe_erased`].
    pub erased: Vec<Seq>,
    pub expiring_keys: Vec<ExpiringKey>,
    pub state_updates: Vec<StateUpdate>,
}

impl Commit {
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
            && self.erased.is_empty()
            && self.expiring_keys.is_empty()
            && self.state_updates.is_empty()
    }
}

#[derive(Default)]
pub(super) struct LogTail {
    /// The position of the last commit.
    pub position: Position,
    /// The witness, once the log has finished opening.
    pub witness: Option<Witness>,
    /// For each [`FrozenLog`], where to save the entries that are erased.
    frozen: Vec<Weak<Originals>>,
}

/// The stored entries, expiring keys and working state of every space.
///
/// Its locks are taken in the order of its fields.
pub struct Log {
    /// Held while files are checked or written anew, except by a commit that has just failed.
    pub(super) upkeep: Mutex<()>,
    /// Held while appending, so that whoever holds it is between two commits.
    pub(super) tail: Mutex<LogTail>,
    pub(super) sled: RwLock<SledCopy>,
    pub(super) journal: Journal,
    pub(super) state: RwLock<State>,
    pub(super) health: Health,
    /// The size of sled's page cache.
    pub(super) cache_bytes: usize,
    // Declared last, so that it is released after sled has closed.
    pub(super) lock: FolderLock,
}

impl Log {
    pub fn folder(&self) -> &DataFolder {
        &self.lock.folder
    }

    pub fn health(&self) -> &Health {
        &self.health
    }

    /// Returns the number of the last entry, or 0 if there is none. It waits for a commit to end.
    pub fn end(&self) -> Seq {
        self.tail.lock().position.end
    }

    pub fn free_bytes(&self) -> Result<u64> {
        Ok(self.lock.free_bytes()?)
    }

    /// Fails with `DiskFull` if storing `entries` would cut into the disk's reserve. Call it before
    /// [`Self::append`]: this refusal does no harm, but a flush that runs out of space ends all
    /// writing.
    ///
    /// Records of the operator's space may use three quarters of the reserve, so that tokens and
    /// the audit trail go on when other writes are refused.
    pub fn check_disk_space(&self, entries: &[Entry]) -> Result<()> {
        let is_operators = entries
            .iter()
            .all(|entry| entry.header.key.space == Space::Operator);
        let reserve = if is_operators {
            system::fs::RESERVE_BYTES / 4
        } else {
            system::fs::RESERVE_BYTES
        };
        let entry_bytes: u64 = entries.iter().map(|entry| entry.size() as u64).sum();
        if self.free_bytes()? < reserve + 2 * entry_bytes {
            return Err(StorageError::DiskFull);
        }
        Ok(())
    }

    /// Captures the log as it is now. Commits wait while the state is copied.
    pub fn freeze(&self) -> FrozenLog<'_> {
        let mut tail = self.tail.lock();
        let originals = Arc::default();
        tail.frozen.push(Arc::downgrade(&originals));
        FrozenLog {
            log: self,
            end: tail.position.end,
            state: self.state.read().clone(),
            originals,
        }
    }

    /// Reads an entry, whatever its space. A number that is not in the log counts as damage.
    pub fn get(&self, seq: Seq) -> Result<Entry> {
        self.get_through(&mut SledCursor::default(), seq)
    }

    /// Reads an entry from the journal or, if that fails, from sled through `cursor`.
    pub(super) fn get_through(&self, cursor: &mut SledCursor, seq: Seq) -> Result<Entry> {
        // This is asked first. A wipe replaces the files, and only then forgets the erasure.
        let is_erased = self.state.read().erased().contains(&seq);
        let entry = match self.journal.get(seq).or_else(|| self.journal.get(seq)) {
            Some(entry) => entry,
            None => self.get_from_sled(cursor, seq)?,
        };
        if is_erased {
            entry.blanked()
        } else {
            Ok(entry)
        }
    }

    fn get_from_sled(&self, cursor: &mut SledCursor, seq: Seq) -> Result<Entry> {
        let sled = self.sled.read();
        match cursor.get(&sled, seq).or_else(|_| cursor.get(&sled, seq)) {
            Ok(entry) => {
                self.health.suspect_journal(self.journal.first_of_file(seq));
                Ok(entry)
            }
            Err(_) => {
                let error = StorageError::lost(seq);
                // A number beyond the end says nothing about the disk.
                if self.journal.should_have(seq) {
                    self.health.note_loss(&error);
                }
                Err(error)
            }
        }
    }

    pub fn has_expiring_key(&self, key: &ExpiringKey) -> bool {
        self.state.read().has_expiring_key(key)
    }

    /// Returns one value of the working state.
    pub fn read_state(&self, key: &[u8]) -> Option<Vec<u8>> {
        let state = self.state.read();
        state.get(&state::working_key(key)).map(Vec::from)
    }

    /// Calls `visit` with each key of the working state that starts with `prefix`, and its value,
    /// in key order. `visit` must not read the log, or it may deadlock.
    pub fn scan_state(&self, prefix: &[u8], visit: &mut dyn FnMut(&[u8], &[u8])) {
        let prefix = state::working_key(prefix);
        for (key, value) in self.state.read().starting_with(&prefix) {
            visit(&key[1..], value);
        }
    }

    /// Stores all of the commit, or nothing, and returns once both copies have it on disk. It also
    /// removes the keys that expired before `now`.
    ///
    /// Only the ledger's writer and a restore may call this. After an error it is unknown what
    /// reached the disk, and every later call fails.
    pub fn append(&self, commit: &Commit, now: Timestamp) -> Result<()> {
        let mut tail = self.tail.lock();
        self.save_originals(&mut tail, &commit.erased)?;
        let mut updates = self.state.read().expirations(now);
        updates.extend(commit.expiring_keys.iter().map(StateUpdate::expiring));
        updates.extend(commit.state_updates.iter().map(StateUpdate::as_stored));
        updates.extend(commit.erased.iter().copied().map(StateUpdate::erased));
        self.write_to_both(&mut tail, &commit.entries, updates)
    }

    /// Writes one commit to both copies at once. If only one fails, the other mends it.
    pub(super) fn write_to_both(
        &self,
        tail: &mut LogTail,
        entries: &[Entry],
        updates: Vec<StateUpdate>,
    ) -> Result<()> {
        self.health.check_writable()?;
        let before = tail.position;
        let undoing = self.apply_to_state(&updates);
        let after = Position {
            commit: before.commit + 1,
            end: before.end + entries.len() as Seq,
            state_digest: self.state.read().digest(),
        };

        let sled = self.sled.read();
        let sled_write = sled.start_writing(SledWrite::new(before, after, entries, &updates));
        let in_journal = self.journal.append(entries, after, updates);
        let in_sled = sled_write.wait();
        drop(sled);

        let stored = match (in_journal, in_sled) {
            (Ok(()), Ok(())) => Ok(()),
            (Err(cause), Ok(())) => self.mend_newest_file(after, &cause.to_string()),
            (Ok(()), Err(cause)) => self.mend_sled(after, &cause.to_string()),
            (Err(cause), Err(_)) => Err(cause),
        };
        if let Err(error) = stored {
            // Reads and backups go on, and must not see a part of this commit.
            self.apply_to_state(&undoing);
            self.health.stop_writes(&error);
            return Err(error);
        }
        tail.position = after;
        if let Some(witness) = &tail.witness {
            witness.note(after);
        }
        Ok(())
    }

    /// Returns the updates that undo these.
    fn apply_to_state(&self, updates: &[StateUpdate]) -> Vec<StateUpdate> {
        let mut state = self.state.write();
        let mut undoing = Vec::with_capacity(updates.len());
        for update in updates {
            undoing.push(state.apply(update.clone()));
        }
        undoing.reverse();
        undoing
    }

    /// Gives every [`FrozenLog`] that is still in use the entries that are about to be erased.
    fn save_originals(&self, tail: &mut LogTail, erased: &[Seq]) -> Result<()> {
        tail.frozen.retain(|originals| originals.strong_count() > 0);
        for originals in tail.frozen.iter().filter_map(Weak::upgrade) {
            for &seq in erased.iter().filter(|&&seq| seq <= tail.position.end) {
                let original = self.get(seq)?;
                originals.lock().entry(seq).or_insert(original);
            }
        }
        Ok(())
    }

    /// Starts a new journal file, if the newest is full and the disk has space. This is separate
    /// from [`Self::append`] so that a commit can be answered first.
    pub fn start_next_file_if_due(&self) -> Result<()> {
        let tail = self.tail.lock();
        let position = tail.position;
        let started = match self.journal.fullness() {
            Fullness::HasRoom => return Ok(()),
            _ if self.free_bytes()? < 2 * system::fs::RESERVE_BYTES => return Ok(()),
            Fullness::OfOldState => self.write_newest_file(self.journal.newest_first(), position),
            Fullness::OfEntries => self
                .journal
                .seal()
                .and_then(|()| self.write_newest_file(position.end + 1, position)),
        };
        started
            .or_else(|cause| self.mend_newest_file(position, &cause.to_string()))
            .inspect_err(|error| self.health.stop_writes(error))
    }
}
