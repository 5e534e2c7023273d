//! The index of a running ledger. It publishes a view for each commit, and hands the commit's batch
//! to the indexer's thread.

use std::{
    path::{Path, PathBuf},
    sync::{
        Arc,
        mpsc::{self, SyncSender},
    },
    thread::{self, JoinHandle},
};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{
    Batch, View,
    disk::{self, DiskIndex},
    files::{self, CommitStamp},
    indexer::{Indexer, IndexerMessage, ReadLog, SharedIndexState},
};
use crate::storage::{Result, StorageError, log::Seq};

/// How many batches may wait for the indexer before the writer has to wait too.
const BACKLOG: usize = 24;

/// Identifies an entry of the log. The time tells two logs of the same length apart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LogPosition {
    pub seq: Seq,
    pub micros: i64,
}

/// The open index, with the thread that saves it.
pub struct Index {
    shared: Arc<SharedIndexState>,
    sender: SyncSender<IndexerMessage>,
    thread: Mutex<Option<JoinHandle<()>>>,
    /// What was wrong with the files that opening found and threw away.
    pub damage_at_opening: Option<StorageError>,
}

impl Index {
    /// Returns the last entry that the index at `path` has saved, or 0 if it does not say.
    pub fn saved_end(path: &Path) -> Seq {
        CommitStamp::read(path).map_or(0, |stamp| stamp.position.seq)
    }

    /// Returns the file without which the index at `path` is made anew.
    pub fn key_file(path: &Path) -> PathBuf {
        path.join(files::META_FILE)
    }

    /// Reads the files of the open index at `path` from the disk, and checks their checksums.
    pub fn check_files(path: &Path) -> Result<()> {
        files::check_in_use(path)
    }

    /// Opens the index, or starts an empty one if it is missing, damaged, made by other `rules`, or
    /// at a position that `is_in_log` does not know. The caller then publishes the entries after
    /// [`View::end`].
    pub fn open(
        path: &Path,
        rules: u64,
        is_in_log: impl FnOnce(LogPosition) -> Result<bool>,
    ) -> Result<Self> {
        let opened = match DiskIndex::open(path, rules) {
            Ok(disk) if !is_in_log(disk.position)? => {
                Err(StorageError::Damaged("it belongs to another log".into()))
            }
            Ok(disk) => disk.segments().map(|segments| (segments, disk)),
            Err(error) => Err(error),
        };
        let mut damage_at_opening = None;
        let (segments, disk) = match opened {
            Ok(opened) => opened,
            Err(reason) => {
                let is_outdated = CommitStamp::read(path)
                    .is_some_and(|stamp| stamp.layout != disk::LAYOUT || stamp.rules != rules);
                if path.exists() && !is_outdated {
                    damage_at_opening = Some(reason);
                }
                (Arc::from([]), DiskIndex::create(path, rules)?)
            }
        };
        let view = ArcSwap::from_pointee(View::new(segments, Vec::new(), disk.position));
        let shared = Arc::new(SharedIndexState {
            view,
            failure: Mutex::default(),
        });
        let (sender, receiver) = mpsc::sync_channel(BACKLOG);
        let indexer = Indexer::new(disk, path, rules, shared.clone());
        let thread = thread::Builder::new()
            .name("indexer".into())
            .spawn(move || indexer.run(&receiver))?;
        Ok(Self {
            shared,
            sender,
            thread: Mutex::new(Some(thread)),
            damage_at_opening,
        })
    }

    /// Returns the index as of the last published batch.
    pub fn view(&self) -> Arc<View> {
        self.shared.view.load_full()
    }

    /// Makes the batch visible to every later [`Self::view`]. Batches must come in log order, and
    /// only after their entries are flushed. This blocks while the indexer's queue is full.
    pub fn publish(&self, batch: Batch) {
        let batch = Arc::new(batch);
        self.shared.view.rcu(|view| view.with_batch(batch.clone()));
        // With the indexer gone the batch stays in memory, where it is still searched.
        if self.sender.send(IndexerMessage::Add(batch)).is_err() {
            *self.shared.failure.lock() = Some(stopped());
        }
    }

    /// Replaces the index with one made from the log, and blocks until that is done.
    pub fn rebuild(&self, read: ReadLog) -> Result<()> {
        let (done, outcome) = mpsc::channel();
        self.sender
            .send(IndexerMessage::Rebuild(read, done))
            .map_err(|_| stopped())?;
        outcome.recv().map_err(|_| stopped())?
    }

    /// Fails while batches cannot reach the disk, since they would pile up in memory.
    pub fn check(&self) -> Result<()> {
        match &*self.shared.failure.lock() {
            Some(error) => Err(error.clone()),
            None => Ok(()),
        }
    }

    /// Saves what is in memory, so that the next start has nothing to catch up on. With
    /// `finish_merges`, it also waits for tantivy's background merges.
    pub fn close(&self, finish_merges: bool) {
        if let Some(thread) = self.thread.lock().take() {
            // An indexer that has already stopped has said why.
            let _ = self.sender.send(IndexerMessage::Stop { finish_merges });
            let _ = thread.join();
        }
    }
}

fn stopped() -> StorageError {
    StorageError::Failed("the search indexer has stopped".into())
}

impl Drop for Index {
    fn drop(&mut self) {
        self.close(false);
    }
}
