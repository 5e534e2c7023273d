//! The one sled handle, shared among threads and reopened now and then.
//!
//! This sled never evicts a page written since it was opened, so memory would grow with everything written.
//! Reopening frees those pages, and is possible because no handle or iterator leaves this module.

use std::{
    io,
    path::Path,
    sync::atomic::{AtomicUsize, Ordering},
};

use parking_lot::Mutex;

use super::opening;
use crate::storage::{Result, StorageError};

/// Entries in a page. Larger pages compress better and cost more to read for one entry.
pub const FANOUT: usize = 64;
/// A sled tree cannot be shared by threads, only cloned; each thread keeps to one of this many clones.
const CLONES: usize = 16;

pub type Tree = sled::Tree<FANOUT>;

/// Padded to a cache line, so that threads locking neighbors do not slow each other.
#[repr(align(128))]
struct Slot(Mutex<Option<Box<Tree>>>);

pub struct Handle {
    config: sled::Config,
    readers: [Slot; CLONES],
    /// Apart from the readers' clones, so that no reader waits for a flush.
    writer: Mutex<Option<Box<Tree>>>,
}

impl Handle {
    pub fn open(path: &Path, cache_bytes: usize) -> Result<Self> {
        let config = sled::Config::new()
            .path(path)
            .cache_capacity_bytes(cache_bytes)
            .zstd_compression_level(1)
            .flush_every_ms(None);
        let handle = Self {
            config,
            readers: std::array::from_fn(|_| Slot(Mutex::new(None))),
            writer: Mutex::new(None),
        };
        handle.reopen()?;
        Ok(handle)
    }

    pub fn read<T>(&self, read: impl FnOnce(&Tree) -> io::Result<T>) -> Result<T> {
        static NEXT_SLOT: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static SLOT: usize = NEXT_SLOT.fetch_add(1, Ordering::Relaxed) % CLONES);
        let tree = self.readers[SLOT.with(|slot| *slot)].0.lock();
        Ok(read(tree.as_ref().ok_or(StorageError::Closed)?)?)
    }

    /// Applies the batch atomically, and returns once it is on disk.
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

    /// Readers wait meanwhile.
    pub fn reopen(&self) -> Result<()> {
        let mut writer = self.writer.lock();
        let mut readers: Vec<_> = self.readers.iter().map(|slot| slot.0.lock()).collect();
        readers.iter_mut().for_each(|tree| **tree = None);
        *writer = None;
        let db = opening::open(&self.config)?;
        readers
            .iter_mut()
            .for_each(|tree| **tree = Some(Box::new(Tree::clone(&db))));
        *writer = Some(Box::new(Tree::clone(&db)));
        Ok(())
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        if self.writer.get_mut().is_none() {
            self.readers
                .iter_mut()
                .for_each(|slot| std::mem::forget(slot.0.get_mut().take()));
        }
    }
}
