//! The audit trail: AuditEvents numbered from 1, each holding the SHA-256 of the one before it.
//!
//! An event names who and what by id. It must never hold a record's content, a query or a secret.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use uuid::Uuid;

use super::{Caller, OrgId, secret::sha256_hex};
use crate::{
    domain::fhir_search::resource_terms,
    fhir::{self, OWN_URL_BASE, Resource, ResourceType},
    storage::{
        Result, StorageError,
        index::{Query, Terms},
        ledger::{Draft, Ledger, Records, Snapshot, Transaction},
        log::{Entry, Key, Space},
    },
};

pub(super) const HEAD_KIND: &str = "audit-head";
pub(super) const UNFINISHED_KIND: &str = "audit-unfinished";

/// What an audit event says was done or tried.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum AuditAction {
    Import,
    Export,
    /// Staff confirmed or dismissed a match, or decided a request.
    Decide,
    /// Staff screened a provider or a staff list.
    Screen,
    Create,
    Update,
    Delete,
    /// An organization or a credential was added.
    Add,
    /// A client was approved, or an organization's grants or a user's password changed.
    Approve,
    /// An organization or a credential was removed.
    Remove,
    /// A provider attested to treating patients.
    Attest,
    ReadRestricted,
    /// Patient data was shown beyond the organization that gave it.
    ReadPatient,
    /// Credentials were refused, or a person signed in to the console.
    Authenticate,
    /// Valid credentials lacked a right.
    Authorize,
}

impl AuditAction {
    /// Returns FHIR's code for the action: create, read, update, delete or execute.
    fn fhir_code(self) -> &'static str {
        match self {
            Self::Create | Self::Add => "C",
            Self::Export | Self::ReadRestricted | Self::ReadPatient => "R",
            Self::Import | Self::Update | Self::Decide | Self::Attest | Self::Approve => "U",
            Self::Delete | Self::Remove => "D",
            Self::Authenticate | Self::Authorize | Self::Screen => "E",
        }
    }

    /// Returns the Coding of the DICOM event type that the action falls under.
    fn dicom_type(self) -> Value {
        let (code, display) = match self {
            Self::Import => ("110107", "Import"),
            Self::Export => ("110106", "Export"),
            Self::Create | Self::Update | Self::Delete | Self::Decide | Self::Attest => {
                ("110100", "Application Activity")
            }
            Self::Add | Self::Approve | Self::Remove => {
                ("110137", "User Security Attributes Changed")
            }
            Self::Screen => ("110112", "Query"),
            Self::ReadRestricted => ("110132", "Use of Restricted Function"),
            Self::ReadPatient => ("110110", "Patient Record"),
            Self::Authenticate => ("110114", "User Authentication"),
            Self::Authorize => ("110113", "Security Alert"),
        };
        json!({
            "system": "http://dicom.nema.org/resources/ontology/DCM",
            "code": code,
            "display": display,
        })
    }
}

/// How an action ended. It is serialized as FHIR's outcome code.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum AuditOutcome {
    #[serde(rename = "0")]
    Done,
    #[serde(rename = "4")]
    Refused,
    #[serde(rename = "8")]
    Failed,
}

/// An audit event that is not yet recorded.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AuditEvent {
    who: String,
    organization: Option<OrgId>,
    address: Option<IpAddr>,
    action: AuditAction,
    /// What was acted on: records as `kind/id`, files, or routes.
    what: Vec<String>,
    outcome: AuditOutcome,
    detail: String,
}

impl AuditEvent {
    /// Starts an event that says the caller did this successfully.
    pub fn new(caller: &Caller, action: AuditAction) -> Self {
        Self {
            who: caller.actor.to_string(),
            organization: caller.organization,
            address: caller.address,
            action,
            what: Vec::new(),
            outcome: AuditOutcome::Done,
            detail: String::new(),
        }
    }

    /// Sets what was acted on: records as `kind/id`, files, or routes.
    pub fn on(self, what: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self {
            what: what.into_iter().map(Into::into).collect(),
            ..self
        }
    }

