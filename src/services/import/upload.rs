//! Files that people have uploaded to import. Each is previewed, and then applied, in the
//! background.

use std::{
    collections::VecDeque,
    io,
    panic::{self, AssertUnwindSafe},
    sync::Arc,
    time::Duration,
};

use anyhow::{Result, anyhow};
use jiff::{SignedDuration, Timestamp};
use parking_lot::{Condvar, Mutex};
use uuid::Uuid;

use super::{
    ImportOptions, ImportOutcome, Input, OnProgress, Progress, Report, Undecided, UnusualShare,
};
use crate::{domain::access::Owner, storage::log::Seq};

const MOST_KEPT: usize = 20;
const LIFETIME: SignedDuration = SignedDuration::from_hours(12);

/// One uploaded file, which can be previewed and imported any number of times.
pub struct ImportUpload {
    pub id: Uuid,
    pub owner: Owner,
    pub received: Timestamp,
    pub input: Arc<Input>,
    run: Mutex<UploadRun>,
    ended: Condvar,
}

/// The latest preview or import of an upload.
#[derive(Clone)]
pub struct UploadRun {
    pub options: ImportOptions,
    pub phase: UploadPhase,
    /// The log's last entry when the run began.
    pub as_of: Seq,
    /// What this run, or an earlier one, left open, so that an answer can be changed.
    pub asked: Undecided,
}

/// How far a run has come.
#[derive(Clone)]
pub enum UploadPhase {
    Running(Option<Progress>),
    Ended(Arc<Report>),
    /// Nothing was stored, because the user must first confirm a large withdrawal.
    Unconfirmed(UnusualShare),
    Failed(String),
}

/// The uploads that are kept, oldest first. They do not survive a restart.
#[derive(Default)]
pub struct Uploads(Mutex<VecDeque<Arc<ImportUpload>>>);

impl Uploads {
    /// Keeps a new upload. If there are too many, the oldest that is not running is dropped.
    pub fn add(&self, owner: Owner, input: Arc<Input>, received: Timestamp) -> Arc<ImportUpload> {
        let run = UploadRun {
            options: ImportOptions::default(),
            phase: UploadPhase::Ended(Arc::default()),
            as_of: 0,
            asked: Undecided::default(),
        };
        let upload = Arc::new(ImportUpload {
            id: Uuid::new_v4(),
            owner,
            received,
            input,
            run: run.into(),
            ended: Condvar::new(),
        });
        let mut all = self.0.lock();
        if all.len() >= MOST_KEPT
            && let Some(oldest) = all.iter().position(|upload| !upload.is_running())
        {
            all.remove(oldest);
        }
        all.push_back(upload.clone());
        upload
    }

    /// Returns one owner's uploads, newest first. Nobody may be shown another's.
    pub fn of(&self, owner: &Owner) -> Vec<Arc<ImportUpload>> {
        self.0
            .lock()
            .iter()
            .rev()
            .filter(|upload| upload.owner.is(owner))
            .cloned()
            .collect()
    }

    /// Drops the uploads that are too old and not running.
    pub fn sweep(&self, now: Timestamp) {
        self.0
            .lock()
            .retain(|upload| upload.is_running() || now < upload.received + LIFETIME);
    }
}

impl ImportUpload {
    fn is_running(&self) -> bool {
        matches!(self.run.lock().phase, UploadPhase::Running(_))
    }

    /// Returns the latest run, after waiting at most `patience` for it to end.
    pub fn run(&self, patience: Duration) -> UploadRun {
        let mut run = self.run.lock();
        self.ended.wait_while_for(
            &mut run,
            |run| matches!(run.phase, UploadPhase::Running(_)),
            patience,
        );
        run.clone()
    }

    /// Runs `import` on a thread of its own. Does nothing while a run is under way, so that a
    /// second click does no harm.
    pub fn start(
        self: &Arc<Self>,
        options: ImportOptions,
        as_of: Seq,
        import: impl FnOnce(&Input, &ImportOptions, OnProgress) -> Result<ImportOutcome>
        + Send
        + 'static,
    ) -> io::Result<()> {
        let upload = self.clone();
        // The lock is held until the phase is set, so that the new thread cannot end before that.
        let mut run = self.run.lock();
        let given = options.clone();
        if matches!(run.phase, UploadPhase::Running(_)) {
            return Ok(());
        }
        std::thread::Builder::new()
            .name("upload".into())
            .spawn(move || {
                let mut tell = |progress| {
                    upload.run.lock().phase = UploadPhase::Running(Some(progress));
                    Ok(())
                };
                let outcome = panic::catch_unwind(AssertUnwindSafe(|| {
                    import(&upload.input, &given, &mut tell)
                }));
                upload
                    .end(outcome.unwrap_or_else(|_| Err(anyhow!("the import ended unexpectedly"))));
            })?;
        run.options = options;
        run.phase = UploadPhase::Running(None);
        run.as_of = as_of;
        Ok(())
    }

    fn end(&self, outcome: Result<ImportOutcome>) {
        let mut run = self.run.lock();
        run.phase = match outcome {
            Ok(ImportOutcome::Finished(report)) => {
                for open in &report.undecided {
                    run.asked.absorb(open);
                }
                UploadPhase::Ended(report.into())
            }
            Ok(ImportOutcome::Unconfirmed(share)) => UploadPhase::Unconfirmed(share),
            Err(error) => UploadPhase::Failed(format!("{error:#}")),
        };
        self.ended.notify_all();
    }
}
