//! The single writer. It runs every waiting commit, flushes once for all of them, and then answers
//! each.

use std::{
    panic::{self, AssertUnwindSafe},
    sync::{Arc, OnceLock, mpsc},
    thread::{self, JoinHandle},
};

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::{LedgerStorage, Snapshot, Transaction};
use crate::{
    storage::{self, StorageError},
    system::clock::Clock,
};

/// No further commit joins a flush that has this many entries or commits, so that none waits long.
const FULL_FLUSH: usize = 1_000;

/// Runs one commit, or refuses it if given an error. It returns the step that answers the caller.
type CommitJob = Box<dyn FnOnce(storage::Result<&mut Transaction>) -> CommitReply + Send>;
/// Answers the caller of one commit, given the result of the flush.
type CommitReply = Box<dyn FnOnce(storage::Result<()>)>;

/// A commit on its way to disk. Dropping this does not cancel it.
#[must_use]
pub struct Pending<T, E>(oneshot::Receiver<Result<T, E>>);

impl<T, E: From<StorageError>> Pending<T, E> {
    /// Waits, in an async task, until the commit is durable or has failed.
    pub async fn done(self) -> Result<T, E> {
        self.0
            .await
            .unwrap_or_else(|_| Err(StorageError::Closed.into()))
    }

    /// Blocks until the commit is durable or has failed. It panics if called from an async task.
    pub fn wait(self) -> Result<T, E> {
        self.0
            .blocking_recv()
            .unwrap_or_else(|_| Err(StorageError::Closed.into()))
    }
}

struct WriterThread {
    jobs: mpsc::Sender<CommitJob>,
    handle: JoinHandle<()>,
}

pub struct LedgerWriter {
    /// The thread, or `None` once it has been stopped.
    running: Mutex<Option<WriterThread>>,
    /// The error of the first failed flush. Nobody knows what reached the disk then, so nothing
    /// more is written until a restart.
    failure: Arc<OnceLock<StorageError>>,
}

impl LedgerWriter {
    pub fn start(storage: Arc<LedgerStorage>, clock: Clock) -> storage::Result<Self> {
        let (sender, jobs) = mpsc::channel();
        let failure = Arc::new(OnceLock::new());
        let shared_failure = failure.clone();
        let thread = thread::Builder::new()
            .name("writer".into())
            .spawn(move || {
                while let Ok(first) = jobs.recv() {
                    let waiting = std::iter::once(first).chain(jobs.try_iter());
                    write_group(&storage, &clock, waiting, &shared_failure);
                }
            })?;
        Ok(Self {
            running: Mutex::new(Some(WriterThread {
                jobs: sender,
                handle: thread,
            })),
            failure,
        })
    }

    pub fn submit<T, E>(
        &self,
        change: impl FnOnce(&mut Transaction) -> Result<T, E> + Send + 'static,
    ) -> Pending<T, E>
    where
        T: Send + 'static,
        E: From<StorageError> + Send + 'static,
    {
        let (reply, pending) = oneshot::channel();
        let job: CommitJob = Box::new(move |transaction| {
            let outcome = transaction
                .map_err(E::from)
                .and_then(|transaction| all_or_nothing(transaction, change));
            Box::new(move |flushed| {
                // A failed flush overrides the commit's own outcome.
                let outcome = flushed.map_err(E::from).and(outcome);
                // A caller that has gone away needs no answer.
                let _ = reply.send(outcome);
            })
        });
        if let Some(thread) = &*self.running.lock() {
            // A job that cannot be sent is dropped, which its `Pending` reports.
            let _ = thread.jobs.send(job);
        }
        Pending(pending)
    }

    /// Fails if a flush has failed.
    pub fn check(&self) -> storage::Result<()> {
        match self.failure.get() {
            Some(error) => Err(error.clone()),
            None => Ok(()),
        }
    }

    /// Finishes the queued commits and ends the thread. Later commits fail with `Closed`.
    pub fn stop(&self) {
        let running = self.running.lock().take();
        if let Some(thread) = running {
            drop(thread.jobs);
            let _ = thread.handle.join();
        }
    }
}

/// Runs `change`, and undoes its writes if it fails or panics.
fn all_or_nothing<T, E: From<StorageError>>(
    transaction: &mut Transaction,
    change: impl FnOnce(&mut Transaction) -> Result<T, E>,
) -> Result<T, E> {
    let before = transaction.savepoint();
    let outcome =
        panic::catch_unwind(AssertUnwindSafe(|| change(transaction))).unwrap_or_else(|_| {
            Err(StorageError::Failed("a write ended unexpectedly and was undone".into()).into())
        });
    if outcome.is_err() {
        transaction.roll_back(&before);
    }
    outcome
}

/// Runs waiting commits in one transaction, flushes it, publishes it to the index, and only then
/// answers the commits.
fn write_group(
    storage: &Arc<LedgerStorage>,
    clock: &Clock,
    jobs: impl Iterator<Item = CommitJob>,
    failure: &OnceLock<StorageError>,
) {
    let refusal = failure
        .get()
        .cloned()
        .or_else(|| storage.index.check().err());
    if let Some(error) = refusal {
        for job in jobs {
            let reply = job(Err(error.clone()));
            reply(Ok(()));
        }
        return;
    }

    let mut transaction = Transaction::new(Snapshot::of(storage), clock.now());
    let mut replies = Vec::new();
    for job in jobs {
        replies.push(job(Ok(&mut transaction)));
        if transaction.entries.len() >= FULL_FLUSH || replies.len() >= FULL_FLUSH {
            break;
        }
    }
    // The log expects the overwriting entries after the new ones.
    transaction.entries.append(&mut transaction.erasures);

    let flushed = if transaction.is_empty() {
        Ok(())
    } else {
        if let Err(error) = storage.log.check_disk_space(&transaction.entries) {
            // Nothing was written, so later commits may try again.
            reply_to_all(replies, &Err(error));
            return;
        }
        storage.log.append(
            &transaction.entries,
            &transaction.expiring_keys,
            &transaction.state_updates,
            clock.now(),
        )
    };
    if flushed.is_ok() && !transaction.entries.is_empty() {
        storage.index.publish(transaction.batch);
        storage.commits.send_replace(());
    }
    reply_to_all(replies, &flushed);

    if let Err(error) = flushed.and_then(|()| storage.log.release_memory()) {
        tracing::error!("{error}; no further writes are accepted until Bonafide is started again");
        failure.get_or_init(|| error);
    }
}

fn reply_to_all(replies: Vec<CommitReply>, flushed: &storage::Result<()>) {
    for reply in replies {
        reply(flushed.clone());
    }
}
