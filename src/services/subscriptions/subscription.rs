//! A subscription as it is stored.

use std::time::Duration;

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use url::Url;
use uuid::Uuid;

use super::Interest;
use crate::{
    domain::access::{Caller, Denied, Owner, Permissions},
    fhir::xml,
    storage::{
        ledger::Record,
        log::{Seq, Space},
    },
};

/// Stands for a header's value in what is read back. Sent again, it keeps the value.
pub const MASK: &str = "********";
const DEFAULT_TIMEOUT_SECONDS: u32 = 10;
const LONGEST_TIMEOUT_SECONDS: u32 = 60;
const DEFAULT_MAX_COUNT: u32 = 100;
const LARGEST_MAX_COUNT: u32 = 1_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    /// A hook's handshake is still to succeed.
    Requested,
    Active,
    /// Events are counted and kept, but not sent.
    Error,
    /// Nothing is counted.
    Off,
}

/// Least first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Content {
    Empty,
    IdOnly,
    FullResource,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Hook {
    pub endpoint: Url,
    /// Names and secret values.
    pub headers: Vec<(String, String)>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Channel {
    /// `None` for a websocket.
    pub hook: Option<Hook>,
    pub media_type: String,
    pub content: Content,
    pub heartbeat_seconds: Option<u32>,
    pub timeout_seconds: Option<u32>,
    pub max_count: Option<u32>,
}

/// What the subscriber chose.
#[derive(Clone, Serialize, Deserialize)]
pub struct Terms {
    pub interest: Interest,
    pub channel: Channel,
    pub end: Option<Timestamp>,
    /// The resource as it came, without its headers, to be read back.
    pub submitted: Value,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Subscription {
    pub id: Uuid,
    /// Whoever wrote it last. It belongs to their organization.
    pub owner: Owner,
    /// In open mode anyone is the operator, which must not last once the server needs tokens.
    pub is_from_open_mode: bool,
    /// The FHIR base at which it was written.
    pub base: String,
    pub terms: Terms,
    /// It hears of the entries after this one.
    pub from: Seq,
    pub status: Status,
    /// Why the status is `error`.
    pub fault: Option<String>,
    pub version: u64,
    pub updated: Timestamp,
}

impl Record for Subscription {
    const KIND: &str = "subscription";
    const SPACE: Space = Space::Operator;

    fn id(&self) -> String {
        self.id.to_string()
    }
}

impl Subscription {
    /// With its headers masked.
    pub fn to_fhir(&self) -> Value {
        let Terms {
            submitted, channel, ..
        } = &self.terms;
        let mut json = json!({"resourceType": "Subscription", "id": self.id});
        json["meta"] = submitted
            .get("meta")
            .filter(|meta| meta.is_object())
            .cloned()
            .unwrap_or_default();
        (json["meta"]["versionId"], json["meta"]["lastUpdated"]) = (
            self.version.to_string().into(),
            format!("{:.6}", self.updated).into(),
        );
        for (name, value) in submitted
            .as_object()
            .into_iter()
            .flatten()
            .filter(|(name, _)| !["id", "meta", "error"].contains(&name.as_str()))
        {
            json[name] = value.clone();
        }
        json["status"] = json!(self.status);
        if let Some(fault) = &self.fault {
            json["error"] = fault.as_str().into();
        }
        if let Some(hook) = channel
            .hook
            .as_ref()
            .filter(|hook| !hook.headers.is_empty())
        {
            json["channel"]["header"] = hook
                .headers
                .iter()
                .map(|(name, _)| format!("{name}: {MASK}"))
                .collect();
        }
        json
    }

    pub fn belongs_to(&self, caller: &Caller) -> bool {
        self.owner.organization() == Owner::of(caller).organization()
    }

    /// For someone of its organization.
    pub fn permits(&self, caller: &Caller) -> Result<(), Denied> {
        match &self.terms.interest {
            Interest::Requests(_) => caller
                .organization_for("ClaimResponse", Permissions::READ)
                .map(drop),
            other => other
                .kind()
                .map_or(Ok(()), |kind| caller.may(Permissions::READ, kind)),
        }
    }

    /// Even the count and the times of events tell of whatever the owner may see.
    pub fn permits_events(&self, caller: &Caller) -> Result<(), Denied> {
        self.permits(caller)
            .and_then(|()| self.owner.require_clearance_of(caller))
    }
}

impl Channel {
    pub fn timeout(&self) -> Duration {
        let asked = self.timeout_seconds.filter(|&seconds| seconds > 0);
        Duration::from_secs(
            asked
                .unwrap_or(DEFAULT_TIMEOUT_SECONDS)
                .min(LONGEST_TIMEOUT_SECONDS)
                .into(),
        )
    }

    pub fn events_per_bundle(&self) -> u64 {
        self.max_count
            .unwrap_or(DEFAULT_MAX_COUNT)
            .clamp(1, LARGEST_MAX_COUNT)
            .into()
    }

    pub fn heartbeat_after(&self, last_sent: Timestamp) -> Timestamp {
        let period = self.heartbeat_seconds.filter(|&seconds| seconds > 0);
        period.map_or(Timestamp::MAX, |seconds| {
            last_sent + SignedDuration::from_secs(seconds.into())
        })
    }

    pub fn encode(&self, resource: &Value) -> String {
        if self.media_type.contains("xml") {
            xml::to_xml(resource)
        } else {
            resource.to_string()
        }
    }
}
