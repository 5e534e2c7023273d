//! `$submit`: a new request, an update or a cancellation.

use std::sync::Arc;

use jiff::{Timestamp, civil::Date};
use serde_json::{Value, json};
use uuid::Uuid;

use super::{
    Authorization, AuthorizationChange, Decider, Disposition, Identifier, PAS, PasRequest,
    PriorAuthRules, Result, SubmittedBundle,
    authorization::{AuthorizationLookup, ClaimLine, Submission},
    decision::{ItemDecision, Verdict},
    follow_up, invalid,
    request::{self, extensions},
    screening,
};
use crate::{
    domain::access::{
        Caller, OrgId,
        audit::{self, AuditAction, AuditEvent},
    },
    fhir::{items, text},
    storage::ledger::{Record, Transaction},
    system::clock::utc_date,
};

/// A response repeats these extensions of a request's item.
const ECHOED_EXTENSIONS: [&str; 3] = [
    "extension-itemTraceNumber",
    "extension-authorizationNumber",
    "extension-administrationReferenceNumber",
];
/// An item with any other modifier extension is left to a reviewer.
const KNOWN_MODIFIERS: [&str; 2] = ["extension-itemCancelled", "modifierextension-infoCancelled"];

/// A request with all that can be worked out before the transaction, during which other writes must
/// wait.
pub struct PreparedRequest {
    request: PasRequest,
    patient: Vec<String>,
    rules: Arc<PriorAuthRules>,
    /// Its decisions are those of the rules, before providers' standing and earlier requests are
    /// considered.
    submission: Submission,
}

