//! Every write to the directory. What is published is computed from the statements on file in the same commit,
//! so the order in which they arrived does not matter, and repeating one changes nothing.

use std::collections::BTreeSet;

use jiff::civil::Date;
use serde_json::Value;

use super::{
    attested,
    enumerated::{self, Enumerated},
    licensed,
};
use crate::{
    domain::{
        fhir_search::{Restriction, resource_terms, stored_resource},
        registry::{LicenseCode, Npi, Provider, Standing, StandingChange, Subject},
    },
    fhir::{self, Resource, ResourceType},
    storage::{
        self, StorageError,
        index::{Field, Terms},
        ledger::{Draft, Record, Records, Slot, Transaction},
        log::{Basis, Entry, Key, Origin, Space},
    },
};

/// Ties a submitted Practitioner to the licenses with its NPI.
const PRACTITIONER_NPI: Field = Field::named("Practitioner.npi");

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Change {
    Added,
    Changed,
    Unchanged,
}

/// Any error but `Storage` comes before the first write, so the transaction can go on.
#[derive(Debug, thiserror::Error)]
pub enum WriteError {
    #[error(
        "the id {0:?} is reserved for what Bonafide makes from a license: give the resource another id"
    )]
    ReservedId(String),
    #[error(
        "this row, updated {row}, would make the license active again, but the record on file was updated {stored}: \
         import the current roster, or correct updated_at"
    )]
    StaleReactivation { row: Date, stored: Date },
    #[error(
        "{0} is made from a board's license, NPPES or an organization's staff, and changes only with them"
    )]
    Derived(String),
    #[error(
        "staff restricted, ended or withdrew {0} by hand on {1}, and this row is not dated later: \
         change the license in the console, or give the row a later updated_at"
    )]
    OverrulesHand(LicenseCode, Date),
    #[error(
        "{0} is on file as \"{1}\", and a list without statuses is no ground for changing that: \
         import a roster that gives its status, or change the license in the console"
    )]
    AssumedOverSanction(LicenseCode, &'static str),
    #[error("someone has changed this since you opened it: open it again")]
    Overtaken,
    #[error("{0} is on file already: open it from Licenses")]
    OnFile(LicenseCode),
    #[error(
        "this NPI is on file for {0}: correct it, or check the box that says it is the same person"
    )]
    OtherHolder(String),
    #[error(
        "the excluded person is {0}, and the provider has no such name on file: check the provider's number, or add --other-name"
    )]
    OtherName(String),
    #[error("no {0} is on file")]
    NotOnFile(String),
    #[error(transparent)]
    Storage(#[from] StorageError),
}

pub fn put_resource(
    transaction: &mut Transaction,
    resource: Resource,
    origin: Option<Origin>,
) -> Result<Change, WriteError> {
    put_vouched(
        transaction,
        licensed::without_verified_facts(resource),
        origin,
    )
}

/// For a copy from another Bonafide, whose word on licenses and standing is kept.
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
    let (npis, earlier_npis) = (
        holder_npis(&resource),
        earlier.as_ref().map(holder_npis).unwrap_or_default(),
    );
    let provider = gather(transaction, &npis)?;
    write_submitted(transaction, slot, resource, &provider, origin)?;
    let has_roles = npis.iter().try_fold(false, |found, npi| {
        storage::Result::Ok(found || attested::has_roles(transaction, npi.as_str())?)
    })?;
    if has_roles
        || !provider.licenses.is_empty()
        || provider.entry.is_some()
        || npis != earlier_npis && !earlier_npis.is_empty()
    {
        npis.union(&earlier_npis)
            .try_for_each(|&npi| publish_holder(transaction, npi))?;
    }
    Ok(if earlier.is_some() {
        Change::Changed
    } else {
        Change::Added
    })
}

/// Tells whether there was a resource. A Practitioner's licenses go on being published, on one made for them.
pub fn delete_resource(
    transaction: &mut Transaction,
    kind: ResourceType,
    id: &str,
) -> Result<bool, WriteError> {
    let slot = transaction.slot(resource_key(kind, id))?;
    let Some(entry) = slot.current() else {
        return Ok(false);
    };
    let stated = stored_resource(
        entry
            .statement()
            .ok_or_else(|| WriteError::Derived(format!("{kind}/{id}")))?,
    )?;
    transaction.delete(slot)?;
    let shadowed = id
        .strip_prefix(licensed::NPI_ID_PREFIX)
        .and_then(|rest| rest.get(..10)?.parse().ok());
    holder_npis(&stated)
        .into_iter()
        .chain(shadowed)
        .try_for_each(|npi| publish_holder(transaction, npi))?;
    Ok(true)
}

pub fn entry_terms(entry: &Entry) -> storage::Result<Terms> {
    let resource = stored_resource(entry.body())?;
    Ok(terms(
        &resource,
        Restriction::of(resource.json()).as_ref(),
        entry.header.basis,
    ))
}

