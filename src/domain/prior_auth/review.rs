//! A reviewer's decision on a pended request, and all that they need for it.
//!
//! Reviewers work for the payer, so everything here finds any organization's request by its number.
//! Nothing here checks rights: the code that calls it must.

use jiff::{Timestamp, civil::Date};
use serde::{Deserialize, Serialize};
use serde_json::{Number, Value};

use super::{
    AttachedDocument, Authorization, AuthorizationChange, Decider, DomainError, PriorAuthRules,
    Result, ReviewHistory,
    authorization::ClaimLine,
    decision::{
        DOCUMENT_CODES, ItemDecision, Service, ServiceGrant, Verdict, VerdictReason,
        is_document_code, system_url,
    },
    invalid,
    screening::{self, NamedProvider, ScreenedProvider},
};
use crate::{
    domain::access::{
        Caller, Owner,
        audit::{self, AuditEvent},
    },
    storage::ledger::{Ledger, Record, Records, Transaction},
    system::clock::utc_date,
};

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum RulingAction {
    Approve,
    Modify,
    Deny,
    RequestDocuments,
}

/// What a reviewer decides about some items of a request.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Ruling {
    /// The authorization's version that the reviewer saw.
    version: u64,
    action: RulingAction,
    /// The sequence numbers of the items. If they are left out, every pended item is meant. An
    /// item that is decided already is changed only if it is named, and needs a reason.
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
    pub history: ReviewHistory,
    pub authorization: Authorization,
    pub bundle: Value,
    /// The providers with their standing now, which may not be what it was when the request came.
    pub providers: Vec<ScreenedProvider>,
    pub documents: Vec<AttachedDocument>,
}

/// Finds a request by its number, whichever organization made it.
fn find_in_any_organization(
    records: &impl Records,
    number: &str,
) -> Result<(ReviewHistory, Authorization)> {
    let unknown = || DomainError::Unknown("no request has this authorization number".into());
    let history = ReviewHistory::get(records, number)?.ok_or_else(unknown)?;
    let authorization = history.authorization(records)?.ok_or_else(unknown)?;
    Ok((history, authorization))
}

impl Case {
    /// Reads any organization's request for a reviewer, whose rights the caller must have checked.
    /// It blocks until the audit trail holds that they saw it.
    pub fn disclose(ledger: &Ledger, reviewer: &Caller, number: &str) -> Result<Self> {
        let case = Self::read(&ledger.snapshot(), number)?;
        audit::record_now(
            ledger,
            AuditEvent::new(reviewer, audit::AuditAction::ReadPatient)
                .on([case.authorization.audit_name()]),
        )?;
        Ok(case)
    }

    fn read(records: &impl Records, number: &str) -> Result<Self> {
        let (history, authorization) = find_in_any_organization(records, number)?;
        let request = authorization.request(records, authorization.current())?;
        let providers = NamedProvider::all_in(&request)
            .iter()
            .map(|party| party.screen(records))
            .collect::<crate::storage::Result<_>>()?;
        let documents = authorization.documents.iter().filter_map(|id| {
            AttachedDocument::get_in(records, authorization.space(), &id.to_string()).transpose()
        });
        Ok(Self {
            documents: documents.collect::<crate::storage::Result<_>>()?,
            history,
            authorization,
            bundle: request.bundle,
            providers,
        })
    }
}

/// Replaces the short name of a service's code system by its URL.
fn with_full_system(service: Service) -> Result<Service> {
    let system = match &service.system {
        Some(name) => Some(system_url(name).map_err(invalid)?.into()),
        None => None,
    };
    Ok(Service { system, ..service })
}

impl Ruling {
    fn reason(&self) -> Option<&str> {
        self.reason
            .as_deref()
            .map(str::trim)
            .filter(|text| !text.is_empty())
    }

    /// Tells whether the item is pended, or has a decision that this would withdraw or overturn.
    fn can_change(&self, line: &ClaimLine) -> bool {
        match line.decision.verdict {
            Verdict::Cancelled => false,
            Verdict::Approved(_) => self.action != RulingAction::Approve,
            Verdict::Denied(_) => self.action != RulingAction::Deny,
            Verdict::Modified(..) | Verdict::Pended | Verdict::NeedsDocuments(..) => true,
        }
    }

