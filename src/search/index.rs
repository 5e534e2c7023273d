//! The live index: publishes a view for each commit, and moves batches from memory to disk in the background.

use std::{
    path::Path,
    sync::{
        Arc, OnceLock,
        mpsc::{self, Receiver, RecvTimeoutError, SyncSender},
    },
    thread::{self, JoinHandle},
    time::Duration,
};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{Batch, View, disk::DiskIndex};
use crate::store::{Result, Seq, StorageError};

// Whichever comes first moves the recent batches to disk. They bound memory, the work of each search, and the
// catching up after a crash.
const MOST_RECENT_RECORDS: usize = if cfg!(test) { 150 } else { 60_000 };
const MOST_RECENT_BATCHES: usize = 128;
const IDLE: Duration = Duration::from_secs(1);
/// Batches that may wait for the indexer before the writer has to.
const BACKLOG: usize = 24;

/// An entry of the log. The time tells two logs of the same length apart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    pub seq: Seq,
    pub micros: i64,
}

enum Message {
    Add(Arc<Batch>),
    Stop { finish_merges: bool },
}

struct Shared {
    view: ArcSwap<View>,
    failure: OnceLock<StorageError>,
}

pub struct Index {
    shared: Arc<Shared>,
    sender: SyncSender<Message>,
    thread: Mutex<Option<JoinHandle<()>>>,
}

impl Index {
    /// Opens the index, or starts an empty one if it is missing, damaged, made by other `rules`, or at a position
    /// that `is_in_log` does not know. The caller then publishes the entries after [`View::end`].
    pub fn open(path: &Path, rules: u64, is_in_log: impl FnOnce(Position) -> Result<bool>) -> Result<Self> {
        let opened = DiskIndex::open(path, rules).and_then(|disk| match is_in_log(disk.position)? {
            true => Ok((disk.segments()?, disk)),
            false => Err(StorageError::Damaged("it belongs to another log".into())),
        });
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
        let shared = Arc::new(Shared { view, failure: OnceLock::new() });
        let (sender, receiver) = mpsc::sync_channel(BACKLOG);
        let indexer = shared.clone();
        let thread = thread::Builder::new().name("indexer".into()).spawn(move || {
            if let Err(error) = move_to_disk(disk, &receiver, &indexer.view) {
                tracing::error!("{error}");
                indexer.failure.get_or_init(|| error);
            }
        })?;
        Ok(Self { shared, sender, thread: Mutex::new(Some(thread)) })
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
            self.shared.failure.get_or_init(|| StorageError::Failed("the search indexer has stopped".into()));
        }
    }

    /// Fails once batches can no longer reach the disk, after which they would pile up in memory.
    pub fn check(&self) -> Result<()> {
        self.shared.failure.get().map_or(Ok(()), |error| Err(error.clone()))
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

impl Drop for Index {
    fn drop(&mut self) {
        self.close(false);
    }
}

fn move_to_disk(mut disk: DiskIndex, messages: &Receiver<Message>, view: &ArcSwap<View>) -> Result<()> {
    let (mut end, mut records, mut batches) = (disk.position, 0, 0);
    loop {
        match messages.recv_timeout(IDLE) {
            Ok(Message::Add(batch)) => {
                disk.add(&batch)?;
                (end, records, batches) = (batch.end().unwrap_or(end), records + batch.records.len(), batches + 1);
                if records < MOST_RECENT_RECORDS && batches < MOST_RECENT_BATCHES {
                    continue;
                }
            }
            Ok(Message::Stop { finish_merges }) => {
                if batches > 0 {
                    disk.commit(end)?;
                }
                return if finish_merges { disk.finish_merges() } else { Ok(()) };
            }
            Err(RecvTimeoutError::Timeout) if batches == 0 && !disk.has_merged()? => continue,
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return Ok(()),
        }
        if batches > 0 {
            disk.commit(end)?;
            (records, batches) = (0, 0);
        }
        let segments = disk.segments()?;
        view.rcu(|view| view.with_segments(segments.clone(), end.seq));
    }
}
