//! Entries under their sequence numbers: the only key order that sled keeps fast at any size.

use std::sync::{
    Arc, Weak,
    atomic::{AtomicUsize, Ordering},
};

use parking_lot::Mutex;

use super::{
    Entry, ExpiringKey, FolderLock, Seq, Space,
    frozen::{Frozen, Originals},
    handle::Handle,
    marks::ExpiringKeys,
    read_cache::ReadCache,
};
use crate::{
    storage::{Result, StorageError},
    system,
};

const ENTRY_PREFIX: u8 = b'L';
const MEMO_PREFIX: u8 = b'N';
/// Bytes written between two reopenings of sled, which bounds the memory its written pages hold.
const WRITE_BUDGET: usize = if cfg!(test) { 64 << 10 } else { 64 << 20 };

const SHELVED_AT_ONCE: u64 = 2_000;

/// Working state that is as durable as the log, but is overwritten or removed and keeps no history.
pub struct StateUpdate {
    pub key: Vec<u8>,
    /// `None` removes it.
    pub value: Option<Vec<u8>>,
}

#[derive(Default)]
struct Tail {
    end: Seq,
    frozen: Vec<Weak<Originals>>,
}

pub struct Log {
    handle: Handle,
    read_cache: ReadCache,
    marks: Mutex<ExpiringKeys>,
    /// Held while appending, so that a [`Frozen`] log begins between two commits.
    tail: Mutex<Tail>,
    written_since_open: AtomicUsize,
    // Declared last, so that it is released after sled has closed.
    lock: FolderLock,
}

impl Log {
    pub fn open(lock: FolderLock, cache_bytes: usize) -> Result<Self> {
        let path = lock.folder.log();
        system::fs::create_private_folder(&path)?;
        let handle = Handle::open(&path, cache_bytes)?;
        let marks = Mutex::new(handle.read(ExpiringKeys::load)?);
        let read_cache = ReadCache::open(&lock.folder.read_cache())?;
        let log = Self {
            handle,
            read_cache,
            marks,
            tail: Mutex::default(),
            written_since_open: AtomicUsize::new(0),
            lock,
        };
        log.tail.lock().end = log.last()?.map_or(0, |entry| entry.seq);
        log.fill_shelf()?;
        Ok(log)
    }

    fn fill_shelf(&self) -> Result<()> {
        let (mut done, end) = (self.read_cache.end()?, self.tail.lock().end);
        if done > end || done > 0 && !self.read_cache.was_given(&self.stored(done)?) {
            self.read_cache.empty()?;
            done = 0;
        }
        while done < end {
            let last = end.min(done + SHELVED_AT_ONCE);
            let entries = (done + 1..=last)
                .map(|seq| self.stored(seq))
                .collect::<Result<Vec<_>>>();
            // Reads are only slower without it, and `verify` must be able to open a damaged log.
            if entries
                .and_then(|entries| {
                    self.check_room(&entries)
                        .and_then(|()| Ok(self.read_cache.add(&entries)?))
                })
                .is_err()
            {
                break;
            }
            done = last;
        }
        Ok(())
    }

    pub fn free_bytes(&self) -> Result<u64> {
        Ok(self.lock.free_bytes()?)
    }

    /// Fails, and does no harm, if the disk is too full for these. Most of the reserve is for the operator's own small
    /// records, so that tokens and the audit trail go on.
    pub fn check_room(&self, entries: &[Entry]) -> Result<()> {
        let is_own = entries
            .iter()
            .all(|entry| entry.header.key.space == Space::Operator);
        let reserve = if is_own {
            system::fs::RESERVE_BYTES / 4
        } else {
            system::fs::RESERVE_BYTES
        };
        let needed = reserve + 2 * entries.iter().map(|entry| entry.size() as u64).sum::<u64>();
        if self.free_bytes()? < needed {
            Err(StorageError::DiskFull)
        } else {
            Ok(())
        }
    }

