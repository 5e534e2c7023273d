//! Resources that an organization attests of itself. A role follows its NPI to whichever
//! Practitioner holds that now.

use serde_json::{Value, json};
use uuid::Uuid;

use super::{
    holders::Holders,
    role_links::{self, ATTESTED_ID_PREFIX},
    store::{delete_derived, resource_key, write_derived},
};
use crate::{
    domain::fhir_search::stored_resource,
    fhir::{OWN_URL_BASE, ResourceType},
    storage::{
        Result,
        ledger::{Records, Transaction},
    },
};

/// Returns the id of the resource that is published for `source`, an organization or one of its
/// records.
pub fn id(source: Uuid) -> String {
    format!("{ATTESTED_ID_PREFIX}{source}")
}

/// Reads the resource that is published for `source`.
pub fn find(records: &impl Records, kind: ResourceType, source: Uuid) -> Result<Option<Value>> {
    let entry = records.get(&resource_key(kind, &id(source)))?;
    entry.map(|entry| entry.parse()).transpose()
}

/// Publishes these elements, tagged as self-attested. With `None`, it deletes the resource.
pub fn set(
    transaction: &mut Transaction,
    kind: ResourceType,
    source: Uuid,
    elements: Option<Value>,
) -> Result<()> {
    let Some(Value::Object(elements)) = elements else {
        delete_derived(transaction, kind, &id(source))?;
        return Ok(());
    };
    let tag = json!({
        "system": format!("{OWN_URL_BASE}/CodeSystem/source"),
        "code": "self-attested",
        "display": "Self-attested",
    });
    let mut json = json!({"resourceType": kind.name(), "id": id(source), "meta": {"tag": [tag]}});
    for (name, value) in elements {
        json[name] = value;
    }
    let holders = match role_links::npi_of(&json).and_then(|npi| npi.parse().ok()) {
        Some(npi) => Holders::published(transaction, npi)?,
        None => Holders::Nobody,
    };
    write_derived(transaction, pointing_to(json, holders.primary()))
}

/// Points every self-attested role that names this NPI to `holder`, or to no Practitioner.
pub(super) fn repoint(
    transaction: &mut Transaction,
    npi: &str,
    holder: Option<&str>,
) -> Result<()> {
    for entry in role_links::roles_naming(transaction, npi)? {
        let role = stored_resource(entry.body())?.json().clone();
        write_derived(transaction, pointing_to(role, holder))?;
    }
    Ok(())
}

fn pointing_to(mut role: Value, holder: Option<&str>) -> Value {
    if let Some(practitioner) = role.get_mut("practitioner").and_then(Value::as_object_mut) {
        practitioner.shift_remove("reference");
        if let Some(id) = holder {
            practitioner.insert("reference".into(), format!("Practitioner/{id}").into());
        }
    }
    role
}
