//! Imported Patients, Coverages and ExplanationOfBenefits, in STU3 or R4. They are kept exactly as
//! given, unless a [`ClaimsSource`] keeps them apart.
//!
//! They belong to no organization, and the look-ups here check nobody's rights. That is why those
//! are private to this module's parent: a caller gets claims only through a
//! [`Release`](super::Release).

use std::{ops::RangeInclusive, sync::Arc};

use jiff::civil::Date;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{
    ClaimsSource, PatientId, SharingChoice,
    attestation::referred_id,
    claim_facts::{days_of_treatment, is_sensitive, providers_named},
    removal::ClaimsWithdrawal,
};
use crate::{
    domain::directory::{Change, WriteError},
    fhir::{self, text},
    storage::{
        Result, StorageError,
        index::{Field, Pattern, Query, Terms},
        ledger::{Draft, Record, RecordKind, Records, Transaction},
        log::{Entry, Key, Origin, Space},
    },
};

/// Indexes each resource by its type and the id of its Patient.
const OF_PATIENT: Field = Field::named("claims.patient");
const IDENTIFIER: Field = Field::named("claims.identifier");
pub(super) const SOURCE: Field = Field::named("claims.source");
/// Indexes a claim by its Patient's id, each provider that it names, and each day of treatment.
const TREATED: Field = Field::named("claims.treated");
/// The same for a sensitive claim, which must not show through a look-back that it satisfies.
const TREATED_SENSITIVE: Field = Field::named("claims.treated-sensitive");

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ClaimsResourceType {
    Patient,
    Coverage,
    ExplanationOfBenefit,
}

impl ClaimsResourceType {
    pub const ALL: [Self; 3] = [Self::Patient, Self::Coverage, Self::ExplanationOfBenefit];

    pub fn name(self) -> &'static str {
        match self {
            Self::Patient => "Patient",
            Self::Coverage => "Coverage",
            Self::ExplanationOfBenefit => "ExplanationOfBenefit",
        }
    }

    pub fn of(json: &Value) -> Option<Self> {
        Self::ALL
            .into_iter()
            .find(|kind| json["resourceType"] == kind.name())
    }

    pub(super) fn key(self, id: &str) -> Key {
        Key::new(Space::Claims, self.name(), id)
    }

    pub fn patient_of(self, json: &Value) -> Option<&str> {
        match self {
            Self::Patient => json["id"].as_str(),
            Self::Coverage => referred_id(&json["beneficiary"], "Patient"),
            Self::ExplanationOfBenefit => referred_id(&json["patient"], "Patient"),
        }
    }
}

/// Why a resource cannot be imported among the claims.
#[derive(Debug, thiserror::Error)]
pub enum ClaimsResourceError {
    #[error("the {}'s id is not valid: use 1 to 64 letters, digits, dashes and dots", .0.name())]
    InvalidId(ClaimsResourceType),
    #[error("a Patient is imported only with its claims, and needs a well-formed MBI or bene id")]
    UnidentifiedPatient,
    #[error("the {} must refer to its Patient, as Patient/id", .0.name())]
    NoPatient(ClaimsResourceType),
    #[error(
        "its Patient's id is also that of someone else, on file or in this import. If the files \
         are from different payers, import each with its own --source NAME"
    )]
    SharedPatientId,
    #[error("its Patient was erased, and is not in this import")]
    ErasedPatient,
    #[error(
        "two people have come under its Patient's id, so it is not known whose this is: import \
         it in one command with its Patient"
    )]
    ContestedPatient,
}

/// What tells one imported Patient from another who has the same id.
pub struct PatientIdentity {
    identifiers: Vec<PatientId>,
    birth_date: Option<String>,
}

impl PatientIdentity {
    pub fn of(patient: &Value) -> Self {
        Self {
            identifiers: PatientId::well_formed_of(patient),
            birth_date: text(&patient["birthDate"]).map(str::to_owned),
        }
    }

