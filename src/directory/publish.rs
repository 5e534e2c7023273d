//! Every write to the directory. What is published is computed from the statements on file in the same commit,
//! so the order in which they arrived does not matter, and repeating one changes nothing.

use std::collections::BTreeSet;

use jiff::civil::Date;
use serde_json::Value;

use super::licensed;
use crate::{
    clock::utc_date,
    fhir::{self, Resource, ResourceType},
    ledger::{Draft, Records, Slot, Transaction},
    registry::{self, License, Npi, Statement},
    resources::{Restriction, resource_terms, stored_resource},
    search::{Field, Terms},
    store::{self, Basis, Entry, Key, Origin, Space, StorageError},
};

/// Ties a submitted Practitioner to the licenses with its NPI.
const PRACTITIONER_NPI: Field = Field::named("Practitioner.npi");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    Added,
    Changed,
    Unchanged,
}

/// Any error but `Storage` comes before the first write, so the transaction can go on.
#[derive(Debug, thiserror::Error)]
pub enum WriteError {
    #[error("the id {0:?} is reserved for what Bonafide makes from a license: give the resource another id")]
    ReservedId(String),
    #[error(
        "this row, updated {row}, would make the license active again, but the record on file was updated {stored}: \
         import the current roster, or correct updated_at"
    )]
    StaleReactivation { row: Date, stored: Date },
    #[error("{0} is made from a board's license, and changes only with that license")]
    Derived(String),
    #[error(transparent)]
    Storage(#[from] StorageError),
}

pub fn put_resource(
    transaction: &mut Transaction,
    resource: Resource,
    origin: Option<Origin>,
) -> Result<Change, WriteError> {
    check_id_is_free(&resource)?;
    let resource = licensed::without_licenses(resource);
    let slot = transaction.slot(resource_key(resource.kind(), resource.id()))?;
    let earlier = slot.current().and_then(Entry::statement).map(stored_resource).transpose()?;
    if earlier.as_ref() == Some(&resource) {
        return Ok(Change::Unchanged);
    }
    let (npis, earlier_npis) = (holder_npis(&resource), earlier.as_ref().map(holder_npis).unwrap_or_default());
    let licenses = licenses_of_all(transaction, &npis)?;
    let is_licensed = !licenses.is_empty();
    write_submitted(transaction, slot, resource, &licenses, origin)?;
    if is_licensed || npis != earlier_npis && !earlier_npis.is_empty() {
        npis.union(&earlier_npis).try_for_each(|&npi| publish_holder(transaction, npi))?;
    }
    Ok(if earlier.is_some() { Change::Changed } else { Change::Added })
}

/// Tells whether there was a resource. A Practitioner's licenses go on being published, on one made for them.
pub fn delete_resource(transaction: &mut Transaction, kind: ResourceType, id: &str) -> Result<bool, WriteError> {
    let slot = transaction.slot(resource_key(kind, id))?;
    let Some(entry) = slot.current() else { return Ok(false) };
    let stated = stored_resource(entry.statement().ok_or_else(|| WriteError::Derived(format!("{kind}/{id}")))?)?;
    transaction.delete(slot)?;
    holder_npis(&stated).into_iter().try_for_each(|npi| publish_holder(transaction, npi))?;
    Ok(true)
}

pub fn put_license(transaction: &mut Transaction, stated: Statement, origin: Origin) -> Result<Change, WriteError> {
    let slot = transaction.slot(registry::license_key(&stated.code))?;
    let earlier: Option<License> = slot.current().map(Entry::parse).transpose()?;
    if let Some(earlier) = &earlier {
        if earlier.stated == stated {
            return Ok(Change::Unchanged);
        }
        // An old roster imported by mistake must not undo a revocation. The other way round is the safe error.
        if let (Some(row), stored) = (stated.updated_at, earlier.updated_at())
            && row < stored
            && stated.verdict.is_active()
            && !earlier.stated.verdict.is_active()
        {
            return Err(WriteError::StaleReactivation { row, stored });
        }
    }
    let today = utc_date(transaction.time());
    let license =
        License { stated, first_stored: earlier.as_ref().map_or(today, |l| l.first_stored), last_stored: today };
    transaction.put(slot, registry::license_draft(&license, origin)?)?;

    let id = licensed::license_id(&license.stated.code);
    match license.stated.npi {
        Some(npi) => publish_holder(transaction, npi)?,
        None => {
            write_derived(transaction, licensed::made_practitioner(&id, std::slice::from_ref(&license)))?;
            write_derived(transaction, licensed::verification(&license, std::slice::from_ref(&id)))?;
        }
    }
    let Some(earlier) = earlier else { return Ok(Change::Added) };
    match earlier.stated.npi {
        same if same == license.stated.npi => {}
        Some(former) => publish_holder(transaction, former)?,
        None => delete_made_practitioner(transaction, &id)?,
    }
    Ok(Change::Changed)
}

pub fn entry_terms(entry: &Entry) -> store::Result<Terms> {
    let resource = stored_resource(entry.body())?;
    Ok(terms(&resource, Restriction::of(resource.json()).as_ref(), entry.header.basis))
}

fn terms(resource: &Resource, restriction: Option<&Restriction>, basis: Basis) -> Terms {
    let mut terms = resource_terms(Space::Public, resource, restriction);
    if basis != Basis::Derived && resource.kind() == ResourceType::Practitioner {
        fhir::npis(linking_view(resource, restriction)).for_each(|npi| terms.link(PRACTITIONER_NPI, npi));
    }
    terms
}

