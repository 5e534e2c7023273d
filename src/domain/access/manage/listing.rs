//! Organizations and credentials in the form that is safe to show to the operator.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{ManageError, ManagedKind, existing};
use crate::{
    domain::access::{
        ClientStatus, OrgId, Organization, Role, Scopes, StoredKey, StoredToken, TokenKind,
        credentials::{AccessRecord, SmartClient, User},
    },
    storage::ledger::Records,
};

/// A record as the operator sees it. It has no hashes, and has its secret only when it is new.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ManagedRecord {
    Organization(Organization),
    Client(ManagedClient),
    Key(ManagedKey),
    Token(ManagedToken),
    User(ManagedUser),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ManagedClient {
    pub client_id: Uuid,
    pub org: OrgId,
    pub org_name: String,
    pub status: ClientStatus,
    pub scope: Scopes,
    pub jwks_url: Option<url::Url>,
    /// The names that an assertion may give as its `kid`.
    pub kids: Vec<String>,
    pub made_by: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ManagedKey {
    pub id: Uuid,
    pub org: OrgId,
    pub client: Option<Uuid>,
    pub alg: String,
    pub kid: Option<String>,
    pub thumbprint: String,
    pub made_by: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ManagedToken {
    pub id: Uuid,
    pub org: OrgId,
    pub kind: TokenKind,
    pub scope: Scopes,
    pub label: Option<String>,
    pub expires_at: Option<Timestamp>,
    pub made_by: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ManagedUser {
    pub id: Uuid,
    pub name: String,
    pub role: Role,
    pub org: Option<OrgId>,
    pub made_by: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub password: Option<String>,
}

impl ManagedRecord {
    /// Returns the token or password that was just created. It cannot be shown again later.
    pub fn secret(&self) -> Option<&str> {
        match self {
            Self::Token(shown) => shown.token.as_deref(),
            Self::User(shown) => shown.password.as_deref(),
            _ => None,
        }
    }

    pub fn kind_and_id(&self) -> (ManagedKind, Uuid) {
        match self {
            Self::Organization(shown) => (ManagedKind::Organization, shown.id.into()),
            Self::Client(shown) => (ManagedKind::Client, shown.client_id),
            Self::Key(shown) => (ManagedKind::Key, shown.id),
            Self::Token(shown) => (ManagedKind::Token, shown.id),
            Self::User(shown) => (ManagedKind::User, shown.id),
        }
    }

    /// Returns the id of the credential that made this one.
    fn maker(&self) -> Option<Uuid> {
        let made_by = match self {
            Self::Organization(_) => &None,
            Self::Client(shown) => &shown.made_by,
            Self::Key(shown) => &shown.made_by,
            Self::Token(shown) => &shown.made_by,
            Self::User(shown) => &shown.made_by,
        };
        made_by.as_ref()?.split_once('/')?.1.parse().ok()
    }

    pub(super) fn client(records: &impl Records, client: SmartClient) -> Result<Self, ManageError> {
        let kids = StoredKey::owned_by(records, client.org, Some(client.client_id))?
            .into_iter()
            .map(|stored| stored.kid.unwrap_or_else(|| stored.key.thumbprint()))
            .collect();
        let org_name = Organization::by_id(records, client.org.0)?
            .map(|organization| organization.name)
            .unwrap_or_default();
        Ok(Self::Client(ManagedClient {
            client_id: client.client_id,
            org: client.org,
            org_name,
            status: client.status,
            scope: client.scope,
            jwks_url: client.jwks_url,
            kids,
            made_by: client.made_by.map(|maker| maker.to_string()),
        }))
    }

    pub(super) fn key(stored: StoredKey) -> Self {
        Self::Key(ManagedKey {
            id: stored.id,
            org: stored.org,
            client: stored.client,
            alg: stored.key.algorithm().name().into(),
            kid: stored.kid,
            thumbprint: stored.key.thumbprint(),
            made_by: stored.made_by.map(|maker| maker.to_string()),
        })
    }

    pub(super) fn token(token: StoredToken, secret: Option<String>) -> Self {
        Self::Token(ManagedToken {
            id: token.id,
            org: token.org,
            kind: token.kind,
            scope: token.scope,
            label: token.label,
            expires_at: token.expires_at,
            made_by: token.made_by.map(|maker| maker.to_string()),
            token: secret,
        })
    }

    pub(super) fn user(user: User, password: Option<String>) -> Self {
        Self::User(ManagedUser {
            id: user.id,
            name: user.name,
            role: user.role,
            org: user.org,
            made_by: user.made_by.map(|maker| maker.to_string()),
            password,
        })
    }
}

/// Lists the records of one kind that belong to `org`.
///
/// With `None`, this lists every organization's records. [`ManagedKind::Organization`] ignores
/// `org` and always lists all organizations.
pub fn list(
    records: &impl Records,
    noun: ManagedKind,
    org: Option<OrgId>,
) -> Result<Vec<ManagedRecord>, ManageError> {
    Ok(match noun {
        ManagedKind::Organization => owned_by(records, None)?
            .map(ManagedRecord::Organization)
            .collect(),
        ManagedKind::Client => owned_by(records, org)?
            .map(|client| ManagedRecord::client(records, client))
            .collect::<Result<_, _>>()?,
        ManagedKind::Key => owned_by(records, org)?.map(ManagedRecord::key).collect(),
        ManagedKind::Token => owned_by(records, org)?
            .map(|token| ManagedRecord::token(token, None))
            .collect(),
        ManagedKind::User => owned_by(records, org)?
            .map(|user| ManagedRecord::user(user, None))
            .collect(),
    })
}

/// Lists the credentials that one made, and those that they made in turn. It need not still exist.
pub fn made_by(records: &impl Records, maker: Uuid) -> Result<Vec<ManagedRecord>, ManageError> {
    use ManagedKind::{Client, Key, Token, User};

    let mut others = Vec::new();
    for noun in [Client, Key, Token, User] {
        others.extend(list(records, noun, None)?);
    }
    let mut made = Vec::new();
    let mut makers = vec![maker];
    while let Some(maker) = makers.pop() {
        for record in others.extract_if(.., |record| record.maker() == Some(maker)) {
            makers.push(record.kind_and_id().1);
            made.push(record);
        }
    }
    Ok(made)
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
