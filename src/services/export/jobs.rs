//! Runs jobs in the background, and keeps each with its files in a folder of its own until it expires.
//!
//! A job's files are named only by its finished record, which is written after they are on disk. So whenever the
//! process dies, nobody is served half a file.

use std::{
    collections::VecDeque,
    fs, io,
    panic::{self, AssertUnwindSafe},
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Result, anyhow};
use jiff::{SignedDuration, Timestamp};
use parking_lot::Mutex;
use tokio::sync::Notify;
use uuid::Uuid;

use super::{Completion, Job, Output, OutputFile, Purpose, State};
use crate::{
    domain::access::Owner,
    storage::StorageError,
    system::{self, clock::Clock},
};

const RECORD_FILE: &str = "job.json";
/// Further jobs wait, so that exports leave room for look-ups.
const WORKERS: usize = 2;
/// Of one caller or one schedule. The oldest make room, so that a client that never deletes cannot fill the disk.
const MOST_KEPT: usize = 30;

const KEPT_EXPIRED: SignedDuration = SignedDuration::from_hours(7 * 24);

pub struct JobLimits {
    pub unfinished_per_caller: usize,
    pub lifetime: SignedDuration,
    pub file_bytes: u64,
}

#[derive(Debug, thiserror::Error)]
pub enum SubmitJobError {
    #[error("you have {0} unfinished jobs already: wait for one to end, or DELETE one")]
    TooMany(usize),
    #[error(transparent)]
    Storage(#[from] StorageError),
}

/// Gives the job's transaction time.
type Work = Box<dyn FnOnce(&mut Task) -> Result<Timestamp> + Send>;

/// What a job's work is given.
pub struct Task<'a> {
    pub output: Output,
    /// Tells what is being done. It fails once the job is no longer wanted.
    pub progress: &'a mut dyn FnMut(String) -> Result<()>,
}

struct Held {
    job: Job,
    progress: String,
}

#[derive(Default)]
struct Table {
    /// Oldest first.
    held: Vec<Held>,
    waiting: VecDeque<(Uuid, Work)>,
    workers: usize,
}

pub struct Jobs {
    folder: PathBuf,
    clock: Clock,
    pub limits: JobLimits,
    table: Mutex<Table>,
    ended: Notify,
}

impl Table {
    fn find(&mut self, id: Uuid) -> Option<&mut Held> {
        self.held.iter_mut().find(|held| held.job.id == id)
    }
}

impl Jobs {
    /// Jobs that were unfinished when the last process ended have failed.
    pub fn open(folder: PathBuf, limits: JobLimits, clock: Clock) -> io::Result<Arc<Self>> {
        system::fs::create_private_folder(&folder)?;
        let jobs = Self {
            folder,
            clock,
            limits,
            table: Mutex::default(),
            ended: Notify::new(),
        };
        let mut held = Vec::new();
        for item in fs::read_dir(&jobs.folder)? {
            let path = item?.path();
            match read_record(&path) {
                Some(job) if job.is_unfinished() => held.push(jobs.end(
                    job,
                    Err("the server stopped before the job ended: ask again".into()),
                )),
                Some(job) => held.push(job),
                None if path.is_dir() => fs::remove_dir_all(&path)?,
                None => {}
            }
        }
        held.sort_by_key(|job| job.submitted);
        jobs.table.lock().held = held
            .into_iter()
            .map(|job| Held {
                job,
                progress: String::new(),
            })
            .collect();
        Ok(Arc::new(jobs))
    }

