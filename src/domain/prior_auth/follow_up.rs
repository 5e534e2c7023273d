//! A follow-up, which is an update or a cancellation: the request that it is about, and what it
//! keeps of that.

use std::collections::BTreeSet;

use serde_json::Value;
use uuid::Uuid;

use super::{
    Authorization, Decider, Disposition, Identifier, PasRequest, Result,
    authorization::{AuthorizationLookup, ClaimLine, Submission},
    decision::{ItemDecision, Verdict},
    invalid,
};
use crate::{
    domain::access::OrgId,
    fhir::{items, text},
    storage::ledger::Transaction,
};

const MOST_SUBMISSIONS: usize = 100;
/// A differential update takes each of these elements from the earlier Claim if it lacks it.
const INHERITED_ELEMENTS: [&str; 7] = [
    "patient",
    "provider",
    "enterer",
    "insurer",
    "insurance",
    "prescription",
    "referral",
];
/// These lists are merged with the earlier Claim's. Beside each is the member that identifies an
/// entry of it.
const MERGED_LISTS: [(&str, &str); 4] = [
    ("careTeam", "sequence"),
    ("diagnosis", "sequence"),
    ("supportingInfo", "sequence"),
    ("contained", "id"),
];

/// How well an earlier request fits a follow-up. The fields are compared in this order.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Likeness {
    shared_services: usize,
    is_live: bool,
    unchanged_items: usize,
}

