//! Imported Patients, Coverages and ExplanationOfBenefits, in STU3 or R4. They are kept exactly as given.

use jiff::civil::Date;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Choice, PatientId, attestation::referred_id};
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

/// Each resource's type, and the id of its Patient.
const OF_PATIENT: Field = Field::named("claims.patient");
const IDENTIFIER: Field = Field::named("claims.identifier");
/// A Patient's id, an NPI that one of its claims names, and the claim's last day.
const TREATED: Field = Field::named("claims.treated");

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    Patient,
    Coverage,
    ExplanationOfBenefit,
}

impl Kind {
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

/// One that can be tied to a patient.
pub struct Resource {
    kind: Kind,
    json: Value,
}

impl Resource {
    pub fn new(kind: Kind, json: Value) -> std::result::Result<Self, String> {
        let (name, identifiers) = (kind.name(), PatientId::all_of(&json));
        if !json["id"].as_str().is_some_and(fhir::is_valid_id) {
            return Err(format!(
                "the {name}'s id is not valid: use 1 to 64 letters, digits, dashes and dots"
            ));
        }
        if kind == Kind::Patient && (identifiers.is_empty() || identifiers.contains(&None)) {
            return Err("a Patient is imported only with its claims, and needs a well-formed MBI or bene id".into());
        }
        match kind.patient_of(&json).filter(|id| fhir::is_valid_id(id)) {
            Some(_) => Ok(Self { kind, json }),
            None => Err(format!(
                "the {name} must refer to its Patient, as Patient/id"
            )),
        }
    }

    pub fn lacks_mbi(&self) -> bool {
        self.kind == Kind::Patient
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
        if let Some(earlier) = earlier.as_ref().filter(|_| self.kind == Kind::Patient) {
            let [before, now] = [earlier, &self.json]
                .map(|json| Vec::from_iter(PatientId::all_of(json).into_iter().flatten()));
            Choice::carry_over(transaction, &before, &now)?;
        }
        transaction.put(
            slot,
            Draft {
                origin: Some(origin),
                ..Draft::stated(serde_json::to_vec(&self.json)?, self.terms())
            },
        )?;
        Ok(if earlier.is_some() {
            Change::Changed
        } else {
            Change::Added
        })
    }

    fn terms(&self) -> Terms {
        let (mut terms, patient) = (
            Terms::new(Space::Claims),
            self.kind.patient_of(&self.json).unwrap_or_default(),
        );
        terms.link(OF_PATIENT, &format!("{}/{patient}", self.kind.name()));
        match self.kind {
            Kind::Patient => PatientId::all_of(&self.json)
                .iter()
                .flatten()
                .for_each(|id| terms.link(IDENTIFIER, &id.hashed())),
            Kind::ExplanationOfBenefit
                if !["entered-in-error", "cancelled", "draft"]
                    .iter()
                    .any(|void| self.json["status"] == *void) =>
            {
                // A month or a year counts as its first day.
                let last_day = text(&self.json["billablePeriod"]["end"])
                    .and_then(|end| format!("{end}-01-01").get(..10)?.parse::<Date>().ok());
                last_day.into_iter().for_each(|day| {
                    self.npis().for_each(|npi| {
                        terms.add(TREATED, &[format!("{patient} {npi} {day}").as_bytes()])
                    })
                });
            }
            _ => {}
        }
        terms
    }

    /// Of its providers and facility, whether they are named by an identifier or contained.
    fn npis(&self) -> impl Iterator<Item = &str> {
        let json = &self.json;
        let parties = ["provider", "organization", "facility"]
            .map(|name| &json[name])
            .into_iter()
            .chain(
                items(&json["careTeam"])
                    .iter()
                    .map(|member| &member["provider"]),
            );
        let holders = parties.flat_map(|party| {
            let id = party["reference"]
                .as_str()
                .and_then(|literal| literal.strip_prefix('#'));
            items(&json["contained"])
                .iter()
                .filter(move |inner| id.is_some() && inner["id"].as_str() == id)
                .chain([party])
        });
        let is_npi = |identifier: &&Value| {
            let mut types = items(&identifier["type"]["coding"])
                .iter()
                .filter_map(|coding| coding["code"].as_str());
            identifier["system"]
                .as_str()
                .is_some_and(fhir::is_npi_system)
                || types.any(|code| code.eq_ignore_ascii_case("npi"))
        };
        holders
            .flat_map(|holder| items(&holder["identifier"]))
            .filter(is_npi)
            .filter_map(|identifier| text(&identifier["value"]))
    }
}

/// Each type of claims resource is a kind of record, under the type's own name.
pub(super) fn record_kinds() -> [RecordKind; 3] {
    Kind::ALL.map(|kind| RecordKind {
        name: kind.name(),
        terms: entry_terms,
    })
}

fn entry_terms(entry: &Entry) -> Result<Terms> {
    let json = entry.parse()?;
    let kind = Kind::of(&json)
        .ok_or_else(|| StorageError::Damaged("an imported claim has no known type".into()))?;
    Ok(Resource { kind, json }.terms())
}

pub(super) fn are_loaded(records: &impl Records) -> Result<bool> {
    Ok(records.estimate(Space::Claims, &Query::kind(Kind::Patient.name()))? > 0)
}

pub(super) fn patients_with(records: &impl Records, id: &PatientId) -> Result<Vec<Entry>> {
    records.linked(Space::Claims, IDENTIFIER, &id.hashed())
}

pub(super) fn of_patient(records: &impl Records, patient: &str, kind: Kind) -> Result<Vec<Entry>> {
    records.linked(
        Space::Claims,
        OF_PATIENT,
        &format!("{}/{patient}", kind.name()),
    )
}

pub(super) fn was_treated(
    records: &impl Records,
    patient: &str,
    npi: &str,
    [since, until]: [Date; 2],
) -> Result<bool> {
    let days = Pattern::Passing(
        format!("{patient} {npi} {since}").into()..format!("{patient} {npi} {until}~").into(),
        std::sync::Arc::new(|_| true),
    );
    Ok(records
        .search(Space::Claims, &Query::Has(TREATED, days), 0, 0)?
        .total
        > 0)
}