    fn decision(&self, line: &ClaimLine, by: Decider, at: Timestamp) -> Result<ItemDecision> {
        let mut decision = ItemDecision::new(self.verdict(line, utc_date(at))?, by, at);
        if !line.decision.verdict.is_pended() {
            let reason = self
                .reason()
                .ok_or_else(|| invalid("changing a decision needs a reason"))?;
            decision.note = Some(reason.into());
        }
        if decision.verdict.is_pended() {
            decision.holds.clone_from(&line.decision.holds);
        }
        Ok(decision)
    }

    /// Returns the verdict on one item, or an error if the ruling does not make sense for it.
    fn verdict(&self, line: &ClaimLine, today: Date) -> Result<Verdict> {
        let reason = self.reason().map(|text| VerdictReason {
            text: text.into(),
            code: self.reason_code.clone(),
        });
        let grant = self.grant(line, today)?;
        if let Some(cause) = self.first_fault(line, &grant) {
            return Err(invalid(cause));
        }
        match (self.action, reason) {
            (RulingAction::Approve, _) => Ok(Verdict::Approved(grant)),
            (RulingAction::Modify, Some(reason)) => Ok(Verdict::Modified(grant, reason)),
            (RulingAction::Deny, Some(reason)) => Ok(Verdict::Denied(reason)),
            (RulingAction::RequestDocuments, reason) => {
                Ok(Verdict::NeedsDocuments(self.documents.clone(), reason))
            }
            (RulingAction::Modify | RulingAction::Deny, None) => {
                Err(invalid("the provider must be given a specific reason"))
            }
        }
    }

    /// Makes a grant of what was asked for, with the reviewer's changes.
    fn grant(&self, line: &ClaimLine, today: Date) -> Result<ServiceGrant> {
        let from_start = ClaimLine {
            first_day: self.start.or(line.first_day),
            ..line.clone()
        };
        let asked = from_start.grant(self.start.unwrap_or(today), None);
        Ok(ServiceGrant {
            start: asked.start,
            end: self.end.unwrap_or(asked.end),
            quantity: self.quantity.clone().or(asked.quantity),
            service: self.service.clone().map(with_full_system).transpose()?,
        })
    }

    fn first_fault(&self, line: &ClaimLine, grant: &ServiceGrant) -> Option<&'static str> {
        let amount = match &self.quantity {
            Some(quantity) => quantity.as_f64().unwrap_or_default(),
            None => line.amount(),
        };
        let is_approval = self.action == RulingAction::Approve;
        let is_modification = self.action == RulingAction::Modify;
        let has_grant_terms = self.start.is_some()
            || self.end.is_some()
            || self.quantity.is_some()
            || self.service.is_some();
        if has_grant_terms && !is_approval && !is_modification {
            return Some("start, end, quantity and service belong to approve and modify");
        }
        if grant.end < grant.start {
            return Some(
                "end must not be before start, \
                 which unless given is the first day of service or today",
            );
        }
        if amount <= 0.0 {
            return Some("quantity must be above zero");
        }
        if is_approval && line.quantity.is_some() && amount > line.amount() {
            return Some("more than was asked for needs modify");
        }
        if !self.documents.iter().all(|code| is_document_code(code)) {
            return Some(DOCUMENT_CODES);
        }
        if is_approval && (self.service.is_some() || amount < line.amount()) {
            return Some("less than was asked for, or another service, needs modify");
        }
        if is_modification && !has_grant_terms {
            return Some("modify needs a quantity, service, start or end");
        }
        let needs_documents = self.action == RulingAction::RequestDocuments;
        let has_documents = !self.documents.is_empty();
        if needs_documents != has_documents {
            return Some("request-documents needs documents, and no other action takes them");
        }
        let service_code = self.service.as_ref().map(|service| &service.code);
        let mut codes = self.reason_code.iter().chain(service_code);
        if codes.any(|code| code.trim().is_empty()) {
            return Some("a code must not be blank");
        }
        None
    }
}

