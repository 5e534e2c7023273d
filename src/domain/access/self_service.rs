//! An organization's own client tokens and their keys, as DPC lets it manage them. Its clients and bearer tokens stay
//! the operator's to manage.

use jiff::{SignedDuration, Timestamp};
use uuid::Uuid;

use super::{
    Caller, OrgId,
    credentials::{Stored, StoredKey, Token, TokenKind},
    keys::NamedKey,
    manage::{CLIENT_TOKEN_DAYS, Editor, ManageError, Result},
};
use crate::storage::{
    self,
    ledger::{Records, Transaction},
};

/// Of each, so that no organization can fill the disk with them.
const MOST: usize = 1_000;

pub fn tokens(records: &impl Records, org: OrgId) -> storage::Result<Vec<Token>> {
    Ok(Token::with(records, org)?
        .into_iter()
        .filter(|token| token.kind == TokenKind::Client)
        .collect())
}

pub fn keys(records: &impl Records, org: OrgId) -> storage::Result<Vec<StoredKey>> {
    StoredKey::owned_by(records, org, None)
}

fn check_room(count: usize) -> Result<()> {
    if count < MOST {
        Ok(())
    } else {
        Err(ManageError::Invalid(format!(
            "an organization may have {MOST} of these: delete one"
        )))
    }
}

/// Gives the token with its secret.
pub fn add_token(
    transaction: &mut Transaction,
    caller: Caller,
    org: OrgId,
    label: Option<String>,
    expires: Option<Timestamp>,
) -> Result<(Token, String)> {
    let now = transaction.time();
    let latest = now + SignedDuration::from_hours(24 * i64::from(CLIENT_TOKEN_DAYS));
    // A calendar year can have a day more.
    if expires.is_some_and(|time| time <= now || time > latest + SignedDuration::from_hours(24)) {
        return Err(ManageError::Invalid(
            "the expiration must be in the future, by at most a year".into(),
        ));
    }
    check_room(tokens(transaction, org)?.len())?;
    Editor {
        transaction,
        caller,
    }
    .store_token(org, None, label, expires.or(Some(latest)))
}

pub fn add_key(
    transaction: &mut Transaction,
    caller: Caller,
    org: OrgId,
    key: NamedKey,
    label: &str,
) -> Result<StoredKey> {
    check_room(keys(transaction, org)?.len())?;
    Editor {
        transaction,
        caller,
    }
    .add_key(org, None, key, Some(label))
}

pub fn remove_token(
    transaction: &mut Transaction,
    caller: Caller,
    org: OrgId,
    id: Uuid,
) -> Result<()> {
    tokens(transaction, org)?
        .iter()
        .find(|token| token.id == id)
        .ok_or(ManageError::Unknown("token", id))?;
    Editor {
        transaction,
        caller,
    }
    .discard::<Token>(id)
    .map(drop)
}

pub fn remove_key(
    transaction: &mut Transaction,
    caller: Caller,
    org: OrgId,
    id: Uuid,
) -> Result<()> {
    keys(transaction, org)?
        .iter()
        .find(|key| key.id == id)
        .ok_or(ManageError::Unknown("key", id))?;
    Editor {
        transaction,
        caller,
    }
    .discard::<StoredKey>(id)
    .map(drop)
}
