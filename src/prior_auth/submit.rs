//! `$submit`: a new request, an update or a cancellation.

use std::collections::BTreeSet;

use jiff::{Timestamp, civil::Date};
use serde_json::{Value, json};
use uuid::Uuid;

use super::{
    Authorization, Change, Decider, Disposition, Identifier, PAS, Request, Result, Rules, Submitted,
    authorization::{Handle, Line, Submission},
    decision::{Decision, Verdict},
    invalid,
    request::{self, extensions},
    response::is_party,
    screening::{self, Party},
};
use crate::{
    access::{
        Caller, OrgId,
        audit::{self, Action, Event},
    },
    clock::utc_date,
    fhir::{items, text},
    ledger::{Record, Transaction},
};

const MOST_SUBMISSIONS: usize = 100;
const ECHOED: [&str; 3] =
    ["extension-itemTraceNumber", "extension-authorizationNumber", "extension-administrationReferenceNumber"];
const KNOWN_MODIFIERS: [&str; 2] = ["extension-itemCancelled", "modifierextension-infoCancelled"];

/// A request with all that can be worked out before the writer is asked.
pub struct Prepared {
    request: Request,
    patient: Vec<String>,
    parties: Vec<Party>,
    /// As the rules would have it.
    submission: Submission,
}

impl Prepared {
    pub fn new(request: Request, rules: &Rules, now: Timestamp) -> Result<Self> {
        let patient = request.patient();
        if patient.is_empty() && !request.is_differential() {
            return Err(invalid(
                "Claim.patient must refer to a Patient in the Bundle, or have an identifier and no reference",
            ));
        }
        let (providers, mut lines) = (request.provider_ids(), Vec::new());
        let without_items = [Value::Null];
        for (at, item) in
            (if request.items().is_empty() { &without_items[..] } else { request.items() }).iter().enumerate()
        {
            let line = read_line(&request, (at, item), &providers, rules, now)?;
            if lines.iter().any(|earlier: &Line| earlier.sequence == line.sequence) {
                return Err(invalid(format!("Claim.item[{at}].sequence is that of an earlier item")));
            }
            lines.push(line);
        }
        let submission = Submission {
            id: Uuid::new_v4(),
            received: now,
            answered: now,
            revision: 1,
            digest: request.digest(),
            names: request.names(),
            identifiers: Identifier::all_of(request.claim()).collect(),
            senders: request.senders(),
            providers,
            claim_status: request.claim()["status"].as_str().unwrap_or("active").into(),
            is_expedited: request.is_expedited(),
            lines,
        };
        Ok(Self { parties: Party::all_in(&request), request, patient, submission })
    }
}

fn read_line(
    request: &Request,
    (at, item): (usize, &Value),
    providers: &[String],
    rules: &Rules,
    now: Timestamp,
) -> Result<Line> {
    let quantity = item["quantity"]["value"].as_number().cloned();
    if !item["quantity"]["value"].is_null()
        && quantity.as_ref().and_then(|number| number.as_f64()).is_none_or(|amount| amount <= 0.0)
    {
        return Err(invalid(format!("Claim.item[{at}].quantity must be a number above zero")));
    }
    let first_day = text(&item["servicedDate"])
        .or(text(&item["servicedPeriod"]["start"]))
        .and_then(|time| time.get(..10)?.parse::<Date>().ok());
    let asked = ["productOrService", "modifier", "quantity", "servicedDate", "servicedPeriod"].map(|name| &item[name]);
    let range_end: Vec<_> = extensions(item, "extension-productOrServiceCodeEnd").collect();
    let mut line = Line {
        sequence: item.is_object().then(|| item["sequence"].as_u64().unwrap_or(at as u64 + 1)),
        service: request::service_of(item),
        quantity,
        first_day,
        echoed: ECHOED.iter().flat_map(|name| extensions(item, name)).cloned().collect(),
        fingerprint: request::digest(json!([asked, range_end, request.diagnoses(item), providers])),
        decision: Decision { verdict: Verdict::Cancelled, by: Decider::Submitter, at: now, holds: Vec::new() },
        earlier: Vec::new(),
    };
    if request::is_cancelled(item) || request.cancels_all() {
        return Ok(line);
    }
    (line.decision.verdict, line.decision.by) = rules.judge(request, item, &line, utc_date(now));
    let mut modifiers = [request.claim(), item].into_iter().flat_map(|element| items(&element["modifierExtension"]));
    if modifiers.any(|modifier| !KNOWN_MODIFIERS.iter().any(|name| modifier["url"] == format!("{PAS}/{name}"))) {
        hold(&mut line, ["it has a modifier extension that the rules do not understand".into()]);
    }
    if !range_end.is_empty() {
        hold(&mut line, ["it asks for a range of services, and the rules look only at the first".into()]);
    }
    Ok(line)
}

