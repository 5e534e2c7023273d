//! Runs jobs in the background, and keeps each with its files in a folder of its own until it
//! expires.
//!
//! A job's files are named only by its finished record, which is written after they are on disk. So
//! whenever the process dies, nobody is served half a file.
//!
//! The jobs of all organizations are kept together, and nothing here checks who is asking. Compare
//! a job's `owner` with the caller before showing it, serving its files or removing it.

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

use super::{BulkJob, Completion, JobPurpose, JobState, Output, OutputFile};
use crate::{
    domain::{access::Owner, patient_rosters::ClaimsReceipt},
    storage::StorageError,
    system::{self, clock::Clock},
};

const RECORD_FILE: &str = "job.json";
/// This many jobs run at once. Further ones wait, so that exports leave room for look-ups.
const WORKERS: usize = 2;
/// This many finished jobs are kept for one caller or one schedule. The oldest are removed, so that
/// a client that never deletes cannot fill the disk.
const MOST_KEPT: usize = 30;
/// The limits on claims jobs are this many times higher, since an organization exports each of its
/// providers' rosters as a job of its own.
const CLAIMS_LIMIT_FACTOR: usize = 50;
/// An expired claims job is remembered for this long, without its files.
const KEPT_EXPIRED: SignedDuration = SignedDuration::from_hours(7 * 24);

pub struct JobLimits {
    pub unfinished_per_caller: usize,
    /// How long a job is kept after it has ended.
    pub lifetime: SignedDuration,
    /// The size at which the output continues in a new file.
    pub file_bytes: u64,
}

#[derive(Debug, thiserror::Error)]
pub enum SubmitJobError {
    #[error("you have {0} unfinished jobs already: wait for one to end, or DELETE one")]
    TooMany(usize),
    #[error(transparent)]
    Storage(#[from] StorageError),
}

/// Why a job failed. The text is stored, and shown to the job's owner.
#[derive(Debug, thiserror::Error)]
enum JobFailure {
    #[error("the server stopped before the job ended: ask again")]
    Interrupted,
    #[error("the job ended unexpectedly")]
    Panicked,
    #[error("{0:#}")]
    Work(anyhow::Error),
    #[error(transparent)]
    NotSaved(StorageError),
}

/// What a job does. It returns the time as of which its output holds.
type JobWork = Box<dyn FnOnce(&mut JobTask) -> Result<Timestamp> + Send>;

/// What a job's work is given.
pub struct JobTask<'a> {
    pub output: Output,
    /// The patients whose claims the work has written.
    pub receipts: Vec<ClaimsReceipt>,
    /// Reports what is being done. It fails once the job has been removed, and the work should then
    /// stop.
    pub progress: &'a mut dyn FnMut(String) -> Result<()>,
}

struct TrackedJob {
    job: BulkJob,
    progress: String,
}

#[derive(Default)]
struct JobTable {
    /// The jobs, oldest first.
    tracked: Vec<TrackedJob>,
    waiting: VecDeque<(Uuid, JobWork)>,
    workers: usize,
}

/// All the jobs of a server, and the threads that run them.
pub struct Jobs {
    folder: PathBuf,
    clock: Clock,
    pub limits: JobLimits,
    table: Mutex<JobTable>,
    ended: Notify,
}

impl JobTable {
    fn find(&mut self, id: Uuid) -> Option<&mut TrackedJob> {
        self.tracked.iter_mut().find(|tracked| tracked.job.id == id)
    }

    /// Replaces the job that has the same id, and tells whether there was one.
    fn update(&mut self, job: BulkJob) -> bool {
        let Some(tracked) = self.find(job.id) else {
            return false;
        };
        tracked.job = job;
        true
    }
}

impl Jobs {
    /// Reads the jobs in the folder. Those that were unfinished when the last process ended are
    /// marked as failed, and a folder without a whole record is removed.
    pub fn open(folder: PathBuf, limits: JobLimits, clock: Clock) -> io::Result<Arc<Self>> {
        system::fs::create_private_folder(&folder)?;
        let jobs = Self {
            folder,
            clock,
            limits,
            table: Mutex::default(),
            ended: Notify::new(),
        };
        let mut tracked = Vec::new();
        for item in fs::read_dir(&jobs.folder)? {
            let path = item?.path();
            match read_record(&path) {
                Some(job) if job.is_unfinished() => {
                    tracked.push(jobs.end(job, Err(JobFailure::Interrupted)))
                }
                Some(job) => tracked.push(job),
                None if path.is_dir() => fs::remove_dir_all(&path)?,
                None => {}
            }
        }
        tracked.sort_by_key(|job| job.submitted);
        jobs.table.lock().tracked = tracked
            .into_iter()
            .map(|job| TrackedJob {
                job,
                progress: String::new(),
            })
            .collect();
        Ok(Arc::new(jobs))
    }

