//! Asking for claims: `$export` of a roster or a patient, and `$everything`.

use actix_web::http::{StatusCode, header};
use jiff::Timestamp;
use serde_json::Value;

use super::{answer::DpcAnswer, people, request::DpcRequest};
use crate::{
    domain::{
        access::{Owner, Permissions},
        patient_rosters::{
            Attestation, Patient, PatientRoster, claims::ClaimsResourceType, may_have_claims,
        },
    },
    http::support::{ErrorCode, Problem},
    services::export::{ClaimsPlan, ExportRequest, JobPurpose, Members},
    storage::ledger::Records,
};

/// Checks an export's parameters, the caller's scopes and the organization's grant to claims.
fn plan(request: &DpcRequest, members: Members) -> Result<ClaimsPlan, Problem> {
    request.allow_only(&["_type", "_since", "_outputFormat"])?;
    let since = parse_since(request)?;
    let kinds = exported_kinds(request)?;
    let caller = request.context.caller.clone();
    let organization = request.context.organization()?;
    let policy = request.context.app.attribution_policy();
    may_have_claims(
        &request.context.app.ledger.snapshot(),
        &caller,
        organization,
    )?;
    Ok(ClaimsPlan {
        caller,
        organization,
        members,
        kinds,
        since,
        policy,
    })
}

/// Reads `_since` and checks `_outputFormat`, by the rules of any bulk export.
fn parse_since(request: &DpcRequest) -> Result<Option<Timestamp>, Problem> {
    let mut parameters = request.query.clone();
    parameters.retain(|(name, _)| name == "_since" || name == "_outputFormat");
    let is_lenient = false;
    let Some(since) = ExportRequest::parse(&parameters, is_lenient)?.since else {
        return Ok(None);
    };
    // An earlier export's transactionTime can be a moment ahead of the clock, or far ahead if the
    // clock was wrong then.
    let app = &request.context.app;
    let snapshot = app.ledger.snapshot();
    if since > app.clock.now().max(snapshot.time())
        && snapshot.first_since(since.as_microsecond())? > snapshot.end()
    {
        return Err(Problem::bad_request("_since must not be in the future"));
    }
    Ok(Some(since))
}

/// Returns the types that `_type` names, each of which the caller must be allowed to read. Without
/// `_type`, returns all that it may read.
fn exported_kinds(request: &DpcRequest) -> Result<Vec<ClaimsResourceType>, Problem> {
    let names: Vec<_> = request
        .query
        .iter()
        .filter(|(name, _)| name == "_type")
        .flat_map(|(_, list)| list.split(','))
        .map(str::trim)
        .filter(|name| !name.is_empty())
        .collect();
    let is_named = |kind: &ClaimsResourceType, name: &str| name.eq_ignore_ascii_case(kind.name());
    for name in &names {
        if !ClaimsResourceType::ALL
            .iter()
            .any(|kind| is_named(kind, name))
        {
            return Err(Problem::bad_request(
                "_type takes Patient, Coverage and ExplanationOfBenefit",
            ));
        }
    }
    let caller = &request.context.caller;
    let may_read =
        |kind: ClaimsResourceType| caller.organization_with(kind.name(), Permissions::READ);
    let mut kinds = Vec::new();
    for kind in ClaimsResourceType::ALL {
        if names.iter().any(|name| is_named(&kind, name)) {
            may_read(kind)?;
            kinds.push(kind);
        } else if names.is_empty() && may_read(kind).is_ok() {
            kinds.push(kind);
        }
    }
    if kinds.is_empty() {
        // The caller may read nothing, and this refuses it with the name of a scope to ask for.
        may_read(ClaimsResourceType::Patient)?;
    }
    Ok(kinds)
}

fn prefers_async(request: &DpcRequest) -> bool {
    request.header("prefer").contains("respond-async")
}

fn start_job(request: &DpcRequest, plan: ClaimsPlan) -> Result<DpcAnswer, Problem> {
    let accepts_fhir = request
        .header("accept")
        .split(',')
        .any(|accepted| accepted.trim().starts_with("application/fhir+json"));
    if request.is_head || !accepts_fhir || !prefers_async(request) {
        return Err(Problem::bad_request(
            "an export is a GET with Accept: application/fhir+json and Prefer: respond-async",
        ));
    }
    let app = &request.context.app;
    let ledger = app.ledger.clone();
    let id = app.jobs.submit(
        Owner::of(&request.context.caller),
        request.url.clone(),
        JobPurpose::Claims,
        move |task| plan.run(&ledger, task),
    )?;
    let status_url = format!("{}/Jobs/{id}", request.base());
    Ok(DpcAnswer {
        status: StatusCode::ACCEPTED,
        body: Value::Null,
        headers: vec![(header::CONTENT_LOCATION, status_url)],
    })
}

pub fn group(request: &DpcRequest) -> Result<DpcAnswer, Problem> {
    let snapshot = request.context.app.ledger.snapshot();
    let now = request.context.app.clock.now();
    let organization = request.context.organization()?;
    let roster = PatientRoster::find(&snapshot, organization, &request.id)?;
    let plan = plan(request, Members::Roster(request.id.clone()))?;
    // An attestation is optional here, but one that is sent must be from the roster's provider.
    if let Some(provenance) = request.provenance() {
        let checked = Attestation::check(&snapshot, organization, Some(provenance), plan.policy)?;
        if let Some(attestation) = checked {
            attestation.require_provider(&roster.npi)?;
        }
    }
    if !roster.members.iter().any(|member| member.is_active(now)) {
        return Err(Problem::new(
            StatusCode::NOT_ACCEPTABLE,
            ErrorCode::InvalidRequest,
            "the roster has no active member",
        ));
    }
    start_job(request, plan)
}

/// Plans the export of the patient in the path, who must be an active member of a roster.
fn patient_plan(request: &DpcRequest) -> Result<ClaimsPlan, Problem> {
    let app = &request.context.app;
    let snapshot = app.ledger.snapshot();
    let now = app.clock.now();
    let patient: Patient = people::find(&snapshot, request)?;
    let attestation = Attestation::check(
        &snapshot,
        patient.organization,
        request.provenance(),
        app.attribution_policy(),
    )?;
    let attesting_npi = attestation.map(|attestation| attestation.practitioner.npi);
    let plan = plan(request, Members::Patient(patient.id, attesting_npi))?;
    let (released, withheld) = plan.decide(&snapshot, now)?;
    if released.is_empty() && withheld.is_empty() {
        return Err(Problem::forbidden(
            "the patient is not an active member of the provider's roster",
        ));
    }
    Ok(plan)
}

pub fn patient(request: &DpcRequest) -> Result<DpcAnswer, Problem> {
    start_job(request, patient_plan(request)?)
}

/// Answers with one patient's claims at once. Their release is audited before any is read.
pub fn everything(request: &DpcRequest) -> Result<DpcAnswer, Problem> {
    if prefers_async(request) {
        return patient(request);
    }
    let plan = patient_plan(request)?;
    let app = &request.context.app;
    let snapshot = app.ledger.snapshot();
    let (released, withheld) = plan.decide(&snapshot, app.clock.now())?;
    if let Some(patient) = withheld.first() {
        return Err(Problem::forbidden(&patient.cause));
    }
    plan.audit(&app.ledger, &released)?;
    let mut resources = Vec::new();
    for release in &released {
        for &kind in &plan.kinds {
            for entry in release.resources(&snapshot, kind, plan.since)? {
                resources.push(entry.parse()?);
            }
        }
    }
    Ok(request.bundle("searchset", resources.len(), resources))
}
