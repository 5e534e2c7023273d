//! The thread that moves batches from memory to disk.

use std::{
    path::{Path, PathBuf},
    sync::{
        Arc,
        mpsc::{Receiver, RecvTimeoutError, Sender},
    },
    time::Duration,
};

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use super::{Batch, LogPosition, View, disk::DiskIndex};
use crate::storage::{Result, StorageError, log::Seq};

// The recent batches are saved to disk when any of these three limits is reached. They bound
// memory, the work of each search, and the catching up after a crash.
const MOST_RECENT_RECORDS: usize = if cfg!(test) { 150 } else { 60_000 };
const MOST_RECENT_BATCHES: usize = 128;
const LONGEST_IDLE: Duration = Duration::from_secs(1);

/// Indexes the next log entries after the first number, but none after the second.
pub type ReadLog = Box<dyn Fn(Seq, Seq) -> Result<Batch> + Send>;

pub enum IndexerMessage {
    Add(Arc<Batch>),
    /// Makes the index again from the log, and sends back the outcome.
    Rebuild(ReadLog, Sender<Result<()>>),
    Stop {
        finish_merges: bool,
    },
}

/// What the indexer's thread shares with the threads that search and write.
pub struct SharedIndexState {
    pub view: ArcSwap<View>,
    /// Why the index could not be saved. It is cleared by the next save that succeeds.
    pub failure: Mutex<Option<StorageError>>,
}

pub struct Indexer {
    /// The index on disk. It is `None` after a failure, which tantivy's writer does not survive.
    disk: Option<DiskIndex>,
    /// The source of a rebuild that failed. The old files are gone, so it has to be tried again.
    rebuilding: Option<ReadLog>,
    path: PathBuf,
    rules: u64,
    shared: Arc<SharedIndexState>,
    /// The end of the last batch received.
    end: LogPosition,
    unsaved_records: usize,
    unsaved_batches: usize,
}

impl Indexer {
    pub fn new(disk: DiskIndex, path: &Path, rules: u64, shared: Arc<SharedIndexState>) -> Self {
        Self {
            end: disk.position,
            disk: Some(disk),
            rebuilding: None,
            path: path.into(),
            rules,
            shared,
            unsaved_records: 0,
            unsaved_batches: 0,
        }
    }

    /// Handles messages until it is told to stop. After a failure it tries to recover whenever it
    /// is idle.
    pub fn run(mut self, messages: &Receiver<IndexerMessage>) {
        loop {
            let outcome = match messages.recv_timeout(LONGEST_IDLE) {
                Ok(IndexerMessage::Add(batch)) => self.add(&batch),
                Ok(IndexerMessage::Rebuild(read, done)) => {
                    let outcome = self.rebuild(read);
                    let _ = done.send(outcome.clone());
                    outcome
                }
                Ok(IndexerMessage::Stop { finish_merges }) => {
                    if let Err(error) = self.stop(finish_merges) {
                        tracing::error!("{error}");
                    }
                    return;
                }
                Err(RecvTimeoutError::Timeout) => self.idle(),
                Err(RecvTimeoutError::Disconnected) => return,
            };
            if let Err(error) = outcome {
                self.disk = None;
                let earlier_failure = self.shared.failure.lock().replace(error.clone());
                if earlier_failure.is_none() {
                    tracing::error!("{error}; writes are refused until the index can be saved");
                }
            }
        }
    }

    fn add(&mut self, batch: &Batch) -> Result<()> {
        self.end = batch.end().unwrap_or(self.end);
        self.unsaved_records += batch.records.len();
        self.unsaved_batches += 1;
        if let Some(disk) = &mut self.disk {
            disk.add(batch)?;
        }
        if self.unsaved_records >= MOST_RECENT_RECORDS
            || self.unsaved_batches >= MOST_RECENT_BATCHES
        {
            self.save()?;
        }
        Ok(())
    }

    /// Saves what is pending, picks up finished merges, or tries to recover from a failure.
    fn idle(&mut self) -> Result<()> {
        match &self.disk {
            Some(disk) if self.unsaved_batches == 0 && !disk.has_merged()? => Ok(()),
            Some(_) => self.save(),
            None => match self.rebuilding.take() {
                Some(read) => self.rebuild(read),
                None => self.recover(),
            },
        }
    }

    /// Reopens the index after a failure, and adds again what it lacks, which is still in the view.
    fn recover(&mut self) -> Result<()> {
        let mut disk = DiskIndex::open(&self.path, self.rules)?;
        let view = self.shared.view.load_full();
        if disk.position.seq < view.saved() {
            return Err(StorageError::Failed(
                "the search index was not rebuilt to its end".into(),
            ));
        }
        for batch in view.recent(disk.position.seq, self.end.seq) {
            disk.add(batch)?;
        }
        self.disk = Some(disk);
        self.save()
    }

    fn rebuild(&mut self, read: ReadLog) -> Result<()> {
        let outcome = self.index_whole_log(&read);
        self.rebuilding = if outcome.is_err() { Some(read) } else { None };
        outcome
    }

    fn index_whole_log(&mut self, read: &ReadLog) -> Result<()> {
        // Searches go on meanwhile, because the view keeps the old files open.
        self.disk = None;
        let mut disk = DiskIndex::create(&self.path, self.rules)?;
        let mut done = 0;
        while done < self.end.seq {
            let batch = read(done, self.end.seq)?;
            disk.add(&batch)?;
            done = batch.end().map_or(self.end.seq, |end| end.seq);
        }
        self.disk = Some(disk);
        self.save()
    }

    /// Commits what was received, and publishes a view that reads it from disk instead of memory.
    fn save(&mut self) -> Result<()> {
        let Some(disk) = &mut self.disk else {
            return Ok(());
        };
        disk.commit(self.end)?;
        let segments = disk.segments()?;
        self.shared
            .view
            .rcu(|view| view.with_segments(segments.clone(), self.end.seq));
        self.unsaved_records = 0;
        self.unsaved_batches = 0;
        *self.shared.failure.lock() = None;
        Ok(())
    }

    fn stop(self, finish_merges: bool) -> Result<()> {
        let Some(mut disk) = self.disk else {
            return Ok(());
        };
        disk.commit(self.end)?;
        if finish_merges {
            disk.finish_merges()
        } else {
            Ok(())
        }
    }
}