    /// Sets the description of the outcome, which must hold no secret and no patient data.
    pub fn saying(self, detail: impl Into<String>) -> Self {
        Self {
            detail: detail.into(),
            ..self
        }
    }

    pub fn with_outcome(self, outcome: AuditOutcome) -> Self {
        Self { outcome, ..self }
    }

    fn to_fhir(&self, number: u64, previous_hash: &str, time: jiff::Timestamp) -> Value {
        let mut agent = json!({"who": {"display": self.who}, "name": self.who, "requestor": true});
        if let Some(organization) = self.organization {
            agent["altId"] = organization.to_string().into();
        }
        if let Some(address) = self.address {
            agent["network"] = json!({"address": address, "type": "2"});
        }
        let mut event = json!({
            "resourceType": "AuditEvent",
            "id": number.to_string(),
            "meta": {},
            "extension": [{
                "url": format!("{OWN_URL_BASE}/StructureDefinition/previous-sha256"),
                "valueString": previous_hash,
            }],
            "type": self.action.dicom_type(),
            "subtype": [{
                "system": format!("{OWN_URL_BASE}/CodeSystem/audit-action"),
                "code": self.action,
            }],
            "action": self.action.fhir_code(),
            "recorded": time,
            "outcome": self.outcome,
        });
        if !self.detail.is_empty() {
            event["outcomeDesc"] = self.detail.as_str().into();
        }
        event["agent"] = json!([agent]);
        event["source"] = json!({"observer": {"display": "Bonafide"}});
        if !self.what.is_empty() {
            event["entity"] = self.what.iter().map(|name| entity(name)).collect();
        }
        event
    }
}

/// Makes an AuditEvent's entity, which also refers to the resource if `name` is one.
fn entity(name: &str) -> Value {
    match name.split_once('/') {
        Some((kind, id)) if ResourceType::from_name(kind).is_some() && fhir::is_valid_id(id) => {
            json!({"what": {"reference": name}, "name": name})
        }
        _ => json!({"name": name}),
    }
}

/// The end of the chain: the number of events, and the hash of the last.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct AuditHead {
    pub events: u64,
    pub sha256: String,
}

impl AuditHead {
    fn key() -> Key {
        Key::new(Space::Operator, HEAD_KIND, "")
    }

    /// Returns the head of a chain that has no events.
    fn start() -> Self {
        Self {
            events: 0,
            sha256: "0".repeat(64),
        }
    }

    fn of(entry: Option<&Entry>) -> Result<Self> {
        match entry {
            Some(entry) => entry.parse(),
            None => Ok(Self::start()),
        }
    }
}

fn event_key(number: u64) -> Key {
    Key::new(
        Space::Operator,
        ResourceType::AuditEvent.name(),
        &number.to_string(),
    )
}

fn unindexed(value: &impl Serialize) -> Result<Draft> {
    Ok(Draft::stated(
        serde_json::to_vec(value)?,
        Terms::new(Space::Operator),
    ))
}

/// Appends an event to the trail. It is stored if and only if the transaction is.
pub fn record(transaction: &mut Transaction, event: &AuditEvent) -> Result<()> {
    let head_slot = transaction.slot(AuditHead::key())?;
    let head = AuditHead::of(head_slot.current())?;
    let number = head.events + 1;
    let time = transaction.time();
    let resource = Resource::new(event.to_fhir(number, &head.sha256, time))
        .map_err(|error| StorageError::Failed(error.to_string()))?;
    let terms = resource_terms(Space::Operator, &resource, None);
    let body = resource.into_version(1, time)?;
    let head = AuditHead {
        events: number,
        sha256: sha256_hex(&body),
    };
    transaction.put(
        transaction.slot(event_key(number))?,
        Draft::stated(body, terms),
    )?;
    transaction.put(head_slot, unindexed(&head)?)
}

/// Records an event in a commit of its own, and blocks until it is stored.
pub fn record_now(ledger: &Ledger, event: AuditEvent) -> Result<()> {
    ledger
        .commit(move |transaction| record(transaction, &event))
        .wait()
}

