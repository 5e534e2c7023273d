//! Adding, listing and removing organizations and credentials. Each change is audited in its own commit.

use argon2::{Argon2, PasswordHasher, password_hash::SaltString};
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{
    Caller, KeySource, OrgId, Registration, Role, Scopes,
    audit::{self, Action, Event},
    credentials::{
        Client, ClientStatus, Grant, Organization, PENDING, Stored, StoredKey, Token, TokenKind,
        User,
    },
    keys::NamedKey,
    secret,
};
use crate::{
    domain::registry::Npi,
    storage::{
        StorageError,
        ledger::{Ledger, Record, Records, Transaction},
    },
    system::http_client::ChosenBy,
};

pub(super) const CLIENT_TOKEN_DAYS: u16 = 365;
const LONGEST_NAME: usize = 200;
/// Bounds what strangers can store by registering.
const MOST_PENDING_CLIENTS: usize = 1_000;

#[derive(Debug, thiserror::Error)]
pub enum ManageError {
    #[error("there is no {0} with the id {1}")]
    Unknown(&'static str, Uuid),
    #[error("{0}")]
    Invalid(String),
    #[error(transparent)]
    Storage(#[from] StorageError),
}

pub type Result<T> = std::result::Result<T, ManageError>;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Noun {
    Organization,
    Client,
    Key,
    Token,
    User,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    AddOrganization {
        name: String,
        npi: Option<Npi>,
    },
    SetGrants {
        org: OrgId,
        grants: Vec<Grant>,
        are_given: bool,
    },
    AddClient {
        org: OrgId,
        keys: KeySource,
        scope: Scopes,
    },
    ApproveClient {
        id: Uuid,
        scope: Option<Scopes>,
    },
    AddKeys {
        org: Option<OrgId>,
        client: Option<Uuid>,
        keys: KeySource,
    },
    AddToken {
        org: OrgId,
        scope: Option<Scopes>,
        label: Option<String>,
        days: Option<u16>,
    },
    AddUser {
        name: String,
        role: Role,
        org: Option<OrgId>,
    },
    ResetPassword {
        id: Uuid,
    },
    List {
        noun: Noun,
        org: Option<OrgId>,
    },
    Remove {
        noun: Noun,
        id: Uuid,
    },
}

/// A record as the operator sees it: without hashes, and with its secret only when it is new.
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
    /// What an assertion may give as its `kid`.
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
    pub fn secret(&self) -> Option<&str> {
        match self {
            Self::Token(ShownToken { token: secret, .. })
            | Self::User(ShownUser {
                password: secret, ..
            }) => secret.as_deref(),
            _ => None,
        }
    }

    fn client(records: &impl Records, client: Client) -> Result<Self> {
        let Client {
            client_id,
            org,
            status,
            scope,
            jwks_url,
            ..
        } = client;
        let keys = StoredKey::owned_by(records, org, Some(client_id))?;
        let kids = keys
            .into_iter()
            .map(|stored| stored.kid.unwrap_or_else(|| stored.key.thumbprint()))
            .collect();
        let org_name = Organization::by_id(records, org.0)?
            .map(|found| found.name)
            .unwrap_or_default();
        Ok(Self::Client(ShownClient {
            client_id,
            org,
            org_name,
            status,
            scope,
            jwks_url,
            kids,
        }))
    }

    fn key(
        StoredKey {
            id,
            org,
            client,
            kid,
            key,
            ..
        }: StoredKey,
    ) -> Self {
        Self::Key(ShownKey {
            id,
            org,
            client,
            alg: key.algorithm().name().into(),
            kid,
            thumbprint: key.thumbprint(),
        })
    }

    fn token(
        Token {
            id,
            org,
            kind,
            scope,
            label,
            expires_at,
            ..
        }: Token,
        token: Option<String>,
    ) -> Self {
        Self::Token(ShownToken {
            id,
            org,
            kind,
            scope,
            label,
            expires_at,
            token,
        })
    }

    fn user(
        User {
            id,
            name,
            role,
            org,
            ..
        }: User,
        password: Option<String>,
    ) -> Self {
        Self::User(ShownUser {
            id,
            name,
            role,
            org,
            password,
        })
    }
}

/// Blocks until the change is stored. Gives what was added, approved, listed or removed. `follow` runs in the
/// same commit when an organization's grants change or it is removed.
pub fn run(
    ledger: &Ledger,
    caller: &Caller,
    request: Request,
    follow: fn(&mut Transaction, OrgId) -> crate::storage::Result<()>,
) -> Result<Vec<Shown>> {
    // Hashed here, since it takes longer than the writer should be held up.
    let password = matches!(
        request,
        Request::AddUser { .. } | Request::ResetPassword { .. }
    )
    .then(new_password)
    .transpose()
    .map_err(StorageError::from)?;
    let caller = caller.clone();
    let change = move |transaction: &mut Transaction| {
        let mut editor = Editor {
            transaction,
            caller,
        };
        let concerned = match request {
            Request::SetGrants { org, .. } => Some(org),
            Request::Remove {
                noun: Noun::Organization,
                id,
            } => Some(OrgId(id)),
            _ => None,
        };
        let shown = match request {
            Request::List { noun, org } => return list(editor.transaction, noun, org),
            Request::AddKeys { org, client, keys } => {
                return editor.add_keys_to_either(org, client, keys);
            }
            Request::Remove { noun, id } => editor.remove(noun, id)?,
            Request::AddOrganization { name, npi } => {
                Shown::Organization(editor.add_organization(&name, npi, None)?)
            }
            Request::AddClient { org, keys, scope } => {
                let client = editor.add_client(org, keys, Some(scope), ChosenBy::Operator)?;
                Shown::client(editor.transaction, client)?
            }
            Request::SetGrants {
                org,
                grants,
                are_given,
            } => Shown::Organization(editor.set_grants(org, &grants, are_given)?),
            Request::ApproveClient { id, scope } => editor.approve(id, scope)?,
            Request::AddToken {
                org,
                scope,
                label,
                days,
            } => editor.add_token(org, scope, label, days)?,
            Request::ResetPassword { id } => {
                let (password, argon2) = password.unwrap_or_default();
                Shown::user(editor.set_password(id, argon2)?, Some(password))
            }
            Request::AddUser { name, role, org } => {
                let (password, argon2) = password.unwrap_or_default();
                Shown::user(editor.add_user(&name, role, org, argon2)?, Some(password))
            }
        };
        concerned.map_or(Ok(()), |org| follow(transaction, org))?;
        Ok(vec![shown])
    };
    ledger.commit(change).wait()
}

pub struct Application {
    pub organization_name: String,
    pub organization_contact: String,
    pub keys: KeySource,
}

pub struct Registered {
    pub client_id: Uuid,
    /// `None` until the operator approves.
    pub scope: Option<Scopes>,
}

/// Self-registration. The client always gets a new organization, so that no name can be used to join another's.
pub async fn register(
    ledger: &Ledger,
    caller: Caller,
    application: Application,
    mode: Registration,
) -> Result<Registered> {
    let scope = (mode == Registration::Automatic).then(Scopes::all_resources);
    let change = move |transaction: &mut Transaction| {
        if Client::with(transaction, PENDING)?.len() >= MOST_PENDING_CLIENTS {
            return Err(ManageError::Invalid(
                "too many registrations await the operator: try again later".into(),
            ));
        }
        let mut editor = Editor {
            transaction,
            caller,
        };
        let contact = checked_name("organization_contact", &application.organization_contact)?;
        let org = editor
            .add_organization(&application.organization_name, None, Some(contact))?
            .id;
        let client = editor.add_client(org, application.keys, scope.clone(), ChosenBy::Caller)?;
        Ok(Registered {
            client_id: client.client_id,
            scope,
        })
    };
    ledger.commit(change).done().await
}

pub fn list(records: &impl Records, noun: Noun, org: Option<OrgId>) -> Result<Vec<Shown>> {
    fn of<T: Stored>(
        records: &impl Records,
        org: Option<OrgId>,
    ) -> Result<impl Iterator<Item = T>> {
        org.map(|org| existing::<Organization>(records, org.0))
            .transpose()?;
        Ok(org
            .map_or_else(|| T::all(records), |org| T::with(records, org))?
            .into_iter())
    }
    Ok(match noun {
        Noun::Organization => of(records, None)?.map(Shown::Organization).collect(),
        Noun::Client => of(records, org)?
            .map(|client| Shown::client(records, client))
            .collect::<Result<_>>()?,
        Noun::Key => of(records, org)?.map(Shown::key).collect(),
        Noun::Token => of(records, org)?
            .map(|token| Shown::token(token, None))
            .collect(),
        Noun::User => of(records, org)?
            .map(|user| Shown::user(user, None))
            .collect(),
    })
}

fn existing<T: Stored>(records: &impl Records, id: Uuid) -> Result<T> {
    T::by_id(records, id)?.ok_or(ManageError::Unknown(T::KIND, id))
}

fn checked_name(what: &str, name: &str) -> Result<String> {
    let name = name.trim();
    if name.is_empty() || name.chars().count() > LONGEST_NAME || name.contains(char::is_control) {
        return Err(ManageError::Invalid(format!(
            "{what} must be one line of 1 to {LONGEST_NAME} characters"
        )));
    }
    Ok(name.into())
}

fn new_password() -> std::io::Result<(String, String)> {
    let password = secret::new_secret()?;
    hash_password(&password).map(|hash| (password, hash))
}

pub(super) fn hash_password(password: &str) -> std::io::Result<String> {
    let failed = |error: argon2::password_hash::Error| std::io::Error::other(error.to_string());
    let salt = SaltString::encode_b64(&secret::random_bytes::<16>()?).map_err(failed)?;
    Ok(Argon2::default()
        .hash_password(password.as_bytes(), &salt)
        .map_err(failed)?
        .to_string())
}

pub(super) struct Editor<'a> {
    pub transaction: &'a mut Transaction,
    pub caller: Caller,
}

