//! `Group`, which is a roster: the patients that an organization attributes to one
//! provider.

use serde_json::Value;

use super::{answer::DpcAnswer, request::DpcRequest};
use crate::{
    domain::{
        access::audit::AuditAction,
        patient_rosters::{PatientRoster, RosterChange, SubmittedGroup},
    },
    http::support::Problem,
    storage::ledger::Record,
};

/// Applies the Group in the body to a roster, and returns the result. `change_for_id` is given the
/// id in the path.
fn change(request: &DpcRequest, change_for_id: fn(&str) -> RosterChange) -> Result<Value, Problem> {
    let group = SubmittedGroup::read(&request.resource("Group")?)?;
    let now = request.context.app.clock.now();
    let roster = request.commit(move |transaction, request| {
        let organization = request.context.organization()?;
        let policy = request.context.app.attribution_policy();
        let time = transaction.time();
        Ok(PatientRoster::change(
            transaction,
            (&request.context.caller, organization),
            change_for_id(&request.id),
            &group,
            request.provenance(),
            (policy, time),
        )?)
    })?;
    Ok(roster.to_fhir(now))
}

pub fn create(request: &DpcRequest) -> Result<DpcAnswer, Problem> {
    change(request, |_| RosterChange::Create).map(|group| request.created(group))
}

pub fn replace(request: &DpcRequest) -> Result<DpcAnswer, Problem> {
    change(request, |id| RosterChange::Replace(id)).map(DpcAnswer::ok)
}

pub fn add(request: &DpcRequest) -> Result<DpcAnswer, Problem> {
    change(request, |id| RosterChange::Add(id)).map(DpcAnswer::ok)
}

pub fn remove(request: &DpcRequest) -> Result<DpcAnswer, Problem> {
    change(request, |id| RosterChange::Remove(id)).map(DpcAnswer::ok)
}

pub fn read(request: &DpcRequest) -> Result<DpcAnswer, Problem> {
    let roster = PatientRoster::find(
        &request.context.app.ledger.snapshot(),
        request.context.organization()?,
        &request.id,
    )?;
    Ok(DpcAnswer::ok(
        roster.to_fhir(request.context.app.clock.now()),
    ))
}

pub fn delete(request: &DpcRequest) -> Result<DpcAnswer, Problem> {
    request.commit(|transaction, request| {
        let roster =
            PatientRoster::find(transaction, request.context.organization()?, &request.id)?;
        roster.delete(transaction)?;
        request.audit(transaction, AuditAction::Delete, [&roster])
    })?;
    Ok(DpcAnswer::empty())
}

pub fn search(request: &DpcRequest) -> Result<DpcAnswer, Problem> {
    request.allow_only(&[
        "characteristic-value",
        "characteristic",
        "characteristic-code",
        "value",
        "member",
        "_id",
    ])?;
    let space = request.context.organization()?.into();
    let mut rosters = PatientRoster::every_in(&request.context.app.ledger.snapshot(), space)?;
    let now = request.context.app.clock.now();
    for (name, value) in request.query.iter().filter(|(_, value)| !value.is_empty()) {
        match name.as_str() {
            "member" => {
                let patient = value.rsplit('/').next().unwrap_or_default().parse();
                rosters.retain(|roster| {
                    roster
                        .listed(now)
                        .any(|member| patient == Ok(member.patient))
                });
            }
            "_id" => rosters.retain(|roster| roster.id() == *value),
            "_format" | "_pretty" => {}
            // The rest name the provider, as `attributed-to$NPI` or, in DPC's 2019 version, with
            // the code and the NPI in two parameters. Either part may have a `system|` before it.
            _ => {
                let npis: Vec<_> = value
                    .split('$')
                    .filter_map(|half| half.rsplit('|').next())
                    .filter(|&code| code != "attributed-to")
                    .collect();
                rosters.retain(|roster| npis.iter().all(|&npi| npi == roster.npi));
            }
        }
    }
    Ok(request.bundle(
        "searchset",
        rosters.len(),
        rosters.iter().map(|roster| roster.to_fhir(now)),
    ))
}
