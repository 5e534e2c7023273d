//! A claims export, for the active members of a roster or for one patient.
//!
//! Claims are stored once, for all organizations. An export reads only rosters in its own
//! organization's space, and only the claims for which those rosters yield a [`Release`].

use std::collections::HashSet;

use anyhow::Result;
use jiff::Timestamp;
use uuid::Uuid;

use super::{JobTask, OutputContent};
use crate::{
    domain::{
        self,
        access::{
            Caller, OrgId,
            audit::{self, AuditAction, AuditEvent},
        },
        patient_rosters::{
            PatientRoster, Policy, Release, Withheld, claims::ClaimsResourceType, may_have_claims,
        },
    },
    storage::ledger::{Ledger, Record, Snapshot},
};

/// Whose claims are asked for.
#[derive(Clone)]
pub enum Members {
    /// The active members of the roster with this id.
    Roster(String),
    /// One patient, on the roster of the provider with this NPI, or on any roster if none is given.
    Patient(Uuid, Option<String>),
}

#[derive(Clone)]
pub struct ClaimsPlan {
    pub caller: Caller,
    /// This must be the organization that `caller` acts for, which is not checked here.
    pub organization: OrgId,
    pub members: Members,
    pub kinds: Vec<ClaimsResourceType>,
    pub since: Option<Timestamp>,
    pub policy: Policy,
}

impl ClaimsPlan {
    /// Decides whose claims are given and whose are withheld. Both lists are empty if there is no
    /// active member.
    pub fn decide(
        &self,
        snapshot: &Snapshot,
        now: Timestamp,
    ) -> domain::error::Result<(Vec<Release>, Vec<Withheld>)> {
        may_have_claims(snapshot, &self.caller, self.organization)?;
        let only_patient = match self.members {
            Members::Roster(_) => None,
            Members::Patient(id, _) => Some(id),
        };
        let mut released = Vec::new();
        let mut withheld = Vec::new();
        let mut beneficiaries = HashSet::new();
        for roster in &self.rosters(snapshot)? {
            for decision in Release::of_roster(snapshot, roster, only_patient, self.policy, now)? {
                match decision {
                    Ok(release) => {
                        let is_new = beneficiaries.insert(release.beneficiary().to_owned());
                        if is_new {
                            released.push(release);
                        }
                    }
                    Err(cause) => withheld.push(cause),
                }
            }
        }
        // For one patient, a release by any roster is enough, and otherwise one cause is.
        if only_patient.is_some() {
            if released.is_empty() {
                withheld.truncate(1);
            } else {
                withheld.clear();
            }
        }
        Ok((released, withheld))
    }

    fn rosters(&self, snapshot: &Snapshot) -> domain::error::Result<Vec<PatientRoster>> {
        Ok(match &self.members {
            Members::Roster(id) => vec![PatientRoster::find(snapshot, self.organization, id)?],
            Members::Patient(_, Some(npi)) => Vec::from_iter(PatientRoster::of_provider(
                snapshot,
                self.organization,
                npi,
            )?),
            Members::Patient(_, None) => {
                PatientRoster::every_in(snapshot, self.organization.into())?
            }
        })
    }

    /// Records durably whose claims are given. No claim may leave the server before this has
    /// succeeded.
    pub fn audit(&self, ledger: &Ledger, released: &[Release]) -> crate::storage::Result<()> {
        let event = AuditEvent::new(&self.caller, AuditAction::ReadPatient)
            .on(released.iter().flat_map(Release::audit_names));
        if released.is_empty() {
            Ok(())
        } else {
            audit::record_now(ledger, event)
        }
    }

    /// Writes the released claims, and an OperationOutcome for each patient withheld. Returns the
    /// time of the snapshot that was read.
    pub fn run(&self, ledger: &Ledger, task: &mut JobTask) -> Result<Timestamp> {
        // This commit also brings the snapshot's time up to the present.
        audit::record_now(
            ledger,
            AuditEvent::new(&self.caller, AuditAction::Export)
                .on(self.kinds.iter().map(|kind| kind.name())),
        )?;
        let snapshot = ledger.snapshot();
        let (released, withheld) = self.decide(&snapshot, snapshot.time())?;
        self.audit(ledger, &released)?;
        task.receipts = released.iter().map(|own| own.receipt.clone()).collect();
        let steps = self
            .kinds
            .iter()
            .flat_map(|&kind| released.iter().map(move |release| (kind, release)));
        let step_count = self.kinds.len() * released.len();
        let is_one_patient = matches!(self.members, Members::Patient(..));
        for (done, (kind, release)) in steps.enumerate() {
            let percent = done as f64 * 100.0 / step_count as f64;
            (task.progress)(format!("RUNNING: {percent:.2}%"))?;
            // A member who joined the roster after `since` was in no earlier export, so all of
            // their claims are given.
            let since = self
                .since
                .filter(|&since| is_one_patient || release.member_since <= since);
            for entry in release.resources(&snapshot, kind, since)? {
                task.output
                    .write(OutputContent::Output, kind.name(), entry.body())?;
            }
        }
        for patient in &withheld {
            let line = patient.outcome().to_string();
            task.output
                .write(OutputContent::Error, "OperationOutcome", line.as_bytes())?;
        }
        Ok(snapshot.time())
    }
}