/// Leaves an approval to a person.
fn hold(line: &mut Line, reasons: impl IntoIterator<Item = String>) {
    line.decision.holds.extend(reasons);
    if !line.decision.holds.is_empty() && line.decision.verdict.grant().is_some() {
        line.decision.verdict = Verdict::Pended;
    }
}

/// Gives the authorization with its current request, which for a request sent again is the one on file.
pub fn submit(
    transaction: &mut Transaction,
    caller: &Caller,
    organization: OrgId,
    prepared: Prepared,
) -> Result<(Authorization, Request)> {
    let Prepared { mut request, patient, mut parties, mut submission } = prepared;
    let is_follow_up = request.is_follow_up();
    let is_repeat = |other: &Authorization| {
        other.disposition() != Disposition::Cancelled && (!is_follow_up || other.current().digest == submission.digest)
    };
    if let Some(same) = Handle::Digest(&submission.digest).find(transaction, organization)?.into_iter().rfind(is_repeat)
    {
        let stored = same.request(transaction, same.current())?;
        return Ok((same, stored));
    }
    let mut authorization = match is_follow_up {
        true => predecessor(transaction, organization, &request, &patient, &submission)?,
        false => Authorization {
            number: submission.id,
            organization,
            version: 0,
            change: Change::Submitted,
            patient: patient.clone(),
            submissions: Vec::new(),
            documents: Vec::new(),
        },
    };
    if is_follow_up && request.is_differential() {
        inherit_parties(&mut request, authorization.request(transaction, authorization.current())?);
        (parties, submission.providers, submission.senders) =
            (Party::all_in(&request), request.provider_ids(), request.senders());
    }
    let holds = screening::holds(transaction, &parties)?;
    submission
        .lines
        .iter_mut()
        .filter(|line| line.decision.by != Decider::Submitter)
        .for_each(|line| hold(line, holds.clone()));
    if let Some(earlier) = authorization.submissions.last() {
        carry_over(&mut submission, earlier, &request);
        let new_ids: Vec<_> = patient.into_iter().filter(|id| !authorization.patient.contains(id)).collect();
        authorization.patient.extend(new_ids);
    }
    let submitted = Submitted { id: submission.id, organization, bundle: request.bundle };
    submitted.put(transaction, None)?;
    authorization.submissions.push(submission);
    authorization.save(transaction, Change::Submitted)?;
    audit::record(
        transaction,
        &Event::new(caller, if is_follow_up { Action::Update } else { Action::Create })
            .on([authorization.audit_name()]),
    )?;
    Ok((authorization, Request { bundle: submitted.bundle }))
}

/// The authorization that an update or a cancellation is about. Submitters reuse their own names for a Claim, so among
/// those of one name it is the live one with the most services in common, and then the newest.
fn predecessor(
    transaction: &Transaction,
    organization: OrgId,
    request: &Request,
    patient: &[String],
    submission: &Submission,
) -> Result<Authorization> {
    let services: BTreeSet<_> = submission.lines.iter().filter_map(|line| Some(&line.service.as_ref()?.code)).collect();
    for name in names_of_predecessor(request) {
        let id = name.rsplit(['/', ':']).next().and_then(|id| id.parse().ok());
        let mut found = id.map_or(Ok(Vec::new()), |id| Handle::Submission(id).find(transaction, organization))?;
        if found.is_empty() {
            found = Handle::Called(&name).find(transaction, organization)?;
        }
        // With no patient to go by, a name must be unique.
        let is_unique = found.len() == 1;
        found.retain(|other| if patient.is_empty() { is_unique } else { other.is_for(patient) });
        let likeness = |other: &Authorization| {
            let shared = other
                .current()
                .lines
                .iter()
                .filter(|line| line.service.as_ref().is_some_and(|service| services.contains(&service.code)));
            (shared.count(), other.disposition() != Disposition::Cancelled)
        };
        match found.into_iter().max_by_key(likeness) {
            Some(other) if other.disposition() == Disposition::Cancelled => {
                return Err(invalid("the earlier Claim was cancelled"));
            }
            Some(other) if other.submissions.len() >= MOST_SUBMISSIONS && !request.cancels_all() => {
                return Err(invalid(format!("a request can be updated {MOST_SUBMISSIONS} times: submit a new one")));
            }
            Some(other) => return Ok(other),
            None => {}
        }
    }
    Err(invalid("this updates or cancels a Claim that your organization has not submitted for this patient"))
}

