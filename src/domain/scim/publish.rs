//! Publishes an organization's facilities and clinicians in the public directory.
//!
//! This is where private records become public. Each published element is named here, one by one.
//! Never copy attributes in bulk, or a tax number or an e-mail address could leak.

use serde_json::{Value, json};
use uuid::Uuid;

use super::{
    ScimKind, ScimResource,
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

const TAX_NUMBER_DIGITS: usize = 9;

/// Publishes or withdraws an organization with all its staff and facilities, as its grants say.
///
/// Call it whenever an organization's grants change, or it is removed.
pub fn republish(transaction: &mut Transaction, id: OrgId) -> Result<()> {
    let content = published_organization(transaction, id)?.map(organization_content);
    let is_published = content.is_some();
    let was_published =
        attested::find(transaction, ResourceType::Organization, id.into())?.is_some();
    if !is_published && !was_published {
        return Ok(());
    }
    attested::set(transaction, ResourceType::Organization, id.into(), content)?;
    // A User loses their role as soon as their NPI is removed, so no other User can have one.
    let concerned = Query::Any(vec![
        ScimKind::Group.all(),
        Query::Has(ScimKind::User.field("npi"), Pattern::ANY),
    ]);
    let found = transaction.search(id.into(), &concerned, 0, usize::MAX)?;
    for hit in found.hits {
        let resource: ScimResource = transaction.entry(hit.seq)?.parse()?;
        if is_published {
            update(transaction, &resource)?;
        } else {
            withdraw(transaction, &resource)?;
        }
    }
    Ok(())
}

/// Brings the directory in line with a User or Group, if its organization is published.
pub fn update(transaction: &mut Transaction, resource: &ScimResource) -> Result<()> {
    if published_organization(transaction, resource.organization)?.is_none() {
        return Ok(());
    }
    let employer_id = attested::id(Uuid::from(resource.organization));
    let employer = json!({"reference": format!("Organization/{employer_id}")});
    let content = match resource.kind {
        ScimKind::User => role_content(transaction, resource, employer)?,
        ScimKind::Group => facility_content(resource, employer),
    };
    attested::set(transaction, directory_type(resource), resource.id, content)
}

/// Deletes what the directory shows of a User or Group, if anything.
pub fn withdraw(transaction: &mut Transaction, resource: &ScimResource) -> Result<()> {
    attested::set(transaction, directory_type(resource), resource.id, None)
}

/// Returns the organization if it exists and has the `published` grant.
fn published_organization(records: &impl Records, id: OrgId) -> Result<Option<Organization>> {
    Ok(Organization::find(records, id)?
        .filter(|organization| organization.grants.contains(&Grant::Published)))
}

fn directory_type(resource: &ScimResource) -> ResourceType {
    match resource.kind {
        ScimKind::User => ResourceType::PractitionerRole,
        ScimKind::Group => ResourceType::Organization,
    }
}

fn organization_content(organization: Organization) -> Value {
    let identifier = npi_identifier(organization.npi.as_ref().map(|npi| npi.as_str()));
    pruned(json!({
        "active": true,
        "identifier": Vec::from_iter(identifier),
        "name": organization.name,
    }))
}

/// Builds the Organization for a Group that is a facility or has an NPI.
fn facility_content(group: &ScimResource, employer: Value) -> Option<Value> {
    let identifier = npi_identifier(group.npi());
    if group.value("organizationType") != FACILITY && identifier.is_none() {
        return None;
    }
    Some(pruned(json!({
        "active": true,
        "identifier": Vec::from_iter(identifier),
        "name": public_name(group.value("displayName")).unwrap_or("Facility"),
        "partOf": employer,
    })))
}

/// Builds the PractitionerRole for a User who is a clinician with an NPI.
///
/// When a User becomes inactive, a published role ends with the details that it last had, and only
/// `active: true` starts it again. An inactive User who was never published stays unpublished.
fn role_content(
    transaction: &Transaction,
    user: &ScimResource,
    employer: Value,
) -> Result<Option<Value>> {
    if user.value("userType") != CLINICIAN {
        return Ok(None);
    }
    let Some(identifier) = npi_identifier(user.npi()) else {
        return Ok(None);
    };
    let earlier = attested::find(transaction, ResourceType::PractitionerRole, user.id)?;
    let was_active = earlier.as_ref().is_none_or(|role| role["active"] == true);
    let is_active = user.value("active").as_bool().unwrap_or(was_active);
    if !is_active {
        return Ok(earlier.map(|role| ended_role(transaction, &role, employer)));
    }
    let names: Vec<_> = ["givenName", "familyName"]
        .iter()
        .filter_map(|part| public_name(&user.value("name")[part]))
        .collect();
    let mut practitioner = json!({"identifier": identifier});
    if !names.is_empty() {
        practitioner["display"] = names.join(" ").into();
    }
    Ok(Some(json!({
        "active": true,
        "practitioner": practitioner,
        "organization": employer,
    })))
}

/// Ends a published role today, unless it has ended already.
fn ended_role(transaction: &Transaction, role: &Value, employer: Value) -> Value {
    let period = match role.get("period") {
        Some(period) => period.clone(),
        None => json!({"end": utc_date(transaction.time())}),
    };
    json!({
        "active": false,
        "period": period,
        "practitioner": role["practitioner"],
        "organization": employer,
    })
}

/// Makes a FHIR Identifier of an NPI that has the right shape, even if its check digit is wrong.
fn npi_identifier(npi: Option<&str>) -> Option<Value> {
    npi.filter(|npi| npi.parse::<Npi>() != Err(InvalidNpi::Shape))
        .map(|npi| json!({"system": NPI_SYSTEM, "value": npi}))
}

/// Returns a name unless it may hold a tax number or an e-mail address. Identity providers fill
/// missing names with the latter.
fn public_name(name: &Value) -> Option<&str> {
    let name = text(name)?;
    let digits = name.bytes().filter(u8::is_ascii_digit).count();
    if name.contains('@') || digits >= TAX_NUMBER_DIGITS {
        return None;
    }
    Some(name)
}