    /// Returns once the job would be remembered after a crash.
    pub fn submit(
        self: &Arc<Self>,
        owner: Owner,
        request: String,
        purpose: Purpose,
        work: impl FnOnce(&mut Task) -> Result<Timestamp> + Send + 'static,
    ) -> Result<Uuid, SubmitJobError> {
        let (id, submitted) = (Uuid::new_v4(), self.clock.now());
        let job = Job {
            id,
            owner,
            request,
            purpose,
            submitted,
            ended: None,
            state: State::Unfinished,
            expires: None,
        };
        let mut table = self.table.lock();
        let unfinished = table
            .held
            .iter()
            .filter(|held| held.job.is_unfinished() && are_alike(&held.job, &job))
            .count();
        if unfinished
            >= if job.schedule().is_some() {
                1
            } else {
                self.limits.unfinished_per_caller * allowance(&job)
            }
        {
            return Err(SubmitJobError::TooMany(unfinished));
        }
        system::fs::create_private_folder(&self.folder_of(id))
            .and_then(|()| self.save(&job))
            .map_err(StorageError::from)?;
        if table.workers < WORKERS {
            let jobs = self.clone();
            std::thread::Builder::new()
                .name("job".into())
                .spawn(move || jobs.work())
                .map_err(StorageError::from)?;
            table.workers += 1;
        }
        table.held.push(Held {
            job,
            progress: "queued".into(),
        });
        table.waiting.push_back((id, Box::new(work)));
        Ok(id)
    }

    /// The job, and what it is doing if it is unfinished. The caller checks whose it is.
    pub fn get(&self, id: Uuid) -> Option<(Job, String)> {
        let mut table = self.table.lock();
        let held = table.find(id)?;
        let state = if self.has_expired(&held.job) {
            State::Expired
        } else {
            held.job.state.clone()
        };
        Some((
            Job {
                state,
                ..held.job.clone()
            },
            held.progress.clone(),
        ))
    }

    /// Oldest first.
    pub fn all(&self, is_wanted: impl Fn(&Job) -> bool) -> Vec<Job> {
        let table = self.table.lock();
        table
            .held
            .iter()
            .map(|held| &held.job)
            .filter(|job| is_wanted(job) && !self.has_expired(job))
            .cloned()
            .collect()
    }

    pub async fn until_ended(&self, id: Uuid) {
        loop {
            let ended = self.ended.notified();
            if self
                .table
                .lock()
                .find(id)
                .is_none_or(|held| !held.job.is_unfinished())
            {
                return;
            }
            ended.await;
        }
    }

    pub fn path(&self, id: Uuid, file: &OutputFile) -> PathBuf {
        self.folder_of(id).join(file.name())
    }

    /// Stops and forgets the jobs, and removes their files.
    pub fn remove(&self, is_unwanted: impl Fn(&Job) -> bool) {
        let removed: Vec<_> = self
            .table
            .lock()
            .held
            .extract_if(.., |held| is_unwanted(&held.job))
            .collect();
        for Held { job, .. } in removed {
            // The record goes first, since a folder without one is removed at the next start.
            let _ = fs::remove_file(self.folder_of(job.id).join(RECORD_FILE));
            if !job.is_unfinished() {
                self.remove_folder(job.id);
            }
        }
    }

    /// Removes what has expired. The runs of a schedule that is no longer `in_force` start to age like other jobs.
    pub fn sweep(&self, is_in_force: impl Fn(&Job) -> bool) {
        for Held { job, .. } in &mut self.table.lock().held {
            if job.purpose == Purpose::Claims
                && self.has_expired(job)
                && !matches!(job.state, State::Expired)
            {
                *job = self.emptied(Job {
                    state: State::Expired,
                    expires: Some(self.clock.now() + KEPT_EXPIRED),
                    ..job.clone()
                });
            } else if job.expires.is_none() && !job.is_unfinished() && !is_in_force(job) {
                job.expires = Some(self.expiry());
                // If this fails, the next start sets it again.
                let _ = self.save(job);
            }
        }
        self.remove(|job| self.has_expired(job));
    }

    fn work(&self) {
        loop {
            let mut table = self.table.lock();
            let Some((id, work)) = table.waiting.pop_front() else {
                table.workers -= 1;
                return;
            };
            drop(table);
            let outcome = panic::catch_unwind(AssertUnwindSafe(|| self.run(id, work)));
            let outcome = outcome.unwrap_or_else(|_| Err(anyhow!("the job ended unexpectedly")));
            self.settle(id, outcome.map_err(|error| format!("{error:#}")));
            self.ended.notify_waiters();
        }
    }

