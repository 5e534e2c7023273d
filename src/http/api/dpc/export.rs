//! Asking for claims: `$export` of a roster or a patient, and `$everything`.

use actix_web::http::{StatusCode, header};
use serde_json::Value;

use super::{Answer, Exchange, Problem, people};
use crate::{
    domain::{
        access::{Owner, Permissions},
        patient_rosters::{Attestation, Patient, Roster, claims::Kind, may_have_claims},
    },
    http::support::ErrorCode,
    services::export::{ClaimsPlan, Members, Purpose, Request},
};

fn plan(exchange: &Exchange, members: Members) -> Result<ClaimsPlan, Problem> {
    exchange.take_only(&["_type", "_since", "_outputFormat"])?;
    let (types, others): (Vec<_>, Vec<_>) = exchange
        .query
        .iter()
        .filter(|(name, _)| name != "_format" && name != "_pretty")
        .cloned()
        .partition(|(name, _)| name == "_type");
    let since = Request::parse(&others, false)?.since;
    // An earlier export's transactionTime can be a moment ahead of the clock.
    if since.is_some_and(|since| {
        since
            > exchange
                .app
                .clock
                .now()
                .max(exchange.app.ledger.snapshot().time())
    }) {
        return Err(Problem::bad_request("_since must not be in the future"));
    }
    let names: Vec<_> = types
        .iter()
        .flat_map(|(_, list)| list.split(','))
        .map(str::trim)
        .filter(|name| !name.is_empty())
        .collect();
    let is_named = |kind: &Kind, name: &&str| name.eq_ignore_ascii_case(kind.name());
    if !names
        .iter()
        .all(|name| Kind::ALL.iter().any(|kind| is_named(kind, name)))
    {
        return Err(Problem::bad_request(
            "_type takes Patient, Coverage and ExplanationOfBenefit",
        ));
    }
    let may_read = |kind: &Kind| {
        exchange
            .caller
            .organization_with(kind.name(), Permissions::READ)
    };
    let is_wanted = |kind: &Kind| {
        if names.is_empty() {
            may_read(kind).is_ok()
        } else {
            names.iter().any(|name| is_named(kind, name))
        }
    };
    let kinds: Vec<_> = Kind::ALL.into_iter().filter(is_wanted).collect();
    kinds
        .iter()
        .chain(kinds.is_empty().then_some(&Kind::Patient))
        .try_for_each(|kind| may_read(kind).map(drop))?;
    let (caller, organization, policy) = (
        exchange.caller.clone(),
        exchange.organization()?,
        exchange.app.attribution_policy(),
    );
    may_have_claims(&exchange.app.ledger.snapshot(), &caller, organization)?;
    Ok(ClaimsPlan {
        caller,
        organization,
        members,
        kinds,
        since,
        policy,
    })
}

fn start(exchange: &Exchange, plan: ClaimsPlan) -> Result<Answer, Problem> {
    if exchange.is_head
        || !exchange
            .header("accept")
            .starts_with("application/fhir+json")
        || !exchange.header("prefer").contains("respond-async")
    {
        return Err(Problem::bad_request(
            "an export is a GET with Accept: application/fhir+json and Prefer: respond-async",
        ));
    }
    let (app, ledger) = (&exchange.app, exchange.app.ledger.clone());
    let id = app.jobs.submit(
        Owner::of(&exchange.caller),
        exchange.url.clone(),
        Purpose::Claims,
        move |task| plan.run(&ledger, task),
    )?;
    Ok(Answer {
        status: StatusCode::ACCEPTED,
        body: Value::Null,
        headers: vec![(
            header::CONTENT_LOCATION,
            format!("{}/Jobs/{id}", exchange.base),
        )],
    })
}

pub fn group(exchange: &Exchange) -> Result<Answer, Problem> {
    let (snapshot, now, organization) = (
        exchange.app.ledger.snapshot(),
        exchange.app.clock.now(),
        exchange.organization()?,
    );
    let (roster, plan) = (
        Roster::find(&snapshot, organization, &exchange.id)?,
        plan(exchange, Members::Roster(exchange.id.clone()))?,
    );
    let attestation = exchange
        .provenance()
        .map(|given| Attestation::check(&snapshot, organization, Some(given), plan.policy))
        .transpose()?;
    attestation.flatten().map_or(Ok(()), |attestation| {
        attestation.require_provider(&roster.npi)
    })?;
    if !roster.members.iter().any(|member| member.is_active(now)) {
        return Err(Problem::new(
            StatusCode::NOT_ACCEPTABLE,
            ErrorCode::InvalidRequest,
            "the roster has no active member",
        ));
    }
    start(exchange, plan)
}

fn patient_plan(exchange: &Exchange) -> Result<ClaimsPlan, Problem> {
    let (snapshot, now) = (exchange.app.ledger.snapshot(), exchange.app.clock.now());
    let patient: Patient = people::find(&snapshot, exchange)?;
    let attestation = Attestation::check(
        &snapshot,
        patient.organization,
        exchange.provenance(),
        exchange.app.attribution_policy(),
    )?;
    let plan = plan(
        exchange,
        Members::Patient(
            patient.id,
            attestation.map(|attestation| attestation.practitioner.npi),
        ),
    )?;
    match plan.decide(&snapshot, now)? {
        (released, withheld) if released.is_empty() && withheld.is_empty() => Err(
            Problem::forbidden("the patient is not an active member of the provider's roster"),
        ),
        _ => Ok(plan),
    }
}

pub fn patient(exchange: &Exchange) -> Result<Answer, Problem> {
    start(exchange, patient_plan(exchange)?)
}

pub fn everything(exchange: &Exchange) -> Result<Answer, Problem> {
    if exchange.header("prefer").contains("respond-async") {
        return patient(exchange);
    }
    let (plan, ledger) = (patient_plan(exchange)?, &exchange.app.ledger);
    let (snapshot, mut resources) = (ledger.snapshot(), Vec::new());
    let (released, withheld) = plan.decide(&snapshot, exchange.app.clock.now())?;
    withheld
        .first()
        .map_or(Ok(()), |one| Err(Problem::forbidden(&one.cause)))?;
    plan.audit(ledger, &released)?;
    for (release, &kind) in released
        .iter()
        .flat_map(|release| plan.kinds.iter().map(move |kind| (release, kind)))
    {
        release
            .resources(&snapshot, kind, plan.since)?
            .iter()
            .try_for_each(|entry| entry.parse().map(|resource| resources.push(resource)))?;
    }
    Ok(exchange.bundle("searchset", resources.len(), resources))
}
