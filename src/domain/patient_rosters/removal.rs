//! The operator's removal of imported claims. Nothing here checks anyone's rights.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{
    ClaimsReceipt, ClaimsSource, PatientId,
    claim_facts::is_sensitive,
    claims::{self, ClaimsResourceType, SOURCE},
};
use crate::storage::{
    Result,
    index::{Pattern, Query},
    ledger::{Record, Records, Transaction},
    log::{Entry, Key, Space},
};

/// Marks when something of an imported Patient was last removed, or became sensitive. An export
/// from before then may hold it.
#[derive(Serialize, Deserialize)]
pub(super) struct ClaimsWithdrawal {
    patient: String,
    /// Whether it was sensitive, so that only some exports held it.
    was_sensitive: bool,
}

impl Record for ClaimsWithdrawal {
    const KIND: &str = "claims-withdrawal";
    const SPACE: Space = Space::Claims;

    fn id(&self) -> String {
        let suffix = if self.was_sensitive { "/sensitive" } else { "" };
        format!("{}{suffix}", self.patient)
    }
}

impl ClaimsWithdrawal {
    fn new(patient: &str, was_sensitive: bool) -> Self {
        Self {
            patient: patient.into(),
            was_sensitive,
        }
    }

    pub fn note(transaction: &mut Transaction, patient: &str, was_sensitive: bool) -> Result<()> {
        Self::new(patient, was_sensitive).put(transaction, None)
    }

    /// Whether something that an export may hold of this patient has been withdrawn since.
    pub fn has_come_since(
        records: &impl Records,
        receipt: &ClaimsReceipt,
        exported: Timestamp,
    ) -> Result<bool> {
        for was_sensitive in [false, receipt.includes_sensitive] {
            let mark = records.get(&Self::new(&receipt.beneficiary, was_sensitive).own_key())?;
            if let Some(entry) = mark
                && entry.seq >= records.first_since(exported.as_microsecond())?
            {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

/// Whether anything of the imported Patient with this id was ever removed.
pub fn has_touched(records: &impl Records, patient: &str) -> Result<bool> {
    Ok(records.get(&ClaimsWithdrawal::key(patient))?.is_some())
}

/// Finds every imported Patient who has this identifier, with their Coverages and claims.
pub fn all_of_patient(records: &impl Records, id: &PatientId) -> Result<Vec<Key>> {
    let mut keys = Vec::new();
    for patient in claims::patients_with(records, id)? {
        // The Patient goes last, so that a removal that was interrupted can be run again.
        for kind in ClaimsResourceType::ALL.into_iter().rev() {
            let entries = claims::of_patient(records, patient.header.key.id(), kind)?;
            keys.extend(entries.into_iter().map(|entry| entry.header.key));
        }
    }
    Ok(keys)
}

pub fn all_of_source(records: &impl Records, source: &ClaimsSource) -> Result<Vec<Key>> {
    let query = Query::Has(SOURCE, Pattern::Equal(source.as_str().into()));
    let hits = records.search(Space::Claims, &query, 0, usize::MAX)?.hits;
    let key_of = |seq| Ok(records.entry(seq)?.header.key);
    hits.into_iter().map(|hit| key_of(hit.seq)).collect()
}

/// Finds the ExplanationOfBenefit with this id, or else the Coverage.
pub fn one_claim(records: &impl Records, id: &str) -> Result<Option<Key>> {
    for kind in [
        ClaimsResourceType::ExplanationOfBenefit,
        ClaimsResourceType::Coverage,
    ] {
        if records.get(&kind.key(id))?.is_some() {
            return Ok(Some(kind.key(id)));
        }
    }
    Ok(None)
}

/// Erases an imported resource with its history, and ends the downloads that may hold it.
pub fn erase(transaction: &mut Transaction, key: Key) -> Result<()> {
    let Some(json) = transaction
        .get(&key)?
        .as_ref()
        .map(Entry::parse)
        .transpose()?
    else {
        return Ok(());
    };
    if let Some(patient) = ClaimsResourceType::of(&json).and_then(|kind| kind.patient_of(&json)) {
        ClaimsWithdrawal::note(transaction, patient, is_sensitive(&json))?;
    }
    transaction.erase(key)
}
