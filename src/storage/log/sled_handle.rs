//! The one sled handle, shared among threads and reopened now and then.
//!
//! This sled never evicts a page written since it was opened, so memory would grow with everything
//! written. Reopening frees those pages, and is possible because no tree or iterator outlives a
//! call to [`SledHandle::read`].

use std::{
    io,
    path::Path,
    sync::atomic::{AtomicUsize, Ordering},
};

use parking_lot::Mutex;

use super::opening;
use crate::storage::{Result, StorageError};

/// The number of entries in a page. Larger pages compress better, but cost more to read for one
/// entry.
pub const FANOUT: usize = 64;
/// The number of clones of the tree for readers. Threads cannot share a sled tree, only clone it,
/// so each thread keeps to one of these.
const READER_SLOTS: usize = 16;

pub type SledTree = sled::Tree<FANOUT>;

/// One clone of the tree, or `None` while sled is closed. It is padded to a cache line, so that
/// threads that lock neighboring slots do not slow each other.
#[repr(align(128))]
struct ReaderSlot(Mutex<Option<Box<SledTree>>>);

pub struct SledHandle {
    config: sled::Config,
    readers: [ReaderSlot; READER_SLOTS],
    /// The writer's own clone, so that no reader waits for a flush. It is `None` after a failed
    /// flush or a failed reopening.
    writer: Mutex<Option<Box<SledTree>>>,
}

impl SledHandle {
    pub fn open(path: &Path, cache_bytes: usize) -> Result<Self> {
        let config = sled::Config::new()
            .path(path)
            .cache_capacity_bytes(cache_bytes)
            .zstd_compression_level(1)
            .flush_every_ms(None);
        let handle = Self {
            config,
            readers: std::array::from_fn(|_| ReaderSlot(Mutex::new(None))),
            writer: Mutex::new(None),
        };
        handle.reopen()?;
        Ok(handle)
    }

    /// Runs `read` on this thread's clone of the tree, under that clone's lock.
    ///
    /// `read` must not call this again, which would deadlock. It must not keep a clone or an
    /// iterator, which would keep sled from reopening.
    pub fn read<T>(&self, read: impl FnOnce(&SledTree) -> io::Result<T>) -> Result<T> {
        static NEXT_SLOT: AtomicUsize = AtomicUsize::new(0);
        thread_local! {
            static SLOT: usize = NEXT_SLOT.fetch_add(1, Ordering::Relaxed) % READER_SLOTS;
        }
        let tree = self.readers[SLOT.with(|slot| *slot)].0.lock();
        let tree = tree.as_ref().ok_or(StorageError::Closed)?;
        Ok(read(tree)?)
    }

    /// Applies the batch atomically, and returns once it is on disk. After a failure, further
    /// writes fail with `Closed`, while reads go on.
    pub fn write(&self, batch: sled::Batch) -> Result<()> {
        let mut writer = self.writer.lock();
        let tree = writer.as_ref().ok_or(StorageError::Closed)?;
        let written = tree.apply_batch(batch).and_then(|()| tree.flush());
        if let Err(error) = written {
            // Dropping any clone flushes, and a flush after a failed one waits forever.
            std::mem::forget(writer.take());
            return Err(error.into());
        }
        Ok(())
    }

    /// Closes sled and opens it again, while readers and the writer wait. If opening fails, reads
    /// and writes fail with `Closed` from then on.
    pub fn reopen(&self) -> Result<()> {
        let mut writer = self.writer.lock();
        let mut readers: Vec<_> = self.readers.iter().map(|slot| slot.0.lock()).collect();
        for tree in &mut readers {
            **tree = None;
        }
        *writer = None;
        let db = opening::open(&self.config)?;
        for tree in &mut readers {
            **tree = Some(Box::new(SledTree::clone(&db)));
        }
        *writer = Some(Box::new(SledTree::clone(&db)));
        Ok(())
    }
}

impl Drop for SledHandle {
    fn drop(&mut self) {
        // After a failed flush the clones are leaked, because dropping one would wait forever.
        if self.writer.get_mut().is_none() {
            for slot in &mut self.readers {
                std::mem::forget(slot.0.get_mut().take());
            }
        }
    }
}
