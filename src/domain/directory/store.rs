//! Stores one directory resource with its index terms. It leaves the consequences for other
//! resources to its callers.

use serde_json::Value;

use super::{
    holders::{PRACTITIONER_NPI, linking_view},
    licensed, role_links,
};
use crate::{
    domain::{
        fhir_search::{Restriction, resource_terms, stored_resource},
        registry::{Provider, SyncedFacts},
    },
    fhir::{self, Resource, ResourceType},
    storage::{
        Result, StorageError,
        index::Terms,
        ledger::{Draft, Slot, Transaction},
        log::{Basis, Entry, Key, Origin, Space},
    },
};

pub(super) fn resource_key(kind: ResourceType, id: &str) -> Key {
    Key::new(Space::Public, kind.name(), id)
}

/// Computes the index terms of a stored directory resource, as when the index is rebuilt.
pub fn entry_terms(entry: &Entry) -> Result<Terms> {
    let resource = stored_resource(entry.body())?;
    let restriction = Restriction::of(resource.json());
    Ok(terms(&resource, restriction.as_ref(), entry.header.basis))
}

fn terms(resource: &Resource, restriction: Option<&Restriction>, basis: Basis) -> Terms {
    let mut terms = resource_terms(Space::Public, resource, restriction);
    if basis == Basis::Derived {
        role_links::add_link(&mut terms, resource.json());
    } else if resource.kind() == ResourceType::Practitioner {
        for npi in fhir::npis(linking_view(resource, restriction)) {
            terms.link(PRACTITIONER_NPI, npi);
        }
        SyncedFacts::add_links(&mut terms, linking_view(resource, restriction));
    }
    terms
}

/// Writes a submitted resource with the provider's verified facts merged in. What was submitted is
/// kept beside it, so that it can be merged again when the facts change.
pub(super) fn write_submitted(
    transaction: &mut Transaction,
    slot: Slot,
    stated: Resource,
    provider: &Provider,
    origin: Option<Origin>,
) -> Result<()> {
    let draft = if provider.has_verified_facts() {
        let statement = serde_json::to_vec(stated.json())?;
        let merged = licensed::with_verified_facts(stated, provider);
        Draft {
            statement,
            ..draft(transaction, &slot, merged, Basis::Merged)?
        }
    } else {
        draft(transaction, &slot, stated, Basis::Stated)?
    };
    transaction.put(slot, Draft { origin, ..draft })
}

/// Writes a resource that is computed from other records. It does nothing if the resource is
/// unchanged, or if a submitted one has its id.
pub(super) fn write_derived(transaction: &mut Transaction, json: Value) -> Result<()> {
    let resource = Resource::new(json).map_err(|error| StorageError::Failed(error.to_string()))?;
    let slot = transaction.slot(resource_key(resource.kind(), resource.id()))?;
    if let Some(entry) = slot.current()
        && (entry.statement().is_some() || stored_resource(entry.body())? == resource)
    {
        return Ok(());
    }
    let draft = draft(transaction, &slot, resource, Basis::Derived)?;
    transaction.put(slot, draft)
}

/// Prepares the next version of a resource. Readers look for restrictions only in an entry that is
/// flagged as `restricted` here, so every write of a resource must go through this function.
fn draft(
    transaction: &Transaction,
    slot: &Slot,
    resource: Resource,
    basis: Basis,
) -> Result<Draft> {
    let restriction = if basis == Basis::Derived {
        None
    } else {
        Restriction::of(resource.json())
    };
    let terms = terms(&resource, restriction.as_ref(), basis);
    let body = resource.into_version(slot.next_version(), transaction.time())?;
    Ok(Draft {
        basis,
        restricted: restriction.is_some(),
        ..Draft::stated(body, terms)
    })
}

/// Deletes a derived resource, and returns whether there was one. A submitted resource with that id
/// stays.
pub(super) fn delete_derived(
    transaction: &mut Transaction,
    kind: ResourceType,
    id: &str,
) -> Result<bool> {
    let slot = transaction.slot(resource_key(kind, id))?;
    let is_derived = slot
        .current()
        .is_some_and(|entry| entry.header.basis == Basis::Derived);
    if is_derived {
        transaction.delete(slot)?;
    }
    Ok(is_derived)
}
