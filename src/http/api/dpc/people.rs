//! `Patient` and `Practitioner`, as an organization registers them.

use std::collections::HashSet;

use serde_json::{Value, json};

use super::{answer::DpcAnswer, request::DpcRequest};
use crate::{
    domain::{
        access::{OrgId, audit::AuditAction},
        error::DomainError,
        patient_rosters::{BENE_ID_SYSTEM, MBI_SYSTEM, Patient, PatientId, Person, Practitioner},
    },
    fhir::{self, items},
    http::support::Problem,
    storage::ledger::Records,
};

/// Finds the person that the path names, among those of the caller's organization.
pub fn find<P: Person>(records: &impl Records, request: &DpcRequest) -> Result<P, Problem> {
    P::get_in(records, request.context.organization()?.into(), &request.id)?
        .ok_or_else(|| Problem::not_found(format!("your organization has no such {}", P::TYPE)))
}

/// Reads a person from a resource, or lists the resource's faults.
fn check<P: Person>(
    request: &DpcRequest,
    organization: OrgId,
    json: &Value,
) -> Result<P, Vec<String>> {
    let app = &request.context.app;
    P::read(
        json,
        organization,
        app.attribution_policy(),
        app.clock.now(),
    )
}

/// Reads a person from a resource. If it has faults, the refusal lists them after `prefix`.
fn parse<P: Person>(request: &DpcRequest, json: &Value, prefix: &str) -> Result<P, Problem> {
    let organization = request.context.organization()?;
    check(request, organization, json)
        .map_err(|faults| DomainError::Unprocessable([prefix, &faults.join("; ")].concat()).into())
}

struct RegisteredPeople<P> {
    new: Vec<P>,
    /// Those who were registered already, as they are stored and not as they were sent.
    known: Vec<P>,
}

/// Stores, in one commit, the people whose identifiers the organization does not have yet.
fn register<P: Person>(
    request: &DpcRequest,
    people: Vec<P>,
) -> Result<RegisteredPeople<P>, Problem> {
    request.commit(move |transaction, request| {
        let organization = request.context.organization()?;
        let mut new = Vec::new();
        let mut known = Vec::new();
        let mut seen = HashSet::new();
        for person in people {
            if !seen.insert(person.identifier().to_owned()) {
                continue;
            }
            match P::identified(transaction, organization, person.identifier())? {
                Some(stored) => known.push(stored),
                None => {
                    person.put(transaction, None)?;
                    new.push(person);
                }
            }
        }
        request.audit(transaction, AuditAction::Create, &new)?;
        Ok(RegisteredPeople { new, known })
    })
}

/// Registers a person and answers 201, or answers 200 with the one who has that identifier.
pub fn create<P: Person>(request: &DpcRequest) -> Result<DpcAnswer, Problem> {
    let person: P = parse(request, &request.resource(P::TYPE)?, "")?;
    let registered = register(request, vec![person])?;
    if let Some(person) = registered.new.first() {
        Ok(request.created(person.to_fhir()))
    } else if let Some(person) = registered.known.first() {
        Ok(DpcAnswer::ok(person.to_fhir()))
    } else {
        Err(Problem::internal("a registration gave no record"))
    }
}

/// Registers all the people of this type in a Bundle, or none if one has a fault.
pub fn submit<P: Person>(request: &DpcRequest) -> Result<DpcAnswer, Problem> {
    let bundle = request.resource("Bundle")?;
    let mut people: Vec<P> = Vec::new();
    for (at, entry) in items(&bundle["entry"]).iter().enumerate() {
        let resource = &entry["resource"];
        if resource["resourceType"] == P::TYPE {
            people.push(parse(request, resource, &format!("Bundle.entry[{at}]: "))?);
        }
    }
    if people.is_empty() {
        return Err(DomainError::Unprocessable(format!("the Bundle has no {}", P::TYPE)).into());
    }
    let RegisteredPeople { new, known } = register(request, people)?;
    let resources = new.iter().chain(&known).map(P::to_fhir);
    Ok(request.bundle("collection", new.len() + known.len(), resources))
}

