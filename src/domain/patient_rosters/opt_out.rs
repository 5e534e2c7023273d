//! A patient's choice not to have their claims shared. The operator records it, and it holds for
//! every organization.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::PatientId;
use crate::{
    domain::access::{
        Caller,
        audit::{self, AuditAction, AuditEvent},
    },
    storage::{
        Result,
        ledger::{Record, Records, Transaction},
        log::Space,
    },
};

#[derive(Debug, Serialize, Deserialize)]
pub struct SharingChoice {
    pub patient: PatientId,
    pub is_opted_out: bool,
    pub recorded: Timestamp,
}

impl Record for SharingChoice {
    const KIND: &str = "opt-out";
    const SPACE: Space = Space::Claims;

    fn id(&self) -> String {
        self.patient.hashed()
    }
}

impl SharingChoice {
    /// Stores a choice. The audit trail says that one was made, but not whose it is.
    pub fn record(
        transaction: &mut Transaction,
        caller: &Caller,
        patient: PatientId,
        is_opted_out: bool,
    ) -> Result<Self> {
        let choice = Self {
            patient,
            is_opted_out,
            recorded: transaction.time(),
        };
        choice.put(transaction, None)?;
        let what = if is_opted_out {
            "a patient opted out"
        } else {
            "a patient opted back in"
        };
        audit::record(
            transaction,
            &AuditEvent::new(caller, AuditAction::Update)
                .on([Self::KIND])
                .saying(what),
        )?;
        Ok(choice)
    }

    /// Copies an opt-out to the `current` identifiers of a Patient who is imported again, so that
    /// it stays with the person.
    pub(super) fn carry_over(
        transaction: &mut Transaction,
        earlier: &[PatientId],
        current: &[PatientId],
    ) -> Result<()> {
        let would_be_lost = Self::is_opted_out(transaction, &[earlier, current].concat())?
            && !Self::is_opted_out(transaction, current)?;
        if would_be_lost {
            for patient in current.iter().cloned() {
                let choice = Self {
                    patient,
                    is_opted_out: true,
                    recorded: transaction.time(),
                };
                choice.put(transaction, None)?;
            }
        }
        Ok(())
    }

    /// Tells whether any Patient among the imported claims has this identifier.
    pub fn matches_claims(&self, records: &impl Records) -> Result<bool> {
        Ok(!super::claims::patients_with(records, &self.patient)?.is_empty())
    }

    /// Tells whether the newest choice under any of one patient's identifiers is to opt out.
    pub(super) fn is_opted_out(records: &impl Records, identifiers: &[PatientId]) -> Result<bool> {
        let choices = identifiers
            .iter()
            .map(|id| Self::get(records, &id.hashed()))
            .collect::<Result<Vec<_>>>()?;
        Ok(choices
            .into_iter()
            .flatten()
            .max_by_key(|choice| choice.recorded)
            .is_some_and(|choice| choice.is_opted_out))
    }
}