fn terms(resource: &Resource, restriction: Option<&Restriction>, basis: Basis) -> Terms {
    let mut terms = resource_terms(Space::Public, resource, restriction);
    if basis != Basis::Derived && resource.kind() == ResourceType::Practitioner {
        fhir::npis(linking_view(resource, restriction))
            .for_each(|npi| terms.link(PRACTITIONER_NPI, npi));
    }
    if basis == Basis::Derived {
        attested::add_link(&mut terms, resource.json());
    }
    terms
}

fn resource_key(kind: ResourceType, id: &str) -> Key {
    Key::new(Space::Public, kind.name(), id)
}

fn check_id_is_free(resource: &Resource) -> Result<(), WriteError> {
    let id = resource.id();
    let names_another = |npi: &str| {
        npi.parse()
            .is_ok_and(|npi| !holder_npis(resource).contains(&npi) || is_hidden(resource))
    };
    let is_reserved = match resource.kind() {
        ResourceType::Practitioner => {
            licensed::is_license_id(id)
                || id
                    .strip_prefix(licensed::NPI_ID_PREFIX)
                    .is_some_and(names_another)
        }
        ResourceType::VerificationResult => licensed::is_license_id(id),
        _ => false,
    };
    if is_reserved {
        Err(WriteError::ReservedId(id.into()))
    } else {
        Ok(())
    }
}

/// The NPIs by which licenses reach this resource.
fn holder_npis(resource: &Resource) -> BTreeSet<Npi> {
    match resource.kind() {
        ResourceType::Practitioner => {
            let restriction = Restriction::of(resource.json());
            fhir::npis(linking_view(resource, restriction.as_ref()))
                .filter_map(|npi| npi.parse().ok())
                .collect()
        }
        _ => BTreeSet::new(),
    }
}

/// Licenses are public, so showing them on a Practitioner whose NPI or qualifications are restricted would give
/// those away.
fn linking_view<'a>(resource: &'a Resource, restriction: Option<&'a Restriction>) -> &'a Value {
    match restriction {
        Some(Restriction {
            public: Some(_),
            hides_qualifications: true,
            ..
        }) => &Value::Null,
        Some(Restriction {
            public: Some(public),
            ..
        }) => public,
        _ => resource.json(),
    }
}

fn is_hidden(resource: &Resource) -> bool {
    Restriction::of(resource.json()).is_some_and(|restriction| restriction.public.is_none())
}

fn gather(transaction: &Transaction, npis: &BTreeSet<Npi>) -> storage::Result<Provider> {
    Provider::gather(
        transaction,
        &npis.iter().copied().map(Subject::Npi).collect::<Vec<_>>(),
    )
}

pub(super) fn publish_subject(
    transaction: &mut Transaction,
    subject: &Subject,
) -> storage::Result<()> {
    match subject {
        Subject::Npi(npi) => publish_holder(transaction, *npi),
        Subject::License(code) => publish_unlinked(transaction, code),
    }
}

/// Brings everything published about one NPI in line with the facts on file and the Practitioners that have it.
pub fn publish_holder(transaction: &mut Transaction, npi: Npi) -> storage::Result<()> {
    let provider = Provider::gather(transaction, &[Subject::Npi(npi)])?;
    let mut holders = Vec::new();
    for entry in transaction.linked(Space::Public, PRACTITIONER_NPI, npi.as_str())? {
        let stated = stored_resource(entry.statement().unwrap_or_default())?;
        let npis = holder_npis(&stated);
        // The public VerificationResult must not point to it, nor the licenses vanish with it.
        holders.extend((!is_hidden(&stated)).then(|| stated.id().to_owned()));
        let of_all = (npis.len() > 1)
            .then(|| gather(transaction, &npis))
            .transpose()?;
        let facts = of_all.as_ref().unwrap_or(&provider);
        if licensed::with_verified_facts(stated.clone(), facts) != stored_resource(entry.body())? {
            let slot = transaction.slot(entry.header.key.clone())?;
            write_submitted(transaction, slot, stated, facts, entry.header.origin)?;
        }
    }
    holders.sort();

    let (made_id, enumerated) = (
        licensed::npi_id(npi),
        Enumerated::of(transaction, &provider)?,
    );
    let individual = enumerated
        .as_ref()
        .filter(|enumerated| enumerated.is_individual());
    if holders.is_empty() && (individual.is_some() || !provider.licenses.is_empty()) {
        let mut practitioner = licensed::made_practitioner(&made_id, &provider);
        individual
            .iter()
            .for_each(|enumerated| enumerated.describe(&mut practitioner));
        write_derived(transaction, practitioner)?;
        holders.push(made_id);
    } else {
        delete_derived(transaction, ResourceType::Practitioner, &made_id)?;
    }
    provider.licenses.iter().try_for_each(|license| {
        write_derived(transaction, licensed::verification(license, &holders))
    })?;

    attested::repoint(transaction, npi.as_str(), holders.first())?;
    note_standing(
        transaction,
        Subject::Npi(npi),
        provider.standing(),
        holders.first(),
    )?;

    let Some(enumerated) = enumerated else {
        return Ok(());
    };
    let resources = enumerated.resources(holders.first().map(String::as_str));
    for kind in [ResourceType::Location, ResourceType::Endpoint] {
        let mut surplus = resources
            .iter()
            .filter(|resource| resource["resourceType"] == kind.name())
            .count();
        while delete_derived(
            transaction,
            kind,
            &enumerated::numbered_id(enumerated.entry(), surplus),
        )? {
            surplus += 1;
        }
    }
    resources
        .into_iter()
        .try_for_each(|resource| write_derived(transaction, resource))
}

