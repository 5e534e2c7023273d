//! `Organization` and `Endpoint`: what an organization says of itself.

use actix_web::http::StatusCode;
use serde_json::{Value, json};
use uuid::Uuid;

use super::{answer::DpcAnswer, request::DpcRequest};
use crate::{
    domain::{
        access::{
            OrgId, Organization,
            audit::AuditAction,
            manage::{ManageRequest, ManagedKind, ManagedRecord},
        },
        error::DomainError,
        patient_rosters::{PROFILES, SelfDescription},
    },
    fhir::{self, NPI_SYSTEM, items, pruned, text},
    http::support::{ErrorCode, Problem},
    storage::ledger::{Record, Records},
};

const LARGEST_BYTES: usize = 64 << 10;
const MOST_ENDPOINTS: usize = 100;

fn unprocessable(cause: &str) -> Problem {
    DomainError::Unprocessable(cause.into()).into()
}

/// Stores an Organization or an Endpoint in the organization's space, and returns it as stored.
fn store(
    request: &DpcRequest,
    organization: OrgId,
    id: String,
    mut resource: Value,
) -> Result<Value, Problem> {
    if resource.to_string().len() > LARGEST_BYTES {
        return Err(Problem::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            ErrorCode::InvalidRequest,
            format!("the resource may have {LARGEST_BYTES} bytes"),
        ));
    }
    let now = request.context.app.clock.now();
    resource["id"] = id.into();
    resource["meta"] = json!({"lastUpdated": format!("{now:.3}")});
    request.commit(move |transaction, request| {
        let description = SelfDescription {
            organization,
            resource,
        };
        description.put(transaction, None)?;
        request.audit(transaction, AuditAction::Update, [&description])?;
        Ok(description.resource)
    })
}

/// Makes the Organization resource. Its NPI is the operator's record, and the rest is its own word.
fn render(request: &DpcRequest, id: OrgId) -> Result<Value, Problem> {
    let snapshot = request.context.app.ledger.snapshot();
    let organization = Organization::find(&snapshot, id)?
        .ok_or_else(|| Problem::not_found("the organization was removed"))?;
    let stated = SelfDescription::get_in(&snapshot, id.into(), &id.to_string())?
        .map(|description| description.resource)
        .unwrap_or_default();
    let endpoints: Vec<_> = endpoints_of(&snapshot, id)?
        .iter()
        .map(|endpoint| json!({"reference": format!("Endpoint/{}", endpoint.id())}))
        .collect();
    Ok(pruned(json!({
        "resourceType": "Organization",
        "id": id,
        "meta": {"profile": [format!("{PROFILES}/dpc-profile-organization")]},
        "identifier": organization.npi.map(|npi| [json!({"system": NPI_SYSTEM, "value": npi})]),
        "name": text(&stated["name"]).unwrap_or(&organization.name),
        "address": stated["address"],
        "contact": stated["contact"],
        "endpoint": endpoints,
    })))
}

/// Returns the caller's organization if the path names it. For any other id, DPC answers 401.
fn own_organization_in_path(request: &DpcRequest) -> Result<OrgId, Problem> {
    let own = request.context.organization()?;
    if request.id.parse() != Ok(own) {
        return Err(Problem::new(
            StatusCode::UNAUTHORIZED,
            ErrorCode::Unauthorized,
            "this is not your organization",
        ));
    }
    Ok(own)
}

pub fn list(request: &DpcRequest) -> Result<DpcAnswer, Problem> {
    let own = render(request, request.context.organization()?)?;
    Ok(request.bundle("collection", 1, [own]))
}

pub fn read(request: &DpcRequest) -> Result<DpcAnswer, Problem> {
    let id = own_organization_in_path(request)?;
    Ok(DpcAnswer::ok(render(request, id)?))
}

pub fn update(request: &DpcRequest) -> Result<DpcAnswer, Problem> {
    let id = own_organization_in_path(request)?;
    let sent = request.resource("Organization")?;
    let stored = render(request, id)?;
    if let Some(own_npi) = fhir::npis(&stored).next()
        && fhir::npis(&sent).any(|npi| npi != own_npi)
    {
        return Err(unprocessable(
            "only the operator sets an organization's NPI",
        ));
    }
    store(request, id, id.to_string(), sent)?;
    read(request)
}

