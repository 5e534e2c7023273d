//! What a published organization shows of itself in the directory. Each element is named here, so nothing else can leak.

use serde_json::{Value, json};
use uuid::Uuid;

use super::{
    Kind, Resource,
    schemas::{CLINICIAN, FACILITY},
};
use crate::{
    domain::{
        access::{Grant, OrgId, Organization},
        directory::attested,
        registry::{InvalidNpi, Npi},
    },
    fhir::{NPI_SYSTEM, ResourceType, pruned, text},
    storage::{
        Result,
        index::{Pattern, Query},
        ledger::{Records, Transaction},
    },
    system::clock::utc_date,
};

fn published(records: &impl Records, id: OrgId) -> Result<Option<Organization>> {
    Ok(Organization::find(records, id)?
        .filter(|organization| organization.grants.contains(&Grant::Published)))
}

fn identifier(npi: Option<&str>) -> Option<Value> {
    npi.filter(|npi| npi.parse::<Npi>() != Err(InvalidNpi::Shape))
        .map(|npi| json!({"system": NPI_SYSTEM, "value": npi}))
}

/// Call when an organization's grants change, or it is removed.
pub fn republish(transaction: &mut Transaction, id: OrgId) -> Result<()> {
    let own = published(transaction, id)?.map(|organization| {
        let npi = identifier(organization.npi.as_ref().map(|npi| npi.as_str()));
        pruned(
            json!({"active": true, "identifier": Vec::from_iter(npi), "name": organization.name}),
        )
    });
    let is_published = own.is_some();
    if attested::find(transaction, ResourceType::Organization, id.into())?.is_none()
        && !is_published
    {
        return Ok(());
    }
    attested::set(transaction, ResourceType::Organization, id.into(), own)?;
    // A clinician whose NPI is taken away loses the role at once, so no other User has one.
    let concerned = Query::Any(vec![
        Kind::Group.all(),
        Query::Has(Kind::User.field("npi"), Pattern::ANY),
    ]);
    for hit in transaction
        .search(id.into(), &concerned, 0, usize::MAX)?
        .hits
    {
        let resource: Resource = transaction.entry(hit.seq)?.parse()?;
        if is_published {
            follow(transaction, &resource)?
        } else {
            withdraw(transaction, &resource)?
        }
    }
    Ok(())
}

fn directory_type(resource: &Resource) -> ResourceType {
    if resource.kind == Kind::User {
        ResourceType::PractitionerRole
    } else {
        ResourceType::Organization
    }
}

pub fn withdraw(transaction: &mut Transaction, resource: &Resource) -> Result<()> {
    attested::set(transaction, directory_type(resource), resource.id, None)
}

pub fn follow(transaction: &mut Transaction, resource: &Resource) -> Result<()> {
    if published(transaction, resource.organization)?.is_none() {
        return Ok(());
    }
    let employer = json!({"reference": format!("Organization/{}", attested::id(Uuid::from(resource.organization)))});
    let content = match resource.kind {
        Kind::User => role(transaction, resource, employer)?,
        Kind::Group => (resource.value("organizationType") == FACILITY || identifier(resource.npi()).is_some()).then(|| {
            pruned(json!({"active": true, "identifier": Vec::from_iter(identifier(resource.npi())), "name": public_name(resource.value("displayName")).unwrap_or("Facility"), "partOf": employer}))
        }),
    };
    attested::set(transaction, directory_type(resource), resource.id, content)
}

/// A role that was published ends as it last was, and only `active: true` starts it again. One that never was stays unknown.
fn role(transaction: &Transaction, user: &Resource, employer: Value) -> Result<Option<Value>> {
    if user.value("userType") != CLINICIAN || identifier(user.npi()).is_none() {
        return Ok(None);
    }
    let earlier = attested::find(transaction, ResourceType::PractitionerRole, user.id)?;
    if !user
        .value("active")
        .as_bool()
        .unwrap_or(earlier.as_ref().is_none_or(|role| role["active"] == true))
    {
        let end = |role: &Value| {
            role.get("period")
                .cloned()
                .unwrap_or(json!({"end": utc_date(transaction.time())}))
        };
        return Ok(earlier.map(|role| json!({"active": false, "period": end(&role), "practitioner": role["practitioner"], "organization": employer})));
    }
    let names: Vec<_> = ["givenName", "familyName"]
        .iter()
        .filter_map(|part| public_name(&user.value("name")[part]))
        .collect();
    let practitioner = json!({"identifier": identifier(user.npi()), "display": (!names.is_empty()).then(|| names.join(" "))});
    Ok(Some(
        json!({"active": true, "practitioner": pruned(practitioner), "organization": employer}),
    ))
}

/// Unless it may hold an e-mail address, with which identity providers fill missing names, or a tax number.
fn public_name(name: &Value) -> Option<&str> {
    text(name)
        .filter(|name| !name.contains('@') && name.bytes().filter(u8::is_ascii_digit).count() < 9)
}
