//! Files that people have uploaded to import. Each is previewed, and then applied, in the background.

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

use super::{Input, Options, Progress, Report, Undecided, UnusualShare};
use crate::domain::access::Owner;

const MOST_KEPT: usize = 20;
const LIFETIME: SignedDuration = SignedDuration::from_hours(12);

pub struct Upload {
    pub id: Uuid,
    pub owner: Owner,
    pub received: Timestamp,
    pub input: Arc<Input>,
    run: Mutex<Run>,
    ended: Condvar,
}

/// The latest reading of an upload.
#[derive(Clone)]
pub struct Run {
    pub options: Options,
    pub phase: Phase,
    /// The record's time when it began.
    pub as_of: Timestamp,
    /// What this reading, or an earlier one, left open, so that an answer can be changed.
    pub asked: Undecided,
}

#[derive(Clone)]
pub enum Phase {
    Running(Option<Progress>),
    Ended(Arc<Report>),
    Unconfirmed(UnusualShare),
    Failed(String),
}

/// Oldest first.
#[derive(Default)]
pub struct Uploads(Mutex<VecDeque<Arc<Upload>>>);

impl Uploads {
    pub fn add(&self, owner: Owner, input: Arc<Input>, received: Timestamp) -> Arc<Upload> {
        let run = Run {
            options: Options::default(),
            phase: Phase::Ended(Arc::default()),
            as_of: Timestamp::MIN,
            asked: Undecided::default(),
        };
        let upload = Arc::new(Upload {
            id: Uuid::new_v4(),
            owner,
            received,
            input,
            run: run.into(),
            ended: Condvar::new(),
        });
        let mut all = self.0.lock();
        if let Some(oldest) = all
            .iter()
            .position(|upload| !upload.is_running())
            .filter(|_| all.len() >= MOST_KEPT)
        {
            all.remove(oldest);
        }
        all.push_back(upload.clone());
        upload
    }

    /// Newest first.
    pub fn of(&self, owner: &Owner) -> Vec<Arc<Upload>> {
        self.0
            .lock()
            .iter()
            .rev()
            .filter(|upload| upload.owner.is(owner))
            .cloned()
            .collect()
    }

    pub fn sweep(&self, now: Timestamp) {
        self.0
            .lock()
            .retain(|upload| upload.is_running() || now < upload.received + LIFETIME);
    }
}

impl Upload {
    fn is_running(&self) -> bool {
        matches!(self.run.lock().phase, Phase::Running(_))
    }

    /// Waits so long at most for it to end.
    pub fn run(&self, patience: Duration) -> Run {
        let mut run = self.run.lock();
        self.ended.wait_while_for(
            &mut run,
            |run| matches!(run.phase, Phase::Running(_)),
            patience,
        );
        run.clone()
    }

    /// Does nothing while it runs already, so that a second click does no harm.
    pub fn start(
        self: &Arc<Self>,
        options: Options,
        as_of: Timestamp,
        import: impl FnOnce(&Input, &Options, &mut dyn FnMut(Progress) -> Result<()>) -> Result<Report>
        + Send
        + 'static,
    ) -> io::Result<()> {
        let (upload, mut run, given) = (self.clone(), self.run.lock(), options.clone());
        if matches!(run.phase, Phase::Running(_)) {
            return Ok(());
        }
        std::thread::Builder::new()
            .name("upload".into())
            .spawn(move || {
                let mut tell = |progress| {
                    upload.run.lock().phase = Phase::Running(Some(progress));
                    Ok(())
                };
                let outcome = panic::catch_unwind(AssertUnwindSafe(|| {
                    import(&upload.input, &given, &mut tell)
                }));
                upload
                    .end(outcome.unwrap_or_else(|_| Err(anyhow!("the import ended unexpectedly"))));
            })?;
        (run.options, run.phase, run.as_of) = (options, Phase::Running(None), as_of);
        Ok(())
    }

    fn end(&self, outcome: Result<Report>) {
        let mut run = self.run.lock();
        outcome
            .iter()
            .flat_map(|report| &report.undecided)
            .for_each(|open| run.asked.absorb(open));
        run.phase = match outcome.map_err(anyhow::Error::downcast) {
            Ok(report) => Phase::Ended(report.into()),
            Err(Ok(share)) => Phase::Unconfirmed(share),
            Err(Err(error)) => Phase::Failed(format!("{error:#}")),
        };
        self.ended.notify_all();
    }
}