/// Adds an organization with its Endpoints, for the operator. Each is stored in a commit of its
/// own, so a failure leaves those before it in place.
pub fn create(request: &DpcRequest) -> Result<DpcAnswer, Problem> {
    let bundle = request.resource("Bundle")?;
    let of_type = |kind| {
        items(&bundle["entry"])
            .iter()
            .map(|entry| &entry["resource"])
            .filter(move |resource| resource["resourceType"] == kind)
    };
    let [sent] = of_type("Organization").collect::<Vec<_>>()[..] else {
        return Err(unprocessable("the Bundle must have one Organization"));
    };
    let npi = fhir::npis(sent)
        .next()
        .map(str::parse)
        .transpose()
        .map_err(|fault| unprocessable(&format!("the Organization's NPI {fault}")))?;
    let add = ManageRequest::AddOrganization {
        name: text(&sent["name"]).unwrap_or_default().into(),
        npi,
    };
    let mut results = request.context.app.manage(&request.context.caller, add)?;
    let Some(ManagedRecord::Organization(added)) = results.pop() else {
        return Err(Problem::internal("an organization was not added"));
    };
    store(request, added.id, added.id.to_string(), sent.clone())?;
    for endpoint in of_type("Endpoint").take(MOST_ENDPOINTS) {
        store(
            request,
            added.id,
            Uuid::new_v4().to_string(),
            endpoint.clone(),
        )?;
    }
    Ok(request.created(render(request, added.id)?))
}

pub fn remove(request: &DpcRequest) -> Result<DpcAnswer, Problem> {
    let id = request
        .id
        .parse()
        .map_err(|_| Problem::not_found("there is no such organization"))?;
    let remove = ManageRequest::Remove {
        noun: ManagedKind::Organization,
        id,
    };
    request
        .context
        .app
        .manage(&request.context.caller, remove)?;
    Ok(DpcAnswer::empty())
}

fn endpoints_of(
    records: &impl Records,
    organization: OrgId,
) -> Result<Vec<SelfDescription>, Problem> {
    let mut all = SelfDescription::every_in(records, organization.into())?;
    all.retain(|description| description.resource["resourceType"] == "Endpoint");
    Ok(all)
}

/// Finds the Endpoint that the path names, among those of the caller's organization.
fn find_endpoint(records: &impl Records, request: &DpcRequest) -> Result<SelfDescription, Problem> {
    endpoints_of(records, request.context.organization()?)?
        .into_iter()
        .find(|endpoint| endpoint.id() == request.id)
        .ok_or_else(|| Problem::not_found("your organization has no such Endpoint"))
}

/// Answers with the Endpoint that the path names, or else with all of them.
pub fn endpoints(request: &DpcRequest) -> Result<DpcAnswer, Problem> {
    let snapshot = request.context.app.ledger.snapshot();
    if !request.id.is_empty() {
        return Ok(DpcAnswer::ok(find_endpoint(&snapshot, request)?.resource));
    }
    let all = endpoints_of(&snapshot, request.context.organization()?)?;
    let total = all.len();
    let resources = all.into_iter().map(|endpoint| endpoint.resource);
    Ok(request.bundle("searchset", total, resources))
}

/// Replaces the Endpoint that the path names, or else creates one.
pub fn put_endpoint(request: &DpcRequest) -> Result<DpcAnswer, Problem> {
    let mut sent = request.resource("Endpoint")?;
    let organization = request.context.organization()?;
    let snapshot = request.context.app.ledger.snapshot();
    if text(&sent["address"]).is_none() || text(&sent["status"]).is_none() {
        return Err(unprocessable("an Endpoint needs an address and a status"));
    }
    sent["managingOrganization"] = json!({"reference": format!("Organization/{organization}")});
    if !request.id.is_empty() {
        let id = find_endpoint(&snapshot, request)?.id();
        return Ok(DpcAnswer::ok(store(request, organization, id, sent)?));
    }
    if endpoints_of(&snapshot, organization)?.len() >= MOST_ENDPOINTS {
        return Err(unprocessable(&format!(
            "an organization may have {MOST_ENDPOINTS} Endpoints"
        )));
    }
    let stored = store(request, organization, Uuid::new_v4().to_string(), sent)?;
    Ok(request.created(stored))
}

pub fn remove_endpoint(request: &DpcRequest) -> Result<DpcAnswer, Problem> {
    request.commit(|transaction, request| {
        let endpoint = find_endpoint(transaction, request)?;
        endpoint.delete(transaction)?;
        request.audit(transaction, AuditAction::Delete, [&endpoint])
    })?;
    Ok(DpcAnswer::empty())
}
