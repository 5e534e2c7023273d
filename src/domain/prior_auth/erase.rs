//! Removing an authorization, with its content, from the log.

use super::{AttachedDocument, Authorization, ReviewHistory, SubmittedBundle};
use crate::{
    domain::access::{
        Caller,
        audit::{self, AuditAction, AuditEvent},
    },
    storage::{
        Result,
        ledger::{Record, Transaction},
        log::Key,
    },
};

/// Erases an authorization with its Bundles, documents and review history. Only the audit trail
/// remembers its number.
///
/// This checks no rights, and leaves the subscriptions to the request for the caller to remove.
pub fn erase(
    transaction: &mut Transaction,
    caller: &Caller,
    authorization: &Authorization,
) -> Result<()> {
    let space = authorization.space();
    for submission in &authorization.submissions {
        transaction.erase(Key::new(
            space,
            SubmittedBundle::KIND,
            &submission.id.to_string(),
        ))?;
    }
    for id in &authorization.documents {
        transaction.erase(Key::new(space, AttachedDocument::KIND, &id.to_string()))?;
    }
    transaction.erase(authorization.own_key())?;
    transaction.erase(ReviewHistory::key(&authorization.id()))?;
    audit::record(
        transaction,
        &AuditEvent::new(caller, AuditAction::Delete).on([authorization.audit_name()]),
    )
}