    pub fn freeze(&self) -> Result<Frozen<'_>> {
        let (mut tail, originals, mut memos) = (self.tail.lock(), Arc::default(), Vec::new());
        self.memos(&[], &mut |key, value| {
            memos.push((key.into(), value.into()))
        })?;
        tail.frozen.push(Arc::downgrade(&originals));
        Ok(Frozen {
            log: self,
            end: tail.end,
            marks: self.marks.lock().all(),
            memos,
            originals,
        })
    }

    pub fn folder(&self) -> &super::DataFolder {
        &self.lock.folder
    }

    pub fn get(&self, seq: Seq) -> Result<Entry> {
        self.read_cache.get(seq).map_or_else(
            || self.stored(seq),
            |bytes| Entry::decode(seq, bytes.into()),
        )
    }

    /// From the log itself, never from its copy.
    pub(super) fn stored(&self, seq: Seq) -> Result<Entry> {
        let bytes = self.handle.read(|tree| tree.get(entry_key(seq)))?;
        Entry::decode(
            seq,
            bytes.ok_or_else(|| StorageError::Damaged(format!("log entry {seq} is missing")))?,
        )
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

    pub fn has_expiring_key(&self, mark: &ExpiringKey) -> bool {
        self.marks.lock().contains(mark)
    }

    pub fn memo(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self
            .handle
            .read(|tree| tree.get(memo_key(key)))?
            .map(|value| value.to_vec()))
    }

    /// Gives each key and value, in key order. `visit` must not read the log.
    pub fn memos(&self, prefix: &[u8], visit: &mut dyn FnMut(&[u8], &[u8])) -> Result<()> {
        self.handle.read(|tree| {
            tree.scan_prefix(memo_key(prefix))
                .try_for_each(|pair| pair.map(|(key, value)| visit(&key[1..], &value)))
        })
    }

    /// Stores all of it or none, and returns once it is on disk. Only the ledger's writer, or a restore, calls this.
    /// Of two entries with one number, the later stays.
    pub fn append(
        &self,
        entries: &[Entry],
        marks: &[ExpiringKey],
        memos: &[StateUpdate],
        now: jiff::Timestamp,
    ) -> Result<()> {
        let (mut tail, mut batch) = (self.tail.lock(), sled::Batch::default());
        tail.frozen.retain(|originals| originals.strong_count() > 0);
        for originals in tail.frozen.iter().filter_map(Weak::upgrade) {
            for erased in entries.iter().filter(|entry| entry.seq <= tail.end) {
                let original = self.get(erased.seq)?;
                originals.lock().entry(erased.seq).or_insert(original);
            }
        }
        let (added, overwritten) = entries.split_at(
            (tail.end + 1..)
                .zip(entries)
                .take_while(|(seq, entry)| entry.seq == *seq)
                .count(),
        );
        overwritten
            .iter()
            .try_for_each(|entry| self.read_cache.forget(entry.seq))?;
        self.marks.lock().update(marks, now, &mut batch);
        for entry in entries {
            batch.insert(&entry_key(entry.seq)[..], entry.encoded().clone());
        }
        for StateUpdate { key, value } in memos {
            match value {
                Some(value) => batch.insert(memo_key(key), &value[..]),
                None => batch.remove(memo_key(key)),
            }
        }
        self.handle.write(batch)?;
        // What it lacks is read from sled.
        let _ = self.read_cache.add(added);
        overwritten
            .iter()
            .filter(|entry| entry.seq > tail.end)
            .try_for_each(|entry| self.read_cache.forget(entry.seq))?;
        tail.end = entries
            .iter()
            .map(|entry| entry.seq)
            .fold(tail.end, Seq::max);
        let memo_bytes: usize = memos
            .iter()
            .map(|memo| {
                size_of::<StateUpdate>() + memo.key.len() + memo.value.as_ref().map_or(0, Vec::len)
            })
            .sum();
        let bytes = entries
            .iter()
            .map(|entry| entry.encoded().len())
            .sum::<usize>()
            + size_of_val(marks);
        self.written_since_open
            .fetch_add(bytes + memo_bytes, Ordering::Relaxed);
        Ok(())
    }

    /// Gives back the memory of written pages, if enough have gathered. Kept apart from `append` so that a
    /// commit is answered first.
    pub fn release_memory(&self) -> Result<()> {
        if self.written_since_open.load(Ordering::Relaxed) >= WRITE_BUDGET
            && self.check_room(&[]).is_ok()
        {
            self.written_since_open.store(0, Ordering::Relaxed);
            self.handle.reopen()?;
        }
        Ok(())
    }
}

fn memo_key(key: &[u8]) -> Vec<u8> {
    [&[MEMO_PREFIX], key].concat()
}

fn entry_key(seq: Seq) -> [u8; 9] {
    let mut key = [ENTRY_PREFIX; 9];
    key[1..].copy_from_slice(&seq.to_be_bytes());
    key
}