    pub fn on_file(records: &impl Records, id: &str) -> Result<Option<Self>> {
        let entry = records.get(&ClaimsResourceType::Patient.key(id))?;
        let patient = entry.as_ref().map(Entry::parse).transpose()?;
        Ok(patient.as_ref().map(Self::of))
    }

    /// Two payers may both count their bene ids from 1, so a shared one is not enough against
    /// another birth date.
    pub fn is_same_person(&self, other: &Self) -> bool {
        let births = self.birth_date.as_ref().zip(other.birth_date.as_ref());
        let have_one_birth = births.is_none_or(|(own, theirs)| own == theirs);
        let mut shared = self
            .identifiers
            .iter()
            .filter(|id| other.identifiers.contains(id));
        shared.any(|id| id.is_mbi() || have_one_birth)
    }
}

/// Marks a Patient's id under which an import was refused for being someone else. That import's
/// claims may still come, in a file of their own.
#[derive(Serialize, Deserialize)]
pub struct ContestedPatientId(pub String);

impl Record for ContestedPatientId {
    const KIND: &str = "contested-patient-id";
    const SPACE: Space = Space::Claims;

    fn id(&self) -> String {
        self.0.clone()
    }
}

/// A resource to import, which is known to be a Patient or to refer to one.
pub struct ClaimsResource {
    kind: ClaimsResourceType,
    json: Value,
}

impl ClaimsResource {
    pub fn json(&self) -> &Value {
        &self.json
    }

    /// Checks a resource. The error is the cause to give in the import's report.
    pub fn new(
        kind: ClaimsResourceType,
        json: Value,
    ) -> std::result::Result<Self, ClaimsResourceError> {
        let identifiers = PatientId::all_of(&json);
        if !json["id"].as_str().is_some_and(fhir::is_valid_id) {
            return Err(ClaimsResourceError::InvalidId(kind));
        }
        if kind == ClaimsResourceType::Patient
            && (identifiers.is_empty() || identifiers.contains(&None))
        {
            return Err(ClaimsResourceError::UnidentifiedPatient);
        }
        if !kind.patient_of(&json).is_some_and(fhir::is_valid_id) {
            return Err(ClaimsResourceError::NoPatient(kind));
        }
        Ok(Self { kind, json })
    }

    pub fn lacks_mbi(&self) -> bool {
        self.kind == ClaimsResourceType::Patient
            && !PatientId::all_of(&self.json)
                .iter()
                .flatten()
                .any(PatientId::is_mbi)
    }

    pub fn patient(&self) -> &str {
        self.kind.patient_of(&self.json).unwrap_or_default()
    }

    /// Stores it, unless that would give one patient's claim to another. The caller must have made
    /// sure that a Patient replaces the same person.
    pub fn put(
        self,
        transaction: &mut Transaction,
        origin: Origin,
    ) -> std::result::Result<Change, WriteError> {
        let slot = transaction.slot(self.kind.key(self.json["id"].as_str().unwrap_or_default()))?;
        let earlier: Option<Value> = slot.current().map(Entry::parse).transpose()?;
        if earlier.as_ref() == Some(&self.json) {
            return Ok(Change::Unchanged);
        }
        if let Some(earlier) = &earlier {
            if self.kind.patient_of(earlier) != Some(self.patient()) {
                return Err(WriteError::OtherPatient(self.kind.name()));
            }
            if is_sensitive(&self.json) && !is_sensitive(earlier) {
                ClaimsWithdrawal::note(transaction, self.patient(), false)?;
            }
        }
        if self.kind == ClaimsResourceType::Patient
            && let Some(earlier) = &earlier
        {
            let earlier_ids = PatientId::well_formed_of(earlier);
            let current_ids = PatientId::well_formed_of(&self.json);
            SharingChoice::carry_over(transaction, &earlier_ids, &current_ids)?;
        }
        let draft = Draft {
            origin: Some(origin),
            ..Draft::stated(
                serde_json::to_vec(&self.json).map_err(StorageError::from)?,
                self.terms(),
            )
        };
        transaction.put(slot, draft)?;
        Ok(if earlier.is_some() {
            Change::Changed
        } else {
            Change::Added
        })
    }