/// The surest first.
fn names_of_predecessor(request: &Request) -> Vec<String> {
    let identifiers =
        |holder: &Value| Identifier::all_of(holder).map(|identifier| identifier.value).collect::<Vec<_>>();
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
        names.extend(text(&related["id"]).into_iter().chain(urls).chain(literal).map(str::to_owned));
        names.extend(literal.and_then(|literal| Some(literal[literal.rfind("Claim/")?..].to_owned())));
        names.extend(
            identifiers(&related["claim"]).into_iter().chain(text(&related["reference"]["value"]).map(str::to_owned)),
        );
        names.extend(bundled.iter().flat_map(|entry| identifiers(&entry["resource"])));
    }
    if request.predecessors().next().is_none() {
        // An id that could be one of ours is all that counts, so that a slip in it cancels no other request.
        match text(&request.claim()["id"]).filter(|id| request.cancels_all() && id.parse::<Uuid>().is_ok()) {
            Some(id) => names.push(format!("Claim/{id}")),
            None => names.extend(request.names().into_iter().chain(identifiers(request.claim()))),
        }
    }
    names
}

/// A differential update may leave out the patient and the providers.
fn inherit_parties(request: &mut Request, earlier: Request) {
    let is_missing = |entry: &&Value| {
        let same =
            |own: &Value| ["resourceType", "id"].iter().all(|name| own["resource"][name] == entry["resource"][name]);
        is_party(&entry["resource"]) && !request.entries().iter().any(same)
    };
    request.bundle["entry"] =
        request.entries().iter().chain(earlier.entries().iter().filter(is_missing)).cloned().collect();
    for name in ["patient", "provider", "insurer", "careTeam"] {
        if request.claim()[name].is_null() && !earlier.claim()[name].is_null() {
            request.bundle["entry"][0]["resource"][name] = earlier.claim()[name].clone();
        }
    }
}

/// The rules never overrule a reviewer: an unchanged item keeps a reviewer's decision, and a changed one that a
/// reviewer had refused goes back to a reviewer.
fn carry_over(submission: &mut Submission, earlier: &Submission, request: &Request) {
    let is_partial = request.is_differential() || request.cancels_all();
    if is_partial && request.items().is_empty() {
        submission.lines.clear();
    }
    for line in &mut submission.lines {
        let Some(before) = earlier.lines.iter().find(|before| before.sequence == line.sequence) else { continue };
        let is_reviewed = |decision: &Decision| matches!(decision.by, Decider::Reviewer(_));
        line.earlier = before.earlier.clone();
        if line.decision.by != Decider::Submitter
            && line.fingerprint == before.fingerprint
            && is_reviewed(&before.decision)
        {
            line.decision = before.decision.clone();
            continue;
        }
        line.earlier.push(before.decision.clone());
        if line.earlier.iter().any(|decision| {
            is_reviewed(decision) && matches!(decision.verdict, Verdict::Denied(_) | Verdict::Modified(..))
        }) {
            hold(line, ["a reviewer denied or modified an earlier version of this item".into()]);
        }
    }
    let is_unmentioned =
        |before: &&Line| is_partial && submission.lines.iter().all(|line| line.sequence != before.sequence);
    for mut line in earlier.lines.iter().filter(is_unmentioned).cloned().collect::<Vec<_>>() {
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
