//! Removing an authorization from the log: by its submitter, who cannot take the payer's own
//! record with it, or by the operator, who can.

use super::{
    AttachedDocument, Authorization, Disposition, Identifier, ReviewHistory, SubmittedBundle,
    precedents::Precedents,
};
use crate::{
    domain::access::{
        Caller, OrgId,
        audit::{self, AuditAction, AuditEvent},
    },
    storage::{
        Result,
        ledger::{Record, Transaction},
        log::Key,
    },
};

/// Erases an authorization's content for its submitter. The yearly figures keep its result, and the
/// rules remember what was refused and granted.
///
/// This checks no rights, and leaves the subscriptions to the request for the caller to remove.
pub fn delete(
    transaction: &mut Transaction,
    caller: &Caller,
    authorization: &Authorization,
) -> Result<()> {
    let precedents = Precedents::of(authorization);
    if !precedents.is_empty() {
        precedents.put(transaction, None)?;
    }
    erase_content(transaction, caller, authorization)
}

/// Erases an authorization with its review history. Only the audit trail remembers its number.
///
/// This checks no rights either.
pub fn erase(
    transaction: &mut Transaction,
    caller: &Caller,
    authorization: &Authorization,
) -> Result<()> {
    erase_content(transaction, caller, authorization)?;
    transaction.erase(ReviewHistory::key(&authorization.id()))
}

/// Erases all that deletions have left of a request.
pub fn erase_remnants(transaction: &mut Transaction, history: &ReviewHistory) -> Result<()> {
    transaction.erase(Key::new(
        history.organization.into(),
        Precedents::KIND,
        &history.id(),
    ))?;
    transaction.erase(history.own_key())
}

/// Erases an organization's requests for a patient, and what deletions have left of any. Returns
/// how many there were. The yearly figures, which name nobody, stay.
pub fn erase_patient(
    transaction: &mut Transaction,
    caller: &Caller,
    organization: OrgId,
    patient: &Identifier,
) -> super::Result<usize> {
    let authorizations = Authorization::with_patient_token(transaction, organization, patient)?;
    let mut identifiers: Vec<_> = authorizations
        .iter()
        .flat_map(Authorization::patient_identifiers)
        .collect();
    identifiers.retain(|own| own.can_be(patient));
    let is_anothers = |own: &Identifier| identifiers.iter().any(|other| !own.can_be(other));
    if identifiers.iter().any(is_anothers) {
        return Err(super::invalid(
            "several patients have this identifier, in different systems: give it as SYSTEM|VALUE",
        ));
    }
    for authorization in &authorizations {
        erase_content(transaction, caller, authorization)?;
    }
    let remnants = Precedents::left_by_deletions(transaction, organization, patient)?;
    for precedents in &remnants {
        transaction.erase(precedents.own_key())?;
    }
    Ok(authorizations.len() + remnants.len())
}

fn erase_content(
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
    if let Some(mut history) = ReviewHistory::get(transaction, &authorization.id())?
        && let Some(open) = history
            .reviews
            .last_mut()
            .filter(|review| review.ended.is_none())
    {
        open.ended = Some((transaction.time(), Disposition::Cancelled));
        history.put(transaction, None)?;
    }
    audit::record(
        transaction,
        &AuditEvent::new(caller, AuditAction::Delete).on([authorization.audit_name()]),
    )
}
