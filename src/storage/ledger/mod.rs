//! The one way to write records, and consistent ways to read them. It keeps the log and its index
//! in step.
//!
//! [`Ledger::commit`] runs a closure on the single writer thread, with a [`Transaction`].
//! [`Ledger::snapshot`] gives a [`Snapshot`] to read from. Both implement [`Records`].

mod kinds;
mod past;
mod read;
mod record;
#[cfg(test)]
mod tests;
mod timeline;
mod transaction;
mod verify;
mod writer;

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering},
};

use arc_swap::ArcSwap;
pub use kinds::{IndexRules, RecordKind};
use parking_lot::Mutex;
pub use read::{Records, Snapshot};
pub use record::Record;
pub use timeline::ClockCorrections;
use tokio::sync::watch;
pub use transaction::{Draft, Slot, Transaction};
use writer::LedgerWriter;
pub use writer::Pending;

use crate::{
    storage::{
        Result, StorageError,
        index::{Batch, Index, LogPosition},
        log::{
            DataFolder, Entry, ExpiringKey, FolderLock, FrozenLog, Health, Log, Seq, StateUpdate,
        },
    },
    system::{self, clock::Clock},
};

/// How many items a bulk write puts in one commit: enough to make its flush cheap, and few enough
/// that other writers wait only a moment.
pub const BATCH_ROWS: usize = 2_000;
/// How many log entries are indexed at a time, when the index catches up or is rebuilt.
const CATCH_UP_BATCH: u64 = 2_000;
/// Catching up on this many entries takes long enough to tell the operator.
const CATCH_UP_WORTH_LOGGING: u64 = 100_000;

/// What the ledger, its writer and its snapshots share.
struct LedgerStorage {
    // Declared first, so that it closes while the log still holds the folder's lock.
    index: Index,
    log: Log,
    commits: watch::Sender<()>,
    rules: IndexRules,
    /// The work that one filter of an export or a subscription may take.
    filter_cost: AtomicUsize,
    clock_corrections: ArcSwap<Vec<timeline::ClockCorrection>>,
}

/// The open store of one data folder.
pub struct Ledger {
    writer: LedgerWriter,
    storage: Arc<LedgerStorage>,
    /// Held while the index is made anew, and so has no files for a moment.
    rebuilding: Mutex<()>,
}

impl Ledger {
    /// Opens the log and the index, mends what is damaged, and returns once the index has caught up
    /// with the log. It fails if neither copy of the log is whole.
    pub fn open(
        lock: FolderLock,
        cache_bytes: usize,
        rules: &IndexRules,
        clock: Clock,
    ) -> Result<Self> {
        let indexed = Index::saved_end(&lock.folder.index());
        let log = Log::open(lock, cache_bytes, indexed)?;
        // The second try is for a read or a flush that failed only once.
        let index = open_index(&log, rules).or_else(|_| open_index(&log, rules))?;
        let storage = Arc::new(LedgerStorage {
            clock_corrections: ArcSwap::from_pointee(timeline::read_corrections(&log)?),
            index,
            log,
            commits: watch::Sender::new(()),
            rules: rules.clone(),
            filter_cost: AtomicUsize::new(usize::MAX),
        });
        Ok(Self {
            writer: LedgerWriter::start(storage.clone(), clock)?,
            storage,
            rebuilding: Mutex::new(()),
        })
    }

    pub fn folder(&self) -> &DataFolder {
        self.storage.log.folder()
    }

    /// Sets the limit of [`Snapshot::filtering`], in the units of [`super::index::cost`].
    pub fn limit_filters(&self, cost: usize) {
        self.storage.filter_cost.store(cost, Ordering::Relaxed);
    }

    /// Returns a view of every commit that has been answered so far.
    pub fn snapshot(&self) -> Snapshot {
        Snapshot::of(&self.storage)
    }

