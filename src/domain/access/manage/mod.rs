//! Adding, listing and removing organizations and credentials.
//!
//! Each change is stored in the same commit as its audit event.

mod editor;
mod listing;
mod registration;
mod request;

use uuid::Uuid;

pub(super) use editor::{CLIENT_TOKEN_LIFETIME, CredentialEditor};
pub use listing::{Shown, ShownClient, ShownKey, ShownToken, ShownUser, list};
pub use registration::{Application, register};
pub use request::{Noun, Request};

use super::{Caller, OrgId, credentials::AccessRecord, password::GeneratedPassword};
use crate::{
    storage::{
        self, StorageError,
        ledger::{Ledger, Record, Records, Transaction},
    },
    system::http_client::ChosenBy,
};

const MAX_NAME_CHARS: usize = 200;

/// Why a change to organizations or credentials was refused.
#[derive(Debug, thiserror::Error)]
pub enum ManageError {
    #[error("there is no {0} with the id {1}")]
    Unknown(&'static str, Uuid),
    #[error("{0}")]
    Invalid(String),
    #[error(transparent)]
    Storage(#[from] StorageError),
}

/// Carries out a request and blocks until it is stored. Returns what was added, changed, listed or
/// removed.
///
/// This checks no rights and reaches every organization. `on_organization_change` runs in the same
/// commit when an organization's grants change or it is removed.
pub fn run(
    ledger: &Ledger,
    caller: &Caller,
    request: Request,
    on_organization_change: fn(&mut Transaction, OrgId) -> storage::Result<()>,
) -> Result<Vec<Shown>, ManageError> {
    // Hashing is slow, so it is done before the commit, where it would hold up all other writes.
    let password = match request {
        Request::AddUser { .. } | Request::ResetPassword { .. } => {
            GeneratedPassword::new().map_err(StorageError::from)?
        }
        _ => GeneratedPassword::default(),
    };
    let caller = caller.clone();
    let change = move |transaction: &mut Transaction| {
        let affected = request.affected_organization();
        let shown = apply(transaction, caller, request, password)?;
        if let Some(org) = affected {
            on_organization_change(transaction, org)?;
        }
        Ok(shown)
    };
    ledger.commit(change).wait()
}

/// Makes the change that a request asks for. Only requests that set a password use `password`.
fn apply(
    transaction: &mut Transaction,
    caller: Caller,
    request: Request,
    password: GeneratedPassword,
) -> Result<Vec<Shown>, ManageError> {
    let mut editor = CredentialEditor::new(transaction, caller);
    let shown = match request {
        Request::List { noun, org } => return list(transaction, noun, org),
        Request::AddKeys { org, client, keys } => {
            return editor.add_keys_to_owner(org, client, keys);
        }
        Request::Remove { noun, id } => editor.remove(noun, id)?,
        Request::AddOrganization { name, npi } => {
            Shown::Organization(editor.add_organization(&name, npi, None)?)
        }
        Request::AddClient { org, keys, scope } => {
            let client = editor.add_client(org, keys, Some(scope), ChosenBy::Operator)?;
            Shown::client(transaction, client)?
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
            let user = editor.set_password(id, password.hash)?;
            Shown::user(user, Some(password.text))
        }
        Request::AddUser { name, role, org } => {
            let user = editor.add_user(&name, role, org, password.hash)?;
            Shown::user(user, Some(password.text))
        }
    };
    Ok(vec![shown])
}

/// Reads a record that must exist.
fn existing<T: AccessRecord>(records: &impl Records, id: Uuid) -> Result<T, ManageError> {
    T::by_id(records, id)?.ok_or(ManageError::Unknown(T::KIND, id))
}

/// Trims a name and checks that it is one short line. The error calls it `what`.
fn checked_name(what: &str, name: &str) -> Result<String, ManageError> {
    let name = name.trim();
    if name.is_empty() || name.chars().count() > MAX_NAME_CHARS || name.contains(char::is_control) {
        return Err(ManageError::Invalid(format!(
            "{what} must be one line of 1 to {MAX_NAME_CHARS} characters"
        )));
    }
    Ok(name.into())
}
