//! The single writer. It runs every waiting commit, flushes once for all of them, and then answers each.

use std::{
    panic::{self, AssertUnwindSafe},
    sync::{Arc, OnceLock, mpsc},
    thread::{self, JoinHandle},
};

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::{Snapshot, Storage, Transaction};
use crate::{
    storage::{self, StorageError},
    system::clock::Clock,
};

/// No further commit joins a flush that has this many entries, so that none waits long.
const FULL_FLUSH: usize = 1_000;

/// Runs a commit, and gives back the step that answers it once the flush has ended.
type Job = Box<dyn FnOnce(storage::Result<&mut Transaction>) -> Answer + Send>;
type Answer = Box<dyn FnOnce(storage::Result<()>)>;

/// A commit on its way to disk. Dropping this does not cancel it.
#[must_use]
pub struct Pending<T, E>(oneshot::Receiver<Result<T, E>>);

impl<T, E: From<StorageError>> Pending<T, E> {
    /// For async tasks.
    pub async fn done(self) -> Result<T, E> {
        self.0
            .await
            .unwrap_or_else(|_| Err(StorageError::Closed.into()))
    }

    /// For ordinary threads.
    pub fn wait(self) -> Result<T, E> {
        self.0
            .blocking_recv()
            .unwrap_or_else(|_| Err(StorageError::Closed.into()))
    }
}

pub struct Writer {
    running: Mutex<Option<(mpsc::Sender<Job>, JoinHandle<()>)>>,
    /// After a failed flush nobody knows what reached the disk, so nothing more is written until a restart.
    failure: Arc<OnceLock<StorageError>>,
}

impl Writer {
    pub fn start(storage: Arc<Storage>, clock: Clock) -> storage::Result<Self> {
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
            running: Mutex::new(Some((sender, thread))),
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
        let job: Job = Box::new(move |transaction| {
            let outcome = transaction
                .map_err(E::from)
                .and_then(|transaction| all_or_nothing(transaction, change));
            // A caller that has gone away needs no answer.
            Box::new(move |flushed| drop(reply.send(flushed.map_err(E::from).and(outcome))))
        });
        if let Some((sender, _)) = &*self.running.lock() {
            // A job that cannot be sent is dropped, which its `Pending` reports.
            let _ = sender.send(job);
        }
        Pending(pending)
    }

    pub fn check(&self) -> storage::Result<()> {
        self.failure
            .get()
            .map_or(Ok(()), |error| Err(error.clone()))
    }

    pub fn stop(&self) {
        let running = self.running.lock().take();
        if let Some((sender, thread)) = running {
            drop(sender);
            let _ = thread.join();
        }
    }
}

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

fn write_group(
    storage: &Arc<Storage>,
    clock: &Clock,
    jobs: impl Iterator<Item = Job>,
    failure: &OnceLock<StorageError>,
) {
    if let Some(error) = failure
        .get()
        .cloned()
        .or_else(|| storage.index.check().err())
    {
        return jobs.for_each(|job| job(Err(error.clone()))(Ok(())));
    }
    let mut transaction = Transaction::new(Snapshot::of(storage), clock.now());
    let mut answers = Vec::new();
    for job in jobs {
        answers.push(job(Ok(&mut transaction)));
        if transaction.entries.len().max(answers.len()) >= FULL_FLUSH {
            break;
        }
    }
    transaction.entries.append(&mut transaction.blanked);
    let is_empty = transaction.entries.is_empty()
        && transaction.marks.is_empty()
        && transaction.memos.is_empty();
    if !is_empty && let Err(error) = storage.log.check_room(&transaction.entries) {
        return answers
            .into_iter()
            .for_each(|answer| answer(Err(error.clone())));
    }
    let flushed = match is_empty {
        true => Ok(()),
        false => storage.log.append(
            &transaction.entries,
            &transaction.marks,
            &transaction.memos,
            clock.now(),
        ),
    };
    if flushed.is_ok() && !transaction.entries.is_empty() {
        storage.index.publish(transaction.batch);
        storage.commits.send_replace(());
    }
    answers
        .into_iter()
        .for_each(|answer| answer(flushed.clone()));
    if let Err(error) = flushed.and_then(|()| storage.log.release_memory()) {
        tracing::error!("{error}; no further writes are accepted until Bonafide is started again");
        failure.get_or_init(|| error);
    }
}
