//! Brings what is published about one provider in line with the facts on file. Call it in the
//! commit that changes those facts, so that no reader sees one without the other.

use std::collections::BTreeSet;

use super::{
    attested,
    enumerated::{self, NppesResources},
    holders::{Holders, SubmittedPractitioner, holder_npis, submitted_practitioners},
    licensed,
    store::{delete_derived, write_derived, write_submitted},
};
use crate::{
    domain::{
        fhir_search::stored_resource,
        registry::{License, LicenseCode, Npi, Provider, Standing, StandingChange, Subject},
    },
    fhir::ResourceType,
    storage::{
        Result,
        ledger::{Record, Records, Transaction},
        log::Entry,
    },
};

/// Collects the registry's facts about a Practitioner that has these NPIs.
pub(super) fn gather_facts(transaction: &Transaction, npis: &BTreeSet<Npi>) -> Result<Provider> {
    let subjects: Vec<_> = npis.iter().copied().map(Subject::Npi).collect();
    Provider::gather(transaction, &subjects)
}

pub(super) fn publish_subject(transaction: &mut Transaction, subject: &Subject) -> Result<()> {
    match subject {
        Subject::Npi(npi) => publish_holder(transaction, *npi),
        Subject::License(code) => publish_unlinked(transaction, code),
    }
}

/// Brings everything published about one NPI in line with the facts on file and the Practitioners
/// that have it.
pub fn publish_holder(transaction: &mut Transaction, npi: Npi) -> Result<()> {
    let provider = Provider::gather(transaction, &[Subject::Npi(npi)])?;
    let from_nppes = NppesResources::of(transaction, &provider)?;
    let individual = from_nppes.as_ref().filter(|nppes| nppes.is_individual());
    let submitted = submitted_practitioners(transaction, npi)?;
    let is_derivable = individual.is_some() || !provider.licenses.is_empty();
    let holders = Holders::choose(npi, &submitted, is_derivable);

    for practitioner in submitted {
        merge_facts_again(transaction, practitioner, &provider)?;
    }
    if let Holders::Derived(id) = &holders {
        let mut practitioner = licensed::derived_practitioner(id, &provider);
        if let Some(individual) = individual {
            individual.add_to_practitioner(&mut practitioner);
        }
        write_derived(transaction, practitioner)?;
    } else {
        delete_derived(
            transaction,
            ResourceType::Practitioner,
            &licensed::npi_id(npi),
        )?;
    }
    for license in &provider.licenses {
        write_derived(transaction, licensed::verification(license, holders.ids()))?;
    }

    let holder = holders.primary();
    attested::repoint(transaction, npi.as_str(), holder)?;
    record_standing(transaction, Subject::Npi(npi), provider.standing(), holder)?;
    if let Some(from_nppes) = &from_nppes {
        publish_nppes_resources(transaction, from_nppes, holder)?;
    }
    Ok(())
}

/// Writes a submitted Practitioner again if the facts to show on it have changed. `provider` holds
/// the facts about one of its NPIs.
fn merge_facts_again(
    transaction: &mut Transaction,
    practitioner: SubmittedPractitioner,
    provider: &Provider,
) -> Result<()> {
    let SubmittedPractitioner { entry, stated } = practitioner;
    let npis = holder_npis(&stated);
    let facts = if npis.len() > 1 {
        &gather_facts(transaction, &npis)?
    } else {
        provider
    };
    if licensed::with_verified_facts(stated.clone(), facts) == stored_resource(entry.body())? {
        return Ok(());
    }
    let slot = transaction.slot(entry.header.key.clone())?;
    write_submitted(transaction, slot, stated, facts, entry.header.origin)
}

/// Writes the resources that come from an NPPES entry, and deletes the Locations and Endpoints that
/// it no longer has.
fn publish_nppes_resources(
    transaction: &mut Transaction,
    from_nppes: &NppesResources,
    holder: Option<&str>,
) -> Result<()> {
    let resources = from_nppes.resources(holder);
    for kind in [ResourceType::Location, ResourceType::Endpoint] {
        // They are numbered without gaps, so those left over follow the last one that is kept.
        let kept = resources
            .iter()
            .filter(|resource| resource["resourceType"] == kind.name())
            .count();
        for position in kept.. {
            let id = enumerated::numbered_id(from_nppes.entry(), position);
            if !delete_derived(transaction, kind, &id)? {
                break;
            }
        }
    }
    for resource in resources {
        write_derived(transaction, resource)?;
    }
    Ok(())
}

/// Publishes a license that has no NPI on a Practitioner of its own, and deletes that Practitioner
/// once the license has an NPI. For an application, it deletes all that was published.
pub(super) fn publish_unlinked(transaction: &mut Transaction, code: &LicenseCode) -> Result<()> {
    let id = licensed::license_id(code);
    let provider = Provider::gather(transaction, &[Subject::License(code.clone())])?;
    if provider.npis.is_empty()
        && let [license] = &provider.licenses[..]
    {
        write_derived(transaction, licensed::derived_practitioner(&id, &provider))?;
        let verification = licensed::verification(license, std::slice::from_ref(&id));
        write_derived(transaction, verification)?;
        let subject = Subject::License(code.clone());
        return record_standing(transaction, subject, provider.standing(), Some(&id));
    }
    if provider.licenses.is_empty() {
        delete_derived(transaction, ResourceType::VerificationResult, &id)?;
    }
    let standing_slot = transaction.slot(StandingChange::key(code.as_str()))?;
    transaction.delete(standing_slot)?;
    delete_derived(transaction, ResourceType::Practitioner, &id)?;
    Ok(())
}

/// Publishes those whom a copy from another Bonafide is about, after it has come, changed or gone.
pub(super) fn publish_synced(
    transaction: &mut Transaction,
    subjects: impl IntoIterator<Item = Subject>,
    copy: Option<&str>,
) -> Result<()> {
    let subjects: Vec<_> = subjects.into_iter().collect();
    let has_npi = subjects
        .iter()
        .any(|subject| matches!(subject, Subject::Npi(_)));
    for subject in subjects {
        let Subject::License(code) = &subject else {
            publish_subject(transaction, &subject)?;
            continue;
        };
        if let Some(license) = License::get(transaction, code.as_str())? {
            publish_subject(transaction, &license.subject())?;
        } else if !has_npi {
            let standing =
                Provider::gather(transaction, std::slice::from_ref(&subject))?.standing();
            record_standing(transaction, subject, standing, copy)?;
        }
    }
    Ok(())
}

/// Stores a [`StandingChange`] if the standing differs from the last one stored.
///
/// Call it after the Practitioner is written. Subscribers are sent the version of the Practitioner
/// that precedes this entry in the log, and that must show the new standing.
fn record_standing(
    transaction: &mut Transaction,
    subject: Subject,
    to: Standing,
    practitioner: Option<&str>,
) -> Result<()> {
    let entry = transaction.get(&StandingChange::key(&subject.to_string()))?;
    let is_uncommitted = entry
        .as_ref()
        .is_some_and(|entry| entry.seq > transaction.end());
    let last: Option<StandingChange> = entry.as_ref().map(Entry::parse).transpose()?;
    let current = last.as_ref().map_or(Standing::Unknown, |last| last.to);
    if current == to {
        return Ok(());
    }
    let from = match last {
        Some(last) if is_uncommitted => last.from,
        _ => current,
    };
    let change = StandingChange {
        subject,
        from,
        to,
        practitioner: practitioner.map(str::to_owned),
        amends: is_uncommitted,
    };
    change.put(transaction, None)
}