    /// Captures the whole log, for a backup or a check.
    pub fn freeze(&self) -> FrozenLog<'_> {
        self.storage.log.freeze()
    }

    /// Makes the index again from the log, and blocks until that is done. Meanwhile searches use
    /// the old index, and writes wait once the indexer's queue is full.
    pub fn rebuild_index(&self) -> Result<()> {
        let _rebuilding = self.rebuilding.lock();
        let storage = self.storage.clone();
        self.storage.index.rebuild(Box::new(move |done, last| {
            next_batch(&storage.log, &storage.rules, done, last)
        }))
    }

    /// Returns a receiver that is notified whenever new entries have become visible.
    pub fn commits(&self) -> watch::Receiver<()> {
        self.storage.commits.subscribe()
    }

    /// Tells whether the key's digest is stored. To test and set it in one step, use a
    /// [`Transaction`].
    pub fn has_expiring_key(&self, key: &ExpiringKey) -> bool {
        self.storage.log.has_expiring_key(key)
    }

    /// Returns the latest value of one key of the working state. Snapshots do not cover this state.
    pub fn read_state(&self, key: &[u8]) -> Option<Vec<u8>> {
        self.storage.log.read_state(key)
    }

    /// Sets one key of the working state in a commit of its own, and blocks until that is stored.
    pub fn set_state(&self, key: &[u8], value: &[u8]) -> Result<()> {
        let update = StateUpdate {
            key: key.into(),
            value: Some(value.into()),
        };
        let set = |transaction: &mut Transaction| {
            transaction.update_state([update]);
            Ok(())
        };
        self.commit(set).wait()
    }

    /// Calls `visit` with each key of the working state that starts with `prefix`, and its value,
    /// in key order. `visit` must not read from the ledger, or it may deadlock.
    pub fn scan_state(&self, prefix: &[u8], visit: &mut dyn FnMut(&[u8], &[u8])) {
        self.storage.log.scan_state(prefix, visit)
    }

    /// Queues `change` for the writer. All of its writes are stored, or none if it fails or panics.
    /// The answer comes once they are on disk and visible to searches.
    ///
    /// `change` runs on the one writer thread, so every other write waits for it, and it must not
    /// wait for another commit. Its writes can still fail after it has returned, so it must not
    /// announce them.
    pub fn commit<T, E>(
        &self,
        change: impl FnOnce(&mut Transaction) -> std::result::Result<T, E> + Send + 'static,
    ) -> Pending<T, E>
    where
        T: Send + 'static,
        E: From<StorageError> + Send + 'static,
    {
        self.writer.submit(change)
    }

    /// Stores many items, [`BATCH_ROWS`] to a commit, and blocks until all are durable. After an
    /// error, the batches before it stay stored.
    pub fn commit_in_batches<T: Send + 'static>(
        &self,
        items: Vec<T>,
        store: impl Fn(&mut Transaction, T) -> Result<()> + Copy + Send + 'static,
    ) -> Result<()> {
        let mut items = items.into_iter();
        while items.len() > 0 {
            let batch: Vec<_> = items.by_ref().take(BATCH_ROWS).collect();
            let store_batch = move |transaction: &mut Transaction| -> Result<()> {
                for item in batch {
                    store(transaction, item)?;
                }
                Ok(())
            };
            self.commit(store_batch).wait()?;
        }
        Ok(())
    }

    /// Returns the free space on the data folder's disk.
    pub fn free_bytes(&self) -> Result<u64> {
        self.storage.log.free_bytes()
    }

    /// Tells whether the disk still has its reserve of free space. Without it, only records of the
    /// operator's space can be written. See [`Self::check`] for other reasons to refuse writes.
    pub fn has_disk_space(&self) -> Result<bool> {
        Ok(self.free_bytes()? >= system::fs::RESERVE_BYTES)
    }

    /// Fails if writes are refused because a flush has failed or the index cannot be saved.
    pub fn check(&self) -> Result<()> {
        self.storage.log.health().check_writable()?;
        self.storage.index.check()
    }

    /// Tells what has been lost or mended since the ledger was opened.
    pub fn health(&self) -> &Health {
        self.storage.log.health()
    }

    /// Mends what ordinary use has found to be damaged. It costs little if nothing is.
    pub fn mend(&self) -> Result<()> {
        self.folder().ensure_scratch()?;
        self.storage.log.mend_if_removed()?;
        self.storage.log.mend_suspects()?;
        // An index that only lacked space recovers by itself.
        if let Some(damage) = self.obvious_damage_to_index()
            && self.has_disk_space()?
        {
            self.mend_index(&damage.cause())?;
        }
        Ok(())
    }

    /// Checks the index's files, but only if saving them has failed or their list is gone.
    fn obvious_damage_to_index(&self) -> Option<StorageError> {
        let _not_rebuilding = self.rebuilding.try_lock()?;
        let path = self.folder().index();
        if self.storage.index.check().is_ok() && Index::key_file(&path).exists() {
            return None;
        }
        Index::check_files(&path).err()
    }

    fn mend_index(&self, cause: &str) -> Result<()> {
        self.rebuild_index()?;
        note_index_mended(&self.storage.log, cause);
        Ok(())
    }

    /// Tells whether the bytes of any erased record are still on disk.
    pub fn has_unwiped(&self) -> bool {
        self.storage.log.has_unwiped()
    }

    /// Takes the bytes of erased records out of both copies of the log, and blocks until that is
    /// done. Commits go on meanwhile.
    pub fn wipe_erased(&self) -> Result<()> {
        self.storage.log.wipe_erased()
    }

    /// Finishes the queued commits and saves the index. `finish_merges` also waits for the index to
    /// be tidied, which suits the end of an import but not a server that was told to stop.
    pub fn close(&self, finish_merges: bool) {
        self.writer.stop();
        self.storage.index.close(finish_merges);
    }
}

