//! The log itself. Entries are stored under their sequence numbers, because ascending keys are the
//! only order that sled keeps fast at any size.

use std::{
    ops::RangeInclusive,
    sync::{
        Arc, Weak,
        atomic::{AtomicUsize, Ordering},
    },
};

use parking_lot::Mutex;

use super::{
    Entry, ExpiringKey, FolderLock, Seq, Space,
    expiring_keys::ExpiringKeys,
    frozen::{FrozenLog, Originals},
    read_cache::ReadCache,
    sled_handle::SledHandle,
};
use crate::{
    storage::{Result, StorageError},
    system,
};

const ENTRY_PREFIX: u8 = b'L';
const STATE_PREFIX: u8 = b'N';
/// Bytes written between two reopenings of sled, which bounds the memory its written pages hold.
const WRITE_BUDGET: usize = if cfg!(test) { 64 << 10 } else { 64 << 20 };

const ENTRIES_CACHED_AT_ONCE: u64 = 2_000;

/// A change to working state: a value that is as durable as the log, but keeps no history. Keys
/// belong to no space, so each user must choose a prefix of its own.
pub struct StateUpdate {
    pub key: Vec<u8>,
    /// The new value, or `None` to remove the key.
    pub value: Option<Vec<u8>>,
}

impl StateUpdate {
    fn size(&self) -> usize {
        size_of::<Self>() + self.key.len() + self.value.as_ref().map_or(0, Vec::len)
    }
}

#[derive(Default)]
struct LogTail {
    /// The last entry on disk, or 0 if there is none.
    end: Seq,
    /// For each [`FrozenLog`], where to save the entries that an erasure overwrites.
    frozen: Vec<Weak<Originals>>,
}

/// The stored entries, expiring keys and working state of every space.
pub struct Log {
    handle: SledHandle,
    read_cache: ReadCache,
    expiring_keys: Mutex<ExpiringKeys>,
    /// This lock is held while appending, so that a [`FrozenLog`] begins between two commits.
    tail: Mutex<LogTail>,
    written_since_open: AtomicUsize,
    // Declared last, so that it is released after sled has closed.
    lock: FolderLock,
}

impl Log {
    /// Opens or creates the log. `cache_bytes` is the size of sled's page cache.
    pub fn open(lock: FolderLock, cache_bytes: usize) -> Result<Self> {
        let path = lock.folder.log();
        system::fs::create_private_folder(&path)?;
        let handle = SledHandle::open(&path, cache_bytes)?;
        let expiring_keys = Mutex::new(handle.read(ExpiringKeys::load)?);
        let read_cache = ReadCache::open(&lock.folder.read_cache())?;
        let log = Self {
            handle,
            read_cache,
            expiring_keys,
            tail: Mutex::default(),
            written_since_open: AtomicUsize::new(0),
            lock,
        };
        log.tail.lock().end = log.last()?.map_or(0, |entry| entry.seq);
        log.fill_read_cache()?;
        Ok(log)
    }

    /// Brings the read cache up to the end of the log. A cache that is a copy of some other log is
    /// emptied first.
    fn fill_read_cache(&self) -> Result<()> {
        let mut cached = self.read_cache.end()?;
        let end = self.tail.lock().end;
        let is_foreign =
            cached > end || (cached > 0 && !self.read_cache.was_given(&self.stored(cached)?));
        if is_foreign {
            self.read_cache.clear()?;
            cached = 0;
        }
        while cached < end {
            let last = end.min(cached + ENTRIES_CACHED_AT_ONCE);
            // A failure is ignored: without the cache reads are only slower, and `verify` must be
            // able to open a damaged log.
            if self.copy_to_read_cache(cached + 1..=last).is_err() {
                break;
            }
            cached = last;
        }
        Ok(())
    }

    fn copy_to_read_cache(&self, seqs: RangeInclusive<Seq>) -> Result<()> {
        let entries = seqs
            .map(|seq| self.stored(seq))
            .collect::<Result<Vec<_>>>()?;
        self.check_disk_space(&entries)?;
        Ok(self.read_cache.add(&entries)?)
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

    /// Captures the log as it is now. Commits wait while the working state is copied.
    pub fn freeze(&self) -> Result<FrozenLog<'_>> {
        let mut tail = self.tail.lock();
        let originals = Arc::default();
        let mut state = Vec::new();
        self.scan_state(&[], &mut |key, value| {
            state.push((key.into(), value.into()))
        })?;
        tail.frozen.push(Arc::downgrade(&originals));
        Ok(FrozenLog {
            log: self,
            end: tail.end,
            expiring_keys: self.expiring_keys.lock().all(),
            state,
            originals,
        })
    }

    pub fn folder(&self) -> &super::DataFolder {
        &self.lock.folder
    }

    /// Reads an entry, whatever its space. A number that is not in the log counts as damage.
    pub fn get(&self, seq: Seq) -> Result<Entry> {
        match self.read_cache.get(seq) {
            Some(bytes) => Entry::decode(seq, bytes.into()),
            None => self.stored(seq),
        }
    }

