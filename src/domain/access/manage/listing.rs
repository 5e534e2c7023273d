//! Organizations and credentials in the form that is safe to show to the operator.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{ManageError, Noun, existing};
use crate::{
    domain::access::{
        ClientStatus, OrgId, Organization, Role, Scopes, StoredKey, Token, TokenKind,
        credentials::{AccessRecord, SmartClient, User},
    },
    storage::ledger::Records,
};

/// A record as the operator sees it. It has no hashes, and has its secret only when it is new.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Shown {
    Organization(Organization),
    Client(ShownClient),
    Key(ShownKey),
    Token(ShownToken),
    User(ShownUser),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ShownClient {
    pub client_id: Uuid,
    pub org: OrgId,
    pub org_name: String,
    pub status: ClientStatus,
    pub scope: Scopes,
    pub jwks_url: Option<url::Url>,
    /// The names that an assertion may give as its `kid`.
    pub kids: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ShownKey {
    pub id: Uuid,
    pub org: OrgId,
    pub client: Option<Uuid>,
    pub alg: String,
    pub kid: Option<String>,
    pub thumbprint: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ShownToken {
    pub id: Uuid,
    pub org: OrgId,
    pub kind: TokenKind,
    pub scope: Scopes,
    pub label: Option<String>,
    pub expires_at: Option<Timestamp>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ShownUser {
    pub id: Uuid,
    pub name: String,
    pub role: Role,
    pub org: Option<OrgId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub password: Option<String>,
}

impl Shown {
    /// Returns the token or password that was just created. It cannot be shown again later.
    pub fn secret(&self) -> Option<&str> {
        match self {
            Self::Token(shown) => shown.token.as_deref(),
            Self::User(shown) => shown.password.as_deref(),
            _ => None,
        }
    }

    pub(super) fn client(records: &impl Records, client: SmartClient) -> Result<Self, ManageError> {
        let kids = StoredKey::owned_by(records, client.org, Some(client.client_id))?
            .into_iter()
            .map(|stored| stored.kid.unwrap_or_else(|| stored.key.thumbprint()))
            .collect();
        let org_name = Organization::by_id(records, client.org.0)?
            .map(|organization| organization.name)
            .unwrap_or_default();
        Ok(Self::Client(ShownClient {
            client_id: client.client_id,
            org: client.org,
            org_name,
            status: client.status,
            scope: client.scope,
            jwks_url: client.jwks_url,
            kids,
        }))
    }

    pub(super) fn key(stored: StoredKey) -> Self {
        Self::Key(ShownKey {
            id: stored.id,
            org: stored.org,
            client: stored.client,
            alg: stored.key.algorithm().name().into(),
            kid: stored.kid,
            thumbprint: stored.key.thumbprint(),
        })
    }

    pub(super) fn token(token: Token, secret: Option<String>) -> Self {
        Self::Token(ShownToken {
            id: token.id,
            org: token.org,
            kind: token.kind,
            scope: token.scope,
            label: token.label,
            expires_at: token.expires_at,
            token: secret,
        })
    }

    pub(super) fn user(user: User, password: Option<String>) -> Self {
        Self::User(ShownUser {
            id: user.id,
            name: user.name,
            role: user.role,
            org: user.org,
            password,
        })
    }
}

/// Lists the records of one kind that belong to `org`.
///
/// With `None`, this lists every organization's records. [`Noun::Organization`] ignores `org` and
/// always lists all organizations.
pub fn list(
    records: &impl Records,
    noun: Noun,
    org: Option<OrgId>,
) -> Result<Vec<Shown>, ManageError> {
    Ok(match noun {
        Noun::Organization => owned_by(records, None)?.map(Shown::Organization).collect(),
        Noun::Client => owned_by(records, org)?
            .map(|client| Shown::client(records, client))
            .collect::<Result<_, _>>()?,
        Noun::Key => owned_by(records, org)?.map(Shown::key).collect(),
        Noun::Token => owned_by(records, org)?
            .map(|token| Shown::token(token, None))
            .collect(),
        Noun::User => owned_by(records, org)?
            .map(|user| Shown::user(user, None))
            .collect(),
    })
}

fn owned_by<T: AccessRecord>(
    records: &impl Records,
    org: Option<OrgId>,
) -> Result<impl Iterator<Item = T>, ManageError> {
    let found = match org {
        Some(org) => {
            existing::<Organization>(records, org.0)?;
            T::find_by(records, org)?
        }
        None => T::all(records)?,
    };
    Ok(found.into_iter())
}
