//! Adding, listing and removing organizations and credentials.
//!
//! Each change is stored in the same commit as its audit event.

mod editor;
mod listing;
mod registration;
mod request;

use uuid::Uuid;

pub(super) use editor::{CLIENT_TOKEN_LIFETIME, CredentialEditor};
pub use listing::{
    ManagedClient, ManagedKey, ManagedRecord, ManagedToken, ManagedUser, list, made_by,
};
pub use registration::{RegistrationRequest, register};
pub use request::{ManageRequest, ManagedKind, ProviderApproval};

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
    request: ManageRequest,
    on_organization_change: fn(&mut Transaction, OrgId) -> storage::Result<()>,
) -> Result<Vec<ManagedRecord>, ManageError> {
    // Hashing is slow, so it is done before the commit, where it would hold up all other writes.
    let password = match request {
        ManageRequest::AddUser { .. } | ManageRequest::ResetPassword { .. } => {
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
    request: ManageRequest,
    password: GeneratedPassword,
) -> Result<Vec<ManagedRecord>, ManageError> {
    let mut editor = CredentialEditor::new(transaction, caller);
    let shown = match request {
        ManageRequest::List { noun, org } => return list(transaction, noun, org),
        ManageRequest::AddKeys { org, client, keys } => {
            return editor.add_keys_to_owner(org, client, keys);
        }
        ManageRequest::ListMadeBy { id } => return made_by(transaction, id),
        ManageRequest::RemoveWithMade { noun, id } => return editor.remove_with_made(noun, id),
        ManageRequest::SetProviders { org, change } => {
            ManagedRecord::Organization(editor.set_providers(org, change)?)
        }
        ManageRequest::Remove { noun, id } => editor.remove(noun, id)?,
        ManageRequest::AddOrganization { name, npi } => {
            ManagedRecord::Organization(editor.add_organization(&name, npi, None)?)
        }
        ManageRequest::AddClient { org, keys, scope } => {
            let client = editor.add_client(org, keys, Some(scope), ChosenBy::Operator)?;
            ManagedRecord::client(transaction, client)?
        }
        ManageRequest::SetGrants {
            org,
            grants,
            are_given,
        } => ManagedRecord::Organization(editor.set_grants(org, &grants, are_given)?),
        ManageRequest::ApproveClient { id, scope } => editor.approve(id, scope)?,
        ManageRequest::AddToken {
            org,
            scope,
            label,
            days,
        } => editor.add_token(org, scope, label, days)?,
        ManageRequest::ResetPassword { id } => {
            let user = editor.set_password(id, password.hash)?;
            ManagedRecord::user(user, Some(password.text))
        }
        ManageRequest::AddUser { name, role, org } => {
            let user = editor.add_user(&name, role, org, password.hash)?;
            ManagedRecord::user(user, Some(password.text))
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
