//! A follow-up, which is an update or a cancellation: the request that it is about, and what it
//! keeps of that.

use std::collections::BTreeSet;

use serde_json::Value;
use uuid::Uuid;

use super::{
    Authorization, Decider, Disposition, Identifier, PasRequest, Result,
    authorization::{AuthorizationLookup, ClaimLine, Submission},
    decision::{ItemDecision, Verdict},
    identity, invalid,
};
use crate::{
    domain::access::OrgId,
    fhir::{items, text},
    storage::ledger::Transaction,
};

const MOST_SUBMISSIONS: usize = 100;
/// A differential update takes each of these elements from the earlier Claim if it lacks it.
const INHERITED_ELEMENTS: [&str; 10] = [
    "patient",
    "payee",
    "facility",
    "billablePeriod",
    "provider",
    "enterer",
    "insurer",
    "insurance",
    "prescription",
    "referral",
];
/// These lists are merged with the earlier Claim's. Beside each is the member that identifies an
/// entry of it.
const MERGED_LISTS: [(&str, &str); 6] = [
    ("item", "sequence"),
    ("procedure", "sequence"),
    ("careTeam", "sequence"),
    ("diagnosis", "sequence"),
    ("supportingInfo", "sequence"),
    ("contained", "id"),
];

/// Finds the authorization that a follow-up is about, among the organization's own. Submitters
/// reuse their names for a Claim, so several may have one name. If nothing else tells them apart,
/// the follow-up is refused.
pub fn predecessor(
    transaction: &Transaction,
    organization: OrgId,
    request: &PasRequest,
    patient: &[String],
    submission: &Submission,
) -> Result<Authorization> {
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
        let ours = name.rsplit(['/', ':']).next().unwrap_or_default();
        if found.iter().all(|other| other.submission(ours).is_none()) {
            narrow(&mut found, request, submission);
        }
        if found.len() > 1
            && found
                .iter()
                .any(|other| other.disposition() != Disposition::Cancelled)
        {
            return Err(invalid(format!(
                "{} of this patient's requests are called {name}: say which is meant, by its \
                 authorization number in Claim.related.id",
                found.len()
            )));
        }
        match found.pop() {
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

/// Keeps those of several namesakes that the follow-up can mean.
fn narrow(found: &mut Vec<Authorization>, request: &PasRequest, submission: &Submission) {
    let has_any = |other: &Authorization, wanted: &[String]| {
        let mut own = other.submissions.iter().flat_map(|own| &own.identifiers);
        own.any(|identifier| wanted.contains(&identifier.value))
    };
    // What the follow-up says of the earlier Claim rules out any other, even the only one.
    let mut stated = Vec::new();
    for related in request.predecessors() {
        stated.extend(identifier_values(&related["claim"]));
        let bundled = request.targets(&related["claim"]).into_iter();
        stated.extend(
            bundled
                .filter(|claim| *claim != request.claim())
                .flat_map(identifier_values),
        );
    }
    found.retain(|other| {
        stated.is_empty() || other.current().identifiers.is_empty() || has_any(other, &stated)
    });
    let own_identifiers: Vec<_> = identifier_values(request.claim()).collect();
    let services: BTreeSet<_> = submission
        .lines
        .iter()
        .filter_map(ClaimLine::service_code)
        .collect();
    let shares_service = |other: &Authorization| {
        let mut codes = other
            .current()
            .lines
            .iter()
            .filter_map(ClaimLine::service_code);
        codes.any(|code| services.contains(&code))
    };
    let preferences: [&dyn Fn(&Authorization) -> bool; 3] = [
        &|other| has_any(other, &own_identifiers),
        &shares_service,
        &|other| other.disposition() != Disposition::Cancelled,
    ];
    for is_preferred in preferences {
        if found.iter().any(is_preferred) {
            found.retain(is_preferred);
        }
    }
}

/// Refuses an update that is for someone else than the first submission or the last one was.
pub fn check_same_patient(
    transaction: &Transaction,
    authorization: &Authorization,
    update: &PasRequest,
) -> Result<()> {
    let submissions = &authorization.submissions;
    for submission in submissions
        .first()
        .into_iter()
        .chain(submissions.iter().skip(1).last())
    {
        let earlier = authorization.request(transaction, submission)?;
        if let Some(what) = identity::difference(update, &earlier) {
            return Err(invalid(format!(
                "an update cannot change who the patient is, and this one has another {what}: \
                 cancel the request and submit a new one"
            )));
        }
    }
    Ok(())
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

/// Brings the earlier submission's decisions into a follow-up, whose items have been judged anew.
/// An item that it leaves out is canceled, and the response says so.
pub fn carry_over(submission: &mut Submission, earlier: &Submission, request: &PasRequest) {
    let is_partial = request.is_differential() || request.cancels_all();
    let has_items_before = earlier.lines.iter().any(|line| line.sequence.is_some());
    if is_partial && request.items().is_empty() && has_items_before {
        submission.lines.clear();
    }
    for line in &mut submission.lines {
        if let Some(before) = earlier
            .lines
            .iter()
            .find(|own| own.sequence == line.sequence)
        {
            carry_decision(line, before);
        }
    }
    let now = submission.received;
    for before in earlier
        .lines
        .iter()
        .filter(|before| before.sequence.is_some())
    {
        if submission
            .lines
            .iter()
            .any(|line| line.sequence == before.sequence)
        {
            continue;
        }
        let mut line = before.clone();
        let mut decision = ItemDecision::new(Verdict::Cancelled, Decider::Submitter, now);
        if !is_partial {
            decision.note = Some("The update left this item out, so it is canceled.".into());
        } else if !request.cancels_all() {
            // Format 1 did not keep such an item with the update, so it cannot be judged again.
            decision = ItemDecision::new(Verdict::Pended, Decider::Recall, now);
            decision.hold("the update does not repeat this item");
        }
        if before.decision.verdict != Verdict::Cancelled {
            line.decide(decision);
        }
        submission.lines.push(line);
    }
    submission.lines.sort_by_key(|line| line.sequence);
}

/// An unchanged item keeps a reviewer's decision and its approved days, and is not asked again for
/// documents that have come. An approval is kept only while nothing new speaks against it.
fn carry_decision(line: &mut ClaimLine, before: &ClaimLine) {
    let earlier = &before.decision;
    let is_unchanged = line.decision.by != Decider::Submitter
        && line.fingerprint == before.fingerprint
        && (before.circumstances.is_none() || before.circumstances == line.circumstances);
    // The submitter pends an item only by sending the documents that were asked for.
    let is_documented = earlier.by == Decider::Submitter
        && earlier.verdict.is_pended()
        && line.decision.verdict.is_pended();
    let was_seen = |hold: &String| before.earlier.iter().any(|own| own.holds.contains(hold));
    let has_news = !line.decision.holds.iter().all(was_seen);
    let is_granted = earlier.verdict.grant().is_some();
    let is_kept = match earlier.by {
        Decider::Reviewer(_) => !(is_granted && has_news),
        Decider::Recall => true,
        Decider::Rules { .. } => {
            is_granted
                && line.decision.verdict.grant().is_some_and(|now| {
                    earlier
                        .verdict
                        .grant()
                        .is_some_and(|then| then.quantity == now.quantity && then.end <= now.end)
                })
        }
        Decider::Submitter | Decider::Demo => is_documented,
    };
    line.earlier = before.earlier.clone();
    if is_unchanged && is_kept {
        line.decision = earlier.clone();
    } else {
        line.earlier.push(earlier.clone());
    }
    if let Some(code) = replaced_approval(line, before) {
        let note = format!("This item was for {code}, whose approval has now ended.");
        line.decision.note = Some(note);
    }
}

/// Returns the code of an approved service, if the item is now for another.
fn replaced_approval(line: &ClaimLine, before: &ClaimLine) -> Option<String> {
    before.decision.verdict.grant()?;
    before
        .service_code()
        .filter(|code| !line.all_codes().contains(code))
}

/// Tells whether a follow-up cancels something that was not canceled before, or replaces an approval.
pub fn cancels_anything(submission: &Submission, earlier: &Submission) -> bool {
    let is_canceled = |line: &&ClaimLine| line.decision.verdict == Verdict::Cancelled;
    submission.lines.iter().any(|line| {
        let mut before = earlier
            .lines
            .iter()
            .filter(|own| own.sequence == line.sequence);
        before.any(|own| {
            is_canceled(&line) && !is_canceled(&own) || replaced_approval(line, own).is_some()
        })
    }) || submission.disposition() == Disposition::Cancelled
}
