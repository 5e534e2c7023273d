//! Removing an authorization, with its content, from the log.

use super::{Authorization, Document, ReviewHistory, Submitted};
use crate::{
    domain::access::{
        Caller,
        audit::{self, Action, Event},
    },
    storage::{
        Result,
        ledger::{Record, Transaction},
        log::Key,
    },
};

/// Only the audit trail remembers its number. The caller removes the subscriptions on it.
pub fn erase(
    transaction: &mut Transaction,
    caller: &Caller,
    authorization: &Authorization,
) -> Result<()> {
    let requests = authorization
        .submissions
        .iter()
        .map(|submission| (Submitted::KIND, submission.id));
    for (kind, id) in requests.chain(
        authorization
            .documents
            .iter()
            .map(|&id| (Document::KIND, id)),
    ) {
        transaction.erase(Key::new(authorization.space(), kind, &id.to_string()))?;
    }
    transaction.erase(authorization.own_key())?;
    transaction.erase(ReviewHistory::key(&authorization.id()))?;
    audit::record(
        transaction,
        &Event::new(caller, Action::Delete).on([authorization.audit_name()]),
    )
}
