//! Clients that register themselves, without any credentials.

use uuid::Uuid;

use super::{CredentialEditor, ManageError, checked_name};
use crate::{
    domain::access::{
        Caller, KeySource, RegistrationMode, Scopes,
        credentials::{AccessRecord, PENDING, SmartClient},
    },
    storage::ledger::{Ledger, Transaction},
    system::http_client::ChosenBy,
};

/// Limits what strangers can store by registering.
const MAX_PENDING_CLIENTS: usize = 1_000;

/// What a client sends to register itself.
pub struct RegistrationRequest {
    pub organization_name: String,
    pub organization_contact: String,
    pub keys: KeySource,
}

/// The client that a registration created.
pub struct RegisteredClient {
    pub client_id: Uuid,
    /// The client's scope, which is `None` until the operator approves it.
    pub scope: Option<Scopes>,
}

/// Stores a client that registers itself.
///
/// The client always gets a new organization. Matching by name would let anyone join another's.
pub async fn register(
    ledger: &Ledger,
    caller: Caller,
    application: RegistrationRequest,
    mode: RegistrationMode,
) -> Result<RegisteredClient, ManageError> {
    let scope = (mode == RegistrationMode::Automatic).then(Scopes::all_resources);
    let change = move |transaction: &mut Transaction| {
        if SmartClient::find_by(transaction, PENDING)?.len() >= MAX_PENDING_CLIENTS {
            return Err(ManageError::Invalid(
                "too many registrations await the operator: try again later".into(),
            ));
        }
        let mut editor = CredentialEditor::new(transaction, caller);
        let contact = checked_name("organization_contact", &application.organization_contact)?;
        let org = editor.add_organization(&application.organization_name, None, Some(contact))?;
        let client =
            editor.add_client(org.id, application.keys, scope.clone(), ChosenBy::Caller)?;
        Ok(RegisteredClient {
            client_id: client.client_id,
            scope,
        })
    };
    ledger.commit(change).done().await
}
