//! An update or a cancellation: what it is about, and what it keeps of that.

use std::collections::BTreeSet;

use serde_json::Value;
use uuid::Uuid;

use super::{
    Authorization, Decider, Disposition, Identifier, Request, Result,
    authorization::{Handle, Line, Submission},
    decision::{Decision, Verdict},
    invalid,
};
use crate::{
    domain::access::OrgId,
    fhir::{items, text},
    storage::ledger::Transaction,
};

const MOST_SUBMISSIONS: usize = 100;

/// The authorization that an update or a cancellation is about. Submitters reuse their own names
/// for a Claim, so among those of one name it is the live one with the most services in common,
/// then the most unchanged items, and then the newest.
pub fn predecessor(
    transaction: &Transaction,
    organization: OrgId,
    request: &Request,
    patient: &[String],
    submission: &Submission,
) -> Result<Authorization> {
    let services: BTreeSet<_> = submission
        .lines
        .iter()
        .filter_map(|line| Some(&line.service.as_ref()?.code))
        .collect();
    for name in names_of_predecessor(request) {
        let id = name
            .rsplit(['/', ':'])
            .next()
            .and_then(|id| id.parse().ok());
        let mut found = id.map_or(Ok(Vec::new()), |id| {
            Handle::Submission(id).find(transaction, organization)
        })?;
        if found.is_empty() {
            found = Handle::Called(&name).find(transaction, organization)?;
        }
        // With no patient to go by, a name must be unique.
        let is_unique = found.len() == 1;
        found.retain(|other| {
            if patient.is_empty() {
                is_unique
            } else {
                other.is_for(patient)
            }
        });
        // A cancellation that is sent again must not reach a namesake that it passed over the first
        // time.
        let is_done = |other: &&Authorization| {
            other.disposition() == Disposition::Cancelled
                && other.current().digest == submission.digest
        };
        if let Some(done) = found
            .iter()
            .rfind(is_done)
            .map(|other| other.current().received)
        {
            found.retain(|other| other.submissions[0].received > done || is_done(&other));
        }
        let likeness = |other: &Authorization| {
            let is_same = |line: &&Line| {
                submission
                    .lines
                    .iter()
                    .any(|own| own.fingerprint == line.fingerprint)
            };
            let shared = other.current().lines.iter().filter(|line| {
                line.service
                    .as_ref()
                    .is_some_and(|service| services.contains(&service.code))
            });
            (
                shared.count(),
                other.disposition() != Disposition::Cancelled,
                other.current().lines.iter().filter(is_same).count(),
            )
        };
        match found.into_iter().max_by_key(likeness) {
            Some(other) if other.disposition() == Disposition::Cancelled => {
                return Err(invalid("the earlier Claim was cancelled"));
            }
            Some(other)
                if other.submissions.len() >= MOST_SUBMISSIONS && !request.cancels_all() =>
            {
                return Err(invalid(format!(
                    "a request can be updated {MOST_SUBMISSIONS} times: submit a new one"
                )));
            }
            Some(other) => return Ok(other),
            None => {}
        }
    }
    Err(invalid(
        "this updates or cancels a Claim that your organization has not submitted for this patient",
    ))
}

/// The surest first.
fn names_of_predecessor(request: &Request) -> Vec<String> {
    let identifiers = |holder: &Value| {
        Identifier::all_of(holder)
            .map(|identifier| identifier.value)
            .collect::<Vec<_>>()
    };
    let mut names = Vec::new();
    for related in request.predecessors() {
        let literal = text(&related["claim"]["reference"]);
        let bundled: Vec<_> = literal
            .into_iter()
            .flat_map(|literal| request.positions(literal))
            .filter(|&at| at > 0)
            .map(|at| &request.entries()[at])
            .collect();
        let urls = bundled.iter().filter_map(|entry| text(&entry["fullUrl"]));
        names.extend(
            text(&related["id"])
                .into_iter()
                .chain(urls)
                .chain(literal)
                .map(str::to_owned),
        );
        names.extend(
            literal.and_then(|literal| Some(literal[literal.rfind("Claim/")?..].to_owned())),
        );
        names.extend(
            identifiers(&related["claim"])
                .into_iter()
                .chain(text(&related["reference"]["value"]).map(str::to_owned)),
        );
        names.extend(
            bundled
                .iter()
                .flat_map(|entry| identifiers(&entry["resource"])),
        );
    }
    if request.predecessors().next().is_none() {
        // An id that could be one of ours is all that counts, so that a slip in it cancels no other
        // request.
        match text(&request.claim()["id"])
            .filter(|id| request.cancels_all() && id.parse::<Uuid>().is_ok())
        {
            Some(id) => names.push(format!("Claim/{id}")),
            None => names.extend(
                request
                    .names()
                    .into_iter()
                    .chain(identifiers(request.claim())),
            ),
        }
    }
    names
}

