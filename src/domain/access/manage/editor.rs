//! The changes to organizations and credentials, each of which writes its own audit event.

use jiff::{SignedDuration, Timestamp};
use uuid::Uuid;

use super::{
    ManageError, ManagedKind, ManagedRecord, ProviderApproval, checked_name, existing, made_by,
};
use crate::{
    domain::{
        access::{
            Caller, ClientStatus, Grant, KeySource, OrgId, Organization, Role, Scopes, StoredKey,
            StoredToken, TokenKind,
            audit::{self, AuditAction, AuditEvent},
            credentials::{AccessRecord, SmartClient, User},
            keys::NamedKey,
            secret,
        },
        registry::Npi,
    },
    storage::{
        StorageError,
        ledger::{Record, Transaction},
    },
    system::http_client::ChosenBy,
};

/// How long a client token lasts unless another time is asked for.
pub const CLIENT_TOKEN_LIFETIME: SignedDuration = SignedDuration::from_hours(365 * 24);

/// Changes organizations and credentials within one transaction.
///
/// It checks no rights: `caller` is only named in the audit trail. Whoever uses it must already
/// have made sure that the caller may change the organization concerned.
pub struct CredentialEditor<'a> {
    transaction: &'a mut Transaction,
    caller: Caller,
}

impl<'a> CredentialEditor<'a> {
    pub fn new(transaction: &'a mut Transaction, caller: Caller) -> Self {
        Self {
            transaction,
            caller,
        }
    }

    pub(super) fn add_organization(
        &mut self,
        name: &str,
        npi: Option<Npi>,
        contact: Option<String>,
    ) -> Result<Organization, ManageError> {
        let name = checked_name("the organization's name", name)?;
        let organization = Organization {
            id: OrgId(Uuid::new_v4()),
            name,
            npi,
            contact,
            grants: Default::default(),
            approved_providers: None,
            created_at: self.transaction.time(),
        };
        self.store(AuditAction::Add, &organization, None)?;
        Ok(organization)
    }

    /// Gives the grants to an organization, or takes them away if `are_given` is false.
    pub(super) fn set_grants(
        &mut self,
        org: OrgId,
        grants: &[Grant],
        are_given: bool,
    ) -> Result<Organization, ManageError> {
        let mut organization: Organization = existing(self.transaction, org.0)?;
        organization.grants.retain(|grant| !grants.contains(grant));
        if are_given {
            organization.grants.extend(grants);
        }
        let detail = format!("grants {}", serde_json::json!(organization.grants));
        self.store_trust(organization, detail)
    }

    pub(super) fn set_providers(
        &mut self,
        org: OrgId,
        change: ProviderApproval,
    ) -> Result<Organization, ManageError> {
        let mut organization: Organization = existing(self.transaction, org.0)?;
        let approved = &mut organization.approved_providers;
        match change {
            ProviderApproval::Any => *approved = None,
            ProviderApproval::Add(npis) => approved.get_or_insert_default().extend(npis),
            ProviderApproval::Remove(npis) => {
                let Some(approved) = approved else {
                    let cause = "this organization may name any provider: approve the others first";
                    return Err(ManageError::Invalid(cause.into()));
                };
                approved.retain(|npi| !npis.contains(npi));
            }
        }
        let providers = serde_json::json!(organization.approved_providers);
        self.store_trust(organization, format!("approved providers {providers}"))
    }

    /// Writes and audits a change to what an organization is trusted with.
    fn store_trust(
        &mut self,
        organization: Organization,
        detail: String,
    ) -> Result<Organization, ManageError> {
        organization.put(self.transaction, None)?;
        let event =
            AuditEvent::new(&self.caller, AuditAction::Approve).on([organization.own_key().path()]);
        audit::record(self.transaction, &event.saying(detail))?;
        Ok(organization)
    }

    /// Removes a credential, if it is still there, and then all that it made.
    pub(super) fn remove_with_made(
        &mut self,
        noun: ManagedKind,
        id: Uuid,
    ) -> Result<Vec<ManagedRecord>, ManageError> {
        let made = made_by(self.transaction, id)?;
        let mut removed = match self.remove(noun, id) {
            Err(ManageError::Unknown(..)) if !made.is_empty() => Vec::new(),
            maker => vec![maker?],
        };
        for record in made {
            let (noun, id) = record.kind_and_id();
            match self.remove(noun, id) {
                // A client's keys have gone with it.
                Err(ManageError::Unknown(..)) => removed.push(record),
                other => removed.push(other?),
            }
        }
        Ok(removed)
    }