/// Opens the index, or starts it anew, and brings it up to the end of the log.
fn open_index(log: &Log, rules: &IndexRules) -> Result<Index> {
    let last = log.end();
    let index = Index::open(&log.folder().index(), rules.fingerprint, |position| {
        is_in_log(log, position)
    })?;
    let indexed = index.view().end().seq;
    if last - indexed >= CATCH_UP_WORTH_LOGGING || indexed == 0 && last > 0 {
        tracing::info!("indexing {} log entries", last - indexed);
    }
    while index.view().end().seq < last {
        index.publish(next_batch(log, rules, index.view().end().seq, last)?);
        index.check()?;
    }
    if let Some(error) = &index.damage_at_opening {
        note_index_mended(log, &error.cause());
    }
    Ok(index)
}

fn note_index_mended(log: &Log, cause: &str) {
    log.health().note_mended(format!(
        "The index was damaged ({cause}), and was made again from the log"
    ));
}

/// Tells whether the position that the index has reached is an entry of this log.
fn is_in_log(log: &Log, position: LogPosition) -> Result<bool> {
    if position.seq == 0 {
        return Ok(true);
    }
    Ok(position.seq <= log.end() && log.get(position.seq)?.header.micros == position.micros)
}

/// Indexes the next entries after `done`, but none after `last`.
fn next_batch(log: &Log, rules: &IndexRules, done: Seq, last: Seq) -> Result<Batch> {
    let mut batch = Batch::default();
    for seq in done + 1..=last.min(done + CATCH_UP_BATCH) {
        index_entry(&mut batch, &log.get(seq)?, rules)?;
    }
    Ok(batch)
}

/// Adds a stored entry to a batch, with the terms that its kind gives it.
fn index_entry(batch: &mut Batch, entry: &Entry, rules: &IndexRules) -> Result<()> {
    batch.push(entry, rules.terms(entry)?);
    Ok(())
}

impl Drop for Ledger {
    fn drop(&mut self) {
        self.close(false);
    }
}
