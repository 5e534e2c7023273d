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

use super::{Batch, Position, View, disk::DiskIndex};
use crate::storage::{Result, StorageError, log::Seq};

// Whichever comes first moves the recent batches to disk. They bound memory, the work of each search, and the
// catching up after a crash.
const MOST_RECENT_RECORDS: usize = if cfg!(test) { 150 } else { 60_000 };
const MOST_RECENT_BATCHES: usize = 128;
const IDLE: Duration = Duration::from_secs(1);

/// Gives some of the entries after the first number, up to the second.
pub type ReadLog = Box<dyn Fn(Seq, Seq) -> Result<Batch> + Send>;

pub enum Message {
    Add(Arc<Batch>),
    Rebuild(ReadLog, Sender<Result<()>>),
    Stop { finish_merges: bool },
}

pub struct Shared {
    pub view: ArcSwap<View>,
    pub failure: Mutex<Option<StorageError>>,
}

pub struct Indexer {
    /// `None` after a failure, which tantivy's writer does not survive.
    disk: Option<DiskIndex>,
    /// Kept while a rebuild has not ended, since the old files are gone.
    rebuilding: Option<ReadLog>,
    path: PathBuf,
    rules: u64,
    shared: Arc<Shared>,
    /// The end of the last batch received.
    end: Position,
    /// What was received since the last commit.
    records: usize,
    batches: usize,
}

impl Indexer {
    pub fn new(disk: DiskIndex, path: &Path, rules: u64, shared: Arc<Shared>) -> Self {
        Self {
            end: disk.position,
            disk: Some(disk),
            rebuilding: None,
            path: path.into(),
            rules,
            shared,
            records: 0,
            batches: 0,
        }
    }

    pub fn run(mut self, messages: &Receiver<Message>) {
        loop {
            let outcome = match messages.recv_timeout(IDLE) {
                Ok(Message::Add(batch)) => self.add(&batch),
                Ok(Message::Rebuild(read, done)) => {
                    let outcome = self.rebuild(read);
                    let _ = done.send(outcome.clone());
                    outcome
                }
                Ok(Message::Stop { finish_merges }) => {
                    return self
                        .stop(finish_merges)
                        .unwrap_or_else(|error| tracing::error!("{error}"));
                }
                Err(RecvTimeoutError::Timeout) => self.idle(),
                Err(RecvTimeoutError::Disconnected) => return,
            };
            if let Err(error) = outcome {
                self.disk = None;
                if self.shared.failure.lock().replace(error.clone()).is_none() {
                    tracing::error!("{error}; writes are refused until the index can be saved");
                }
            }
        }
    }

    fn add(&mut self, batch: &Batch) -> Result<()> {
        self.end = batch.end().unwrap_or(self.end);
        (self.records, self.batches) = (self.records + batch.records.len(), self.batches + 1);
        self.disk.as_mut().map_or(Ok(()), |disk| disk.add(batch))?;
        if self.records < MOST_RECENT_RECORDS && self.batches < MOST_RECENT_BATCHES {
            Ok(())
        } else {
            self.save()
        }
    }

    fn idle(&mut self) -> Result<()> {
        match &self.disk {
            Some(disk) if self.batches == 0 && !disk.has_merged()? => Ok(()),
            Some(_) => self.save(),
            None => match self.rebuilding.take() {
                Some(read) => self.rebuild(read),
                None => self.recover(),
            },
        }
    }

    /// What did not reach the disk is still in the view.
    fn recover(&mut self) -> Result<()> {
        let (mut disk, view) = (
            DiskIndex::open(&self.path, self.rules)?,
            self.shared.view.load_full(),
        );
        if disk.position.seq < view.saved() {
            return Err(StorageError::Failed(
                "the search index was not rebuilt to its end".into(),
            ));
        }
        view.recent(disk.position.seq, self.end.seq)
            .try_for_each(|batch| disk.add(batch))?;
        self.disk = Some(disk);
        self.save()
    }

    fn rebuild(&mut self, read: ReadLog) -> Result<()> {
        let outcome = self.make_anew(&read);
        self.rebuilding = outcome.is_err().then_some(read);
        outcome
    }

    fn make_anew(&mut self, read: &ReadLog) -> Result<()> {
        // The view keeps the old files open.
        self.disk = None;
        let (mut disk, mut done) = (DiskIndex::create(&self.path, self.rules)?, 0);
        while done < self.end.seq {
            let batch = read(done, self.end.seq)?;
            disk.add(&batch)?;
            done = batch.end().map_or(self.end.seq, |end| end.seq);
        }
        self.disk = Some(disk);
        self.save()
    }

    fn save(&mut self) -> Result<()> {
        let Some(disk) = &mut self.disk else {
            return Ok(());
        };
        disk.commit(self.end)?;
        let segments = disk.segments()?;
        self.shared
            .view
            .rcu(|view| view.with_segments(segments.clone(), self.end.seq));
        (self.records, self.batches, *self.shared.failure.lock()) = (0, 0, None);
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
