//! Invented requests, for demos and the debug tables.

use serde_json::{Value, json};

use super::{
    Authorization, PasRequest, PreparedRequest, PriorAuthRules, Result, Submitter, erase, release,
    submit,
};
use crate::{
    domain::access::{Caller, OrgId},
    fhir::NPI_SYSTEM,
    storage::ledger::{Record, Transaction},
};

const EXAMPLE_PATIENT: &str = "EXAMPLE-0001";
const EXAMPLE_NPI: &str = "2999999993";
const HCPCS: &str = "https://www.cms.gov/Medicare/Coding/HCPCSReleaseCodeSets";

/// Makes the Bundle of a request for one HCPCS service.
pub fn example_request(patient: &str, npi: &str, code: &str) -> Value {
    let concept = |system: &str, code: &str| json!({"coding": [{"system": system, "code": code}]});
    let claim = json!({
        "resourceType": "Claim",
        "id": "request",
        "status": "active",
        "use": "preauthorization",
        "created": "2026-01-05",
        "type": concept("http://terminology.hl7.org/CodeSystem/claim-type", "professional"),
        "priority": concept("http://terminology.hl7.org/CodeSystem/processpriority", "normal"),
        "patient": {"reference": "Patient/patient"},
        "provider": {"reference": "Practitioner/provider"},
        "insurer": {"display": "Example Health Plan"},
        "insurance": [{"sequence": 1, "focal": true, "coverage": {"display": "Example coverage"}}],
        "item": [{"sequence": 1, "productOrService": concept(HCPCS, code)}],
    });
    let patient = json!({
        "resourceType": "Patient",
        "id": "patient",
        "identifier": [{"value": patient}],
        "name": [{"text": "Invented Patient"}],
    });
    let provider = json!({
        "resourceType": "Practitioner",
        "id": "provider",
        "identifier": [{"system": NPI_SYSTEM, "value": npi}],
    });
    let entry = |resource: Value| {
        let [kind, id] =
            ["resourceType", "id"].map(|name| resource[name].as_str().unwrap_or_default());
        json!({"fullUrl": format!("https://clinic.example/fhir/{kind}/{id}"), "resource": resource})
    };
    let entries = [claim, patient, provider].map(entry);
    json!({"resourceType": "Bundle", "type": "collection", "entry": entries})
}

/// Submits a Bundle under the example rules, for the operator's own organization.
pub fn submit_example(
    transaction: &mut Transaction,
    caller: &Caller,
    bundle: Value,
) -> Result<Authorization> {
    let prepared = PreparedRequest::new(
        PasRequest::new(bundle)?,
        PriorAuthRules::example().into(),
        transaction.time(),
    )?;
    let submitter = Submitter {
        caller: caller.clone(),
        organization: OrgId::BUILT_IN,
        may_cancel: true,
    };
    let (authorization, _) = submit(transaction, &submitter, prepared)?;
    Ok(authorization)
}

/// Replaces the example patient's requests with one that has three submissions. The first is
/// denied, the second granted, and the third pended and then released.
pub fn store_examples(transaction: &mut Transaction, caller: &Caller) -> Result<()> {
    for earlier in Authorization::of_patient(transaction, OrgId::BUILT_IN, EXAMPLE_PATIENT)? {
        erase(transaction, caller, &earlier)?;
    }
    let mut number = None;
    for (status, code) in [("draft", "E0250"), ("active", "E0250"), ("active", "E0424")] {
        let mut bundle = example_request(EXAMPLE_PATIENT, EXAMPLE_NPI, code);
        bundle["entry"][0]["resource"]["status"] = status.into();
        if let Some(number) = &number {
            bundle["entry"][0]["resource"]["related"] =
                json!([{"id": number, "relationship": {"coding": [{"code": "replaces"}]}}]);
        }
        number = Some(submit_example(transaction, caller, bundle)?.id());
    }
    release(
        transaction,
        caller,
        &PriorAuthRules::example(),
        &number.unwrap_or_default(),
        false,
    )?;
    Ok(())
}