    /// Queues a job, and returns its id once the job would be remembered after a crash.
    pub fn submit(
        self: &Arc<Self>,
        owner: Owner,
        request: String,
        purpose: JobPurpose,
        work: impl FnOnce(&mut JobTask) -> Result<Timestamp> + Send + 'static,
    ) -> Result<Uuid, SubmitJobError> {
        let id = Uuid::new_v4();
        let submitted = self.clock.now();
        let job = BulkJob {
            id,
            owner,
            request,
            purpose,
            submitted,
            ended: None,
            state: JobState::Unfinished,
            expires: None,
        };
        let mut table = self.table.lock();
        let unfinished = table
            .tracked
            .iter()
            .filter(|tracked| tracked.job.is_unfinished() && share_limits(&tracked.job, &job))
            .count();
        let most_unfinished = if job.schedule().is_some() {
            1
        } else {
            self.limits.unfinished_per_caller * limit_factor(&job)
        };
        if unfinished >= most_unfinished {
            return Err(SubmitJobError::TooMany(unfinished));
        }
        self.save_in_new_folder(&job).map_err(StorageError::from)?;
        if table.workers < WORKERS {
            let jobs = self.clone();
            std::thread::Builder::new()
                .name("job".into())
                .spawn(move || jobs.run_waiting_jobs())
                .map_err(StorageError::from)?;
            table.workers += 1;
        }
        table.tracked.push(TrackedJob {
            job,
            progress: "queued".into(),
        });
        table.waiting.push_back((id, Box::new(work)));
        Ok(id)
    }

    /// Returns a job, and what it is doing if it is unfinished. It may be anyone's: check its
    /// owner.
    pub fn get(&self, id: Uuid) -> Option<(BulkJob, String)> {
        let mut table = self.table.lock();
        let tracked = table.find(id)?;
        let state = if self.has_expired(&tracked.job) {
            JobState::Expired
        } else {
            tracked.job.state.clone()
        };
        let job = BulkJob {
            state,
            ..tracked.job.clone()
        };
        Some((job, tracked.progress.clone()))
    }

    /// Returns the wanted jobs that have not expired, oldest first, whoever owns them.
    pub fn all(&self, is_wanted: impl Fn(&BulkJob) -> bool) -> Vec<BulkJob> {
        let table = self.table.lock();
        table
            .tracked
            .iter()
            .map(|tracked| &tracked.job)
            .filter(|job| is_wanted(job) && !self.has_expired(job))
            .cloned()
            .collect()
    }

    /// Waits until the job has ended. It returns at once if there is no such job.
    pub async fn until_ended(&self, id: Uuid) {
        loop {
            // This comes before the check, so that an end between the two is not missed.
            let ended = self.ended.notified();
            let is_unfinished = self
                .table
                .lock()
                .find(id)
                .is_some_and(|tracked| tracked.job.is_unfinished());
            if !is_unfinished {
                return;
            }
            ended.await;
        }
    }

    pub fn path(&self, id: Uuid, file: &OutputFile) -> PathBuf {
        self.folder_of(id).join(file.name())
    }

    /// Stops and forgets the jobs, and removes their files.
    pub fn remove(&self, is_unwanted: impl Fn(&BulkJob) -> bool) {
        let removed: Vec<_> = self
            .table
            .lock()
            .tracked
            .extract_if(.., |tracked| is_unwanted(&tracked.job))
            .collect();
        for TrackedJob { job, .. } in removed {
            // The record goes first, since a folder without one is removed at the next start.
            let _ = fs::remove_file(self.folder_of(job.id).join(RECORD_FILE));
            // An unfinished job's worker may still be writing, and removes the folder itself.
            if !job.is_unfinished() {
                self.remove_folder(job.id);
            }
        }
    }

