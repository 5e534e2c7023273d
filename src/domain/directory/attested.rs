//! Resources that an organization attests of itself. A role follows its NPI to whichever Practitioner has that now.

use serde_json::{Value, json};
use uuid::Uuid;

use super::publish::{delete_derived, public_holder, write_derived};
use crate::{
    domain::fhir_search::stored_resource,
    fhir::{OWN, ResourceType, text},
    storage::{
        Result,
        index::{Field, Terms},
        ledger::{Records, Transaction},
        log::{Key, Space},
    },
};

const ID_PREFIX: &str = "attested-";
const ROLE_NPI: Field = Field::named("attested.npi");

pub fn id(source: Uuid) -> String {
    format!("{ID_PREFIX}{source}")
}

pub fn find(records: &impl Records, kind: ResourceType, source: Uuid) -> Result<Option<Value>> {
    records
        .get(&Key::new(Space::Public, kind.name(), &id(source)))?
        .map(|entry| entry.parse())
        .transpose()
}

/// Publishes these elements, or with `None` takes the resource away.
pub fn set(
    transaction: &mut Transaction,
    kind: ResourceType,
    source: Uuid,
    elements: Option<Value>,
) -> Result<()> {
    let Some(Value::Object(elements)) = elements else {
        return delete_derived(transaction, kind, &id(source)).map(drop);
    };
    let tag = json!({"system": format!("{OWN}/CodeSystem/source"), "code": "self-attested", "display": "Self-attested"});
    let mut json = json!({"resourceType": kind.name(), "id": id(source), "meta": {"tag": [tag]}});
    elements
        .into_iter()
        .for_each(|(name, value)| json[name] = value);
    let holder = npi_of(&json)
        .and_then(|npi| npi.parse().ok())
        .map(|npi| public_holder(transaction, npi))
        .transpose()?;
    write_derived(transaction, pointing_to(json, holder.flatten().as_ref()))
}

fn npi_of(role: &Value) -> Option<&str> {
    text(&role["practitioner"]["identifier"]["value"]).filter(|_| {
        role["id"]
            .as_str()
            .is_some_and(|id| id.starts_with(ID_PREFIX))
    })
}

fn pointing_to(mut role: Value, holder: Option<&String>) -> Value {
    if let Some(reference) = role.get_mut("practitioner").and_then(Value::as_object_mut) {
        reference.shift_remove("reference");
        reference
            .extend(holder.map(|id| ("reference".into(), format!("Practitioner/{id}").into())));
    }
    role
}

pub(super) fn add_link(terms: &mut Terms, role: &Value) {
    npi_of(role)
        .into_iter()
        .for_each(|npi| terms.link(ROLE_NPI, npi));
}

pub(super) fn repoint(
    transaction: &mut Transaction,
    npi: &str,
    holder: Option<&String>,
) -> Result<()> {
    for entry in transaction.linked(Space::Public, ROLE_NPI, npi)? {
        write_derived(
            transaction,
            pointing_to(stored_resource(entry.body())?.json().clone(), holder),
        )?;
    }
    Ok(())
}

pub(super) fn has_roles(records: &impl Records, npi: &str) -> Result<bool> {
    Ok(!records.linked(Space::Public, ROLE_NPI, npi)?.is_empty())
}
