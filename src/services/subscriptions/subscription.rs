//! A subscription as it is stored, and who may use it.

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
        log::{Entry, Seq, Space},
    },
    system::http_client::ChosenBy,
};

/// This stands for a header's secret value when a subscription is read. An update that sends it
/// back keeps the stored value.
pub const MASK: &str = "********";
/// A fault starts with this if the hook's endpoint is to blame.
pub(super) const NO_RESPONSE: &str = "the endpoint took no notification";
/// The fault of a subscription whose owner may no longer have it.
pub(super) const OWNER_GONE: &str =
    "the credential that wrote it no longer has the rights for it: update it to take it over";
const DEFAULT_TIMEOUT_SECONDS: u32 = 10;
const LONGEST_TIMEOUT_SECONDS: u32 = 60;
const DEFAULT_MAX_COUNT: u32 = 100;
const LARGEST_MAX_COUNT: u32 = 1_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SubscriptionStatus {
    /// A hook's handshake is still to succeed.
    Requested,
    Active,
    /// Events are counted and kept, but not sent.
    Error,
    /// Nothing is counted.
    Off,
}

/// How much a notification says of its resources, ordered from least to most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum NotificationContent {
    Empty,
    IdOnly,
    FullResource,
}

/// The HTTP endpoint to which a rest-hook subscription is sent.
#[derive(Clone, Serialize, Deserialize)]
pub struct Hook {
    pub endpoint: Url,
    /// Each header's name and value. The values are secrets, and must never be shown.
    pub headers: Vec<(String, String)>,
}

/// How notifications are sent.
#[derive(Clone, Serialize, Deserialize)]
pub struct Channel {
    /// This is `None` for a websocket.
    pub hook: Option<Hook>,
    pub media_type: String,
    pub content: NotificationContent,
    pub heartbeat_seconds: Option<u32>,
    pub timeout_seconds: Option<u32>,
    pub max_count: Option<u32>,
}

/// What the subscriber chose.
#[derive(Clone, Serialize, Deserialize)]
pub struct SubscriptionTerms {
    pub interest: Interest,
    pub channel: Channel,
    pub end: Option<Timestamp>,
    /// The resource as it came, without its headers, to be read back.
    pub submitted: Value,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Subscription {
    pub id: Uuid,
    /// Whoever wrote the subscription last. It belongs to their organization.
    pub owner: Owner,
    /// Whether it was written while the server needed no tokens. Anyone is the operator then, so
    /// such a subscription stops working once the server needs tokens.
    pub is_from_open_mode: bool,
    /// The FHIR base at which it was written.
    pub base: String,
    pub terms: SubscriptionTerms,
    /// Only log entries after this one can be its events.
    pub from: Seq,
    pub status: SubscriptionStatus,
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
    /// Returns the Subscription resource, with its headers' values masked.
    pub fn to_fhir(&self) -> Value {
        let SubscriptionTerms {
            submitted, channel, ..
        } = &self.terms;
        let mut json = json!({"resourceType": "Subscription", "id": self.id});
        json["meta"] = submitted
            .get("meta")
            .filter(|meta| meta.is_object())
            .cloned()
            .unwrap_or_default();
        json["meta"]["versionId"] = self.version.to_string().into();
        json["meta"]["lastUpdated"] = format!("{:.6}", self.updated).into();
        for (name, value) in submitted.as_object().into_iter().flatten() {
            let is_set_by_server = ["id", "meta", "error"].contains(&name.as_str());
            if !is_set_by_server {
                json[name] = value.clone();
            }
        }
        json["status"] = json!(self.status);
        if let Some(fault) = &self.fault {
            json["error"] = fault.as_str().into();
        }
        if let Some(hook) = &channel.hook
            && !hook.headers.is_empty()
        {
            json["channel"]["header"] = hook
                .headers
                .iter()
                .map(|(name, _)| format!("{name}: {MASK}"))
                .collect();
        }
        json
    }

    /// Tells whether the caller is of the owner's organization, or both are of none. Storage does
    /// not keep one organization's subscriptions from another's: only this check does.
    pub fn belongs_to(&self, caller: &Caller) -> bool {
        self.owner.organization() == Owner::of(caller).organization()
    }

    /// Checks that the caller may read the type that the subscription is about. It does not check
    /// the organization, so call [`Self::belongs_to`] first.
    pub fn permits(&self, caller: &Caller) -> Result<(), Denied> {
        let interest = &self.terms.interest;
        if matches!(interest, Interest::Requests(_)) {
            caller.organization_for("ClaimResponse", Permissions::READ)?;
        } else if let Some(kind) = interest.kind() {
            caller.may(Permissions::READ, kind)?;
        }
        Ok(())
    }

    /// Checks [`Self::permits`], and that the caller may see restricted content if the owner may.
    /// Even the count and the times of events reveal something of what the owner sees.
    pub fn permits_events(&self, caller: &Caller) -> Result<(), Denied> {
        self.permits(caller)?;
        self.owner.require_clearance_of(caller)
    }

    /// Tells who chose the hook's endpoint, which decides the addresses that may be called.
    pub fn endpoint_chosen_by(&self) -> ChosenBy {
        if self.owner.is_operator() && !self.is_from_open_mode {
            ChosenBy::Operator
        } else {
            ChosenBy::Caller
        }
    }

    /// Tells whether the entry was written after the subscription's start and before its end.
    pub(super) fn is_in_force_at(&self, entry: &Entry) -> bool {
        entry.seq > self.from && self.terms.end.is_none_or(|end| entry.time() < end)
    }
}

impl Channel {
    pub fn timeout(&self) -> Duration {
        let asked = self.timeout_seconds.filter(|&seconds| seconds > 0);
        let seconds = asked
            .unwrap_or(DEFAULT_TIMEOUT_SECONDS)
            .min(LONGEST_TIMEOUT_SECONDS);
        Duration::from_secs(seconds.into())
    }

    pub fn events_per_bundle(&self) -> u64 {
        self.max_count
            .unwrap_or(DEFAULT_MAX_COUNT)
            .clamp(1, LARGEST_MAX_COUNT)
            .into()
    }

    /// Returns when the next heartbeat is due, or `Timestamp::MAX` if none was asked for.
    pub fn heartbeat_after(&self, last_sent: Timestamp) -> Timestamp {
        match self.heartbeat_seconds {
            None | Some(0) => Timestamp::MAX,
            Some(seconds) => last_sent + SignedDuration::from_secs(seconds.into()),
        }
    }

    /// Writes a resource as XML or JSON, as the subscriber chose.
    pub fn encode(&self, resource: &Value) -> String {
        if self.media_type.contains("xml") {
            xml::to_xml(resource)
        } else {
            resource.to_string()
        }
    }
}
