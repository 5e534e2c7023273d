//! The single writer. It runs every waiting commit, flushes once for all of them, and then answers
//! each.

use std::{
    panic::{self, AssertUnwindSafe},
    sync::{Arc, mpsc},
    thread::{self, JoinHandle},
};

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::{LedgerStorage, Snapshot, Transaction, timeline};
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
}

impl LedgerWriter {
    pub fn start(storage: Arc<LedgerStorage>, clock: Clock) -> storage::Result<Self> {
        let (sender, jobs) = mpsc::channel();
        let thread = thread::Builder::new()
            .name("writer".into())
            .spawn(move || {
                while let Ok(first) = jobs.recv() {
                    let waiting = std::iter::once(first).chain(jobs.try_iter());
                    write_group(&storage, &clock, waiting);
                }
            })?;
        Ok(Self {
            running: Mutex::new(Some(WriterThread {
                jobs: sender,
                handle: thread,
            })),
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
fn write_group(storage: &Arc<LedgerStorage>, clock: &Clock, jobs: impl Iterator<Item = CommitJob>) {
    let writable = storage.log.health().check_writable();
    if let Err(error) = writable.and_then(|()| storage.index.check()) {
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
        if transaction.commit.entries.len() >= FULL_FLUSH || replies.len() >= FULL_FLUSH {
            break;
        }
    }

    let flushed = flush(storage, transaction, clock);
    reply_to_all(replies, &flushed);

    // The log remembers a failure, and the next commit is told.
    let _ = storage.log.start_next_file_if_due();
}

/// Stores the transaction's writes, and makes them visible.
fn flush(storage: &LedgerStorage, transaction: Transaction, clock: &Clock) -> storage::Result<()> {
    let correction = transaction.correction;
    let (mut commit, batch) = transaction.finish();
    if commit.is_empty() {
        return Ok(());
    }
    // After a refusal for lack of space nothing was written, so later commits may try again.
    storage.log.check_disk_space(&commit.entries)?;
    if commit.entries.is_empty() {
        return storage.log.append(&commit, clock.now());
    }

    let mut corrections = storage.clock_corrections.load_full();
    if let Some(correction) = correction {
        Arc::make_mut(&mut corrections).push(correction);
        let update = timeline::store_corrections(&corrections)?;
        commit.state_updates.push(update);
    }
    storage.log.append(&commit, clock.now())?;
    storage.clock_corrections.store(corrections);
    storage.index.publish(batch);
    storage.commits.send_replace(());
    Ok(())
}

fn reply_to_all(replies: Vec<CommitReply>, flushed: &storage::Result<()>) {
    for reply in replies {
        reply(flushed.clone());
    }
}