/// Applies a ruling to any organization's request. The caller must have checked that `reviewer` may
/// decide.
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
    let (_, authorization) = find_in_any_organization(transaction, number)?;
    if authorization.version != ruling.version {
        return Err(DomainError::Conflict(format!(
            "the request has changed, and is at version {}: read it again",
            authorization.version
        )));
    }
    let lines = &authorization.current().lines;
    for &sequence in ruling.items.iter().flatten() {
        let is_that_item =
            |line: &ClaimLine| line.sequence == Some(sequence) && ruling.can_change(line);
        if !lines.iter().any(is_that_item) {
            return Err(DomainError::Conflict(format!(
                "the request has no pended item {sequence}, nor one that this would overturn"
            )));
        }
    }
    let is_meant = |line: &ClaimLine| match (&ruling.items, line.sequence) {
        (Some(named), sequence) => sequence.is_some_and(|sequence| named.contains(&sequence)),
        // A Claim without items has nothing that a ruling could name.
        (None, None) => {
            line.decision.verdict.is_pended()
                || ruling.can_change(line) && ruling.reason().is_some()
        }
        (None, Some(_)) => line.decision.verdict.is_pended(),
    };
    let by = Decider::Reviewer(Owner::of(reviewer).to_string());
    decide_items(transaction, reviewer, authorization, |line, at| {
        is_meant(line).then(|| ruling.decision(line, by.clone(), at))
    })
}

/// Grants what is pended in any organization's request, unless something about it calls for a
/// reviewer. This is for demonstrations, and checks no rights. With `only_if_idle`, it also refuses
/// if documents were asked for.
pub fn release(
    transaction: &mut Transaction,
    caller: &Caller,
    rules: &PriorAuthRules,
    number: &str,
    only_if_idle: bool,
) -> Result<Authorization> {
    let (_, authorization) = find_in_any_organization(transaction, number)?;
    let request = authorization.request(transaction, authorization.current())?;
    let mut holds = rules.heeded(screening::holds(transaction, &request)?);
    for ClaimLine { decision, .. } in &authorization.current().lines {
        if !decision.verdict.is_pended() {
            continue;
        }
        holds.extend(decision.holds.iter().cloned());
        let is_idle =
            decision.verdict == Verdict::Pended && matches!(decision.by, Decider::Rules { .. });
        if only_if_idle && !is_idle {
            holds.push("documents were asked for".into());
        }
    }
    if let Some(hold) = holds.first() {
        return Err(DomainError::Conflict(format!(
            "only a reviewer can approve this request: {hold}"
        )));
    }
    decide_items(transaction, caller, authorization, |line, at| {
        let verdict = Verdict::Approved(line.grant(utc_date(at), None));
        line.decision
            .verdict
            .is_pended()
            .then(|| Ok(ItemDecision::new(verdict, Decider::Demo, at)))
    })
}

/// Stores and audits decisions. `decision` is asked about each item, and returns `None` to leave it
/// as it is.
fn decide_items(
    transaction: &mut Transaction,
    caller: &Caller,
    mut authorization: Authorization,
    decision: impl Fn(&ClaimLine, Timestamp) -> Option<Result<ItemDecision>>,
) -> Result<Authorization> {
    let current = authorization.current_mut();
    let mut actions = Vec::new();
    let at = transaction.time().max(current.answered);
    for line in &mut current.lines {
        if let Some(decision) = decision(line, at).transpose()? {
            let (action_code, _) = decision.verdict.action();
            actions.push(action_code);
            line.decide(decision);
        }
    }
    if actions.is_empty() {
        return Err(DomainError::Conflict(
            "the request is not pended. To change a decision, name its items and give a reason"
                .into(),
        ));
    }
    current.answered = at;
    current.revision += 1;
    authorization.save(transaction, AuthorizationChange::Decided)?;
    audit::record(
        transaction,
        &AuditEvent::new(caller, audit::AuditAction::Decide)
            .on([authorization.audit_name()])
            .saying(actions.join(" ")),
    )?;
    Ok(authorization)
}
