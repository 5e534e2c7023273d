//! Organizations and their credentials, as records in the operator's space.
//!
//! That one space holds the credentials of all organizations, so it does not keep them apart. Code
//! that acts for an organization must check a record's `org`.

use std::{collections::BTreeSet, fmt, str::FromStr};

use jiff::Timestamp;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use url::Url;
use uuid::Uuid;

use super::{Scopes, caller::Actor, keys::PublicKey, secret::sha256_hex};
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

/// Links a record to each of its [`AccessRecord::handles`], and to the empty handle, which lists
/// all records of its kind.
const HANDLE: Field = Field::named("credential.handle");

/// The id of an organization, which also names the space that holds its own records.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct OrgId(pub(super) Uuid);

impl OrgId {
    /// The operator's own organization, for which everyone acts in open mode.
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

/// The error for a text that is not a UUID.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("not an organization's id; `bonafide org list` shows them")]
pub struct InvalidOrgId;

impl FromStr for OrgId {
    type Err = InvalidOrgId;

    fn from_str(text: &str) -> std::result::Result<Self, Self::Err> {
        text.parse().map(Self).map_err(|_| InvalidOrgId)
    }
}

impl fmt::Display for OrgId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

/// A tenant, which owns credentials and has a space of its own for its records.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Organization {
    pub id: OrgId,
    pub name: String,
    pub npi: Option<Npi>,
    pub contact: Option<String>,
    #[serde(default)]
    pub grants: BTreeSet<Grant>,
    /// The only providers for whom it is given claims. With `None`, it may name any.
    #[serde(default)]
    pub approved_providers: Option<BTreeSet<Npi>>,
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
    /// Exporting claims that are labeled as substance-use or otherwise sensitive
    SensitiveClaims,
    /// Showing its facilities and clinicians in the public directory
    Published,
}

impl Organization {
    /// Lists every organization's id, that of the built-in one included.
    pub fn all_ids(records: &impl Records) -> Result<Vec<OrgId>> {
        let mut ids: Vec<_> = Self::all(records)?.iter().map(|own| own.id).collect();
        ids.retain(|&id| id != OrgId::BUILT_IN);
        ids.push(OrgId::BUILT_IN);
        Ok(ids)
    }

    /// Whether the operator lets it have claims for the provider with this NPI.
    pub fn may_name_provider(&self, npi: &str) -> bool {
        let approved = self.approved_providers.as_ref();
        approved.is_none_or(|npis| npis.iter().any(|own| own.as_str() == npi))
    }

    /// Finds an organization, including the built-in one, which exists without being stored.
    pub fn find(records: &impl Records, id: OrgId) -> Result<Option<Self>> {
        let stored = Self::by_id(records, id.0)?;
        if stored.is_some() || id != OrgId::BUILT_IN {
            return Ok(stored);
        }
        Ok(Some(Self {
            id,
            name: "The operator".into(),
            npi: None,
            contact: None,
            grants: BTreeSet::new(),
            approved_providers: None,
            created_at: Timestamp::UNIX_EPOCH,
        }))
    }
}

/// Whether a client may get tokens yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ClientStatus {
    Pending,
    Approved,
}

/// A SMART Backend Services client.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SmartClient {
    pub client_id: Uuid,
    pub org: OrgId,
    pub status: ClientStatus,
    /// The most that an access token of this client may be granted.
    pub scope: Scopes,
    /// Where the client's keys are fetched from. Without it, they are [`StoredKey`]s.
    pub jwks_url: Option<Url>,
    /// Who chose `jwks_url`, which decides the addresses that may be fetched.
    pub registered_by: ChosenBy,
    /// Who made it. Format 1 did not keep this.
    #[serde(default)]
    pub made_by: Option<Actor>,
    pub created_at: Timestamp,
}

/// A public key that verifies assertions.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StoredKey {
    pub id: Uuid,
    pub org: OrgId,
    /// The client that signs with it. Without one, it serves the organization's client tokens.
    pub client: Option<Uuid>,
    pub kid: Option<String>,
    #[serde(default)]
    pub label: Option<String>,
    pub key: PublicKey,
    /// Who made it. Format 1 did not keep this.
    #[serde(default)]
    pub made_by: Option<Actor>,
    pub created_at: Timestamp,
}

/// How a stored token is used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TokenKind {
    /// The token is the `iss` and `sub` of a signed assertion, and is worth nothing without the
    /// key.
    Client,
    /// The token is sent as it is, in the `Authorization` header.
    Bearer,
}