fn resource_key(kind: ResourceType, id: &str) -> Key {
    Key::new(Space::Public, kind.name(), id)
}

fn check_id_is_free(resource: &Resource) -> Result<(), WriteError> {
    let id = resource.id();
    let names_another =
        |npi: &str| npi.parse().is_ok_and(|npi| !holder_npis(resource).contains(&npi) || is_hidden(resource));
    let is_reserved = match resource.kind() {
        ResourceType::Practitioner => {
            licensed::is_license_id(id) || id.strip_prefix(licensed::NPI_ID_PREFIX).is_some_and(names_another)
        }
        ResourceType::VerificationResult => licensed::is_license_id(id),
        _ => false,
    };
    if is_reserved { Err(WriteError::ReservedId(id.into())) } else { Ok(()) }
}

/// The NPIs by which licenses reach this resource.
fn holder_npis(resource: &Resource) -> BTreeSet<Npi> {
    match resource.kind() {
        ResourceType::Practitioner => {
            let restriction = Restriction::of(resource.json());
            fhir::npis(linking_view(resource, restriction.as_ref())).filter_map(|npi| npi.parse().ok()).collect()
        }
        _ => BTreeSet::new(),
    }
}

/// Licenses are public, so showing them on a Practitioner whose NPI is restricted would give the NPI away.
fn linking_view<'a>(resource: &'a Resource, restriction: Option<&'a Restriction>) -> &'a Value {
    restriction.and_then(|restriction| restriction.public.as_ref()).unwrap_or(resource.json())
}

fn is_hidden(resource: &Resource) -> bool {
    Restriction::of(resource.json()).is_some_and(|restriction| restriction.public.is_none())
}

fn licenses_of_all(transaction: &Transaction, npis: &BTreeSet<Npi>) -> store::Result<Vec<License>> {
    let mut licenses = Vec::new();
    for &npi in npis {
        licenses.append(&mut registry::licenses_of(transaction, npi)?);
    }
    Ok(licenses)
}

/// Brings everything published about one NPI in line with the licenses and Practitioners that have it.
fn publish_holder(transaction: &mut Transaction, npi: Npi) -> store::Result<()> {
    let licenses = registry::licenses_of(transaction, npi)?;
    let mut submitted = transaction.linked(Space::Public, PRACTITIONER_NPI, npi.as_str())?;
    submitted.sort_by(|a, b| a.header.key.id().cmp(b.header.key.id()));

    let mut holders = Vec::new();
    for entry in submitted {
        let stated = stored_resource(entry.statement().unwrap_or_default())?;
        let npis = holder_npis(&stated);
        // The public VerificationResult must not point to it, nor the licenses vanish with it.
        holders.extend((!is_hidden(&stated)).then(|| stated.id().to_owned()));
        let all_licenses = if npis.len() == 1 { licenses.clone() } else { licenses_of_all(transaction, &npis)? };
        if licensed::with_licenses(stated.clone(), &all_licenses) != stored_resource(entry.body())? {
            let slot = transaction.slot(entry.header.key.clone())?;
            write_submitted(transaction, slot, stated, &all_licenses, entry.header.origin)?;
        }
    }

    let made_id = licensed::npi_id(npi);
    if holders.is_empty() && !licenses.is_empty() {
        write_derived(transaction, licensed::made_practitioner(&made_id, &licenses))?;
        holders.push(made_id);
    } else {
        delete_made_practitioner(transaction, &made_id)?;
    }
    licenses.iter().try_for_each(|license| write_derived(transaction, licensed::verification(license, &holders)))
}

fn write_submitted(
    transaction: &mut Transaction,
    slot: Slot,
    stated: Resource,
    licenses: &[License],
    origin: Option<Origin>,
) -> store::Result<()> {
    let (basis, statement) = match licenses {
        [] => (Basis::Stated, Vec::new()),
        _ => (Basis::Merged, serde_json::to_vec(stated.json())?),
    };
    let published = licensed::with_licenses(stated, licenses);
    let draft = draft(transaction, &slot, published, basis)?;
    transaction.put(slot, Draft { statement, origin, ..draft })
}

/// Writes a resource computed from other records, unless it is already so.
fn write_derived(transaction: &mut Transaction, json: Value) -> store::Result<()> {
    let resource = Resource::new(json).map_err(|error| StorageError::Failed(error.to_string()))?;
    let slot = transaction.slot(resource_key(resource.kind(), resource.id()))?;
    if slot.current().map(|entry| stored_resource(entry.body())).transpose()?.as_ref() == Some(&resource) {
        return Ok(());
    }
    let draft = draft(transaction, &slot, resource, Basis::Derived)?;
    transaction.put(slot, draft)
}

fn draft(transaction: &Transaction, slot: &Slot, resource: Resource, basis: Basis) -> store::Result<Draft> {
    let restriction = if basis == Basis::Derived { None } else { Restriction::of(resource.json()) };
    let (terms, restricted) = (terms(&resource, restriction.as_ref(), basis), restriction.is_some());
    let body = resource.into_version(slot.next_version(), transaction.time())?;
    Ok(Draft { basis, restricted, ..Draft::stated(body, terms) })
}

fn delete_made_practitioner(transaction: &mut Transaction, id: &str) -> store::Result<()> {
    let slot = transaction.slot(resource_key(ResourceType::Practitioner, id))?;
    match slot.current() {
        Some(entry) if entry.header.basis == Basis::Derived => transaction.delete(slot),
        _ => Ok(()),
    }
}
