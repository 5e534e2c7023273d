//! Stores and deletes the resources that people and other servers submit. Each write publishes its
//! consequences in the same commit.

use std::collections::BTreeSet;

use super::{
    Change, WriteError,
    holders::{holder_npis, is_hidden},
    licensed,
    publish::{gather_facts, publish_holder, publish_synced},
    role_links,
    store::{resource_key, write_submitted},
};
use crate::{
    domain::{
        fhir_search::stored_resource,
        registry::{Npi, Standing, SyncedFacts},
    },
    fhir::{Resource, ResourceType},
    storage::{
        self,
        ledger::{Records, Transaction},
        log::{Entry, Origin},
    },
};

const NPI_DIGITS: usize = 10;

/// Stores a submitted resource, without any part that poses as a fact verified by this server.
pub fn put_resource(
    transaction: &mut Transaction,
    resource: Resource,
    origin: Option<Origin>,
) -> Result<Change, WriteError> {
    check_carries_no_standing(transaction, resource.kind(), resource.id())?;
    let resource = licensed::without_verified_facts(resource);
    put_vouched(transaction, resource, origin)
}

/// Fails for a synced copy that gives a standing. Editing or deleting it here would lift a bar.
pub fn check_carries_no_standing(
    records: &impl Records,
    kind: ResourceType,
    id: &str,
) -> Result<(), WriteError> {
    if kind == ResourceType::Practitioner
        && let Some(entry) = records.get(&resource_key(kind, id))?
        && SyncedFacts::read(&entry)?.is_some_and(|facts| facts.standing != Standing::Unknown)
    {
        return Err(WriteError::CarriesStanding(format!("{kind}/{id}")));
    }
    Ok(())
}

/// Stores a resource with whatever it says of licenses and standing. Use it only for a copy from
/// another Bonafide that is trusted, or a submitter could forge a verified license.
pub fn put_vouched(
    transaction: &mut Transaction,
    resource: Resource,
    origin: Option<Origin>,
) -> Result<Change, WriteError> {
    check_id_is_free(&resource)?;
    let slot = transaction.slot(resource_key(resource.kind(), resource.id()))?;
    let earlier = slot
        .current()
        .and_then(Entry::statement)
        .map(stored_resource)
        .transpose()?;
    if earlier.as_ref() == Some(&resource) {
        return Ok(Change::Unchanged);
    }
    let npis = holder_npis(&resource);
    let earlier_npis = earlier.as_ref().map(holder_npis).unwrap_or_default();
    let mut provider = gather_facts(transaction, &npis)?;
    // What the copy said before must not be merged into what it says now.
    provider
        .synced
        .retain(|facts| facts.practitioner != resource.id());
    let id = resource.id().to_owned();
    let mut synced: BTreeSet<_> = SyncedFacts::subjects_of(resource.json())
        .into_iter()
        .collect();
    synced.extend(
        earlier
            .iter()
            .flat_map(|own| SyncedFacts::subjects_of(own.json())),
    );
    write_submitted(transaction, slot, resource, &provider, origin)?;

    let has_roles = has_attested_roles(transaction, &npis)?;
    let is_in_registry = !provider.licenses.is_empty() || provider.entry.is_some();
    let has_changed_npis = !earlier_npis.is_empty() && npis != earlier_npis;
    if has_roles || is_in_registry || has_changed_npis {
        for &npi in npis.union(&earlier_npis) {
            publish_holder(transaction, npi)?;
        }
    }
    publish_synced(transaction, synced, Some(&id))?;
    Ok(Change::replacing(&earlier))
}

fn has_attested_roles(transaction: &Transaction, npis: &BTreeSet<Npi>) -> storage::Result<bool> {
    for npi in npis {
        if !role_links::roles_naming(transaction, npi.as_str())?.is_empty() {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Deletes a submitted resource, and returns whether there was one. A Practitioner's licenses go on
/// being published, on a derived Practitioner if no other holds them.
pub fn delete_resource(
    transaction: &mut Transaction,
    kind: ResourceType,
    id: &str,
) -> Result<bool, WriteError> {
    let slot = transaction.slot(resource_key(kind, id))?;
    let Some(entry) = slot.current() else {
        return Ok(false);
    };
    let Some(statement) = entry.statement() else {
        return Err(WriteError::Derived(format!("{kind}/{id}")));
    };
    let stated = stored_resource(statement)?;
    transaction.delete(slot)?;
    for npi in holder_npis(&stated) {
        publish_holder(transaction, npi)?;
    }
    publish_synced(transaction, SyncedFacts::subjects_of(stated.json()), None)?;
    // The resource may have taken the id of one that is derived from NPPES, which now comes back.
    if let Some(npi) = npi_in_id(id) {
        publish_holder(transaction, npi)?;
    }
    Ok(true)
}

fn npi_in_id(id: &str) -> Option<Npi> {
    let rest = id.strip_prefix(licensed::NPI_ID_PREFIX)?;
    rest.get(..NPI_DIGITS)?.parse().ok()
}

/// Refuses an id that is needed to publish a license.
fn check_id_is_free(resource: &Resource) -> Result<(), WriteError> {
    let id = resource.id();
    let is_reserved = match resource.kind() {
        ResourceType::Practitioner => licensed::is_license_id(id) || takes_id_of_derived(resource),
        ResourceType::VerificationResult => licensed::is_license_id(id),
        _ => false,
    };
    if is_reserved {
        Err(WriteError::ReservedId(id.into()))
    } else {
        Ok(())
    }
}

/// Whether a Practitioner has the id of an NPI's derived Practitioner without holding that NPI in
/// public.
fn takes_id_of_derived(practitioner: &Resource) -> bool {
    let rest = practitioner.id().strip_prefix(licensed::NPI_ID_PREFIX);
    let Some(npi) = rest.and_then(|rest| rest.parse().ok()) else {
        return false;
    };
    !holder_npis(practitioner).contains(&npi) || is_hidden(practitioner)
}