/// A differential update may leave out all that has not changed.
pub fn inherit(request: &mut Request, earlier: &Request) {
    let is_missing = |entry: &&Value| {
        let key = |entry: &Value| {
            (
                entry["resource"]["resourceType"].clone(),
                entry["resource"]
                    .get("id")
                    .unwrap_or(&entry["fullUrl"])
                    .clone(),
            )
        };
        entry["resource"]["resourceType"] != "Claim"
            && request.entries().iter().all(|own| key(own) != key(entry))
    };
    request.bundle["entry"] = request
        .entries()
        .iter()
        .chain(earlier.entries().iter().filter(is_missing))
        .cloned()
        .collect();
    let claim = &mut request.bundle["entry"][0]["resource"];
    for name in [
        "patient",
        "provider",
        "enterer",
        "insurer",
        "insurance",
        "prescription",
        "referral",
    ] {
        if claim[name].is_null() && !earlier.claim()[name].is_null() {
            claim[name] = earlier.claim()[name].clone();
        }
    }
    for (name, key) in [
        ("careTeam", "sequence"),
        ("diagnosis", "sequence"),
        ("supportingInfo", "sequence"),
        ("contained", "id"),
    ] {
        let own = items(&claim[name]);
        let kept = items(&earlier.claim()[name])
            .iter()
            .filter(|before| own.iter().all(|given| given[key] != before[key]));
        let mut merged: Vec<_> = own.iter().chain(kept).cloned().collect();
        merged.sort_by_key(|element| element["sequence"].as_u64());
        if !merged.is_empty() {
            claim[name] = merged.into();
        }
    }
}

/// An unchanged item keeps a reviewer's decision, and is not asked again for documents that have
/// come.
pub fn carry_over(submission: &mut Submission, earlier: &Submission, request: &Request) {
    let is_partial = request.is_differential() || request.cancels_all();
    if is_partial && request.items().is_empty() {
        submission.lines.clear();
    }
    for line in &mut submission.lines {
        let Some(before) = earlier
            .lines
            .iter()
            .find(|before| before.sequence == line.sequence)
        else {
            continue;
        };
        let is_documented = before.decision.by == Decider::Submitter
            && before.decision.verdict.is_pended()
            && line.decision.verdict.is_pended();
        line.earlier = before.earlier.clone();
        if line.decision.by != Decider::Submitter
            && line.fingerprint == before.fingerprint
            && (before.decision.is_reviewed() || is_documented)
        {
            line.decision = before.decision.clone();
            continue;
        }
        line.earlier.push(before.decision.clone());
    }
    let is_unmentioned = |before: &&Line| {
        is_partial
            && submission
                .lines
                .iter()
                .all(|line| line.sequence != before.sequence)
    };
    for mut line in earlier
        .lines
        .iter()
        .filter(is_unmentioned)
        .cloned()
        .collect::<Vec<_>>()
    {
        if request.cancels_all() {
            line.decide(Decision {
                verdict: Verdict::Cancelled,
                by: Decider::Submitter,
                at: submission.received,
                holds: Vec::new(),
            });
        }
        submission.lines.push(line);
    }
    submission.lines.sort_by_key(|line| line.sequence);
}
