//! Lets an organization manage its own client tokens and their keys, as DPC's API does.
//!
//! Its clients and bearer tokens remain the operator's to manage. Every function here trusts its
//! `org` argument, which must come from the caller's credentials.

use jiff::{SignedDuration, Timestamp};
use uuid::Uuid;

use super::{
    Caller, OrgId,
    credentials::{AccessRecord, StoredKey, StoredToken, TokenKind},
    keys::NamedKey,
    manage::{CLIENT_TOKEN_LIFETIME, CredentialEditor, ManageError},
};
use crate::storage::{
    self,
    ledger::{Records, Transaction},
};

/// The limit on tokens, and separately on keys, so that no organization can fill the disk.
const MAX_PER_ORGANIZATION: usize = 1_000;

/// Lists the organization's client tokens.
pub fn tokens(records: &impl Records, org: OrgId) -> storage::Result<Vec<StoredToken>> {
    Ok(StoredToken::find_by(records, org)?
        .into_iter()
        .filter(|token| token.kind == TokenKind::Client)
        .collect())
}

/// Lists the keys that sign for the organization's client tokens.
pub fn keys(records: &impl Records, org: OrgId) -> storage::Result<Vec<StoredKey>> {
    StoredKey::owned_by(records, org, None)
}

fn check_below_limit(count: usize) -> Result<(), ManageError> {
    if count < MAX_PER_ORGANIZATION {
        Ok(())
    } else {
        Err(ManageError::Invalid(format!(
            "an organization may have {MAX_PER_ORGANIZATION} of these: delete one"
        )))
    }
}

/// Adds a client token, which lasts a year by default, and returns it with its secret.
pub fn add_token(
    transaction: &mut Transaction,
    caller: Caller,
    org: OrgId,
    label: Option<String>,
    expires: Option<Timestamp>,
) -> Result<(StoredToken, String), ManageError> {
    let now = transaction.time();
    let in_a_year = now + CLIENT_TOKEN_LIFETIME;
    // One more day is allowed, for a client that adds a calendar year across a leap day.
    if expires.is_some_and(|time| time <= now || time > in_a_year + SignedDuration::from_hours(24))
    {
        return Err(ManageError::Invalid(
            "the expiration must be in the future, by at most a year".into(),
        ));
    }
    check_below_limit(tokens(transaction, org)?.len())?;
    CredentialEditor::new(transaction, caller).store_token(
        org,
        None,
        label,
        expires.or(Some(in_a_year)),
    )
}

/// Adds a key that signs for any of the organization's client tokens.
pub fn add_key(
    transaction: &mut Transaction,
    caller: Caller,
    org: OrgId,
    key: NamedKey,
    label: &str,
) -> Result<StoredKey, ManageError> {
    check_below_limit(keys(transaction, org)?.len())?;
    CredentialEditor::new(transaction, caller).add_key(org, None, key, Some(label))
}

/// Removes one of the organization's client tokens. Any other id is reported as unknown.
pub fn remove_token(
    transaction: &mut Transaction,
    caller: Caller,
    org: OrgId,
    id: Uuid,
) -> Result<(), ManageError> {
    let own = tokens(transaction, org)?;
    if !own.iter().any(|token| token.id == id) {
        return Err(ManageError::Unknown("token", id));
    }
    CredentialEditor::new(transaction, caller).delete::<StoredToken>(id)?;
    Ok(())
}

/// Removes one of the organization's own keys. Any other id is reported as unknown.
pub fn remove_key(
    transaction: &mut Transaction,
    caller: Caller,
    org: OrgId,
    id: Uuid,
) -> Result<(), ManageError> {
    let own = keys(transaction, org)?;
    if !own.iter().any(|key| key.id == id) {
        return Err(ManageError::Unknown("key", id));
    }
    CredentialEditor::new(transaction, caller).delete::<StoredKey>(id)?;
    Ok(())
}
