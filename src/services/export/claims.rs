//! A claims export: the active members of a roster, or one patient.

use std::collections::HashSet;

use anyhow::Result;
use jiff::Timestamp;
use uuid::Uuid;

use super::{Content, Task};
use crate::{
    domain::{
        self,
        access::{
            Caller, OrgId,
            audit::{self, Action, Event},
        },
        patient_rosters::{Policy, Release, Roster, Withheld, claims::Kind, may_have_claims},
    },
    storage::ledger::{Ledger, Record, Snapshot},
};

#[derive(Clone)]
pub enum Members {
    Roster(String),
    /// On the roster of the provider with this NPI, or else on any.
    Patient(Uuid, Option<String>),
}

#[derive(Clone)]
pub struct ClaimsPlan {
    pub caller: Caller,
    pub organization: OrgId,
    pub members: Members,
    pub kinds: Vec<Kind>,
    pub since: Option<Timestamp>,
    pub policy: Policy,
}

impl ClaimsPlan {
    /// Whose claims are given and whose are not. Both are empty if there is no active member.
    pub fn decide(
        &self,
        snapshot: &Snapshot,
        now: Timestamp,
    ) -> domain::error::Result<(Vec<Release>, Vec<Withheld>)> {
        may_have_claims(snapshot, &self.caller, self.organization)?;
        let (rosters, only) = match &self.members {
            Members::Roster(id) => (vec![Roster::find(snapshot, self.organization, id)?], None),
            Members::Patient(id, Some(npi)) => (
                Vec::from_iter(Roster::of_provider(snapshot, self.organization, npi)?),
                Some(*id),
            ),
            Members::Patient(id, None) => (
                Roster::every_in(snapshot, self.organization.into())?,
                Some(*id),
            ),
        };
        let (mut released, mut withheld, mut people) = (Vec::new(), Vec::new(), HashSet::new());
        for roster in &rosters {
            for decided in Release::of_roster(snapshot, roster, only, (self.policy, now))? {
                match decided {
                    Ok(release) => released.extend(
                        people
                            .insert(release.beneficiary.clone())
                            .then_some(release),
                    ),
                    Err(cause) => withheld.push(cause),
                }
            }
        }
        // One roster is enough for one patient.
        withheld.truncate(if only.is_some() {
            usize::from(released.is_empty())
        } else {
            usize::MAX
        });
        Ok((released, withheld))
    }

    /// Claims leave the server only once the audit trail holds whose they are.
    pub fn audit(&self, ledger: &Ledger, released: &[Release]) -> crate::storage::Result<()> {
        let event = Event::new(&self.caller, Action::ReadPatient)
            .on(released.iter().map(|release| &release.audit_name));
        if released.is_empty() {
            Ok(())
        } else {
            audit::record_now(ledger, event)
        }
    }

    /// Gives the time of the snapshot.
    pub fn run(&self, ledger: &Ledger, task: &mut Task) -> Result<Timestamp> {
        // This commit also brings the snapshot's time up to the present.
        audit::record_now(
            ledger,
            Event::new(&self.caller, Action::Export).on(self.kinds.iter().map(|kind| kind.name())),
        )?;
        let snapshot = ledger.snapshot();
        let (released, withheld) = self.decide(&snapshot, snapshot.time())?;
        self.audit(ledger, &released)?;
        let steps = self
            .kinds
            .iter()
            .flat_map(|&kind| released.iter().map(move |release| (kind, release)));
        for (done, (kind, release)) in steps.enumerate() {
            (task.progress)(format!(
                "RUNNING: {:.2}%",
                done as f64 * 100.0 / (self.kinds.len() * released.len()) as f64
            ))?;
            // A member who joined later has had no export yet.
            let since = self.since.filter(|&since| {
                matches!(self.members, Members::Patient(..)) || release.member_since <= since
            });
            release
                .resources(&snapshot, kind, since)?
                .iter()
                .try_for_each(|entry| {
                    task.output
                        .write(Content::Output, kind.name(), entry.body())
                })?;
        }
        withheld.iter().try_for_each(|one| {
            task.output.write(
                Content::Error,
                "OperationOutcome",
                one.outcome().to_string().as_bytes(),
            )
        })?;
        Ok(snapshot.time())
    }
}
