//! An invented patient, with claims and a place on a roster.

use serde_json::{Value, json};
use uuid::Uuid;

use super::State;
use crate::{
    domain::{
        access::{Caller, OrgId},
        error::{Result, invalid},
        patient_rosters::{
            Group, MBI_SYSTEM, Patient, Person, Policy, Practitioner, Roster, RosterChange,
        },
    },
    fhir::NPI_SYSTEM,
    storage::ledger::{Record, Transaction},
};

pub const ROSTER_PATIENT: Uuid = Uuid::from_u128(1);

fn patient() -> Value {
    // No real MBI has an S.
    let identifier = json!({"system": MBI_SYSTEM, "value": "1S00W00MA01"});
    json!({"resourceType": "Patient", "id": "invented", "identifier": [identifier], "name": [{"family": "Patient", "given": ["Invented"]}], "gender": "female", "birthDate": "1950-01-31"})
}

impl State {
    pub(super) fn claims(&self) -> [Value; 3] {
        let (own, provider) = (json!({"reference": "Patient/invented"}), &self.providers[0]);
        let claim = json!({
            "resourceType": "ExplanationOfBenefit", "id": "visit", "status": "active", "patient": own,
            "billablePeriod": {"start": provider.updated, "end": provider.updated},
            "provider": {"identifier": {"system": NPI_SYSTEM, "value": provider.npi}},
        });
        [
            patient(),
            json!({"resourceType": "Coverage", "id": "part-b", "status": "active", "beneficiary": own}),
            claim,
        ]
    }

    /// Puts the patient on the first provider's roster, unless an earlier run did.
    pub fn attest(&self, policy: Policy) -> impl FnOnce(&mut Transaction) -> Result<()> + use<> {
        let provider = &self.providers[0];
        let (npi, policy) = (
            provider.npi,
            Policy {
                is_strict: false,
                ..policy
            },
        );
        let practitioner = json!({"identifier": [{"system": NPI_SYSTEM, "value": npi}], "name": [{"family": provider.family, "given": [provider.given]}]});
        let attribution = json!({"code": {"coding": [{"code": "attributed-to"}]}, "valueCodeableConcept": {"coding": [{"code": npi}]}});
        let group = json!({"characteristic": [attribution], "member": [{"entity": {"reference": ROSTER_PATIENT}}]});
        move |transaction| {
            let (own, now, refused) = (
                OrgId::BUILT_IN,
                transaction.time(),
                |faults: Vec<String>| invalid(faults.join("; ")),
            );
            if Practitioner::identified(transaction, own, npi.as_str())?.is_some() {
                return Ok(());
            }
            Practitioner::read(&practitioner, own, policy, now)
                .map_err(refused)?
                .put(transaction, None)?;
            let mut member = Patient::read(&patient(), own, policy, now).map_err(refused)?;
            member.id = ROSTER_PATIENT;
            member.put(transaction, None)?;
            Roster::change(
                transaction,
                (&Caller::operator(None), own),
                RosterChange::Create,
                &Group::read(&group)?,
                None,
                (policy, now),
            )
            .map(drop)
        }
    }
}