    fn terms(&self) -> Terms {
        let mut terms = Terms::new(Space::Claims);
        let patient = self.patient();
        terms.link(OF_PATIENT, &format!("{}/{patient}", self.kind.name()));
        if let Some(source) = ClaimsSource::of(&self.json) {
            terms.add(SOURCE, &[source.as_str().as_bytes()]);
        }
        match self.kind {
            ClaimsResourceType::Patient => {
                for id in PatientId::well_formed_of(&self.json) {
                    terms.link(IDENTIFIER, &id.hashed());
                }
            }
            ClaimsResourceType::ExplanationOfBenefit => {
                let field = if is_sensitive(&self.json) {
                    TREATED_SENSITIVE
                } else {
                    TREATED
                };
                let providers = providers_named(&self.json);
                for day in days_of_treatment(&self.json) {
                    for provider in &providers {
                        terms.add(field, &[format!("{patient} {provider} {day}").as_bytes()]);
                    }
                }
            }
            ClaimsResourceType::Coverage => {}
        }
        terms
    }
}

/// Each type of claims resource is a kind of record, under the type's own name.
pub(super) fn record_kinds() -> [RecordKind; 3] {
    ClaimsResourceType::ALL.map(|kind| RecordKind {
        name: kind.name(),
        terms: entry_terms,
    })
}

fn entry_terms(entry: &Entry) -> Result<Terms> {
    let json = entry.parse()?;
    let kind = ClaimsResourceType::of(&json)
        .ok_or_else(|| StorageError::Damaged("an imported claim has no known type".into()))?;
    Ok(ClaimsResource { kind, json }.terms())
}

pub(super) fn are_loaded(records: &impl Records) -> Result<bool> {
    Ok(records.estimate(
        Space::Claims,
        &Query::kind(ClaimsResourceType::Patient.name()),
    )? > 0)
}

pub(super) fn patients_with(records: &impl Records, id: &PatientId) -> Result<Vec<Entry>> {
    records.linked(Space::Claims, IDENTIFIER, &id.hashed())
}

/// Returns an imported Patient's identifiers, and those of its earlier versions.
pub(super) fn identifiers_ever(records: &impl Records, patient: &Entry) -> Result<Vec<PatientId>> {
    let mut identifiers = Vec::new();
    for version in records.versions_to(patient)? {
        identifiers.extend(PatientId::well_formed_of(&version.parse()?));
    }
    Ok(identifiers)
}

pub(super) fn of_patient(
    records: &impl Records,
    patient: &str,
    kind: ClaimsResourceType,
) -> Result<Vec<Entry>> {
    records.linked(
        Space::Claims,
        OF_PATIENT,
        &format!("{}/{patient}", kind.name()),
    )
}

/// Tells whether one of the patient's claims names the provider and one of these days.
pub(super) fn was_treated(
    records: &impl Records,
    patient: &str,
    provider: &str,
    days: &RangeInclusive<Date>,
    counts_sensitive: bool,
) -> Result<bool> {
    let on_those_days = |field| {
        let first = format!("{patient} {provider} {}", days.start());
        // A range excludes its end, so `~` is added to take in the last day.
        let end = format!("{patient} {provider} {}~", days.end());
        Query::Has(
            field,
            Pattern::Passing(first.into()..end.into(), Arc::new(|_| true)),
        )
    };
    let mut queries = vec![on_those_days(TREATED)];
    if counts_sensitive {
        queries.push(on_those_days(TREATED_SENSITIVE));
    }
    let found = records.search(Space::Claims, &Query::Any(queries), 0, 0)?;
    Ok(found.total > 0)
}