    /// Reads an entry from sled, bypassing the read cache.
    pub(super) fn stored(&self, seq: Seq) -> Result<Entry> {
        let Some(bytes) = self.handle.read(|tree| tree.get(entry_key(seq)))? else {
            return Err(StorageError::Damaged(format!("log entry {seq} is missing")));
        };
        Entry::decode(seq, bytes)
    }

    pub fn last(&self) -> Result<Option<Entry>> {
        let last = self.handle.read(|tree| {
            tree.range(entry_key(0)..entry_key(Seq::MAX))
                .next_back()
                .transpose()
        })?;
        let Some((key, bytes)) = last else {
            return Ok(None);
        };
        let seq = key[1..]
            .try_into()
            .map_err(|_| StorageError::Damaged("the log has a malformed key".into()))?;
        Entry::decode(Seq::from_be_bytes(seq), bytes).map(Some)
    }

    pub fn has_expiring_key(&self, key: &ExpiringKey) -> bool {
        self.expiring_keys.lock().contains(key)
    }

    /// Returns one value of the working state.
    pub fn read_state(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let value = self.handle.read(|tree| tree.get(state_key(key)))?;
        Ok(value.map(|value| value.to_vec()))
    }

    /// Calls `visit` with each key of the working state that starts with `prefix`, and its value,
    /// in key order. `visit` must not read the log, or it will deadlock.
    pub fn scan_state(&self, prefix: &[u8], visit: &mut dyn FnMut(&[u8], &[u8])) -> Result<()> {
        self.handle.read(|tree| {
            for pair in tree.scan_prefix(state_key(prefix)) {
                let (key, value) = pair?;
                visit(&key[1..], &value);
            }
            Ok(())
        })
    }

    /// Stores everything that it is given, or nothing, and returns once that is on disk. It also
    /// removes the keys that expired before `now`.
    ///
    /// `entries` starts with the new entries, numbered on from the end of the log. Any after those
    /// overwrite the entries that have their numbers, which is how records are erased.
    ///
    /// Only the ledger's writer and a restore may call this. After an error it is unknown what
    /// reached the disk, so the caller must not append again.
    pub fn append(
        &self,
        entries: &[Entry],
        expiring_keys: &[ExpiringKey],
        state_updates: &[StateUpdate],
        now: jiff::Timestamp,
    ) -> Result<()> {
        let mut tail = self.tail.lock();
        let mut batch = sled::Batch::default();
        self.save_originals(&mut tail, entries)?;

        let added_count = (tail.end + 1..)
            .zip(entries)
            .take_while(|(seq, entry)| entry.seq == *seq)
            .count();
        let (added, overwritten) = entries.split_at(added_count);
        // The cache forgets first, so that after a crash it cannot serve what the log has erased.
        for entry in overwritten {
            self.read_cache.forget(entry.seq)?;
        }

        self.expiring_keys
            .lock()
            .update(expiring_keys, now, &mut batch);
        for entry in entries {
            batch.insert(&entry_key(entry.seq)[..], entry.encoded().clone());
        }
        for StateUpdate { key, value } in state_updates {
            match value {
                Some(value) => batch.insert(state_key(key), &value[..]),
                None => batch.remove(state_key(key)),
            }
        }
        self.handle.write(batch)?;

        // A failure is ignored, since whatever the cache lacks is read from sled.
        let _ = self.read_cache.add(added);
        // An entry that was added and erased in this one call has only now reached the cache.
        for entry in overwritten {
            if entry.seq > tail.end {
                self.read_cache.forget(entry.seq)?;
            }
        }
        for entry in entries {
            tail.end = tail.end.max(entry.seq);
        }

        let entry_bytes: usize = entries.iter().map(Entry::size).sum();
        let state_bytes: usize = state_updates.iter().map(StateUpdate::size).sum();
        let written = entry_bytes + size_of_val(expiring_keys) + state_bytes;
        self.written_since_open
            .fetch_add(written, Ordering::Relaxed);
        Ok(())
    }

    /// Gives every [`FrozenLog`] that is still in use the entries that `entries` will overwrite.
    fn save_originals(&self, tail: &mut LogTail, entries: &[Entry]) -> Result<()> {
        tail.frozen.retain(|originals| originals.strong_count() > 0);
        for originals in tail.frozen.iter().filter_map(Weak::upgrade) {
            for erased in entries.iter().filter(|entry| entry.seq <= tail.end) {
                let original = self.get(erased.seq)?;
                originals.lock().entry(erased.seq).or_insert(original);
            }
        }
        Ok(())
    }

    /// Reopens sled to free its written pages, if enough have gathered and the disk has space. This
    /// is separate from [`Self::append`] so that a commit can be answered first.
    pub fn release_memory(&self) -> Result<()> {
        if self.written_since_open.load(Ordering::Relaxed) >= WRITE_BUDGET
            && self.check_disk_space(&[]).is_ok()
        {
            self.written_since_open.store(0, Ordering::Relaxed);
            self.handle.reopen()?;
        }
        Ok(())
    }
}

fn state_key(key: &[u8]) -> Vec<u8> {
    [&[STATE_PREFIX], key].concat()
}

fn entry_key(seq: Seq) -> [u8; 9] {
    let mut key = [ENTRY_PREFIX; 9];
    key[1..].copy_from_slice(&seq.to_be_bytes());
    key
}
