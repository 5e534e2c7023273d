//! The live index: publishes a view for each commit, and hands its batch to the indexer.

use std::{
    path::Path,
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
    disk::DiskIndex,
    indexer::{Indexer, Message, ReadLog, Shared},
};
use crate::storage::{Result, StorageError, log::Seq};

/// Batches that may wait for the indexer before the writer has to.
const BACKLOG: usize = 24;

/// An entry of the log. The time tells two logs of the same length apart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    pub seq: Seq,
    pub micros: i64,
}

pub struct Index {
    shared: Arc<Shared>,
    sender: SyncSender<Message>,
    thread: Mutex<Option<JoinHandle<()>>>,
}

impl Index {
    /// Opens the index, or starts an empty one if it is missing, damaged, made by other `rules`, or at a position
    /// that `is_in_log` does not know. The caller then publishes the entries after [`View::end`].
    pub fn open(
        path: &Path,
        rules: u64,
        is_in_log: impl FnOnce(Position) -> Result<bool>,
    ) -> Result<Self> {
        let opened = match DiskIndex::open(path, rules) {
            Ok(disk) if !is_in_log(disk.position)? => {
                Err(StorageError::Damaged("it belongs to another log".into()))
            }
            other => other.and_then(|disk| Ok((disk.segments()?, disk))),
        };
        let (segments, disk) = match opened {
            Ok(opened) => opened,
            Err(reason) => {
                if path.exists() {
                    tracing::warn!("discarding the search index ({reason})");
                }
                (Arc::from([]), DiskIndex::create(path, rules)?)
            }
        };
        let view = ArcSwap::from_pointee(View::new(segments, Vec::new(), disk.position));
        let shared = Arc::new(Shared {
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
        })
    }

    pub fn view(&self) -> Arc<View> {
        self.shared.view.load_full()
    }

    /// Makes the batch visible to every later [`Self::view`].
    pub fn publish(&self, batch: Batch) {
        let batch = Arc::new(batch);
        self.shared.view.rcu(|view| view.with_batch(batch.clone()));
        // With the indexer gone the batch stays in memory, where it is still searched.
        if self.sender.send(Message::Add(batch)).is_err() {
            *self.shared.failure.lock() = Some(stopped());
        }
    }

    /// Replaces the index with one made from the log.
    pub fn rebuild(&self, read: ReadLog) -> Result<()> {
        let (done, outcome) = mpsc::channel();
        self.sender
            .send(Message::Rebuild(read, done))
            .map_err(|_| stopped())?;
        outcome.recv().map_err(|_| stopped())?
    }

    /// Fails while batches cannot reach the disk, since they would pile up in memory.
    pub fn check(&self) -> Result<()> {
        self.shared.failure.lock().clone().map_or(Ok(()), Err)
    }

    /// Writes out what is in memory, so that the next start has nothing to catch up on.
    pub fn close(&self, finish_merges: bool) {
        if let Some(thread) = self.thread.lock().take() {
            // An indexer that has already stopped has said why.
            let _ = self.sender.send(Message::Stop { finish_merges });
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
