//! The audit trail: AuditEvents numbered from 1, each holding the SHA-256 of the one before it.
//!
//! An event names who and what by id. It never holds a record's content, a query or a secret.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use uuid::Uuid;

use super::{Caller, OrgId, secret::sha256_hex};
use crate::{
    domain::fhir_search::resource_terms,
    fhir::{self, OWN, Resource, ResourceType},
    storage::{
        Result, StorageError,
        index::{Query, Terms},
        ledger::{Draft, Ledger, Records, Snapshot, Transaction},
        log::{Entry, Key, Space},
    },
};

pub(super) const HEAD_KIND: &str = "audit-head";
pub(super) const UNFINISHED_KIND: &str = "audit-unfinished";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Action {
    Import,
    Export,
    /// Staff confirmed or dismissed a match, or decided a request.
    Decide,
    Create,
    Update,
    Delete,
    Add,
    Approve,
    Remove,
    /// A provider attested to treating patients.
    Attest,
    ReadRestricted,
    /// Patient data was shown beyond the organization that gave it.
    ReadPatient,
    /// Credentials were refused.
    Authenticate,
    /// Good credentials lacked a right.
    Authorize,
}

impl Action {
    /// FHIR's action code, and DICOM's event type.
    fn codes(self) -> (&'static str, &'static str, &'static str) {
        match self {
            Self::Import => ("U", "110107", "Import"),
            Self::Export => ("R", "110106", "Export"),
            Self::Create => ("C", "110100", "Application Activity"),
            Self::Update | Self::Decide | Self::Attest => ("U", "110100", "Application Activity"),
            Self::Delete => ("D", "110100", "Application Activity"),
            Self::Add => ("C", "110137", "User Security Attributes Changed"),
            Self::Approve => ("U", "110137", "User Security Attributes Changed"),
            Self::Remove => ("D", "110137", "User Security Attributes Changed"),
            Self::ReadRestricted => ("R", "110132", "Use of Restricted Function"),
            Self::ReadPatient => ("R", "110110", "Patient Record"),
            Self::Authenticate => ("E", "110114", "User Authentication"),
            Self::Authorize => ("E", "110113", "Security Alert"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    #[serde(rename = "0")]
    Done,
    #[serde(rename = "4")]
    Refused,
    #[serde(rename = "8")]
    Failed,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Event {
    who: String,
    organization: Option<OrgId>,
    address: Option<IpAddr>,
    action: Action,
    /// Records as `kind/id`, files, or routes.
    what: Vec<String>,
    outcome: Outcome,
    detail: String,
}

impl Event {
    pub fn new(caller: &Caller, action: Action) -> Self {
        let (who, organization, address) = (
            caller.actor.to_string(),
            caller.organization,
            caller.address,
        );
        Self {
            who,
            organization,
            address,
            action,
            what: Vec::new(),
            outcome: Outcome::Done,
            detail: String::new(),
        }
    }

    pub fn on(self, what: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self {
            what: what.into_iter().map(Into::into).collect(),
            ..self
        }
    }

    pub fn saying(self, detail: impl Into<String>) -> Self {
        Self {
            detail: detail.into(),
            ..self
        }
    }

    pub fn ending(self, outcome: Outcome) -> Self {
        Self { outcome, ..self }
    }

    fn to_fhir(&self, number: u64, previous_hash: &str, time: jiff::Timestamp) -> Value {
        let (action, code, display) = self.action.codes();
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
            "extension": [{"url": format!("{OWN}/StructureDefinition/previous-sha256"), "valueString": previous_hash}],
            "type": {"system": "http://dicom.nema.org/resources/ontology/DCM", "code": code, "display": display},
            "subtype": [{"system": format!("{OWN}/CodeSystem/audit-action"), "code": self.action}],
            "action": action,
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

fn entity(name: &str) -> Value {
    match name.split_once('/') {
        Some((kind, id)) if ResourceType::from_name(kind).is_some() && fhir::is_valid_id(id) => {
            json!({"what": {"reference": name}, "name": name})
        }
        _ => json!({"name": name}),
    }
}

/// The end of the chain.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Head {
    pub events: u64,
    pub sha256: String,
}

impl Head {
    fn key() -> Key {
        Key::new(Space::Operator, HEAD_KIND, "")
    }

    fn start() -> Self {
        Self {
            events: 0,
            sha256: "0".repeat(64),
        }
    }

    fn of(entry: Option<&Entry>) -> Result<Self> {
        entry.map_or_else(|| Ok(Self::start()), Entry::parse)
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

pub fn record(transaction: &mut Transaction, event: &Event) -> Result<()> {
    let head_slot = transaction.slot(Head::key())?;
    let head = Head::of(head_slot.current())?;
    let (number, time) = (head.events + 1, transaction.time());
    let resource = Resource::new(event.to_fhir(number, &head.sha256, time))
        .map_err(|error| StorageError::Failed(error.to_string()))?;
    let terms = resource_terms(Space::Operator, &resource, None);
    let body = resource.into_version(1, time)?;
    let head = Head {
        events: number,
        sha256: sha256_hex(&body),
    };
    transaction.put(
        transaction.slot(event_key(number))?,
        Draft::stated(body, terms),
    )?;
    transaction.put(head_slot, unindexed(&head)?)
}

/// Records an event in a commit of its own, and waits for it.
pub fn record_now(ledger: &Ledger, event: Event) -> Result<()> {
    ledger
        .commit(move |transaction| record(transaction, &event))
        .wait()
}

/// Records work that takes many commits. `summary` is what the event says if the work succeeds.
pub fn around<T>(
    ledger: &Ledger,
    event: Event,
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
            .ending(Outcome::Failed)
            .saying("stopped before its end"),
    };
    let audited = ledger
        .commit(move |transaction| unfinished.finish(transaction, &event))
        .wait();
    result.and_then(|done| Ok(audited.map(|()| done)?))
}

/// Work of many commits, which is one event all the same. If the process dies first, [`settle_unfinished`] records it.
pub struct Unfinished(Key);

pub fn begin(transaction: &mut Transaction, event: &Event) -> Result<Unfinished> {
    let key = Key::new(
        Space::Operator,
        UNFINISHED_KIND,
        &Uuid::new_v4().to_string(),
    );
    let interrupted = event.clone().ending(Outcome::Failed).saying(format!(
        "begun at {:.0} and interrupted",
        transaction.time()
    ));
    transaction.put(transaction.slot(key.clone())?, unindexed(&interrupted)?)?;
    Ok(Unfinished(key))
}

impl Unfinished {
    fn finish(self, transaction: &mut Transaction, event: &Event) -> Result<()> {
        transaction.delete(transaction.slot(self.0)?)?;
        record(transaction, event)
    }
}

/// Call at start, before any new work begins.
pub fn settle_unfinished(ledger: &Ledger) -> Result<()> {
    let left: Vec<_> = ledger
        .snapshot()
        .each(Space::Operator, &Query::kind(UNFINISHED_KIND))?
        .collect::<Result<_>>()?;
    let settle = move |transaction: &mut Transaction| {
        left.iter().try_for_each(|entry| {
            Unfinished(entry.header.key.clone()).finish(transaction, &entry.parse()?)
        })
    };
    match ledger.commit(settle).wait() {
        // They stay for the next start, and this one can still answer reads.
        Err(crate::storage::StorageError::DiskFull) => Ok(()),
        other => other,
    }
}

/// Walks the whole chain. The inner error says where it is broken.
pub fn verify(snapshot: &Snapshot) -> Result<std::result::Result<Head, String>> {
    let head = Head::of(snapshot.get(&Head::key())?.as_ref())?;
    let mut hash = Head::start().sha256;
    for number in 1..=head.events {
        let Some(entry) = snapshot.get(&event_key(number))? else {
            return Ok(Err(format!("audit event {number} is missing")));
        };
        if entry.parse::<Value>()?["extension"][0]["valueString"] != hash {
            return Ok(Err(format!(
                "audit event {number} does not follow from the one before it"
            )));
        }
        hash = sha256_hex(entry.body());
    }
    Ok(if hash == head.sha256 {
        Ok(head)
    } else {
        Err(format!(
            "audit event {}, the last, was altered",
            head.events
        ))
    })
}
