//! A person's decision on a pended request, and all that they need for it.

use jiff::civil::Date;
use serde::{Deserialize, Serialize};
use serde_json::{Number, Value};

use super::{
    Authorization, Change, Decider, Disposition, Document, DomainError, Result, ReviewHistory,
    authorization::Line,
    decision::{DOCUMENT_CODES, Decision, Reason, Service, Verdict, is_document_code, system_url},
    invalid,
    screening::{self, Party, Screened},
};
use crate::{
    domain::access::{
        Caller, Owner,
        audit::{self, Event},
    },
    storage::ledger::{Ledger, Record, Records, Transaction},
    system::clock::utc_date,
};

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Action {
    Approve,
    Modify,
    Deny,
    RequestDocuments,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Ruling {
    /// The authorization's version that the reviewer saw.
    version: u64,
    action: Action,
    /// With none, every pended item.
    items: Option<Vec<u64>>,
    reason: Option<String>,
    reason_code: Option<String>,
    start: Option<Date>,
    end: Option<Date>,
    quantity: Option<Number>,
    service: Option<Service>,
    #[serde(default)]
    documents: Vec<String>,
}

/// A request as its reviewer sees it.
pub struct Case {
    pub docket: ReviewHistory,
    pub authorization: Authorization,
    pub bundle: Value,
    /// Their standing now, which may not be what it was when the request came.
    pub providers: Vec<Screened>,
    pub documents: Vec<Document>,
}

fn find(records: &impl Records, number: &str) -> Result<(ReviewHistory, Authorization)> {
    let docket = ReviewHistory::get(records, number)?;
    let authorization = docket
        .as_ref()
        .map(|docket| docket.authorization(records))
        .transpose()?
        .flatten();
    docket
        .zip(authorization)
        .ok_or_else(|| DomainError::Unknown("no request has this authorization number".into()))
}

impl Case {
    /// Blocks until the audit trail holds that the reviewer saw it.
    pub fn disclose(ledger: &Ledger, reviewer: &Caller, number: &str) -> Result<Self> {
        let case = Self::read(&ledger.snapshot(), number)?;
        audit::record_now(
            ledger,
            Event::new(reviewer, audit::Action::ReadPatient).on([case.authorization.audit_name()]),
        )?;
        Ok(case)
    }

    fn read(records: &impl Records, number: &str) -> Result<Self> {
        let (docket, authorization) = find(records, number)?;
        let request = authorization.request(records, authorization.current())?;
        let providers = Party::all_in(&request)
            .iter()
            .map(|party| party.screen(records))
            .collect::<crate::storage::Result<_>>()?;
        let documents = authorization.documents.iter().filter_map(|id| {
            Document::get_in(records, authorization.space(), &id.to_string()).transpose()
        });
        Ok(Self {
            documents: documents.collect::<crate::storage::Result<_>>()?,
            docket,
            authorization,
            bundle: request.bundle,
            providers,
        })
    }
}

fn with_full_system(service: Service) -> Result<Service> {
    Ok(Service {
        system: service
            .system
            .as_deref()
            .map(system_url)
            .transpose()
            .map_err(invalid)?
            .map(Into::into),
        ..service
    })
}

impl Ruling {
    fn verdict(&self, line: &Line, today: Date) -> Result<Verdict> {
        let text = self
            .reason
            .as_deref()
            .map(str::trim)
            .filter(|text| !text.is_empty());
        let reason = text.map(|text| Reason {
            text: text.into(),
            code: self.reason_code.clone(),
        });
        let mut grant = Line {
            first_day: self.start.or(line.first_day),
            ..line.clone()
        }
        .grant(self.start.unwrap_or(today), None);
        (grant.end, grant.quantity, grant.service) = (
            self.end.unwrap_or(grant.end),
            self.quantity.clone().or(grant.quantity),
            self.service.clone().map(with_full_system).transpose()?,
        );
        let amount = self
            .quantity
            .as_ref()
            .map_or(Some(line.amount()), Number::as_f64)
            .unwrap_or_default();
        let (is_grant, has_period) = (
            matches!(self.action, Action::Approve | Action::Modify),
            self.start.or(self.end).is_some(),
        );
        let faults = [
            (
                !is_grant && (has_period || self.quantity.is_some() || self.service.is_some()),
                "start, end, quantity and service belong to approve and modify",
            ),
            (
                grant.end < grant.start,
                "end must not be before start, which unless given is the first day of service or today",
            ),
            (amount <= 0.0, "quantity must be above zero"),
            (
                self.action == Action::Approve && line.quantity.is_some() && amount > line.amount(),
                "more than was asked for needs modify",
            ),
            (
                !self.documents.iter().all(|code| is_document_code(code)),
                DOCUMENT_CODES,
            ),
            (
                self.action == Action::Approve
                    && (self.service.is_some() || amount < line.amount()),
                "less than was asked for, or another service, needs modify",
            ),
            (
                self.action == Action::Modify
                    && !has_period
                    && self.quantity.is_none()
                    && self.service.is_none(),
                "modify needs a quantity, service, start or end",
            ),
            (
                (self.action == Action::RequestDocuments) == self.documents.is_empty(),
                "request-documents needs documents, and no other action takes them",
            ),
            (
                self.reason_code
                    .iter()
                    .chain(self.service.iter().map(|service| &service.code))
                    .any(|code| code.trim().is_empty()),
                "a code must not be blank",
            ),
        ];
        faults
            .into_iter()
            .find(|(is_so, _)| *is_so)
            .map_or(Ok(()), |(_, cause)| Err(invalid(cause)))?;
        match (self.action, reason) {
            (Action::Approve, _) => Ok(Verdict::Approved(grant)),
            (Action::Modify, Some(reason)) => Ok(Verdict::Modified(grant, reason)),
            (Action::Deny, Some(reason)) => Ok(Verdict::Denied(reason)),
            (Action::RequestDocuments, reason) => {
                Ok(Verdict::NeedsDocuments(self.documents.clone(), reason))
            }
            (Action::Modify | Action::Deny, None) => {
                Err(invalid("the provider must be given a specific reason"))
            }
        }
    }
}

pub fn decide(
    transaction: &mut Transaction,
    reviewer: &Caller,
    number: &str,
    ruling: &Ruling,
) -> Result<Authorization> {
    if ruling.items.as_ref().is_some_and(Vec::is_empty) {
        return Err(invalid(
            "items is empty: name some, or leave it out to decide all that are pended",
        ));
    }
    let (_, authorization) = find(transaction, number)?;
    if authorization.version != ruling.version {
        return Err(DomainError::Conflict(format!(
            "the request has changed, and is at version {}: read it again",
            authorization.version
        )));
    }
    let is_pended = |sequence: &&u64| {
        authorization
            .current()
            .lines
            .iter()
            .any(|line| line.sequence == Some(**sequence) && line.decision.verdict.is_pended())
    };
    if let Some(other) = ruling
        .items
        .iter()
        .flatten()
        .find(|sequence| !is_pended(sequence))
    {
        return Err(DomainError::Conflict(format!(
            "the request has no pended item {other}"
        )));
    }
    let is_named = |line: &Line| {
        ruling.items.as_ref().is_none_or(|named| {
            line.sequence
                .is_some_and(|sequence| named.contains(&sequence))
        })
    };
    let by = Decider::Reviewer(Owner::of(reviewer).to_string());
    apply(transaction, reviewer, authorization, by, |line, today| {
        is_named(line).then(|| ruling.verdict(line, today))
    })
}

/// For demos: grants what is pended, unless something about it calls for a person. With
/// `only_if_idle`, a request for documents is left to wait too.
pub fn release(
    transaction: &mut Transaction,
    caller: &Caller,
    number: &str,
    only_if_idle: bool,
) -> Result<Authorization> {
    let (_, authorization) = find(transaction, number)?;
    let mut holds = screening::holds(
        transaction,
        &authorization.request(transaction, authorization.current())?,
    )?;
    for Decision {
        verdict,
        by,
        holds: own,
        ..
    } in authorization
        .current()
        .lines
        .iter()
        .map(|line| &line.decision)
        .filter(|decision| decision.verdict.is_pended())
    {
        holds.extend(own.iter().cloned());
        holds.extend(
            (only_if_idle && (*verdict != Verdict::Pended || !matches!(by, Decider::Rules { .. })))
                .then(|| "documents were asked for".into()),
        );
    }
    if let Some(hold) = holds.first() {
        return Err(DomainError::Conflict(format!(
            "only a reviewer can approve this request: {hold}"
        )));
    }
    apply(
        transaction,
        caller,
        authorization,
        Decider::Demo,
        |line, today| Some(Ok(Verdict::Approved(line.grant(today, None)))),
    )
}

/// `verdict` is asked about each pended item, and gives `None` to leave it.
fn apply(
    transaction: &mut Transaction,
    caller: &Caller,
    mut authorization: Authorization,
    by: Decider,
    verdict: impl Fn(&Line, Date) -> Option<Result<Verdict>>,
) -> Result<Authorization> {
    if authorization.disposition() != Disposition::Pending {
        return Err(DomainError::Conflict("the request is not pended".into()));
    }
    let (current, mut actions) = (authorization.current_mut(), Vec::new());
    let at = transaction.time().max(current.answered);
    for line in current
        .lines
        .iter_mut()
        .filter(|line| line.decision.verdict.is_pended())
    {
        if let Some(verdict) = verdict(line, utc_date(at)).transpose()? {
            actions.push(verdict.action().0);
            let holds = if verdict.is_pended() {
                line.decision.holds.clone()
            } else {
                Vec::new()
            };
            line.decide(Decision {
                verdict,
                by: by.clone(),
                at,
                holds,
            });
        }
    }
    (current.answered, current.revision) = (at, current.revision + 1);
    authorization.save(transaction, Change::Decided)?;
    audit::record(
        transaction,
        &Event::new(caller, audit::Action::Decide)
            .on([authorization.audit_name()])
            .saying(actions.join(" ")),
    )?;
    Ok(authorization)
}