/// Finds the authorization that a follow-up is about, among the organization's own. Submitters
/// reuse their names for a Claim, so of several with one name it takes that with the greatest
/// [`Likeness`], and then the newest.
pub fn predecessor(
    transaction: &Transaction,
    organization: OrgId,
    request: &PasRequest,
    patient: &[String],
    submission: &Submission,
) -> Result<Authorization> {
    let services: BTreeSet<_> = submission
        .lines
        .iter()
        .filter_map(|line| Some(&line.service.as_ref()?.code))
        .collect();
    for name in names_of_predecessor(request) {
        let mut found = find_by_name(transaction, organization, &name)?;
        // With no patient to go by, a name must be unique.
        let is_unique = found.len() == 1;
        found.retain(|other| {
            if patient.is_empty() {
                is_unique
            } else {
                other.is_for(patient)
            }
        });
        // A cancellation that is sent again must not cancel another request of the same name, which
        // it passed over the first time.
        let is_cancelled_by_this = |other: &Authorization| {
            other.disposition() == Disposition::Cancelled
                && other.current().digest == submission.digest
        };
        if let Some(cancelled) = found.iter().rfind(|other| is_cancelled_by_this(other)) {
            let cancelled_at = cancelled.current().received;
            found.retain(|other| {
                other.submissions[0].received > cancelled_at || is_cancelled_by_this(other)
            });
        }
        let likeness = |other: &Authorization| {
            let lines = &other.current().lines;
            let shares_service = |line: &&ClaimLine| {
                line.service
                    .as_ref()
                    .is_some_and(|service| services.contains(&service.code))
            };
            let is_unchanged = |line: &&ClaimLine| {
                submission
                    .lines
                    .iter()
                    .any(|own| own.fingerprint == line.fingerprint)
            };
            Likeness {
                shared_services: lines.iter().filter(shares_service).count(),
                is_live: other.disposition() != Disposition::Cancelled,
                unchanged_items: lines.iter().filter(is_unchanged).count(),
            }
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

/// Looks a name up as the id of a submission, if it ends with one, and else as the submitter's own
/// name for a Claim.
fn find_by_name(
    transaction: &Transaction,
    organization: OrgId,
    name: &str,
) -> Result<Vec<Authorization>> {
    let last_step = name.rsplit(['/', ':']).next();
    if let Some(id) = last_step.and_then(|id| id.parse().ok()) {
        let found = AuthorizationLookup::Submission(id).find(transaction, organization)?;
        if !found.is_empty() {
            return Ok(found);
        }
    }
    Ok(AuthorizationLookup::SubmittersName(name).find(transaction, organization)?)
}

/// Returns the names by which a follow-up may mean the earlier Claim, the surest first.
fn names_of_predecessor(request: &PasRequest) -> Vec<String> {
    if request.predecessors().next().is_some() {
        return request
            .predecessors()
            .flat_map(|related| names_in_related(request, related))
            .collect();
    }
    // If a cancellation's id could be one that this server gave, only that counts, so that a slip
    // in it cancels no other request.
    if let Some(id) = text(&request.claim()["id"])
        && request.cancels_all()
        && id.parse::<Uuid>().is_ok()
    {
        return vec![format!("Claim/{id}")];
    }
    let mut names = request.names();
    names.extend(identifier_values(request.claim()));
    names
}

/// Returns the names in one entry of `Claim.related`, and those of the Claims in the Bundle that it
/// refers to.
fn names_in_related(request: &PasRequest, related: &Value) -> Vec<String> {
    let reference = text(&related["claim"]["reference"]);
    let bundled: Vec<_> = reference
        .into_iter()
        .flat_map(|reference| request.positions(reference))
        // The first entry is the follow-up itself.
        .filter(|&at| at > 0)
        .map(|at| &request.entries()[at])
        .collect();
    let mut names = Vec::new();
    names.extend(text(&related["id"]).map(str::to_owned));
    for entry in &bundled {
        names.extend(text(&entry["fullUrl"]).map(str::to_owned));
    }
    if let Some(reference) = reference {
        names.push(reference.to_owned());
        if let Some(start) = reference.rfind("Claim/") {
            names.push(reference[start..].to_owned());
        }
    }
    names.extend(identifier_values(&related["claim"]));
    names.extend(text(&related["reference"]["value"]).map(str::to_owned));
    for entry in &bundled {
        names.extend(identifier_values(&entry["resource"]));
    }
    names
}

fn identifier_values(holder: &Value) -> impl Iterator<Item = String> {
    Identifier::all_of(holder).map(|identifier| identifier.value)
}

/// Completes a differential update, which may leave out all that has not changed, from the earlier
/// request.
pub fn inherit(request: &mut PasRequest, earlier: &PasRequest) {
    let is_missing = |entry: &&Value| {
        entry["resource"]["resourceType"] != "Claim"
            && request
                .entries()
                .iter()
                .all(|own| type_and_id(own) != type_and_id(entry))
    };
    request.bundle["entry"] = request
        .entries()
        .iter()
        .chain(earlier.entries().iter().filter(is_missing))
        .cloned()
        .collect();
    let claim = &mut request.bundle["entry"][0]["resource"];
    for name in INHERITED_ELEMENTS {
        if claim[name].is_null() && !earlier.claim()[name].is_null() {
            claim[name] = earlier.claim()[name].clone();
        }
    }
    for (name, key) in MERGED_LISTS {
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

/// Returns what identifies a Bundle entry. Its URL stands in for a missing id.
fn type_and_id(entry: &Value) -> (&Value, &Value) {
    let resource = &entry["resource"];
    let id = resource.get("id").unwrap_or(&entry["fullUrl"]);
    (&resource["resourceType"], id)
}

/// Brings the earlier submission's decisions into a follow-up. An unchanged item keeps a reviewer's
/// decision, and is not asked again for documents that have come. The items that a differential
/// update leaves out stay, and those that a cancellation leaves out are canceled.
pub fn carry_over(submission: &mut Submission, earlier: &Submission, request: &PasRequest) {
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
        // The submitter pends an item only by sending the documents that were asked for.
        let is_documented = before.decision.by == Decider::Submitter
            && before.decision.verdict.is_pended()
            && line.decision.verdict.is_pended();
        let is_unchanged =
            line.decision.by != Decider::Submitter && line.fingerprint == before.fingerprint;
        line.earlier = before.earlier.clone();
        if is_unchanged && (before.decision.is_reviewed() || is_documented) {
            line.decision = before.decision.clone();
        } else {
            line.earlier.push(before.decision.clone());
        }
    }
    if is_partial {
        let is_left_out = |before: &&ClaimLine| {
            submission
                .lines
                .iter()
                .all(|line| line.sequence != before.sequence)
        };
        let left_out: Vec<_> = earlier.lines.iter().filter(is_left_out).cloned().collect();
        for mut line in left_out {
            if request.cancels_all() {
                line.decide(ItemDecision {
                    verdict: Verdict::Cancelled,
                    by: Decider::Submitter,
                    at: submission.received,
                    holds: Vec::new(),
                });
            }
            submission.lines.push(line);
        }
    }
    submission.lines.sort_by_key(|line| line.sequence);
}