    /// Removes what has expired. The runs of a schedule have no expiry until `is_in_force` says
    /// that the schedule is gone, and then age like other jobs.
    pub fn sweep(&self, is_in_force: impl Fn(&BulkJob) -> bool) {
        for TrackedJob { job, .. } in &mut self.table.lock().tracked {
            if job.purpose == JobPurpose::Claims
                && self.has_expired(job)
                && !matches!(job.state, JobState::Expired)
            {
                *job = self.remove_files_and_save(BulkJob {
                    state: JobState::Expired,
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

    /// Runs queued jobs until there are none. This is the body of a worker thread.
    fn run_waiting_jobs(&self) {
        loop {
            let mut table = self.table.lock();
            let Some((id, work)) = table.waiting.pop_front() else {
                table.workers -= 1;
                return;
            };
            drop(table);
            let outcome = panic::catch_unwind(AssertUnwindSafe(|| self.run(id, work)));
            let outcome = match outcome {
                Ok(returned) => returned.map_err(JobFailure::Work),
                Err(_) => Err(JobFailure::Panicked),
            };
            self.conclude(id, outcome);
            self.ended.notify_waiters();
        }
    }

    fn run(&self, id: Uuid, work: JobWork) -> Result<Completion> {
        let mut progress = |text| {
            let mut table = self.table.lock();
            let tracked = table
                .find(id)
                .ok_or_else(|| anyhow!("the job was deleted"))?;
            tracked.progress = text;
            Ok(())
        };
        progress("starting".into())?;
        let mut task = JobTask {
            output: Output::new(&self.folder_of(id), self.limits.file_bytes),
            receipts: Vec::new(),
            progress: &mut progress,
        };
        let transaction_time = work(&mut task)?;
        Ok(Completion {
            transaction_time,
            files: task.output.finish()?,
            receipts: task.receipts,
        })
    }

    /// Records how a job ended, or removes its folder if the job was removed meanwhile.
    fn conclude(&self, id: Uuid, outcome: Result<Completion, JobFailure>) {
        let job = self
            .table
            .lock()
            .find(id)
            .map(|tracked| tracked.job.clone());
        let Some(job) = job else {
            return self.remove_folder(id);
        };
        // The table is not locked while the record is written, so the job may be removed then too.
        let job = self.end(job, outcome);
        let is_still_wanted = self.table.lock().update(job.clone());
        if is_still_wanted {
            self.remove_surplus(&job);
        } else {
            self.remove_folder(id);
        }
    }

    /// Removes the oldest jobs beyond the limit, among those that ended as `job` did. Failures are
    /// counted apart, so that they never push out a schedule's last files.
    fn remove_surplus(&self, job: &BulkJob) {
        let ended_alike = |other: &BulkJob| {
            !other.is_unfinished() && other.completion().is_some() == job.completion().is_some()
        };
        let kept = self.all(|other| share_limits(other, job) && ended_alike(other));
        let surplus = &kept[..kept.len().saturating_sub(MOST_KEPT * limit_factor(job))];
        self.remove(|other| surplus.iter().any(|old| old.id == other.id));
    }

    /// Stores how the job ended. A job whose success cannot be stored has failed, and a failed job
    /// keeps no files.
    fn end(&self, job: BulkJob, outcome: Result<Completion, JobFailure>) -> BulkJob {
        let expires = job.schedule().is_none().then(|| self.expiry());
        let job = BulkJob {
            ended: Some(self.clock.now()),
            ..job
        };
        let failure = match outcome {
            Ok(completion) => {
                let done = BulkJob {
                    state: JobState::Done(completion),
                    expires,
                    ..job.clone()
                };
                match self.save(&done) {
                    Ok(()) => return done,
                    Err(error) => JobFailure::NotSaved(error.into()),
                }
            }
            Err(failure) => failure,
        };
        self.remove_files_and_save(BulkJob {
            state: JobState::Failed(failure.to_string()),
            expires: Some(self.expiry()),
            ..job
        })
    }

    /// Leaves only the job's record in its folder.
    fn remove_files_and_save(&self, job: BulkJob) -> BulkJob {
        self.remove_folder(job.id);
        // If this fails, the job is unknown after a restart, which also tells its owner that there
        // are no files.
        let _ = self.save_in_new_folder(&job);
        job
    }

    fn expiry(&self) -> Timestamp {
        self.clock
            .now()
            .saturating_add(self.limits.lifetime)
            .unwrap_or(Timestamp::MAX)
    }

    fn has_expired(&self, job: &BulkJob) -> bool {
        job.expires.is_some_and(|end| end <= self.clock.now())
    }

    fn folder_of(&self, id: Uuid) -> PathBuf {
        self.folder.join(id.to_string())
    }

    fn save_in_new_folder(&self, job: &BulkJob) -> io::Result<()> {
        system::fs::create_private_folder(&self.folder_of(job.id))?;
        self.save(job)
    }

    fn save(&self, job: &BulkJob) -> io::Result<()> {
        system::fs::replace_durably(
            &self.folder_of(job.id).join(RECORD_FILE),
            &system::checksum::append(&serde_json::to_vec(job)?),
            system::fs::OWNER_ONLY,
        )
    }

    fn remove_folder(&self, id: Uuid) {
        if let Err(error) = system::fs::unless_missing(fs::remove_dir_all(self.folder_of(id))) {
            tracing::warn!("cannot remove the files of job {id}: {error}");
        }
    }
}

/// Returns the number by which the limits on jobs like this one are multiplied.
fn limit_factor(job: &BulkJob) -> usize {
    if job.purpose == JobPurpose::Claims {
        CLAIMS_LIMIT_FACTOR
    } else {
        1
    }
}

/// Tells whether two jobs count against the same limits.
fn share_limits(one: &BulkJob, other: &BulkJob) -> bool {
    one.owner.is(&other.owner) && one.purpose == other.purpose
}

/// Reads the job in a folder. Returns `None` unless its record and all the files that it names are
/// there.
fn read_record(folder: &Path) -> Option<BulkJob> {
    let record = system::fs::read(&folder.join(RECORD_FILE)).ok()?;
    let job: BulkJob = system::checksum::parse_json(&record)?;
    let is_whole = |file: &OutputFile| {
        fs::metadata(folder.join(file.name())).is_ok_and(|found| found.len() == file.bytes)
    };
    if let Some(completion) = job.completion()
        && !completion.files.iter().all(is_whole)
    {
        return None;
    }
    Some(job)
}