    fn run(&self, id: Uuid, work: Work) -> Result<Completion> {
        let mut progress = |text| {
            self.table
                .lock()
                .find(id)
                .ok_or_else(|| anyhow!("the job was deleted"))?
                .progress = text;
            Ok(())
        };
        progress("starting".into())?;
        let mut task = Task {
            output: Output::new(&self.folder_of(id), self.limits.file_bytes),
            progress: &mut progress,
        };
        let transaction_time = work(&mut task)?;
        Ok(Completion {
            transaction_time,
            files: task.output.finish()?,
        })
    }

    fn settle(&self, id: Uuid, outcome: Result<Completion, String>) {
        let job = self.table.lock().find(id).map(|held| held.job.clone());
        let job = job.map(|job| self.end(job, outcome));
        let is_wanted = self
            .table
            .lock()
            .find(id)
            .zip(job.clone())
            .map(|(held, job)| held.job = job)
            .is_some();
        let Some(job) = job.filter(|_| is_wanted) else {
            return self.remove_folder(id);
        };
        // Failures are counted apart, so that they never push out a schedule's last files.
        let ended_alike = |other: &Job| {
            !other.is_unfinished() && other.completion().is_some() == job.completion().is_some()
        };
        let kept = self.all(|other| are_alike(other, &job) && ended_alike(other));
        let surplus = &kept[..kept.len().saturating_sub(MOST_KEPT * allowance(&job))];
        self.remove(|other| surplus.iter().any(|old| old.id == other.id));
    }

    /// Stores how the job ended. A failed one keeps no files.
    fn end(&self, job: Job, outcome: Result<Completion, String>) -> Job {
        let (expires, job) = (
            job.schedule().is_none().then(|| self.expiry()),
            Job {
                ended: Some(self.clock.now()),
                ..job
            },
        );
        let done = outcome.map(|completion| Job {
            state: State::Done(completion),
            expires,
            ..job.clone()
        });
        done.and_then(|done| {
            self.save(&done)
                .map(|()| done)
                .map_err(|error| StorageError::from(error).to_string())
        })
        .unwrap_or_else(|cause| {
            self.emptied(Job {
                state: State::Failed(cause),
                expires: Some(self.expiry()),
                ..job
            })
        })
    }

    /// Leaves only the job's record.
    fn emptied(&self, job: Job) -> Job {
        self.remove_folder(job.id);
        // A job that cannot be stored is unknown after a restart, which says as much.
        let _ = system::fs::create_private_folder(&self.folder_of(job.id))
            .and_then(|()| self.save(&job));
        job
    }

    fn expiry(&self) -> Timestamp {
        self.clock
            .now()
            .saturating_add(self.limits.lifetime)
            .unwrap_or(Timestamp::MAX)
    }

    fn has_expired(&self, job: &Job) -> bool {
        job.expires.is_some_and(|end| end <= self.clock.now())
    }

    fn folder_of(&self, id: Uuid) -> PathBuf {
        self.folder.join(id.to_string())
    }

    fn save(&self, job: &Job) -> io::Result<()> {
        system::fs::replace_durably(
            &self.folder_of(job.id).join(RECORD_FILE),
            &serde_json::to_vec(job)?,
            system::fs::OWNER_ONLY,
        )
    }

    fn remove_folder(&self, id: Uuid) {
        if let Err(error) = system::fs::unless_missing(fs::remove_dir_all(self.folder_of(id))) {
            tracing::warn!("cannot remove the files of job {id}: {error}");
        }
    }
}

/// An organization exports each of its providers' rosters as a job of its own.
fn allowance(job: &Job) -> usize {
    if job.purpose == Purpose::Claims {
        50
    } else {
        1
    }
}

/// Whether they count against the same limits.
fn are_alike(one: &Job, other: &Job) -> bool {
    one.owner.is(&other.owner) && one.purpose == other.purpose
}

/// Gives `None` unless the record and all the files that it names are there.
fn read_record(folder: &Path) -> Option<Job> {
    let job: Job = serde_json::from_slice(&fs::read(folder.join(RECORD_FILE)).ok()?).ok()?;
    let is_whole = |file: &OutputFile| {
        fs::metadata(folder.join(file.name())).is_ok_and(|found| found.len() == file.bytes)
    };
    job.completion()
        .is_none_or(|completion| completion.files.iter().all(is_whole))
        .then_some(job)
}
