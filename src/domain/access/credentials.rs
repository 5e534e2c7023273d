//! Organizations and their credentials, as records in the operator's space.

use std::{collections::BTreeSet, fmt, str::FromStr};

use jiff::Timestamp;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use url::Url;
use uuid::Uuid;

use super::{Scopes, keys::PublicKey};
use crate::{
    domain::registry::Npi,
    storage::{
        Result,
        index::{Field, Terms},
        ledger::{Record, Records},
        log::Space,
    },
    system::http_client::ChosenBy,
};

/// Links a record to each of the values in its [`Stored::handles`], and to the empty one, which lists its kind.
const HANDLE: Field = Field::named("credential.handle");

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct OrgId(pub(super) Uuid);

impl OrgId {
    /// The operator's own, and everyone's in open mode.
    pub const BUILT_IN: Self = Self(uuid::uuid!("00000000-0000-4000-8000-000000000000"));
}

impl From<OrgId> for Uuid {
    fn from(id: OrgId) -> Self {
        id.0
    }
}

impl From<OrgId> for Space {
    fn from(id: OrgId) -> Self {
        Self::Organization(id.0.as_u128())
    }
}

impl FromStr for OrgId {
    type Err = &'static str;

    fn from_str(text: &str) -> std::result::Result<Self, Self::Err> {
        text.parse()
            .map(Self)
            .map_err(|_| "not an organization's id; `bonafide org list` shows them")
    }
}

impl fmt::Display for OrgId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Organization {
    pub id: OrgId,
    pub name: String,
    pub npi: Option<Npi>,
    pub contact: Option<String>,
    #[serde(default)]
    pub grants: BTreeSet<Grant>,
    pub created_at: Timestamp,
}

/// What the operator trusts an organization with.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, clap::ValueEnum,
)]
#[serde(rename_all = "kebab-case")]
pub enum Grant {
    /// Exporting the claims of the patients on its rosters
    Claims,
    /// Attesting an appointment in place of a recent claim
    Appointments,
    /// Exporting claims with no sign of a treatment relationship
    NoLookBack,
    /// Showing its facilities and clinicians in the public directory
    Published,
}

impl Organization {
    /// The built-in one exists without being stored.
    pub fn find(records: &impl Records, id: OrgId) -> Result<Option<Self>> {
        let built_in = || Self {
            id,
            name: "The operator".into(),
            npi: None,
            contact: None,
            grants: BTreeSet::new(),
            created_at: Timestamp::UNIX_EPOCH,
        };
        Ok(Self::by_id(records, id.0)?.or_else(|| (id == OrgId::BUILT_IN).then(built_in)))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ClientStatus {
    Pending,
    Approved,
}

/// A SMART Backend Services client.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Client {
    pub client_id: Uuid,
    pub org: OrgId,
    pub status: ClientStatus,
    pub scope: Scopes,
    pub jwks_url: Option<Url>,
    pub registered_by: ChosenBy,
    pub created_at: Timestamp,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StoredKey {
    pub id: Uuid,
    pub org: OrgId,
    /// Without a client, the key signs for the organization's client tokens.
    pub client: Option<Uuid>,
    pub kid: Option<String>,
    #[serde(default)]
    pub label: Option<String>,
    pub key: PublicKey,
    pub created_at: Timestamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TokenKind {
    /// Stands as `iss` and `sub` in a signed assertion, and is worth nothing without the key.
    Client,
    /// Sent as it is.
    Bearer,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Token {
    pub id: Uuid,
    pub org: OrgId,
    pub kind: TokenKind,
    pub scope: Scopes,
    pub label: Option<String>,
    pub sha256: String,
    pub created_at: Timestamp,
    pub expires_at: Option<Timestamp>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    Administrator,
    Clerk,
    Reviewer,
    /// Sees only the data of the organization given with --org
    Organization,
}

/// A person's account for the console.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct User {
    pub id: Uuid,
    pub name: String,
    pub role: Role,
    pub org: Option<OrgId>,
    pub argon2: String,
    pub created_at: Timestamp,
}

pub trait Stored: Serialize + DeserializeOwned {
    const NOUN: &str;

    fn uuid(&self) -> Uuid;

    /// The values by which it is found: its owners' ids, and any name or digest.
    fn handles(&self) -> Vec<Option<String>>;

    fn by_id(records: &impl Records, id: Uuid) -> Result<Option<Self>> {
        Self::get(records, &id.to_string())
    }

    fn with(records: &impl Records, handle: impl fmt::Display) -> Result<Vec<Self>> {
        Self::linked(records, HANDLE, &format!("{}/{handle}", Self::KIND))
    }

    fn all(records: &impl Records) -> Result<Vec<Self>> {
        Self::with(records, "")
    }
}

impl<T: Stored> Record for T {
    const KIND: &str = T::NOUN;
    const SPACE: Space = Space::Operator;

    fn id(&self) -> String {
        self.uuid().to_string()
    }

    fn describe(&self, terms: &mut Terms) {
        for handle in self.handles().into_iter().flatten().chain([String::new()]) {
            terms.link(HANDLE, &format!("{}/{handle}", Self::KIND));
        }
    }
}

impl Stored for Organization {
    const NOUN: &str = "organization";

    fn uuid(&self) -> Uuid {
        self.id.0
    }

    fn handles(&self) -> Vec<Option<String>> {
        Vec::new()
    }
}

pub const PENDING: &str = "pending";

impl Stored for Client {
    const NOUN: &str = "client";

    fn uuid(&self) -> Uuid {
        self.client_id
    }

    fn handles(&self) -> Vec<Option<String>> {
        vec![
            Some(self.org.to_string()),
            (self.status == ClientStatus::Pending).then(|| PENDING.into()),
        ]
    }
}

impl Stored for StoredKey {
    const NOUN: &str = "key";

    fn uuid(&self) -> Uuid {
        self.id
    }

    fn handles(&self) -> Vec<Option<String>> {
        vec![Some(self.org.to_string())]
    }
}

impl StoredKey {
    /// The keys of a client, or with `None` those of the organization itself.
    pub fn owned_by(records: &impl Records, org: OrgId, client: Option<Uuid>) -> Result<Vec<Self>> {
        Ok(Self::with(records, org)?
            .into_iter()
            .filter(|key| key.client == client)
            .collect())
    }
}

impl Token {
    pub fn has_expired(&self, now: Timestamp) -> bool {
        self.expires_at.is_some_and(|end| now >= end)
    }
}

impl Stored for Token {
    const NOUN: &str = "token";

    fn uuid(&self) -> Uuid {
        self.id
    }

    fn handles(&self) -> Vec<Option<String>> {
        vec![Some(self.org.to_string()), Some(self.sha256.clone())]
    }
}

impl Stored for User {
    const NOUN: &str = "user";

    fn uuid(&self) -> Uuid {
        self.id
    }

    fn handles(&self) -> Vec<Option<String>> {
        vec![
            self.org.map(|org| org.to_string()),
            Some(Self::name_handle(&self.name)),
        ]
    }
}

impl User {
    pub fn name_handle(name: &str) -> String {
        format!("name/{}", name.to_lowercase())
    }
}