/// Runs work that takes many commits, and records it as one event, even if the work fails or the
/// process dies. `summary` gives the event's description if the work succeeds.
pub fn around<T>(
    ledger: &Ledger,
    event: AuditEvent,
    work: impl FnOnce() -> anyhow::Result<T>,
    summary: impl FnOnce(&T) -> String,
) -> anyhow::Result<T> {
    let begun = event.clone();
    let unfinished = ledger
        .commit(move |transaction| begin(transaction, &begun))
        .wait()?;
    let result = work();
    let event = match &result {
        Ok(done) => event.saying(summary(done)),
        Err(_) => event
            .with_outcome(AuditOutcome::Failed)
            .saying("stopped before its end"),
    };
    let audited = ledger
        .commit(move |transaction| unfinished.finish(transaction, &event))
        .wait();
    // If both failed, the work's error is the one to report.
    let done = result?;
    audited?;
    Ok(done)
}

/// The key of a stored note that work has begun. If the process dies before the work ends,
/// [`record_interrupted_work`] turns the note into an event.
pub struct UnfinishedWork(Key);

/// Stores the event that is to be recorded if the work is interrupted.
pub fn begin(transaction: &mut Transaction, event: &AuditEvent) -> Result<UnfinishedWork> {
    let key = Key::new(
        Space::Operator,
        UNFINISHED_KIND,
        &Uuid::new_v4().to_string(),
    );
    let interrupted = event
        .clone()
        .with_outcome(AuditOutcome::Failed)
        .saying(format!(
            "begun at {:.0} and interrupted",
            transaction.time()
        ));
    transaction.put(transaction.slot(key.clone())?, unindexed(&interrupted)?)?;
    Ok(UnfinishedWork(key))
}

impl UnfinishedWork {
    fn finish(self, transaction: &mut Transaction, event: &AuditEvent) -> Result<()> {
        transaction.delete(transaction.slot(self.0)?)?;
        record(transaction, event)
    }
}

/// Records the work that an earlier process left unfinished. Call it at startup, before any new
/// work begins, or that work would be recorded as interrupted too.
pub fn record_interrupted_work(ledger: &Ledger) -> Result<()> {
    let interrupted: Vec<_> = ledger
        .snapshot()
        .each(Space::Operator, &Query::kind(UNFINISHED_KIND))?
        .collect::<Result<_>>()?;
    let record_all = move |transaction: &mut Transaction| {
        for entry in &interrupted {
            UnfinishedWork(entry.header.key.clone()).finish(transaction, &entry.parse()?)?;
        }
        Ok(())
    };
    match ledger.commit(record_all).wait() {
        // They are recorded at a later start. Meanwhile the server can still answer reads.
        Err(StorageError::DiskFull) => Ok(()),
        other => other,
    }
}

/// Checks the hash of every event. The inner error says where the chain is broken.
pub fn verify(snapshot: &Snapshot) -> Result<std::result::Result<AuditHead, ChainBreak>> {
    let head = AuditHead::of(snapshot.get(&AuditHead::key())?.as_ref())?;
    Ok(match first_break(snapshot, &head)? {
        Some(chain_break) => Err(chain_break),
        None => Ok(head),
    })
}

/// The place at which the audit trail was damaged or tampered with.
#[derive(Debug, thiserror::Error)]
pub enum ChainBreak {
    #[error("audit event {0} is missing")]
    Missing(u64),
    #[error("audit event {0} does not follow from the one before it")]
    WrongPreviousHash(u64),
    #[error("audit event {0}, the last, was altered")]
    LastAltered(u64),
}

fn first_break(snapshot: &Snapshot, head: &AuditHead) -> Result<Option<ChainBreak>> {
    let mut hash = AuditHead::start().sha256;
    for number in 1..=head.events {
        let Some(entry) = snapshot.get(&event_key(number))? else {
            return Ok(Some(ChainBreak::Missing(number)));
        };
        if entry.parse::<Value>()?["extension"][0]["valueString"] != hash {
            return Ok(Some(ChainBreak::WrongPreviousHash(number)));
        }
        hash = sha256_hex(entry.body());
    }
    if hash != head.sha256 {
        return Ok(Some(ChainBreak::LastAltered(head.events)));
    }
    Ok(None)
}