/// A long-lived token.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StoredToken {
    pub id: Uuid,
    pub org: OrgId,
    pub kind: TokenKind,
    pub scope: Scopes,
    pub label: Option<String>,
    /// The digest of the token's secret, in hex. The secret itself is never stored.
    pub sha256: String,
    /// Who made it. Format 1 did not keep this.
    #[serde(default)]
    pub made_by: Option<Actor>,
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
    /// The hash of the password.
    pub argon2: String,
    /// Who made it. Format 1 did not keep this.
    #[serde(default)]
    pub made_by: Option<Actor>,
    pub created_at: Timestamp,
}

/// An organization or a credential. Implementing this makes it a [`Record`].
pub trait AccessRecord: Serialize + DeserializeOwned {
    /// The record's kind on disk, which messages also use.
    const NOUN: &str;

    fn uuid(&self) -> Uuid;

    /// Returns the values by which [`Self::find_by`] finds the record: its organization's id, and
    /// any name or digest.
    fn handles(&self) -> Vec<String>;

    fn by_id(records: &impl Records, id: Uuid) -> Result<Option<Self>> {
        Self::get(records, &id.to_string())
    }

    /// Finds the records that have this among their [`Self::handles`].
    fn find_by(records: &impl Records, handle: impl fmt::Display) -> Result<Vec<Self>> {
        Self::linked(records, HANDLE, &format!("{}/{handle}", Self::KIND))
    }

    /// Lists the records of this kind, across all organizations.
    fn all(records: &impl Records) -> Result<Vec<Self>> {
        Self::find_by(records, "")
    }
}

impl<T: AccessRecord> Record for T {
    const KIND: &str = T::NOUN;
    const SPACE: Space = Space::Operator;

    fn id(&self) -> String {
        self.uuid().to_string()
    }

    fn describe(&self, terms: &mut Terms) {
        for handle in self.handles() {
            terms.link(HANDLE, &format!("{}/{handle}", Self::KIND));
        }
        terms.link(HANDLE, &format!("{}/", Self::KIND));
    }
}

impl AccessRecord for Organization {
    const NOUN: &str = "organization";

    fn uuid(&self) -> Uuid {
        self.id.0
    }

    fn handles(&self) -> Vec<String> {
        Vec::new()
    }
}

/// The handle of the clients that await approval.
pub const PENDING: &str = "pending";

impl AccessRecord for SmartClient {
    const NOUN: &str = "client";

    fn uuid(&self) -> Uuid {
        self.client_id
    }

    fn handles(&self) -> Vec<String> {
        let mut handles = vec![self.org.to_string()];
        if self.status == ClientStatus::Pending {
            handles.push(PENDING.into());
        }
        handles
    }
}

impl AccessRecord for StoredKey {
    const NOUN: &str = "key";

    fn uuid(&self) -> Uuid {
        self.id
    }

    fn handles(&self) -> Vec<String> {
        vec![self.org.to_string()]
    }
}

impl StoredKey {
    /// Lists the keys of a client or, with `None`, those of the organization itself.
    pub fn owned_by(records: &impl Records, org: OrgId, client: Option<Uuid>) -> Result<Vec<Self>> {
        Ok(Self::find_by(records, org)?
            .into_iter()
            .filter(|key| key.client == client)
            .collect())
    }
}

impl StoredToken {
    /// Finds the token of either kind that has this secret, even if it has expired.
    pub(super) fn by_secret(records: &impl Records, secret: &str) -> Result<Option<Self>> {
        Ok(Self::find_by(records, sha256_hex(secret.as_bytes()))?.pop())
    }

    pub fn has_expired(&self, now: Timestamp) -> bool {
        self.expires_at.is_some_and(|end| now >= end)
    }
}

impl AccessRecord for StoredToken {
    const NOUN: &str = "token";

    fn uuid(&self) -> Uuid {
        self.id
    }

    fn handles(&self) -> Vec<String> {
        vec![self.org.to_string(), self.sha256.clone()]
    }
}

impl AccessRecord for User {
    const NOUN: &str = "user";

    fn uuid(&self) -> Uuid {
        self.id
    }

    fn handles(&self) -> Vec<String> {
        let name = Self::name_handle(&self.name);
        match self.org {
            Some(org) => vec![org.to_string(), name],
            None => vec![name],
        }
    }
}

impl User {
    /// Returns the handle by which a user is found by name, in any letter case.
    pub fn name_handle(name: &str) -> String {
        format!("name/{}", name.to_lowercase())
    }
}
