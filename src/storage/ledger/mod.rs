//! The one write path, and consistent reads: the log and its index, kept in step.

mod kinds;
mod past;
mod read;
mod record;
#[cfg(test)]
mod tests;
mod transaction;
mod verify;
mod writer;

use std::sync::Arc;

pub use kinds::{IndexRules, RecordKind};
pub use read::{Records, Snapshot};
pub use record::Record;
use tokio::sync::watch;
pub use transaction::{Draft, Slot, Transaction};
pub use writer::Pending;
use writer::Writer;

use crate::{
    storage::{
        Result, StorageError,
        index::{Batch, Index, Position},
        log::{DataFolder, Entry, FolderLock, Frozen, Log, Seq},
    },
    system::clock::Clock,
};

/// Enough items in one commit to make its flush cheap, and few enough that other writers wait only a moment.
pub const BATCH_ROWS: usize = 2_000;
const CATCH_UP_BATCH: u64 = 2_000;
/// A shorter catch-up is over before anyone wonders.
const CATCH_UP_WORTH_TELLING: u64 = 100_000;

struct Storage {
    // Declared first, so that it closes while the log still holds the folder's lock.
    index: Index,
    log: Log,
    commits: watch::Sender<()>,
    rules: IndexRules,
}

pub struct Ledger {
    writer: Writer,
    storage: Arc<Storage>,
}

impl Ledger {
    /// Returns once the index has caught up with the log.
    pub fn open(
        lock: FolderLock,
        cache_bytes: usize,
        rules: &IndexRules,
        clock: Clock,
    ) -> Result<Self> {
        let log = Log::open(lock, cache_bytes)?;
        let last = log.last()?.map_or(0, |entry| entry.seq);
        // sled ends its recovery at the first damaged commit, and says nothing. The index holds only flushed entries.
        let lost = |seen| {
            StorageError::Damaged(format!(
                "the log ends at entry {last}, and once reached {seen}: restore a backup, or to go on without what is lost, remove the folder {}",
                log.folder().index().display()
            ))
        };
        let is_in_log = |at: Position| match at.seq {
            0 => Ok(true),
            seen if seen > last => Err(lost(seen)),
            seen => Ok(log.get(seen)?.header.micros == at.micros),
        };
        let index = Index::open(&log.folder().index(), rules.fingerprint, is_in_log)?;

        let indexed = index.view().end().seq;
        if last - indexed >= CATCH_UP_WORTH_TELLING {
            tracing::info!("indexing {} log entries", last - indexed);
        }
        while index.view().end().seq < last {
            index.publish(next_batch(&log, rules, index.view().end().seq, last)?);
            index.check()?;
        }

        let storage = Arc::new(Storage {
            index,
            log,
            commits: watch::Sender::new(()),
            rules: rules.clone(),
        });
        Ok(Self {
            writer: Writer::start(storage.clone(), clock)?,
            storage,
        })
    }

    pub fn folder(&self) -> &DataFolder {
        self.storage.log.folder()
    }

    /// Everything acknowledged so far, unchanging.
    pub fn snapshot(&self) -> Snapshot {
        Snapshot::of(&self.storage)
    }

    pub fn freeze(&self) -> Result<Frozen<'_>> {
        self.storage.log.freeze()
    }

    /// Searches use the old index meanwhile, and writes soon wait.
    pub fn rebuild_index(&self) -> Result<()> {
        let storage = self.storage.clone();
        self.storage.index.rebuild(Box::new(move |done, last| {
            next_batch(&storage.log, &storage.rules, done, last)
        }))
    }

    /// Changes whenever the log has grown.
    pub fn commits(&self) -> watch::Receiver<()> {
        self.storage.commits.subscribe()
    }

    pub fn has_expiring_key(&self, mark: &crate::storage::log::ExpiringKey) -> bool {
        self.storage.log.has_expiring_key(mark)
    }

    pub fn memo(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.storage.log.memo(key)
    }

    /// See [`Log::memos`].
    pub fn memos(&self, prefix: &[u8], visit: &mut dyn FnMut(&[u8], &[u8])) -> Result<()> {
        self.storage.log.memos(prefix, visit)
    }

    /// Queues `change` for the writer. All of its writes are stored, or none if it fails; the answer comes once
    /// they are on disk and visible to searches.
    pub fn commit<T, E>(
        &self,
        change: impl FnOnce(&mut Transaction) -> std::result::Result<T, E> + Send + 'static,
    ) -> Pending<T, E>
    where
        T: Send + 'static,
        E: From<crate::storage::StorageError> + Send + 'static,
    {
        self.writer.submit(change)
    }

    /// Stores many items, [`BATCH_ROWS`] to a commit, and blocks until all are durable. After an error, the batches
    /// before it stay stored.
    pub fn commit_in_batches<T: Send + 'static>(
        &self,
        items: Vec<T>,
        store: impl Fn(&mut Transaction, T) -> Result<()> + Copy + Send + 'static,
    ) -> Result<()> {
        let mut items = items.into_iter();
        while items.len() > 0 {
            let batch: Vec<_> = items.by_ref().take(BATCH_ROWS).collect();
            self.commit(move |transaction| {
                batch
                    .into_iter()
                    .try_for_each(|item| store(transaction, item))
            })
            .wait()?;
        }
        Ok(())
    }

    pub fn free_bytes(&self) -> Result<u64> {
        self.storage.log.free_bytes()
    }

    /// Fails when writes are no longer accepted.
    pub fn check(&self) -> Result<()> {
        self.writer
            .check()
            .and_then(|()| self.storage.index.check())
    }

    /// Finishes the queued commits and saves the index. `finish_merges` also waits for the index to be tidied,
    /// which suits the end of an import but not a server that was told to stop.
    pub fn close(&self, finish_merges: bool) {
        self.writer.stop();
        self.storage.index.close(finish_merges);
    }
}

/// Some of the entries after `done`, up to `last`.
fn next_batch(log: &Log, rules: &IndexRules, done: Seq, last: Seq) -> Result<Batch> {
    let mut batch = Batch::default();
    (done + 1..=last.min(done + CATCH_UP_BATCH))
        .try_for_each(|seq| add_stored(&mut batch, &log.get(seq)?, rules))?;
    Ok(batch)
}

fn add_stored(batch: &mut Batch, entry: &Entry, rules: &IndexRules) -> Result<()> {
    batch.push(entry, rules.terms(entry)?);
    Ok(())
}

impl Drop for Ledger {
    fn drop(&mut self) {
        self.close(false);
    }
}
