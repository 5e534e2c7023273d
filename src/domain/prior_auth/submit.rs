//! `$submit`: a new request, an update or a cancellation.

use std::sync::Arc;

use jiff::{Timestamp, civil::Date};
use serde_json::{Value, json};
use uuid::Uuid;

use super::{
    Authorization, Change, Decider, Disposition, Identifier, PAS, Request, Result, Rules,
    Submitted,
    authorization::{Handle, Line, Submission},
    decision::{Decision, Verdict},
    follow_up, invalid,
    request::{self, extensions},
    screening,
};
use crate::{
    domain::access::{
        Caller, OrgId,
        audit::{self, Action, Event},
    },
    fhir::{items, text},
    storage::ledger::{Record, Transaction},
    system::clock::utc_date,
};

const ECHOED: [&str; 3] = [
    "extension-itemTraceNumber",
    "extension-authorizationNumber",
    "extension-administrationReferenceNumber",
];
const KNOWN_MODIFIERS: [&str; 2] = ["extension-itemCancelled", "modifierextension-infoCancelled"];

/// A request with all that can be worked out before the writer is asked.
pub struct Prepared {
    request: Request,
    patient: Vec<String>,
    rules: Arc<Rules>,
    /// As the rules would have it.
    submission: Submission,
}

impl Prepared {
    pub fn new(request: Request, rules: Arc<Rules>, now: Timestamp) -> Result<Self> {
        let patient = request.patient();
        if patient.is_empty() && !request.is_differential() {
            return Err(invalid(
                "Claim.patient must refer to a Patient in the Bundle, or have an identifier and no reference",
            ));
        }
        let (providers, mut lines) = (request.provider_ids(), Vec::new());
        let without_items = [Value::Null];
        for (at, item) in (if request.items().is_empty() {
            &without_items[..]
        } else {
            request.items()
        })
        .iter()
        .enumerate()
        {
            let line = read_line(&request, (at, item), &providers, &rules, now)?;
            if lines
                .iter()
                .any(|earlier: &Line| earlier.sequence == line.sequence)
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

    /// A differential update is judged with all that it left out.
    fn completed_by(self, earlier: &Request) -> Result<Self> {
        let Self {
            mut request,
            rules,
            submission: Submission {
                digest, received, ..
            },
            ..
        } = self;
        follow_up::inherit(&mut request, earlier);
        let mut whole = Self::new(request, rules, received)?;
        whole.submission.digest = digest;
        Ok(whole)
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
        && quantity
            .as_ref()
            .and_then(|number| number.as_f64())
            .is_none_or(|amount| amount <= 0.0)
    {
        return Err(invalid(format!(
            "Claim.item[{at}].quantity must be a number above zero"
        )));
    }
    let day = |time: &Value| text(time)?.get(..10)?.parse::<Date>().ok();
    let asked = [
        "productOrService",
        "modifier",
        "quantity",
        "servicedDate",
        "servicedPeriod",
    ]
    .map(|name| &item[name]);
    let range_end: Vec<_> = extensions(item, "extension-productOrServiceCodeEnd").collect();
    let mut line = Line {
        sequence: item
            .is_object()
            .then(|| item["sequence"].as_u64().unwrap_or(at as u64 + 1)),
        service: request::service_of(item),
        quantity,
        first_day: day(&item["servicedDate"]).or(day(&item["servicedPeriod"]["start"])),
        last_day: day(&item["servicedPeriod"]["end"]),
        echoed: ECHOED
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
        decision: Decision {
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
    (line.decision.verdict, line.decision.by) = rules.judge(request, item, &line, utc_date(now));
    let mut modifiers = [request.claim(), item]
        .into_iter()
        .flat_map(|element| items(&element["modifierExtension"]));
    if modifiers.any(|modifier| {
        !KNOWN_MODIFIERS
            .iter()
            .any(|name| modifier["url"] == format!("{PAS}/{name}"))
    }) {
        hold(
            &mut line,
            ["it has a modifier extension that the rules do not understand".into()],
        );
    }
    if request.claim()["status"] == "entered-in-error"
        || text(&request.claim()["use"]).is_some_and(|given| given != "preauthorization")
    {
        hold(
            &mut line,
            ["the Claim was entered in error, or its use is not preauthorization".into()],
        );
    }
    if !range_end.is_empty() {
        hold(
            &mut line,
            ["it asks for a range of services, and the rules look only at the first".into()],
        );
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

/// Gives the authorization with its current request, which for a request sent again is the one on
/// file.
pub fn submit(
    transaction: &mut Transaction,
    caller: &Caller,
    organization: OrgId,
    prepared: Prepared,
) -> Result<(Authorization, Request)> {
    if let Some(same) = repeated(transaction, organization, &prepared)? {
        let stored = same.request(transaction, same.current())?;
        return Ok((same, stored));
    }
    let is_follow_up = prepared.request.is_follow_up();
    let mut authorization = match is_follow_up {
        true => follow_up::predecessor(
            transaction,
            organization,
            &prepared.request,
            &prepared.patient,
            &prepared.submission,
        )?,
        false => Authorization {
            number: prepared.submission.id,
            organization,
            version: 0,
            change: Change::Submitted,
            patient: Vec::new(),
            submissions: Vec::new(),
            documents: Vec::new(),
        },
    };
    let Prepared {
        request,
        patient,
        rules,
        mut submission,
    } = match prepared.request.is_differential() {
        true => {
            prepared.completed_by(&authorization.request(transaction, authorization.current())?)?
        }
        false => prepared,
    };
    let new_ids: Vec<_> = patient
        .into_iter()
        .filter(|id| !authorization.patient.contains(id))
        .collect();
    authorization.patient.extend(new_ids);
    let (holds, refused) = (
        screening::holds(transaction, &request)?,
        refused_services(transaction, &authorization)?,
    );
    for line in submission
        .lines
        .iter_mut()
        .filter(|line| line.decision.by != Decider::Submitter)
    {
        let was_refused = line.service.as_ref().is_some_and(|service| {
            refused
                .iter()
                .any(|code| code.eq_ignore_ascii_case(&service.code))
        });
        hold(
            line,
            holds.iter().cloned().chain(was_refused.then(|| {
                "a reviewer denied or modified this service for this patient before".into()
            })),
        );
    }
    if let Some(earlier) = authorization.submissions.last() {
        follow_up::carry_over(&mut submission, earlier, &request);
    }
    for line in submission.lines.iter_mut().filter(|line| {
        line.decision.at == submission.received && line.earlier.iter().any(Decision::is_refusal)
    }) {
        hold(
            line,
            ["a reviewer denied or modified an earlier version of this item".into()],
        );
    }
    hold_split_quantities(&mut submission, &rules);
    let submitted = Submitted {
        id: submission.id,
        organization,
        bundle: request.bundle,
    };
    submitted.put(transaction, None)?;
    authorization.submissions.push(submission);
    authorization.save(transaction, Change::Submitted)?;
    audit::record(
        transaction,
        &Event::new(
            caller,
            if is_follow_up {
                Action::Update
            } else {
                Action::Create
            },
        )
        .on([authorization.audit_name()]),
    )?;
    Ok((
        authorization,
        Request {
            bundle: submitted.bundle,
        },
    ))
}

/// The authorization that holds this very request already. An update that others have followed
/// counts only if its Bundle has the same timestamp, since with a new one it means to change things
/// back.
fn repeated(
    transaction: &Transaction,
    organization: OrgId,
    prepared: &Prepared,
) -> Result<Option<Authorization>> {
    let (digest, sent) = (
        &prepared.submission.digest,
        &prepared.request.bundle["timestamp"],
    );
    let found = Handle::Digest(digest).find(transaction, organization)?;
    for other in found
        .into_iter()
        .rev()
        .filter(|other| other.disposition() != Disposition::Cancelled)
    {
        let mut is_repeat = !prepared.request.is_follow_up() || other.current().digest == *digest;
        for earlier in other
            .submissions
            .iter()
            .filter(|earlier| earlier.digest == *digest && !sent.is_null())
        {
            is_repeat =
                is_repeat || other.request(transaction, earlier)?.bundle["timestamp"] == *sent;
        }
        if is_repeat {
            return Ok(Some(other));
        }
    }
    Ok(None)
}

/// So that neither renumbering an item nor asking anew lets the rules overrule a reviewer.
fn refused_services(
    transaction: &Transaction,
    authorization: &Authorization,
) -> Result<Vec<String>> {
    let all = Authorization::of_patient(
        transaction,
        authorization.organization,
        &authorization.patient[0],
    )?;
    let lines = all
        .into_iter()
        .flat_map(|other| other.submissions)
        .flat_map(|submission| submission.lines);
    Ok(lines
        .filter(|line| line.decision.is_refusal())
        .filter_map(|line| Some(line.service?.code))
        .collect())
}

/// A rule sees one item at a time, so its limit could be passed by asking for a service on several.
fn hold_split_quantities(submission: &mut Submission, rules: &Rules) {
    let code = |line: &Line| Some(line.service.as_ref()?.code.to_ascii_uppercase());
    let live: Vec<_> = submission
        .lines
        .iter()
        .filter(|line| line.decision.verdict != Verdict::Cancelled)
        .map(code)
        .collect();
    for line in submission
        .lines
        .iter_mut()
        .filter(|line| line.decision.at == submission.received)
    {
        let (own, is_limited) = (
            code(line),
            matches!(&line.decision.by, Decider::Rules { rule: Some(name), .. } if rules.limits_quantity(name)),
        );
        if is_limited && live.iter().filter(|other| **other == own).count() > 1 {
            hold(
                line,
                ["several items ask for this service, and its rule limits the quantity".into()],
            );
        }
    }
}