impl PreparedRequest {
    pub fn new(request: PasRequest, rules: Arc<PriorAuthRules>, now: Timestamp) -> Result<Self> {
        let patient = request.patient();
        if patient.is_empty() && !request.is_differential() {
            return Err(invalid(
                "Claim.patient must refer to a Patient in the Bundle, \
                 or have an identifier and no reference",
            ));
        }
        let providers = request.provider_ids();
        // A Claim without items gets one line, which stands for the Claim as a whole.
        let no_item = [Value::Null];
        let claim_items = if request.items().is_empty() {
            &no_item[..]
        } else {
            request.items()
        };
        let mut lines = Vec::new();
        for (at, item) in claim_items.iter().enumerate() {
            let line = read_line(&request, at, item, &providers, &rules, now)?;
            if lines
                .iter()
                .any(|earlier: &ClaimLine| earlier.sequence == line.sequence)
            {
                return Err(invalid(format!(
                    "Claim.item[{at}].sequence is that of an earlier item"
                )));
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
            claim_status: request.claim()["status"]
                .as_str()
                .unwrap_or("active")
                .into(),
            is_expedited: request.is_expedited(),
            lines,
        };
        Ok(Self {
            rules,
            request,
            patient,
            submission,
        })
    }

    /// Prepares a differential update again, with all that it left out taken from the earlier
    /// request. It keeps the digest of what was sent.
    fn completed_by(self, earlier: &PasRequest) -> Result<Self> {
        let mut request = self.request;
        follow_up::inherit(&mut request, earlier);
        let mut whole = Self::new(request, self.rules, self.submission.received)?;
        whole.submission.digest = self.submission.digest;
        Ok(whole)
    }
}

/// Reads `Claim.item[at]`, and puts it to the rules unless it is canceled.
fn read_line(
    request: &PasRequest,
    at: usize,
    item: &Value,
    providers: &[String],
    rules: &PriorAuthRules,
    now: Timestamp,
) -> Result<ClaimLine> {
    let quantity = item["quantity"]["value"].as_number().cloned();
    let amount = quantity.as_ref().and_then(|number| number.as_f64());
    if !item["quantity"]["value"].is_null() && amount.is_none_or(|amount| amount <= 0.0) {
        return Err(invalid(format!(
            "Claim.item[{at}].quantity must be a number above zero"
        )));
    }
    let day = |time: &Value| text(time)?.get(.."YYYY-MM-DD".len())?.parse::<Date>().ok();
    let asked = [
        "productOrService",
        "modifier",
        "quantity",
        "servicedDate",
        "servicedPeriod",
    ]
    .map(|name| &item[name]);
    let range_end: Vec<_> = extensions(item, "extension-productOrServiceCodeEnd").collect();
    let mut line = ClaimLine {
        sequence: item
            .is_object()
            .then(|| item["sequence"].as_u64().unwrap_or(at as u64 + 1)),
        service: request::service_of(item),
        quantity,
        first_day: day(&item["servicedDate"]).or(day(&item["servicedPeriod"]["start"])),
        last_day: day(&item["servicedPeriod"]["end"]),
        echoed: ECHOED_EXTENSIONS
            .iter()
            .flat_map(|name| extensions(item, name))
            .cloned()
            .collect(),
        fingerprint: request::digest(json!([
            asked,
            range_end,
            request.diagnoses(item),
            providers
        ])),
        decision: ItemDecision {
            verdict: Verdict::Cancelled,
            by: Decider::Submitter,
            at: now,
            holds: Vec::new(),
        },
        earlier: Vec::new(),
    };
    if request::is_cancelled(item) || request.cancels_all() {
        return Ok(line);
    }
    let (verdict, decider) = rules.judge(request, item, &line, utc_date(now));
    line.decision.verdict = verdict;
    line.decision.by = decider;
    let claim = request.claim();
    if has_unknown_modifier(claim) || has_unknown_modifier(item) {
        hold(
            &mut line,
            "it has a modifier extension that the rules do not understand",
        );
    }
    let has_other_use = text(&claim["use"]).is_some_and(|given| given != "preauthorization");
    if claim["status"] == "entered-in-error" || has_other_use {
        hold(
            &mut line,
            "the Claim was entered in error, or its use is not preauthorization",
        );
    }
    if !range_end.is_empty() {
        hold(
            &mut line,
            "it asks for a range of services, and the rules look only at the first",
        );
    }
    Ok(line)
}

fn has_unknown_modifier(element: &Value) -> bool {
    let is_known = |modifier: &Value| {
        KNOWN_MODIFIERS
            .iter()
            .any(|name| modifier["url"] == format!("{PAS}/{name}"))
    };
    !items(&element["modifierExtension"]).iter().all(is_known)
}

/// Notes a reason why only a reviewer may approve the line, and pends it if it was granted.
fn hold(line: &mut ClaimLine, reason: &str) {
    line.decision.holds.push(reason.into());
    if line.decision.verdict.grant().is_some() {
        line.decision.verdict = Verdict::Pended;
    }
}

/// Stores a request, update or cancellation in the space of `organization`, which must be the one
/// that the caller acts for.
///
/// Returns the authorization with its current request. A request that is sent again stores nothing,
/// and returns what is on file.
pub fn submit(
    transaction: &mut Transaction,
    caller: &Caller,
    organization: OrgId,
    mut prepared: PreparedRequest,
) -> Result<(Authorization, PasRequest)> {
    if let Some(same) = find_repeated(transaction, organization, &prepared)? {
        let stored = same.request(transaction, same.current())?;
        return Ok((same, stored));
    }
    let is_follow_up = prepared.request.is_follow_up();
    let mut authorization = if is_follow_up {
        follow_up::predecessor(
            transaction,
            organization,
            &prepared.request,
            &prepared.patient,
            &prepared.submission,
        )?
    } else {
        Authorization {
            number: prepared.submission.id,
            organization,
            version: 0,
            change: AuthorizationChange::Submitted,
            patient: Vec::new(),
            submissions: Vec::new(),
            documents: Vec::new(),
        }
    };
    if prepared.request.is_differential() {
        let earlier = authorization.request(transaction, authorization.current())?;
        prepared = prepared.completed_by(&earlier)?;
    }
    let PreparedRequest {
        request,
        patient,
        rules,
        mut submission,
    } = prepared;
    let new_ids: Vec<_> = patient
        .into_iter()
        .filter(|id| !authorization.patient.contains(id))
        .collect();
    authorization.patient.extend(new_ids);

    let provider_holds = screening::holds(transaction, &request)?;
    let refused = refused_services(transaction, &authorization)?;
    for line in &mut submission.lines {
        if line.decision.by == Decider::Submitter {
            continue;
        }
        for reason in &provider_holds {
            hold(line, reason);
        }
        if let Some(service) = &line.service
            && refused
                .iter()
                .any(|code| code.eq_ignore_ascii_case(&service.code))
        {
            hold(
                line,
                "a reviewer denied or modified this service for this patient before",
            );
        }
    }
    if let Some(earlier) = authorization.submissions.last() {
        follow_up::carry_over(&mut submission, earlier, &request);
    }
    for line in &mut submission.lines {
        let is_newly_decided = line.decision.at == submission.received;
        if is_newly_decided && line.earlier.iter().any(ItemDecision::is_refusal) {
            hold(
                line,
                "a reviewer denied or modified an earlier version of this item",
            );
        }
    }
    hold_split_quantities(&mut submission, &rules);

    let submitted = SubmittedBundle {
        id: submission.id,
        organization,
        bundle: request.bundle,
    };
    submitted.put(transaction, None)?;
    authorization.submissions.push(submission);
    authorization.save(transaction, AuthorizationChange::Submitted)?;
    let action = if is_follow_up {
        AuditAction::Update
    } else {
        AuditAction::Create
    };
    let event = AuditEvent::new(caller, action).on([authorization.audit_name()]);
    audit::record(transaction, &event)?;
    let request = PasRequest {
        bundle: submitted.bundle,
    };
    Ok((authorization, request))
}

/// Finds the authorization that holds this very request already. An update that others have
/// followed counts only if its Bundle has the same timestamp, since with a new one it means to
/// change things back.
fn find_repeated(
    transaction: &Transaction,
    organization: OrgId,
    prepared: &PreparedRequest,
) -> Result<Option<Authorization>> {
    let digest = &prepared.submission.digest;
    let timestamp = &prepared.request.bundle["timestamp"];
    let found = AuthorizationLookup::Digest(digest).find(transaction, organization)?;
    for other in found.into_iter().rev() {
        if other.disposition() == Disposition::Cancelled {
            continue;
        }
        if !prepared.request.is_follow_up() || other.current().digest == *digest {
            return Ok(Some(other));
        }
        if timestamp.is_null() {
            continue;
        }
        for earlier in &other.submissions {
            if earlier.digest == *digest
                && other.request(transaction, earlier)?.bundle["timestamp"] == *timestamp
            {
                return Ok(Some(other));
            }
        }
    }
    Ok(None)
}

/// Returns the codes of the services that a reviewer has denied or modified for this patient, in
/// any request of the same organization. So neither renumbering an item nor asking anew lets the
/// rules overrule a reviewer.
fn refused_services(
    transaction: &Transaction,
    authorization: &Authorization,
) -> Result<Vec<String>> {
    let patient_key = &authorization.patient[0];
    let all = Authorization::of_patient(transaction, authorization.organization, patient_key)?;
    let lines = all
        .into_iter()
        .flat_map(|other| other.submissions)
        .flat_map(|submission| submission.lines);
    Ok(lines
        .filter(|line| line.decision.is_refusal())
        .filter_map(|line| Some(line.service?.code))
        .collect())
}

/// Holds the items that share a service whose rule limits the quantity. A rule sees one item at a
/// time, so splitting the quantity would get around its limit.
fn hold_split_quantities(submission: &mut Submission, rules: &PriorAuthRules) {
    let code_of = |line: &ClaimLine| Some(line.service.as_ref()?.code.to_ascii_uppercase());
    let live_codes: Vec<_> = submission
        .lines
        .iter()
        .filter(|line| line.decision.verdict != Verdict::Cancelled)
        .map(code_of)
        .collect();
    for line in &mut submission.lines {
        if line.decision.at != submission.received {
            continue;
        }
        let is_limited = match &line.decision.by {
            Decider::Rules {
                rule: Some(name), ..
            } => rules.limits_quantity(name),
            _ => false,
        };
        let code = code_of(line);
        if is_limited && live_codes.iter().filter(|other| **other == code).count() > 1 {
            hold(
                line,
                "several items ask for this service, and its rule limits the quantity",
            );
        }
    }
}