    /// Adds a client with its keys. Without a scope, the client awaits approval.
    pub(super) fn add_client(
        &mut self,
        org: OrgId,
        keys: KeySource,
        scope: Option<Scopes>,
        registered_by: ChosenBy,
    ) -> Result<SmartClient, ManageError> {
        existing::<Organization>(self.transaction, org.0)?;
        let (inline, jwks_url) = match keys {
            KeySource::Inline(keys) => (keys, None),
            KeySource::Url(url) => (Vec::new(), Some(url)),
        };
        let client = SmartClient {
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
            made_by: Some(self.caller.actor),
            created_at: self.transaction.time(),
        };
        self.store(AuditAction::Add, &client, Some(&client.scope))?;
        self.add_keys(org, Some(client.client_id), inline)?;
        Ok(client)
    }

    pub(super) fn approve(
        &mut self,
        id: Uuid,
        scope: Option<Scopes>,
    ) -> Result<ManagedRecord, ManageError> {
        let mut client: SmartClient = existing(self.transaction, id)?;
        match scope {
            Some(scope) => client.scope = scope,
            None if client.status == ClientStatus::Approved => {}
            None => client.scope = Scopes::all_resources(),
        }
        client.status = ClientStatus::Approved;
        self.store(AuditAction::Approve, &client, Some(&client.scope))?;
        ManagedRecord::client(self.transaction, client)
    }

