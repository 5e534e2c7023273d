//! Imported Patients, Coverages and ExplanationOfBenefits, in STU3 or R4. They are kept exactly as
//! given.
//!
//! They belong to no organization, and the look-ups here check nobody's rights. That is why those
//! are private to this module's parent: a caller gets claims only through a
//! [`Release`](super::Release).

use jiff::civil::Date;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{PatientId, SharingChoice, attestation::referred_id};
use crate::{
    domain::directory::Change,
    fhir::{self, items, text},
    storage::{
        Result, StorageError,
        index::{Field, Pattern, Query, Terms},
        ledger::{Draft, RecordKind, Records, Transaction},
        log::{Entry, Key, Origin, Space},
    },
};

/// Indexes each resource by its type and the id of its Patient.
const OF_PATIENT: Field = Field::named("claims.patient");
const IDENTIFIER: Field = Field::named("claims.identifier");
/// Indexes a claim by its Patient's id, each NPI that it names, and its last day.
const TREATED: Field = Field::named("claims.treated");
/// A claim with one of these statuses is no evidence of treatment.
const VOID_STATUSES: [&str; 3] = ["entered-in-error", "cancelled", "draft"];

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

    fn patient_of(self, json: &Value) -> Option<&str> {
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
}

/// A resource to import, which is known to be a Patient or to refer to one.
pub struct ClaimsResource {
    kind: ClaimsResourceType,
    json: Value,
}

impl ClaimsResource {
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

    pub fn put(self, transaction: &mut Transaction, origin: Origin) -> Result<Change> {
        let slot = transaction.slot(Key::new(
            Space::Claims,
            self.kind.name(),
            self.json["id"].as_str().unwrap_or_default(),
        ))?;
        let earlier: Option<Value> = slot.current().map(Entry::parse).transpose()?;
        if earlier.as_ref() == Some(&self.json) {
            return Ok(Change::Unchanged);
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
            ..Draft::stated(serde_json::to_vec(&self.json)?, self.terms())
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
        let patient = self.kind.patient_of(&self.json).unwrap_or_default();
        terms.link(OF_PATIENT, &format!("{}/{patient}", self.kind.name()));
        match self.kind {
            ClaimsResourceType::Patient => {
                for id in PatientId::well_formed_of(&self.json) {
                    terms.link(IDENTIFIER, &id.hashed());
                }
            }
            ClaimsResourceType::ExplanationOfBenefit => {
                if let Some(day) = self.last_day_of_treatment() {
                    for npi in self.npis() {
                        terms.add(TREATED, &[format!("{patient} {npi} {day}").as_bytes()]);
                    }
                }
            }
            ClaimsResourceType::Coverage => {}
        }
        terms
    }

    /// Returns the end of a claim's billable period, unless the claim is void.
    fn last_day_of_treatment(&self) -> Option<Date> {
        if VOID_STATUSES
            .iter()
            .any(|void| self.json["status"] == *void)
        {
            return None;
        }
        let end = text(&self.json["billablePeriod"]["end"])?;
        // The padding makes a month or a year count as its first day.
        let padded = format!("{end}-01-01");
        padded.get(.."YYYY-MM-DD".len())?.parse().ok()
    }

    /// Returns the NPIs of a claim's providers and facility, whether a reference holds the
    /// identifier or points to a contained resource that does.
    fn npis(&self) -> impl Iterator<Item = &str> {
        let json = &self.json;
        let billing = ["provider", "organization", "facility"].map(|name| &json[name]);
        let care_team = items(&json["careTeam"])
            .iter()
            .map(|member| &member["provider"]);
        let references = billing.into_iter().chain(care_team);
        let holders = references.flat_map(|reference| {
            let id = reference["reference"]
                .as_str()
                .and_then(|literal| literal.strip_prefix('#'));
            let contained = items(&json["contained"])
                .iter()
                .filter(move |resource| id.is_some() && resource["id"].as_str() == id);
            contained.chain([reference])
        });
        holders
            .flat_map(|holder| items(&holder["identifier"]))
            .filter(|identifier| is_npi(identifier))
            .filter_map(|identifier| text(&identifier["value"]))
    }
}

fn is_npi(identifier: &Value) -> bool {
    let mut type_codes = items(&identifier["type"]["coding"])
        .iter()
        .filter_map(|coding| coding["code"].as_str());
    identifier["system"]
        .as_str()
        .is_some_and(fhir::is_npi_system)
        || type_codes.any(|code| code.eq_ignore_ascii_case("npi"))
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

/// Tells whether one of the patient's claims names the NPI and ends between the two days, both
/// included.
pub(super) fn was_treated(
    records: &impl Records,
    patient: &str,
    npi: &str,
    since: Date,
    until: Date,
) -> Result<bool> {
    // A range excludes its end, so `~` is added to take in the last day.
    let days = Pattern::Passing(
        format!("{patient} {npi} {since}").into()..format!("{patient} {npi} {until}~").into(),
        std::sync::Arc::new(|_| true),
    );
    let found = records.search(Space::Claims, &Query::Has(TREATED, days), 0, 0)?;
    Ok(found.total > 0)
}