impl Editor<'_> {
    fn add_organization(
        &mut self,
        name: &str,
        npi: Option<Npi>,
        contact: Option<String>,
    ) -> Result<Organization> {
        let name = checked_name("the organization's name", name)?;
        let organization = Organization {
            id: OrgId(Uuid::new_v4()),
            name,
            npi,
            contact,
            grants: Default::default(),
            created_at: self.transaction.time(),
        };
        self.store(Action::Add, &organization, None)?;
        Ok(organization)
    }

    fn set_grants(
        &mut self,
        org: OrgId,
        grants: &[Grant],
        are_given: bool,
    ) -> Result<Organization> {
        let mut organization: Organization = existing(self.transaction, org.0)?;
        organization.grants.retain(|grant| !grants.contains(grant));
        organization
            .grants
            .extend(grants.iter().filter(|_| are_given));
        organization.put(self.transaction, None)?;
        let event = Event::new(&self.caller, Action::Approve).on([organization.own_key().path()]);
        audit::record(
            self.transaction,
            &event.saying(format!("grants {}", serde_json::json!(organization.grants))),
        )?;
        Ok(organization)
    }

    /// Without a scope, the client awaits approval.
    fn add_client(
        &mut self,
        org: OrgId,
        keys: KeySource,
        scope: Option<Scopes>,
        registered_by: ChosenBy,
    ) -> Result<Client> {
        existing::<Organization>(self.transaction, org.0)?;
        let (inline, jwks_url) = match keys {
            KeySource::Inline(keys) => (keys, None),
            KeySource::Url(url) => (Vec::new(), Some(url)),
        };
        let client = Client {
            client_id: Uuid::new_v4(),
            org,
            status: if scope.is_some() {
                ClientStatus::Approved
            } else {
                ClientStatus::Pending
            },
            scope: scope.unwrap_or_default(),
            jwks_url,
            registered_by,
            created_at: self.transaction.time(),
        };
        self.store(Action::Add, &client, Some(&client.scope))?;
        self.add_keys(org, Some(client.client_id), inline)?;
        Ok(client)
    }

    fn approve(&mut self, id: Uuid, scope: Option<Scopes>) -> Result<Shown> {
        let mut client: Client = existing(self.transaction, id)?;
        let unchanged = (client.status == ClientStatus::Approved).then_some(client.scope);
        client.scope = scope.or(unchanged).unwrap_or_else(Scopes::all_resources);
        client.status = ClientStatus::Approved;
        self.store(Action::Approve, &client, Some(&client.scope))?;
        Shown::client(self.transaction, client)
    }

    fn add_keys_to_either(
        &mut self,
        org: Option<OrgId>,
        client: Option<Uuid>,
        keys: KeySource,
    ) -> Result<Vec<Shown>> {
        let invalid = |cause: &str| Err(ManageError::Invalid(cause.into()));
        let KeySource::Inline(keys) = keys else {
            return invalid("a JWKS URL is given when its client is added");
        };
        let org = match (
            org,
            client
                .map(|id| existing::<Client>(self.transaction, id))
                .transpose()?,
        ) {
            (_, Some(client)) if client.jwks_url.is_some() => {
                return invalid("this client's keys come from its JWKS URL");
            }
            (Some(org), Some(client)) if org != client.org => {
                return invalid("that client belongs to another organization");
            }
            (_, Some(client)) => client.org,
            (Some(org), None) => existing::<Organization>(self.transaction, org.0)?.id,
            (None, None) => return invalid("a key needs an organization or a client"),
        };
        self.add_keys(org, client, keys)
    }

    fn add_keys(
        &mut self,
        org: OrgId,
        client: Option<Uuid>,
        keys: Vec<NamedKey>,
    ) -> Result<Vec<Shown>> {
        keys.into_iter()
            .map(|named| self.add_key(org, client, named, None).map(Shown::key))
            .collect()
    }

    pub fn add_key(
        &mut self,
        org: OrgId,
        client: Option<Uuid>,
        NamedKey { kid, key }: NamedKey,
        label: Option<&str>,
    ) -> Result<StoredKey> {
        let kid = kid
            .map(|kid| checked_name("a key's kid", &kid))
            .transpose()?;
        let label = label
            .map(|label| checked_name("the label", label))
            .transpose()?;
        let clashes = |other: &StoredKey| {
            other.key == key
                || label.is_some() && other.label == label
                || kid.is_some() && other.kid == kid && other.key.algorithm() == key.algorithm()
        };
        if StoredKey::owned_by(self.transaction, org, client)?
            .iter()
            .any(clashes)
        {
            return Err(ManageError::Invalid(
                "its owner already has this key, or another with the same kid or label".into(),
            ));
        }
        let stored = StoredKey {
            id: Uuid::new_v4(),
            org,
            client,
            kid,
            label,
            key,
            created_at: self.transaction.time(),
        };
        self.store(Action::Add, &stored, None)?;
        Ok(stored)
    }

    fn add_token(
        &mut self,
        org: OrgId,
        scope: Option<Scopes>,
        label: Option<String>,
        days: Option<u16>,
    ) -> Result<Shown> {
        let days = days.or(scope.is_none().then_some(CLIENT_TOKEN_DAYS));
        let expires_at = days
            .map(|days| self.transaction.time() + SignedDuration::from_hours(24 * i64::from(days)));
        self.store_token(org, scope, label, expires_at)
            .map(|(token, secret)| Shown::token(token, Some(secret)))
    }

    /// Gives the token with its secret. Without a scope it is a client token.
    pub fn store_token(
        &mut self,
        org: OrgId,
        scope: Option<Scopes>,
        label: Option<String>,
        expires_at: Option<Timestamp>,
    ) -> Result<(Token, String)> {
        Organization::find(self.transaction, org)?
            .ok_or(ManageError::Unknown(Organization::KIND, org.0))?;
        let secret = secret::new_secret().map_err(StorageError::from)?;
        let token = Token {
            id: Uuid::new_v4(),
            org,
            kind: if scope.is_some() {
                TokenKind::Bearer
            } else {
                TokenKind::Client
            },
            scope: scope.unwrap_or_else(Scopes::all_resources),
            label: label
                .map(|label| checked_name("the label", &label))
                .transpose()?,
            sha256: secret::sha256_hex(secret.as_bytes()),
            created_at: self.transaction.time(),
            expires_at,
        };
        self.store(Action::Add, &token, Some(&token.scope))?;
        Ok((token, secret))
    }

    pub fn add_user(
        &mut self,
        name: &str,
        role: Role,
        org: Option<OrgId>,
        argon2: String,
    ) -> Result<User> {
        let name = checked_name("the user's name", name)?;
        if (role == Role::Organization) != org.is_some() {
            return Err(ManageError::Invalid(
                "an organization's own user needs an organization, and no other role takes one"
                    .into(),
            ));
        }
        org.map(|org| existing::<Organization>(self.transaction, org.0))
            .transpose()?;
        if !User::with(self.transaction, User::name_handle(&name))?.is_empty() {
            return Err(ManageError::Invalid(format!(
                "there is already a user named {name:?}"
            )));
        }
        let user = User {
            id: Uuid::new_v4(),
            name,
            role,
            org,
            argon2,
            created_at: self.transaction.time(),
        };
        self.store(Action::Add, &user, None)?;
        Ok(user)
    }

    /// It ends the user's sessions.
    pub fn set_password(&mut self, id: Uuid, argon2: String) -> Result<User> {
        let user = User {
            argon2,
            ..existing(self.transaction, id)?
        };
        user.put(self.transaction, None)?;
        let event = Event::new(&self.caller, Action::Approve).on([user.own_key().path()]);
        audit::record(self.transaction, &event.saying("a new password"))?;
        Ok(user)
    }

    /// Removes what the record owns too.
    fn remove(&mut self, noun: Noun, id: Uuid) -> Result<Shown> {
        Ok(match noun {
            Noun::Organization => {
                self.discard_all(Client::with(self.transaction, id)?)?;
                self.discard_all(StoredKey::with(self.transaction, id)?)?;
                self.discard_all(Token::with(self.transaction, id)?)?;
                self.discard_all(User::with(self.transaction, id)?)?;
                Shown::Organization(self.discard(id)?)
            }
            Noun::Client => {
                let client: Client = self.discard(id)?;
                self.discard_all(StoredKey::owned_by(self.transaction, client.org, Some(id))?)?;
                Shown::client(self.transaction, client)?
            }
            Noun::Key => Shown::key(self.discard(id)?),
            Noun::Token => Shown::token(self.discard(id)?, None),
            Noun::User => Shown::user(self.discard(id)?, None),
        })
    }

    fn discard_all<T: Stored>(&mut self, records: Vec<T>) -> Result<()> {
        records
            .iter()
            .try_for_each(|record| self.discard::<T>(record.uuid()).map(drop))
    }

    pub fn discard<T: Stored>(&mut self, id: Uuid) -> Result<T> {
        let record: T = existing(self.transaction, id)?;
        record.delete(self.transaction)?;
        audit::record(
            self.transaction,
            &Event::new(&self.caller, Action::Remove).on([T::key(&record.id()).path()]),
        )?;
        Ok(record)
    }

    fn store<T: Stored>(
        &mut self,
        action: Action,
        record: &T,
        scope: Option<&Scopes>,
    ) -> Result<()> {
        record.put(self.transaction, None)?;
        let event = Event::new(&self.caller, action).on([T::key(&record.id()).path()]);
        let detail = scope
            .filter(|scope| !scope.is_empty())
            .map_or(String::new(), |scope| format!("scope {scope}"));
        Ok(audit::record(self.transaction, &event.saying(detail))?)
    }
}
