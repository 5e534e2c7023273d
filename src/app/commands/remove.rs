//! The operator's erasure of patient data, across claims, rosters and prior authorizations.

use std::fmt;

use anyhow::{Context as _, Result};
use serde::{Deserialize, Serialize};

use crate::{
    app::{App, commands::backup::ScheduledBackups},
    domain::{
        access::{
            Caller, OrgId, Organization,
            audit::{self, AuditAction, AuditEvent},
        },
        error::DomainError,
        patient_rosters::{ClaimsSource, MBI_SYSTEM, Patient, PatientId, Person, removal},
        prior_auth::{self, Identifier},
    },
    services::export::{BulkJob, JobPurpose},
    storage::ledger::Transaction,
};

/// What is to be erased.
#[derive(Debug, Serialize, Deserialize)]
pub enum Removal {
    /// Without an organization, the identifier must be an MBI or a bene id.
    Patient {
        identifier: String,
        org: Option<OrgId>,
    },
    Claim(String),
    Source(ClaimsSource),
}

/// How many records were erased, or would be.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RemovalCounts {
    pub imported_resources: usize,
    pub roster_patients: usize,
    pub requests: usize,
}

impl fmt::Display for RemovalCounts {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut parts = Vec::new();
        for (count, noun) in [
            (self.imported_resources, "imported resource"),
            (self.roster_patients, "roster patient"),
            (self.requests, "prior-authorization request"),
        ] {
            match count {
                0 => {}
                1 => parts.push(format!("1 {noun}")),
                _ => parts.push(format!("{count} {noun}s")),
            }
        }
        formatter.write_str(&parts.join(", "))
    }
}

/// Erases it if `is_confirmed`, and otherwise only counts it.
pub fn run(app: &App, caller: &Caller, what: Removal, is_confirmed: bool) -> Result<RemovalCounts> {
    let snapshot = app.ledger.snapshot();
    let mut counts = RemovalCounts::default();
    let imported = match what {
        Removal::Source(source) => removal::all_of_source(&snapshot, &source)?,
        Removal::Claim(id) => Vec::from_iter(removal::one_claim(&snapshot, &id)?),
        Removal::Patient {
            identifier,
            org: Some(org),
        } => {
            let token = Identifier::of_token(&identifier);
            let sent = SentPatient {
                registered_as: token.value.parse().ok(),
                requested_as: Some(token),
                organizations: vec![org],
            };
            counts = sent.erase(app, caller, is_confirmed)?;
            Vec::new()
        }
        Removal::Patient {
            identifier,
            org: None,
        } => {
            let id: PatientId = identifier.parse().ok().context(
                "that is neither an MBI nor a bene id. For another identifier, name the \
                 organization that uses it, with --org",
            )?;
            // A bene id is only digits, and may be someone else's record number at a clinic.
            let mbi = Identifier {
                system: Some(MBI_SYSTEM.into()),
                value: id.value().into(),
            };
            let sent = SentPatient {
                registered_as: Some(id.clone()),
                requested_as: id.is_mbi().then_some(mbi),
                organizations: Organization::all_ids(&snapshot)?,
            };
            counts = sent.erase(app, caller, is_confirmed)?;
            removal::all_of_patient(&snapshot, &id)?
        }
    };
    counts.imported_resources = imported.len();
    if is_confirmed && counts != RemovalCounts::default() {
        let event = AuditEvent::new(caller, AuditAction::Delete).on(["patient data"]);
        audit::record_now(&app.ledger, event.saying(format!("erased {counts}")))?;
        app.ledger.commit_in_batches(imported, removal::erase)?;
        app.ledger
            .wipe_erased()
            .context("it is erased, but is still on the disk until bonafide purge succeeds")?;
    }
    Ok(counts)
}

/// How many files a purge has removed, or would.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Purge {
    pub backups: usize,
    pub claims_exports: usize,
}

/// Removes all that may still hold erased data, if `is_confirmed`, and otherwise only counts it.
pub fn purge(app: &App, caller: &Caller, is_confirmed: bool) -> Result<Purge> {
    let backups = ScheduledBackups(app);
    let is_of_claims = |job: &BulkJob| job.purpose == JobPurpose::Claims;
    let mut purge = Purge {
        backups: backups.kept()?.len(),
        claims_exports: app.jobs.all(is_of_claims).len(),
    };
    if !is_confirmed {
        return Ok(purge);
    }
    let event = AuditEvent::new(caller, AuditAction::Delete).on(["patient data"]);
    audit::record_now(&app.ledger, event.saying("purged what had been erased"))?;
    app.jobs.remove(is_of_claims);
    app.ledger.wipe_erased()?;
    app.ledger.folder().remove_set_aside()?;
    // The index keeps a deleted record's hashed terms until it next merges.
    app.ledger.rebuild_index()?;
    purge.backups = backups.replace_all()?;
    Ok(purge)
}

/// A patient, as organizations have sent them.
struct SentPatient {
    registered_as: Option<PatientId>,
    requested_as: Option<Identifier>,
    organizations: Vec<OrgId>,
}

impl SentPatient {
    fn erase(self, app: &App, caller: &Caller, is_confirmed: bool) -> Result<RemovalCounts> {
        let caller = caller.clone();
        let change = move |transaction: &mut Transaction| {
            let erase = |transaction: &mut Transaction| self.erase_in(transaction, &caller);
            if is_confirmed {
                erase(transaction)
            } else {
                transaction.rehearse(erase)
            }
        };
        Ok(app.ledger.commit(change).wait()?)
    }

    fn erase_in(
        &self,
        transaction: &mut Transaction,
        caller: &Caller,
    ) -> Result<RemovalCounts, DomainError> {
        let mut counts = RemovalCounts::default();
        for &organization in &self.organizations {
            if let Some(id) = &self.registered_as
                && let Some(patient) = Patient::identified(transaction, organization, id.value())?
            {
                patient.remove(transaction)?;
                counts.roster_patients += 1;
            }
            if let Some(id) = &self.requested_as {
                counts.requests +=
                    prior_auth::erase_patient(transaction, caller, organization, id)?;
            }
        }
        Ok(counts)
    }
}
