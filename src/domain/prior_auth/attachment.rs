//! Documents for a pended request, as CDex's `$submit-attachment` brings them.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use uuid::Uuid;

use super::{
    Authorization, Change, Decider, Disposition, DomainError, Result,
    decision::{Decision, Verdict},
    invalid,
    request::{codes, digest},
};
use crate::{
    domain::access::{
        Caller, OrgId,
        audit::{self, Action, Event},
    },
    fhir::{items, text},
    storage::{
        ledger::{Record, Transaction},
        log::Space,
    },
};

const MOST_DOCUMENTS: usize = 100;

#[derive(Serialize, Deserialize)]
pub struct Document {
    /// Made from its authorization and content, so that sending it again adds nothing.
    pub id: Uuid,
    pub organization: OrgId,
    pub received: Timestamp,
    pub code: Option<String>,
    /// A FHIR resource, usually a DocumentReference.
    pub content: Value,
}

impl Record for Document {
    const KIND: &str = "authorization-document";

    fn id(&self) -> String {
        self.id.to_string()
    }

    fn space(&self) -> Space {
        self.organization.into()
    }
}

fn named<'a>(list: &'a Value, name: &'a str) -> impl Iterator<Item = &'a Value> {
    items(list)
        .iter()
        .filter(move |parameter| parameter["name"] == name)
}

fn value<'a>(parameters: &'a Value, name: &'a str) -> Result<&'a str> {
    let found = named(&parameters["parameter"], name).find_map(|given| {
        [
            &given["valueIdentifier"]["value"],
            &given["valueString"],
            &given["valueCode"],
        ]
        .into_iter()
        .find_map(text)
    });
    found.ok_or_else(|| invalid(format!("the parameter {name} is missing")))
}

/// Tells how many documents were new.
pub fn attach(
    transaction: &mut Transaction,
    caller: &Caller,
    organization: OrgId,
    parameters: &Value,
) -> Result<usize> {
    if parameters["resourceType"] != "Parameters"
        || value(parameters, "AttachTo").is_ok_and(|target| target != "preauthorization")
    {
        return Err(invalid(
            "the body must be Parameters, with AttachTo preauthorization",
        ));
    }
    let (mut authorization, now) = (
        find(transaction, organization, parameters)?,
        transaction.time(),
    );
    let (before, attachments) = (
        authorization.documents.len(),
        Vec::from_iter(named(&parameters["parameter"], "Attachment")),
    );
    if attachments.is_empty() || before + attachments.len() > MOST_DOCUMENTS {
        return Err(invalid(format!(
            "give at least one Attachment; a request may have {MOST_DOCUMENTS}"
        )));
    }
    for (at, attachment) in attachments.into_iter().enumerate() {
        let content = named(&attachment["part"], "Content")
            .map(|part| &part["resource"])
            .find(|resource| resource["resourceType"].is_string());
        let content = content.ok_or_else(|| {
            invalid(format!(
                "Attachment {} has no Content part with a resource",
                at + 1
            ))
        })?;
        let id = digest(serde_json::json!([authorization.number, content]))[..32]
            .parse()
            .map_err(invalid)?;
        if !authorization.documents.contains(&id) {
            let code = named(&attachment["part"], "Code")
                .flat_map(|part| codes(&part["valueCodeableConcept"]))
                .next()
                .map(str::to_owned);
            Document {
                id,
                organization,
                received: now,
                code,
                content: content.clone(),
            }
            .put(transaction, None)?;
            authorization.documents.push(id);
        }
    }
    let is_final =
        named(&parameters["parameter"], "Final").all(|flag| flag["valueBoolean"] != false);
    let (added, current) = (
        authorization.documents.len() - before,
        authorization.current_mut(),
    );
    let mut is_answered = false;
    for line in current
        .lines
        .iter_mut()
        .filter(|line| is_final && matches!(line.decision.verdict, Verdict::NeedsDocuments(..)))
    {
        line.decide(Decision {
            verdict: Verdict::Pended,
            by: Decider::Submitter,
            at: now,
            holds: line.decision.holds.clone(),
        });
        is_answered = true;
    }
    if is_answered {
        (current.answered, current.revision) = (now, current.revision + 1);
    }
    if added > 0 || is_answered {
        authorization.save(transaction, Change::Documented)?;
        audit::record(
            transaction,
            &Event::new(caller, Action::Update)
                .on([authorization.audit_name()])
                .saying(format!("{added} documents added")),
        )?;
    }
    Ok(added)
}

/// The tracking id is one of our ids, or else the submitter's own identifier or trace number.
fn find(
    transaction: &Transaction,
    organization: OrgId,
    parameters: &Value,
) -> Result<Authorization> {
    let (tracking, mut found) = (
        value(parameters, "TrackingId")?,
        Authorization::of_patient(transaction, organization, value(parameters, "MemberId")?)?,
    );
    found.retain(|authorization| {
        let current = authorization.current();
        let mut traces = current
            .lines
            .iter()
            .flat_map(|line| &line.echoed)
            .filter_map(|echoed| text(&echoed["valueIdentifier"]["value"]));
        authorization.submission(tracking).is_some()
            || current.called().any(|name| name == tracking)
            || traces.any(|trace| trace == tracking)
    });
    if found.is_empty() {
        return Err(DomainError::Unknown(
            "your organization has no request with this TrackingId and MemberId".into(),
        ));
    }
    found.retain(|authorization| authorization.disposition() == Disposition::Pending);
    match (found.pop(), found.is_empty()) {
        (Some(only), true) => Ok(only),
        (Some(_), false) => Err(invalid(
            "several pended requests have this TrackingId: give the preAuthRef",
        )),
        (None, _) => Err(DomainError::Conflict(
            "the request is no longer pended".into(),
        )),
    }
}
