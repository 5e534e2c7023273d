//! `$submit`: a new request, an update or a cancellation.

use std::sync::Arc;

use jiff::{Timestamp, civil::Date};
use serde_json::{Value, json};
use uuid::Uuid;

use super::{
    Authorization, AuthorizationChange, Decider, Disposition, DomainError, Identifier, PasRequest,
    PriorAuthRules, Result, SubmittedBundle,
    authorization::{AuthorizationLookup, ClaimLine, Submission},
    decision::{ItemDecision, QuantityUnit, Verdict},
    follow_up, grounds, invalid,
    precedents::Precedents,
    request::{self, extensions},
    screening,
};
use crate::{
    domain::access::{
        Caller, OrgId,
        audit::{self, AuditAction, AuditEvent},
    },
    fhir::text,
    storage::ledger::{Record, Transaction},
    system::clock::utc_date,
};

/// A response repeats these extensions of a request's item.
const ECHOED_EXTENSIONS: [&str; 3] = [
    "extension-itemTraceNumber",
    "extension-authorizationNumber",
    "extension-administrationReferenceNumber",
];

/// Who submits, and for which organization, which must be the one that the caller acts for.
pub struct Submitter {
    pub caller: Caller,
    pub organization: OrgId,
    /// Whether the caller's scopes let it cancel an item or a request.
    pub may_cancel: bool,
}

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
    let mut facts = vec![
        json!(asked),
        json!(range_end),
        json!(request.diagnoses(item)),
        json!(providers),
    ];
    // These count only where they are present, so that format 1's fingerprints stay the same.
    for name in grounds::TELLING_ELEMENTS
        .into_iter()
        .filter(|&name| name != "modifier")
    {
        facts.extend(item.get(name).cloned());
    }
    let claim = request.claim();
    let mut insurer = request.targets(&claim["insurer"]);
    insurer.push(&claim["insurer"]);
    let [first_day, last_day] = grounds::days_asked_for(request, item).map(day);
    let place = [
        "locationCodeableConcept",
        "locationReference",
        "locationAddress",
    ]
    .map(|name| &item[name]);
    let insurer_ids: Vec<_> = insurer.iter().map(|own| &own["identifier"]).collect();
    let days = [first_day, last_day, grounds::coverage_end(request)];
    let circumstances = json!([place, claim["facility"], insurer_ids, days]);
    let mut line = ClaimLine {
        sequence: item
            .is_object()
            .then(|| item["sequence"].as_u64().unwrap_or(at as u64 + 1)),
        service: request::service_of(item),
        quantity,
        unit: QuantityUnit::of(&item["quantity"]),
        other_codes: request::codes(&item["productOrService"])
            .skip(1)
            .map(str::to_owned)
            .collect(),
        first_day,
        last_day,
        order_limit: None,
        circumstances: Some(request::digest(circumstances)),
        echoed: ECHOED_EXTENSIONS
            .iter()
            .flat_map(|name| extensions(item, name))
            .cloned()
            .collect(),
        fingerprint: request::digest(facts.into()),
        decision: ItemDecision::new(Verdict::Cancelled, Decider::Submitter, now),
        earlier: Vec::new(),
    };
    if request::is_cancelled(item) || request.cancels_all() {
        return Ok(line);
    }
    line.order_limit = grounds::order_limit(request, item, &line);
    line.decision = rules.judge(request, item, &line, now);
    Ok(line)
}