/// The id of the Practitioner that stands for an NPI in public.
pub(super) fn public_holder(records: &impl Records, npi: Npi) -> storage::Result<Option<String>> {
    let mut ids = Vec::new();
    for entry in records.linked(Space::Public, PRACTITIONER_NPI, npi.as_str())? {
        ids.extend(
            (!is_hidden(&stored_resource(entry.body())?)).then(|| entry.header.key.id().to_owned()),
        );
    }
    let made = records
        .get(&resource_key(
            ResourceType::Practitioner,
            &licensed::npi_id(npi),
        ))?
        .filter(|entry| entry.header.basis == Basis::Derived);
    Ok(ids
        .into_iter()
        .min()
        .or(made.map(|entry| entry.header.key.id().into())))
}

/// Publishes a license that has no NPI on a Practitioner of its own, or takes that away once it has one. Of an
/// application, it takes away all that was published.
pub(super) fn publish_unlinked(
    transaction: &mut Transaction,
    code: &LicenseCode,
) -> storage::Result<()> {
    let (id, provider) = (
        licensed::license_id(code),
        Provider::gather(transaction, &[Subject::License(code.clone())])?,
    );
    let ([], [license]) = (&provider.npis[..], &provider.licenses[..]) else {
        if provider.licenses.is_empty() {
            delete_derived(transaction, ResourceType::VerificationResult, &id)?;
        }
        transaction.delete(transaction.slot(StandingChange::key(code.as_str()))?)?;
        return delete_derived(transaction, ResourceType::Practitioner, &id).map(drop);
    };
    write_derived(transaction, licensed::made_practitioner(&id, &provider))?;
    write_derived(
        transaction,
        licensed::verification(license, std::slice::from_ref(&id)),
    )?;
    note_standing(
        transaction,
        Subject::License(code.clone()),
        provider.standing(),
        Some(&id),
    )
}

/// Call after the Practitioner is written, so that the version before this entry shows the new standing.
fn note_standing(
    transaction: &mut Transaction,
    subject: Subject,
    to: Standing,
    practitioner: Option<&String>,
) -> storage::Result<()> {
    let last = transaction.get(&StandingChange::key(&subject.to_string()))?;
    let amends = last
        .as_ref()
        .is_some_and(|entry| entry.seq > transaction.end());
    let last: Option<StandingChange> = last.as_ref().map(Entry::parse).transpose()?;
    if last.as_ref().map_or(Standing::Unknown, |last| last.to) == to {
        return Ok(());
    }
    let from = last.map_or(
        Standing::Unknown,
        |last| if amends { last.from } else { last.to },
    );
    StandingChange {
        subject,
        from,
        to,
        practitioner: practitioner.cloned(),
        amends,
    }
    .put(transaction, None)
}

fn write_submitted(
    transaction: &mut Transaction,
    slot: Slot,
    stated: Resource,
    provider: &Provider,
    origin: Option<Origin>,
) -> storage::Result<()> {
    let (basis, statement, published) = match provider.has_verified_facts() {
        false => (Basis::Stated, Vec::new(), stated),
        true => (
            Basis::Merged,
            serde_json::to_vec(stated.json())?,
            licensed::with_verified_facts(stated, provider),
        ),
    };
    let draft = draft(transaction, &slot, published, basis)?;
    transaction.put(
        slot,
        Draft {
            statement,
            origin,
            ..draft
        },
    )
}

/// Writes a resource computed from other records, unless it is already so or a submitted one has its id.
pub(super) fn write_derived(transaction: &mut Transaction, json: Value) -> storage::Result<()> {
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

fn draft(
    transaction: &Transaction,
    slot: &Slot,
    resource: Resource,
    basis: Basis,
) -> storage::Result<Draft> {
    let restriction = if basis == Basis::Derived {
        None
    } else {
        Restriction::of(resource.json())
    };
    let (terms, restricted) = (
        terms(&resource, restriction.as_ref(), basis),
        restriction.is_some(),
    );
    let body = resource.into_version(slot.next_version(), transaction.time())?;
    Ok(Draft {
        basis,
        restricted,
        ..Draft::stated(body, terms)
    })
}

/// Tells whether there was one.
pub(super) fn delete_derived(
    transaction: &mut Transaction,
    kind: ResourceType,
    id: &str,
) -> storage::Result<bool> {
    let slot = transaction.slot(resource_key(kind, id))?;
    match slot.current() {
        Some(entry) if entry.header.basis == Basis::Derived => {
            transaction.delete(slot).map(|()| true)
        }
        _ => Ok(false),
    }
}
