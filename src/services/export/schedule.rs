//! NDH's scheduled exports. A schedule is a record in the ledger, and each of its runs is a job.

use std::{fmt, str::FromStr, sync::Arc};

use anyhow::{Context, Result};
use jiff::{SignedDuration, Span, Timestamp, tz::Offset};
use serde::{Deserialize, Serialize};

use super::{Job, Jobs, Plan, Purpose, Request, State, SubmitJobError, Task};
use crate::{
    domain::{access::Owner, fhir_search::Handling},
    storage::{
        ledger::{Ledger, Record, Transaction},
        log::Space,
    },
};

const RETRY_AFTER_FAILURE: SignedDuration = SignedDuration::from_mins(5);

/// Unique for one owner.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScheduleName {
    pub account: String,
    pub id: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Frequency {
    Days(u16),
    Months(u16),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Schedule {
    pub owner: Owner,
    pub name: ScheduleName,
    pub request: Request,
    /// The FHIR base at which it was made.
    pub base: String,
    pub start: Timestamp,
    pub frequency: Frequency,
    pub keeps_files: bool,
    pub created: Timestamp,
    /// Kept here too, since a run can be deleted.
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
    pub fn record_id(&self, owner: &Owner) -> String {
        format!("{owner}/{}/{}", self.account, self.id)
    }
}

impl Schedule {
    pub fn has_run(&self, job: &Job) -> bool {
        job.schedule() == Some(&self.name) && job.owner.is(&self.owner)
    }

    /// A time in the past means now: however many runs were missed, one makes up for them.
    pub fn next_run(&self, jobs: &Jobs) -> Timestamp {
        let newest = jobs
            .all(|job| self.has_run(job) && job.submitted >= self.created)
            .pop();
        match newest.filter(|job| Some(job.submitted) >= self.last_run) {
            Some(Job {
                state: State::Failed(_),
                submitted,
                ..
            }) => submitted + RETRY_AFTER_FAILURE,
            other => other
                .map(|job| job.submitted)
                .or(self.last_run)
                .map_or(self.start, |last| {
                    self.frequency.first_after(self.start, last)
                }),
        }
    }

    /// Starts a run if one is due, or removes the schedule if its owner's credential is gone.
    pub fn advance(self, ledger: &Arc<Ledger>, jobs: &Arc<Jobs>, now: Timestamp) -> Result<()> {
        if self.owner.caller(&ledger.snapshot(), now)?.is_none() {
            return Ok(ledger
                .commit(move |transaction| self.delete(transaction))
                .wait()?);
        }
        if !self.keeps_files
            && let Some(newest) = jobs
                .all(|job| self.has_run(job) && job.completion().is_some())
                .pop()
        {
            jobs.remove(|job| self.has_run(job) && job.submitted < newest.submitted);
        }
        if self.next_run(jobs) > now {
            return Ok(());
        }
        let (id, created) = (self.id(), self.created);
        let note_run = move |transaction: &mut Transaction| {
            let stored = Self::get(transaction, &id)?.filter(|stored| stored.created == created);
            stored.map_or(Ok(()), |stored| {
                Self {
                    last_run: Some(now),
                    ..stored
                }
                .put(transaction, None)
            })
        };
        let (owner, request, name, records) = (
            self.owner.clone(),
            format!("{}/$ndhschExport", self.base),
            self.name.clone(),
            ledger.clone(),
        );
        let work = move |task: &mut Task| {
            let (snapshot, handling) = (
                records.snapshot(),
                Handling {
                    base: &self.base,
                    now,
                    is_lenient: false,
                },
            );
            let caller = self
                .owner
                .caller(&snapshot, now)?
                .context("the credential behind the schedule was removed")?;
            Plan::new(self.request, caller.visibility(), &snapshot, handling)?
                .run(&records, &caller, task)
        };
        match jobs.submit(owner, request, Purpose::Run(name), work) {
            Ok(_) => Ok(ledger.commit(note_run).wait()?),
            // Its last run is still going.
            Err(SubmitJobError::TooMany(_)) => Ok(()),
            Err(other) => Err(other.into()),
        }
    }
}

impl Frequency {
    /// Each occurrence is counted from the start, so that the 31st stays the 31st after February.
    fn first_after(self, start: Timestamp, time: Timestamp) -> Timestamp {
        let occurrence = |number: i64| {
            let span = match self {
                Self::Days(days) => Span::new().try_days(number * i64::from(days)),
                Self::Months(months) => Span::new().try_months(number * i64::from(months)),
            };
            Offset::UTC
                .to_timestamp(
                    Offset::UTC
                        .to_datetime(start)
                        .checked_add(span.ok()?)
                        .ok()?,
                )
                .ok()
        };
        let longest_days = match self {
            Self::Days(days) => i64::from(days),
            Self::Months(months) => i64::from(months) * 31,
        };
        let surely_passed = (time.duration_since(start).as_hours() / 24 / longest_days).max(0);
        (surely_passed..)
            .map_while(occurrence)
            .find(|&next| next > time)
            .unwrap_or(Timestamp::MAX)
    }
}

/// Reads the ballot's words, and a Duration as a URL holds it: `1|wk` or `1|http://unitsofmeasure.org|wk`.
impl FromStr for Frequency {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let duration = match text {
            "daily" => "1|d",
            "weekly" => "1|wk",
            "monthly" => "1|mo",
            "quarterly" => "3|mo",
            "yearly" => "1|a",
            other => other,
        };
        let parts: Vec<_> = duration.split(['|', ' ']).collect();
        let count = parts[0]
            .parse::<f32>()
            .ok()
            .filter(|count| count.fract() == 0.0 && (1.0..=1000.0).contains(count));
        match (
            count.map(|count| count as u16),
            parts[parts.len() - 1].trim_end_matches('s'),
        ) {
            (Some(count), "d" | "day") => Ok(Self::Days(count)),
            (Some(count), "wk" | "week") => Ok(Self::Days(count * 7)),
            (Some(count), "mo" | "month") => Ok(Self::Months(count)),
            (Some(count), "a" | "year") => Ok(Self::Months(count * 12)),
            _ => Err(format!(
                "expected a whole number of d, wk, mo or a, such as 1|wk, or daily, weekly, monthly, quarterly or yearly; found {text:?}"
            )),
        }
    }
}

impl fmt::Display for Frequency {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Days(days) => write!(formatter, "{days}|d"),
            Self::Months(months) => write!(formatter, "{months}|mo"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_next_run_is_counted_from_the_start() {
        for (frequency, after, expected) in [
            ("monthly", "2026-01-31T06:00:00Z", "2026-02-28T06:00:00Z"),
            ("1|mo", "2026-02-28T06:00:00Z", "2026-03-31T06:00:00Z"),
            ("quarterly", "2036-02-01T00:00:00Z", "2036-04-30T06:00:00Z"),
            (
                "2|http://unitsofmeasure.org|wk",
                "2026-02-14T05:59:59Z",
                "2026-02-14T06:00:00Z",
            ),
            ("1|a", "2020-01-01T00:00:00Z", "2026-01-31T06:00:00Z"),
            ("daily", "2026-12-31T07:00:00Z", "2027-01-01T06:00:00Z"),
        ] {
            let next = frequency.parse::<Frequency>().unwrap().first_after(
                "2026-01-31T06:00:00Z".parse().unwrap(),
                after.parse().unwrap(),
            );
            assert_eq!(next.to_string(), expected, "{frequency}");
        }
        assert!(
            ["0|d", "1.5|d", "1|h", "1|s", "wk", ""]
                .iter()
                .all(|text| text.parse::<Frequency>().is_err())
        );
    }
}
