//! Documents for a pended request, which come by `$submit-attachment` of the Da Vinci Clinical Data
//! Exchange guide (CDex).

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use uuid::Uuid;

use super::{
    Authorization, AuthorizationChange, Decider, Disposition, DomainError, Result,
    decision::{ItemDecision, Verdict},
    invalid,
    request::{codes, digest},
};
use crate::{
    domain::access::{
        Caller, OrgId,
        audit::{self, AuditAction, AuditEvent},
    },
    fhir::{items, text},
    storage::{
        ledger::{Record, Transaction},
        log::Space,
    },
};

const MOST_DOCUMENTS: usize = 100;
const UUID_HEX_DIGITS: usize = 32;

#[derive(Serialize, Deserialize)]
pub struct AttachedDocument {
    /// This is made from the authorization number and the content, so that sending a document again
    /// adds nothing.
    pub id: Uuid,
    pub organization: OrgId,
    pub received: Timestamp,
    pub code: Option<String>,
    /// A FHIR resource, usually a DocumentReference.
    pub content: Value,
}

impl Record for AttachedDocument {
    const KIND: &str = "authorization-document";

    fn id(&self) -> String {
        self.id.to_string()
    }

    fn space(&self) -> Space {
        self.organization.into()
    }
}

/// Returns the parameters or parts that have this name.
fn named<'a>(list: &'a Value, name: &'a str) -> impl Iterator<Item = &'a Value> {
    items(list)
        .iter()
        .filter(move |parameter| parameter["name"] == name)
}

fn required_text<'a>(parameters: &'a Value, name: &'a str) -> Result<&'a str> {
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

/// Adds documents to a pended request of `organization`, which must be the one that the caller acts
/// for. Returns how many of them were new.
pub fn attach(
    transaction: &mut Transaction,
    caller: &Caller,
    organization: OrgId,
    parameters: &Value,
) -> Result<usize> {
    if parameters["resourceType"] != "Parameters"
        || required_text(parameters, "AttachTo").is_ok_and(|target| target != "preauthorization")
    {
        return Err(invalid(
            "the body must be Parameters, with AttachTo preauthorization",
        ));
    }
    let mut authorization = find_pended(transaction, organization, parameters)?;
    let now = transaction.time();
    let before = authorization.documents.len();
    let attachments: Vec<_> = named(&parameters["parameter"], "Attachment").collect();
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
        let hash = digest(serde_json::json!([authorization.number, content]));
        let id = hash[..UUID_HEX_DIGITS].parse().map_err(invalid)?;
        if !authorization.documents.contains(&id) {
            let code = named(&attachment["part"], "Code")
                .flat_map(|part| codes(&part["valueCodeableConcept"]))
                .next()
                .map(str::to_owned);
            AttachedDocument {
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
    let added = authorization.documents.len() - before;
    let current = authorization.current_mut();
    // Once the last documents have come, the items that waited for them wait for a reviewer.
    let mut is_answered = false;
    for line in &mut current.lines {
        if !is_final || !matches!(line.decision.verdict, Verdict::NeedsDocuments(..)) {
            continue;
        }
        line.decide(ItemDecision {
            holds: line.decision.holds.clone(),
            ..ItemDecision::new(Verdict::Pended, Decider::Submitter, now)
        });
        is_answered = true;
    }
    if is_answered {
        current.answered = now;
        current.revision += 1;
    }
    if added > 0 || is_answered {
        authorization.save(transaction, AuthorizationChange::Documented)?;
        audit::record(
            transaction,
            &AuditEvent::new(caller, AuditAction::Update)
                .on([authorization.audit_name()])
                .saying(format!("{added} documents added")),
        )?;
    }
    Ok(added)
}

/// Finds the organization's one pended request with the given MemberId and TrackingId. The latter
/// is an id that this server gave, or the submitter's own identifier or trace number.
fn find_pended(
    transaction: &Transaction,
    organization: OrgId,
    parameters: &Value,
) -> Result<Authorization> {
    let tracking = required_text(parameters, "TrackingId")?;
    let member_id = required_text(parameters, "MemberId")?;
    let mut found = Authorization::of_patient(transaction, organization, member_id)?;
    found.retain(|authorization| {
        let current = authorization.current();
        let mut traces = current
            .lines
            .iter()
            .flat_map(|line| &line.echoed)
            .filter_map(|echoed| text(&echoed["valueIdentifier"]["value"]));
        authorization.submission(tracking).is_some()
            || current.submitters_names().any(|name| name == tracking)
            || traces.any(|trace| trace == tracking)
    });
    if found.is_empty() {
        return Err(DomainError::Unknown(
            "your organization has no request with this TrackingId and MemberId".into(),
        ));
    }
    found.retain(|authorization| authorization.disposition() == Disposition::Pending);
    if found.len() > 1 {
        return Err(invalid(
            "several pended requests have this TrackingId: give the preAuthRef",
        ));
    }
    found
        .pop()
        .ok_or_else(|| DomainError::Conflict("the request is no longer pended".into()))
}