    /// Adds keys to the client if one is named, and otherwise to the organization.
    pub(super) fn add_keys_to_owner(
        &mut self,
        org: Option<OrgId>,
        client: Option<Uuid>,
        keys: KeySource,
    ) -> Result<Vec<ManagedRecord>, ManageError> {
        let invalid = |cause: &str| Err(ManageError::Invalid(cause.into()));
        let KeySource::Inline(keys) = keys else {
            return invalid("a JWKS URL is given when its client is added");
        };
        let owner: Option<SmartClient> = client
            .map(|id| existing(self.transaction, id))
            .transpose()?;
        let org = match (org, owner) {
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
    ) -> Result<Vec<ManagedRecord>, ManageError> {
        let mut added = Vec::new();
        for key in keys {
            added.push(ManagedRecord::key(self.add_key(org, client, key, None)?));
        }
        Ok(added)
    }

    /// Adds one key, unless its owner has the same key, `kid` or label already.
    pub fn add_key(
        &mut self,
        org: OrgId,
        client: Option<Uuid>,
        NamedKey { kid, key }: NamedKey,
        label: Option<&str>,
    ) -> Result<StoredKey, ManageError> {
        let kid = kid
            .map(|kid| checked_name("a key's kid", &kid))
            .transpose()?;
        let label = label
            .map(|label| checked_name("the label", label))
            .transpose()?;
        let clashes = |other: &StoredKey| {
            let has_same_label = label.is_some() && other.label == label;
            let has_same_kid =
                kid.is_some() && other.kid == kid && other.key.algorithm() == key.algorithm();
            other.key == key || has_same_label || has_same_kid
        };
        let others = StoredKey::owned_by(self.transaction, org, client)?;
        if others.iter().any(clashes) {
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
            made_by: Some(self.caller.actor),
            created_at: self.transaction.time(),
        };
        self.store(AuditAction::Add, &stored, None)?;
        Ok(stored)
    }

    pub(super) fn add_token(
        &mut self,
        org: OrgId,
        scope: Option<Scopes>,
        label: Option<String>,
        days: Option<u16>,
    ) -> Result<ManagedRecord, ManageError> {
        let lifetime = match days {
            Some(days) => Some(SignedDuration::from_hours(24 * i64::from(days))),
            None if scope.is_none() => Some(CLIENT_TOKEN_LIFETIME),
            None => None,
        };
        let expires_at = lifetime.map(|lifetime| self.transaction.time() + lifetime);
        let (token, secret) = self.store_token(org, scope, label, expires_at)?;
        Ok(ManagedRecord::token(token, Some(secret)))
    }

    /// Adds a token and returns it with its secret, of which only a digest is stored. With a scope
    /// it is a bearer token, and without one a client token.
    pub fn store_token(
        &mut self,
        org: OrgId,
        scope: Option<Scopes>,
        label: Option<String>,
        expires_at: Option<Timestamp>,
    ) -> Result<(StoredToken, String), ManageError> {
        Organization::find(self.transaction, org)?
            .ok_or(ManageError::Unknown(Organization::KIND, org.0))?;
        let secret = secret::new_secret().map_err(StorageError::from)?;
        let token = StoredToken {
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
            made_by: Some(self.caller.actor),
            created_at: self.transaction.time(),
            expires_at,
        };
        self.store(AuditAction::Add, &token, Some(&token.scope))?;
        Ok((token, secret))
    }

    /// Adds a console user. `argon2` is the hash of their password.
    pub fn add_user(
        &mut self,
        name: &str,
        role: Role,
        org: Option<OrgId>,
        argon2: String,
    ) -> Result<User, ManageError> {
        let name = checked_name("the user's name", name)?;
        if (role == Role::Organization) != org.is_some() {
            return Err(ManageError::Invalid(
                "an organization's own user needs an organization, and no other role takes one"
                    .into(),
            ));
        }
        if let Some(org) = org {
            existing::<Organization>(self.transaction, org.0)?;
        }
        if !User::find_by(self.transaction, User::name_handle(&name))?.is_empty() {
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
            made_by: Some(self.caller.actor),
            created_at: self.transaction.time(),
        };
        self.store(AuditAction::Add, &user, None)?;
        Ok(user)
    }

    /// Replaces the hash of a user's password, which ends their sessions.
    pub fn set_password(&mut self, id: Uuid, argon2: String) -> Result<User, ManageError> {
        let user = User {
            argon2,
            ..existing(self.transaction, id)?
        };
        user.put(self.transaction, None)?;
        let event = AuditEvent::new(&self.caller, AuditAction::Approve).on([user.own_key().path()]);
        audit::record(self.transaction, &event.saying("a new password"))?;
        Ok(user)
    }

    /// Removes a record and the credentials that it owns.
    pub(super) fn remove(
        &mut self,
        noun: ManagedKind,
        id: Uuid,
    ) -> Result<ManagedRecord, ManageError> {
        Ok(match noun {
            ManagedKind::Organization => {
                self.delete_all(SmartClient::find_by(self.transaction, id)?)?;
                self.delete_all(StoredKey::find_by(self.transaction, id)?)?;
                self.delete_all(StoredToken::find_by(self.transaction, id)?)?;
                self.delete_all(User::find_by(self.transaction, id)?)?;
                ManagedRecord::Organization(self.delete(id)?)
            }
            ManagedKind::Client => {
                let client: SmartClient = self.delete(id)?;
                self.delete_all(StoredKey::owned_by(self.transaction, client.org, Some(id))?)?;
                ManagedRecord::client(self.transaction, client)?
            }
            ManagedKind::Key => ManagedRecord::key(self.delete(id)?),
            ManagedKind::Token => ManagedRecord::token(self.delete(id)?, None),
            ManagedKind::User => ManagedRecord::user(self.delete(id)?, None),
        })
    }

    fn delete_all<T: AccessRecord>(&mut self, records: Vec<T>) -> Result<(), ManageError> {
        for record in &records {
            self.delete::<T>(record.uuid())?;
        }
        Ok(())
    }

    /// Deletes one record, whichever organization owns it, and returns it.
    pub fn delete<T: AccessRecord>(&mut self, id: Uuid) -> Result<T, ManageError> {
        let record: T = existing(self.transaction, id)?;
        record.delete(self.transaction)?;
        let event =
            AuditEvent::new(&self.caller, AuditAction::Remove).on([T::key(&record.id()).path()]);
        audit::record(self.transaction, &event)?;
        Ok(record)
    }

    /// Writes a record and its audit event, which names `scope` if there is one.
    fn store<T: AccessRecord>(
        &mut self,
        action: AuditAction,
        record: &T,
        scope: Option<&Scopes>,
    ) -> Result<(), ManageError> {
        record.put(self.transaction, None)?;
        let event = AuditEvent::new(&self.caller, action).on([T::key(&record.id()).path()]);
        let detail = match scope {
            Some(scope) if !scope.is_empty() => format!("scope {scope}"),
            _ => String::new(),
        };
        Ok(audit::record(self.transaction, &event.saying(detail))?)
    }
}