pub fn validate<P: Person>(request: &DpcRequest) -> Result<DpcAnswer, Problem> {
    let resource = request.resource(P::TYPE)?;
    let organization = request.context.organization()?;
    let faults = check::<P>(request, organization, &resource)
        .err()
        .unwrap_or_default();
    let issues = faults
        .iter()
        .map(|fault| fhir::outcome_issue("error", "invalid", fault));
    Ok(DpcAnswer::ok(fhir::outcome(issues)))
}

pub fn read<P: Person>(request: &DpcRequest) -> Result<DpcAnswer, Problem> {
    let person: P = find(&request.context.app.ledger.snapshot(), request)?;
    Ok(DpcAnswer::ok(person.to_fhir()))
}

pub fn update_patient(request: &DpcRequest) -> Result<DpcAnswer, Problem> {
    update(request, Patient::revised)
}

pub fn update_practitioner(request: &DpcRequest) -> Result<DpcAnswer, Problem> {
    update(request, Practitioner::revised)
}

/// Stores what `revise` makes of the stored person and the one that was sent, in that order.
fn update<P: Person>(
    request: &DpcRequest,
    revise: fn(P, P) -> Result<P, DomainError>,
) -> Result<DpcAnswer, Problem> {
    let sent = parse(request, &request.resource(P::TYPE)?, "")?;
    request.commit(move |transaction, request| {
        let person = revise(find(transaction, request)?, sent)?;
        person.put(transaction, None)?;
        request.audit(transaction, AuditAction::Update, [&person])?;
        Ok(DpcAnswer::ok(person.to_fhir()))
    })
}

pub fn remove<P: Person>(request: &DpcRequest) -> Result<DpcAnswer, Problem> {
    request.commit(|transaction, request| {
        let person: P = find(transaction, request)?;
        person.remove(transaction)?;
        request.audit(transaction, AuditAction::Delete, [&person])
    })?;
    Ok(DpcAnswer::empty())
}

pub fn search<P: Person>(request: &DpcRequest) -> Result<DpcAnswer, Problem> {
    request.allow_only(&["identifier", "_id", "_count", "_offset"])?;
    let snapshot = request.context.app.ledger.snapshot();
    let organization = request.context.organization()?;
    let mut found = match request.parameter("identifier") {
        Some(token) => Vec::from_iter(find_by_identifier(&snapshot, organization, token)?),
        None => P::every_in(&snapshot, organization.into())?,
    };
    if let Some(id) = request.parameter("_id") {
        found.retain(|person| person.id() == id);
    }
    let offset = number_parameter(request, "_offset")?.unwrap_or(0);
    let count = number_parameter(request, "_count")?.unwrap_or(usize::MAX);
    let page = found.iter().skip(offset).take(count).map(P::to_fhir);
    let mut answer = request.bundle("searchset", found.len(), page);
    let next_offset = offset.saturating_add(count);
    if count > 0 && next_offset < found.len() {
        let url = format!(
            "{}/{}?_count={count}&_offset={next_offset}",
            request.base(),
            P::TYPE
        );
        answer.body["link"] = json!([{"relation": "next", "url": url}]);
    }
    Ok(answer)
}

/// Finds a person by `system|value`, or by the value alone. An MBI and a bene id are Medicare's two
/// identifiers for a beneficiary.
fn find_by_identifier<P: Person>(
    records: &impl Records,
    organization: OrgId,
    token: &str,
) -> Result<Option<P>, Problem> {
    let (system, value) = token.split_once('|').unwrap_or(("", token));
    let is_known_system = if P::TYPE == Patient::TYPE {
        [MBI_SYSTEM, BENE_ID_SYSTEM].contains(&system)
    } else {
        fhir::is_npi_system(system)
    };
    if !is_known_system && !system.is_empty() {
        return Err(Problem::bad_request(
            "identifier: a Patient is found by its MBI or bene id, and a Practitioner by its NPI",
        ));
    }
    let mbi = PatientId::mbi(value);
    let normalized = mbi.as_ref().map_or(value.trim(), PatientId::value);
    Ok(P::identified(records, organization, normalized)?)
}

fn number_parameter(request: &DpcRequest, name: &str) -> Result<Option<usize>, Problem> {
    let parsed = request.parameter(name).map(str::parse).transpose();
    parsed.map_err(|_| Problem::bad_request(format!("{name} must be a whole number from 0")))
}
