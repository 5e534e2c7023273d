//! The copy of the log that is in sled. This is the only user of sled's database.
//!
//! # Hazards of sled
//!
//! The pinned release has faults that this module works around. Check each of them before upgrading
//! it.
//!
//! - It stays fast only while keys are written in ascending order (`store.rs`).
//! - It never frees a page written since it was opened, so it is reopened now and then.
//! - It takes a damaged or unreadable commit for the end of its log, and deletes what follows. So
//!   its position is checked after each opening, and where it is the only sound copy, a duplicate
//!   of its files is opened instead.
//! - One bad page makes every later read fail, until it is reopened.
//! - On damaged files it can panic, or loop forever (`endless_loop.rs`). After a failed flush, the
//!   next flush waits forever. So it runs on a thread of its own, which nobody waits for without a
//!   limit.
//! - It prints a backtrace when a read fails.
//! - Opening runs a program, can meet the lock of a handle that was just closed, needs a file that
//!   it never flushes, and can lose the whole store if it is interrupted (`opening.rs`).

mod endless_loop;
mod opening;
mod store;

use std::{
    ops::Range,
    panic::{self, AssertUnwindSafe},
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
        mpsc,
    },
    thread,
    time::Duration,
};

pub use opening::{is_at, keep_sled_from_running_programs};
use store::SledStore;
pub use store::{SledContents, SledWrite};
use tempfile::TempDir;

use super::{Entry, Seq};
use crate::{
    storage::{Result, StorageError},
    system,
};

/// The number of entries in a page. Larger pages compress better, but cost more to read for one
/// entry.
const FANOUT: usize = 64;
const THREAD_NAME: &str = "sled";
const LONGEST_READ: Duration = Duration::from_secs(20);
/// A busy disk can take long to flush, and giving up costs a rebuild.
const LONGEST_WRITE: Duration = Duration::from_secs(120);
const ENTRIES_READ_AT_ONCE: Seq = 512;

type SledJob = Box<dyn FnOnce(&mut SledStore) + Send>;

pub struct SledCopy {
    jobs: mpsc::Sender<SledJob>,
    /// Set after a failed write or a wait in vain. From then on, nothing is asked of sled.
    is_given_up: Arc<AtomicBool>,
    /// The duplicate of another store's files, if that is what this reads.
    _duplicate: Option<TempDir>,
}

/// Work that sled's thread has been given.
#[must_use]
pub struct SledReply<'a, T> {
    copy: &'a SledCopy,
    outcome: mpsc::Receiver<Result<T>>,
    longest_wait: Duration,
}

impl<T> SledReply<'_, T> {
    pub fn wait(self) -> Result<T> {
        self.outcome
            .recv_timeout(self.longest_wait)
            .unwrap_or_else(|_| {
                self.copy.is_given_up.store(true, Ordering::Relaxed);
                Err(StorageError::Failed("sled does not answer".into()))
            })
    }
}

impl SledCopy {
    /// Prepares to use the store at `path`, which is opened, or created, when it is first needed.
    /// `cache_bytes` is the size of sled's page cache.
    pub fn at(path: &Path, cache_bytes: usize) -> Result<Self> {
        let config = sled::Config::new()
            .path(path)
            .cache_capacity_bytes(cache_bytes)
            .zstd_compression_level(1)
            .flush_every_ms(None);
        let (jobs, received) = mpsc::channel::<SledJob>();
        let work = move || {
            let mut store = SledStore::new(config);
            for job in received {
                job(&mut store);
            }
        };
        thread::Builder::new()
            .name(THREAD_NAME.into())
            .spawn(work)?;
        Ok(Self {
            jobs,
            is_given_up: Arc::default(),
            _duplicate: None,
        })
    }

    /// Prepares to read a duplicate of the store at `path`, so that sled cannot change the original.
    pub fn duplicate_of(path: &Path, scratch: &Path, cache_bytes: usize) -> Result<Self> {
        let duplicate = tempfile::tempdir_in(scratch)?;
        system::fs::copy_readable(path, duplicate.path())?;
        let mut copy = Self::at(duplicate.path(), cache_bytes)?;
        copy._duplicate = Some(duplicate);
        Ok(copy)
    }

    /// Gives `work` to the thread. A panic counts as a failure, and a failed write is the last.
    fn start<T: Send + 'static>(
        &self,
        is_write: bool,
        work: impl FnOnce(&mut SledStore) -> Result<T> + Send + 'static,
    ) -> SledReply<'_, T> {
        let (reply, outcome) = mpsc::channel();
        let is_given_up = self.is_given_up.clone();
        let job = move |store: &mut SledStore| {
            endless_loop::start_counting();
            let outcome = match panic::catch_unwind(AssertUnwindSafe(|| work(store))) {
                Ok(outcome) => outcome,
                Err(_) => Err(StorageError::Damaged("sled cannot read its files".into())),
            };
            if is_write && outcome.is_err() {
                is_given_up.store(true, Ordering::Relaxed);
                store.abandon();
            }
            let _ = reply.send(outcome);
            store.release_memory();
        };
        // A job that is not sent is dropped, which its reply reports at once.
        if !self.is_given_up.load(Ordering::Relaxed) {
            let _ = self.jobs.send(Box::new(job));
        }
        SledReply {
            copy: self,
            outcome,
            longest_wait: if is_write {
                LONGEST_WRITE
            } else {
                LONGEST_READ
            },
        }
    }

    pub fn start_writing(&self, write: SledWrite) -> SledReply<'_, ()> {
        self.start(true, move |store| store.write(write))
    }

    pub fn contents(&self) -> Result<SledContents> {
        // This is the first read of a store, and so the one that meets most damage.
        system::logging::muted(|| self.start(false, SledStore::contents).wait())
    }

    /// Reads at least one entry from the start of `range`, which must not be empty.
    pub fn entries(&self, range: Range<Seq>) -> Result<Vec<Entry>> {
        self.start(false, move |store| store.entries(range)).wait()
    }

    /// Closes sled's files, so that its next use reads them again.
    pub fn close_files(&self) {
        let close = |store: &mut SledStore| {
            store.close();
            Ok(())
        };
        let _ = self.start(false, close).wait();
    }

    /// Closes sled's files, and fails every later call.
    pub fn close(&self) {
        self.close_files();
        self.is_given_up.store(true, Ordering::Relaxed);
    }
}

impl Drop for SledCopy {
    fn drop(&mut self) {
        self.close();
    }
}

/// Reads entries of sled in ascending order, many for each call to its thread.
#[derive(Default)]
pub struct SledCursor(Vec<Entry>);

impl SledCursor {
    pub fn get(&mut self, copy: &SledCopy, seq: Seq) -> Result<Entry> {
        if let Some(first) = self.0.first()
            && let Some(index) = seq.checked_sub(first.seq)
            && let Some(entry) = self.0.get(index as usize)
        {
            return Ok(entry.clone());
        }
        self.0 = copy.entries(seq..seq + ENTRIES_READ_AT_ONCE)?;
        Ok(self.0[0].clone())
    }
}

/// Keeps sled's panics out of the log. Each is reported as damage instead.
pub fn silence_sled_panics() {
    let usual = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        if thread::current().name() != Some(THREAD_NAME) {
            usual(panic);
        }
    }));
}