/// Stores a request, update or cancellation in the space of the submitter's organization.
///
/// Returns the authorization with its current request. A request that is sent again stores nothing,
/// and returns what is on file.
pub fn submit(
    transaction: &mut Transaction,
    submitter: &Submitter,
    mut prepared: PreparedRequest,
) -> Result<(Authorization, PasRequest)> {
    let organization = submitter.organization;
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
            identifiers: Vec::new(),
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
    follow_up::check_same_patient(transaction, &authorization, &request)?;
    let new_ids: Vec<_> = patient
        .into_iter()
        .filter(|id| !authorization.patient.contains(id))
        .collect();
    authorization.patient.extend(new_ids);
    for identifier in request.patient_identifiers() {
        if !authorization.identifiers.contains(&identifier) {
            authorization.identifiers.push(identifier);
        }
    }

    let precedents = Precedents::for_patient(
        transaction,
        organization,
        &authorization.patient_identifiers(),
    )?;
    let earlier = authorization.submissions.last();
    hold_for_providers_and_dates(transaction, &mut submission, earlier, &request, &rules)?;
    if let Some(earlier) = earlier {
        follow_up::carry_over(&mut submission, earlier, &request);
        if !submitter.may_cancel && follow_up::cancels_anything(&submission, earlier) {
            return Err(DomainError::Forbidden(
                "canceling a request or leaving out one of its items needs the scope \
                 system/Claim.write"
                    .into(),
            ));
        }
    }
    hold_for_precedents(&mut submission, authorization.number, &precedents, &rules);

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
    let event = AuditEvent::new(&submitter.caller, action).on([authorization.audit_name()]);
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

fn hold_for_providers_and_dates(
    transaction: &Transaction,
    submission: &mut Submission,
    earlier: Option<&Submission>,
    request: &PasRequest,
    rules: &PriorAuthRules,
) -> Result<()> {
    let provider_holds = rules.heeded(screening::holds(transaction, request)?);
    let today = utc_date(submission.received);
    let no_item = Value::Null;
    for (at, line) in submission.lines.iter_mut().enumerate() {
        if line.decision.by == Decider::Submitter {
            continue;
        }
        // A service that was approved and has begun since is not retrospective.
        let is_running = earlier
            .iter()
            .flat_map(|earlier| &earlier.lines)
            .any(|before| {
                before.sequence == line.sequence
                    && before.fingerprint == line.fingerprint
                    && before.decision.verdict.grant().is_some()
            });
        let mut holds = provider_holds.clone();
        if !is_running {
            let item = request.items().get(at).unwrap_or(&no_item);
            holds.extend(rules.date_holds(request, item, today));
        }
        for reason in holds {
            line.decision.hold(&reason);
        }
    }
    Ok(())
}

/// Holds what would overrule a reviewer, or get around a rule's quantity, by asking anew or in
/// parts.
fn hold_for_precedents(
    submission: &mut Submission,
    number: Uuid,
    precedents: &[Precedents],
    rules: &PriorAuthRules,
) {
    let live = submission
        .lines
        .iter()
        .filter(|line| line.decision.verdict != Verdict::Cancelled);
    let live: Vec<_> = live.map(|line| (line.all_codes(), line.amount())).collect();
    for line in &mut submission.lines {
        if line.decision.at != submission.received
            || !matches!(line.decision.by, Decider::Rules { .. })
        {
            continue;
        }
        let code = line.service_code().unwrap_or_default();
        let is_refused = |code: &String| precedents.iter().any(|own| own.has_refused(code));
        if line.all_codes().iter().any(is_refused) {
            line.decision.hold(
                "a reviewer denied or modified this service for this patient before, or is \
                 waiting for documents about it",
            );
        }
        if line.is_questioned() {
            line.decision
                .hold("a reviewer has asked for documents about this item");
        }
        if line.earlier.iter().any(ItemDecision::is_refusal) {
            line.decision
                .hold("a reviewer denied or modified an earlier version of this item");
        }
        let alike: Vec<_> = live
            .iter()
            .filter(|(codes, _)| codes.contains(&code))
            .collect();
        let of_all_items: f64 = alike.iter().map(|(_, amount)| amount).sum();
        let others = || precedents.iter().filter(|other| other.number != number);
        if let Some(limit) = &line.order_limit {
            let used: f64 = others()
                .map(|other| other.amount_under(&code, &limit.order))
                .sum();
            if used + of_all_items > limit.most {
                line.decision
                    .hold("with what else is asked or approved, it exceeds its order");
            }
        }
        let Some(most) = rules.most_quantity(&line.decision) else {
            continue;
        };
        if alike.len() > 1 && of_all_items > most {
            line.decision
                .hold("several items ask for more of this service than its rule allows");
        }
        let Some(grant) = line.decision.verdict.grant() else {
            continue;
        };
        let granted: f64 = others()
            .map(|other| other.amount_overlapping(&code, grant))
            .sum();
        if granted + of_all_items.min(most) > most {
            line.decision.hold(&format!(
                "{granted} of the {most} that its rule allows are approved for these days already"
            ));
        }
    }
}
