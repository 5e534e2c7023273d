//! An invented patient, with claims and a place on a roster.

use serde_json::{Value, json};
use uuid::Uuid;

use super::{ACTIVE_PROVIDER, DemoState};
use crate::{
    domain::{
        access::{Caller, OrgId},
        error::{Result, invalid},
        patient_rosters::{
            MBI_SYSTEM, Patient, PatientRoster, Person, Policy, Practitioner, RosterChange,
            SubmittedGroup,
        },
    },
    fhir::NPI_SYSTEM,
    storage::ledger::{Record, Transaction},
};

pub const ROSTER_PATIENT: Uuid = Uuid::from_u128(1);

fn patient() -> Value {
    // No real Medicare Beneficiary Identifier (MBI) has an S.
    let identifier = json!({"system": MBI_SYSTEM, "value": "1S00W00MA01"});
    json!({
        "resourceType": "Patient",
        "id": "invented",
        "identifier": [identifier],
        "name": [{"family": "Patient", "given": ["Invented"]}],
        "gender": "female",
        "birthDate": "1950-01-31",
    })
}

impl DemoState {
    /// Writes the patient, their coverage and one claim, as FHIR resources.
    pub(super) fn claims(&self) -> [Value; 3] {
        let reference = json!({"reference": "Patient/invented"});
        let provider = &self.providers[ACTIVE_PROVIDER];
        let coverage = json!({
            "resourceType": "Coverage",
            "id": "part-b",
            "status": "active",
            "beneficiary": reference,
        });
        let claim = json!({
            "resourceType": "ExplanationOfBenefit",
            "id": "visit",
            "status": "active",
            "patient": reference,
            "billablePeriod": {"start": provider.updated, "end": provider.updated},
            "provider": {"identifier": {"system": NPI_SYSTEM, "value": provider.npi}},
        });
        [patient(), coverage, claim]
    }

    /// Makes the change that puts the patient on the first provider's roster, unless an earlier run
    /// did.
    pub fn attest(&self, policy: Policy) -> impl FnOnce(&mut Transaction) -> Result<()> + use<> {
        let provider = &self.providers[ACTIVE_PROVIDER];
        let npi = provider.npi;
        let policy = Policy {
            is_strict: false,
            ..policy
        };
        let practitioner = json!({
            "identifier": [{"system": NPI_SYSTEM, "value": npi}],
            "name": [{"family": provider.family, "given": [provider.given]}],
        });
        let group = json!({
            "characteristic": [{
                "code": {"coding": [{"code": "attributed-to"}]},
                "valueCodeableConcept": {"coding": [{"code": npi}]},
            }],
            "member": [{"entity": {"reference": ROSTER_PATIENT}}],
        });
        move |transaction| {
            let org = OrgId::BUILT_IN;
            let now = transaction.time();
            let refused = |faults: Vec<String>| invalid(faults.join("; "));
            if Practitioner::identified(transaction, org, npi.as_str())?.is_some() {
                return Ok(());
            }
            Practitioner::read(&practitioner, org, policy, now)
                .map_err(refused)?
                .put(transaction, None)?;
            let mut member = Patient::read(&patient(), org, policy, now).map_err(refused)?;
            member.id = ROSTER_PATIENT;
            member.put(transaction, None)?;
            PatientRoster::change(
                transaction,
                (&Caller::operator(None), org),
                RosterChange::Create,
                &SubmittedGroup::read(&group)?,
                None,
                (policy, now),
            )
            .map(drop)
        }
    }
}
