//! The National Directory guide's scheduled exports. A schedule is a record in the ledger, and each
//! of its runs is a job.

use std::sync::Arc;

use anyhow::{Context, Result};
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

use super::{
    BulkJob, ExportPlan, ExportRequest, JobPurpose, JobState, JobTask, Jobs, SubmitJobError,
    frequency::Frequency,
};
use crate::{
    domain::{access::Owner, fhir_search::SearchOptions},
    storage::{
        ledger::{Ledger, Record, Transaction},
        log::Space,
    },
};

const RETRY_AFTER_FAILURE: SignedDuration = SignedDuration::from_mins(5);
/// A run that is dated further ahead than this was made while the clock was wrong.
const MISDATED_BEYOND: SignedDuration = SignedDuration::from_hours(2);

/// The name that an owner gave a schedule. Another owner may use the same name.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScheduleName {
    pub account: String,
    pub id: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Schedule {
    pub owner: Owner,
    pub name: ScheduleName,
    pub request: ExportRequest,
    /// The FHIR base at which it was made.
    pub base: String,
    pub start: Timestamp,
    pub frequency: Frequency,
    /// Whether the files of earlier runs are kept once a newer run has succeeded.
    pub keeps_files: bool,
    pub created: Timestamp,
    /// When the last run started. The run's job says so too, but can be deleted.
    pub last_run: Option<Timestamp>,
}

impl Record for Schedule {
    const KIND: &str = "export-schedule";
    const SPACE: Space = Space::Operator;

    fn id(&self) -> String {
        self.name.record_id(&self.owner)
    }
}

impl ScheduleName {
    /// Returns the id under which the schedule is stored. All schedules share one space, and the
    /// owner in the id keeps one caller's from another's.
    pub fn record_id(&self, owner: &Owner) -> String {
        format!("{owner}/{}/{}", self.account, self.id)
    }
}

impl Schedule {
    /// Tells whether the job is one of this schedule's runs.
    pub fn has_run(&self, job: &BulkJob) -> bool {
        job.schedule() == Some(&self.name) && job.owner.is(&self.owner)
    }

    /// Returns when the next run is due. A time in the past means now: however many runs were
    /// missed, one makes up for them.
    pub fn next_run(&self, jobs: &Jobs) -> Timestamp {
        let newest = jobs
            .all(|job| self.has_run(job) && job.submitted >= self.created)
            .pop();
        // If the job of the last run was deleted, an older one must not be taken for it.
        let newest = newest.filter(|job| Some(job.submitted) >= self.last_run);
        if let Some(job) = &newest
            && matches!(job.state, JobState::Failed(_))
        {
            return job.submitted + RETRY_AFTER_FAILURE;
        }
        match newest.map(|job| job.submitted).or(self.last_run) {
            Some(last_run) => self.frequency.first_after(self.start, last_run),
            None => self.start,
        }
    }

    /// Starts a run if one is due, or removes the schedule if its owner's credential is gone.
    pub fn advance(self, ledger: &Arc<Ledger>, jobs: &Arc<Jobs>, now: Timestamp) -> Result<()> {
        if self.owner.caller(&ledger.snapshot(), now)?.is_none() {
            return Ok(ledger
                .commit(move |transaction| self.delete(transaction))
                .wait()?);
        }
        if !self.keeps_files {
            self.remove_superseded_runs(jobs);
        }
        let horizon = now + MISDATED_BEYOND;
        if self.last_run.is_some_and(|last_run| last_run > horizon) {
            jobs.remove(|job| self.has_run(job) && job.submitted > horizon);
        } else if self.next_run(jobs) > now {
            return Ok(());
        }
        self.start_run(ledger, jobs, now)
    }

    fn remove_superseded_runs(&self, jobs: &Jobs) {
        let succeeded = jobs.all(|job| self.has_run(job) && job.completion().is_some());
        if let Some(newest) = succeeded.last() {
            jobs.remove(|job| self.has_run(job) && job.submitted < newest.submitted);
        }
    }

    fn start_run(self, ledger: &Arc<Ledger>, jobs: &Arc<Jobs>, now: Timestamp) -> Result<()> {
        let id = self.id();
        let created = self.created;
        let note_run = move |transaction: &mut Transaction| match Self::get(transaction, &id)? {
            Some(mut stored) if stored.created == created => {
                stored.last_run = Some(now);
                stored.put(transaction, None)
            }
            // The schedule was deleted or made anew meanwhile.
            _ => Ok(()),
        };
        let owner = self.owner.clone();
        let url = format!("{}/$ndhschExport", self.base);
        let purpose = JobPurpose::Run(self.name.clone());
        let job_ledger = ledger.clone();
        let work = move |task: &mut JobTask| self.export(&job_ledger, now, task);
        match jobs.submit(owner, url, purpose, work) {
            Ok(_) => Ok(ledger.commit(note_run).wait()?),
            // Its last run is still going.
            Err(SubmitJobError::TooMany(_)) => Ok(()),
            Err(other) => Err(other.into()),
        }
    }

    /// Does the work of one run, with the rights that the owner has when it starts.
    fn export(self, ledger: &Ledger, now: Timestamp, task: &mut JobTask) -> Result<Timestamp> {
        let snapshot = ledger.snapshot();
        let handling = SearchOptions {
            base: &self.base,
            now,
            is_lenient: false,
        };
        let caller = self
            .owner
            .caller(&snapshot, now)?
            .context("the credential behind the schedule was removed")?;
        let plan = ExportPlan::new(self.request, caller.visibility(), &snapshot, handling)?;
        plan.run(ledger, &caller, task)
    }
}
