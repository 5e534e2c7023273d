//! Gives the licenses that format 1 stored as withheld the meaning that their board's word has now.
//!
//! Format 1 knew only MLVS's five statuses. It kept the board's word, so no new import is needed.

use super::{RememberedMapping, mapping::refined, vocabulary::statuses};
use crate::{
    domain::{
        directory::licenses::amend_license,
        registry::{GraceDays, License, LicenseStatus},
    },
    storage::{
        Result, StorageError,
        ledger::{Ledger, Record, Snapshot},
        log::StateUpdate,
    },
};

/// The key of the state that says the upgrade is done. It must not run again: a status can now be
/// unclear because of a private remark, which the board's word does not show.
const DONE: &[u8] = b"U/license-statuses";

/// Upgrades the licenses, unless that was done before. If it is interrupted, the next start
/// finishes it.
pub fn upgrade_licenses(ledger: &Ledger, grace: GraceDays) -> Result<()> {
    if ledger.read_state(DONE).is_some() {
        return Ok(());
    }
    let snapshot = ledger.snapshot();
    let mut changes = Vec::new();
    for stored in [LicenseStatus::UnknownWord, LicenseStatus::Inactive] {
        for license in License::stated_as(&snapshot, stored)? {
            let license = license?;
            changes.push((present_meaning(&license, &snapshot)?, license.stated.code));
        }
    }
    // Format 1 took no notice of an issue date that is still to come.
    let last_written_on = crate::system::clock::utc_date(snapshot.time());
    for license in License::all(&snapshot)? {
        let stated = license?.stated;
        if stated.status.is_active() && stated.date_issued > Some(last_written_on) {
            changes.push((stated.status, stated.code));
        }
    }
    ledger.commit_in_batches(changes, move |transaction, (status, code)| {
        let today = crate::system::clock::utc_date(transaction.time());
        amend_license(transaction, &code, |license| {
            license.stated.status = status;
            license.apply_dates(today, grace);
        })
    })?;
    let done = StateUpdate {
        key: DONE.into(),
        value: Some(Vec::new()),
    };
    let note_done = |transaction: &mut crate::storage::ledger::Transaction| {
        transaction.update_state([done]);
        Ok::<(), StorageError>(())
    };
    ledger.commit(note_done).wait()
}

/// Returns the status that the license's word has now. What a person chose stays within the
/// standing that they chose.
fn present_meaning(license: &License, snapshot: &Snapshot) -> Result<LicenseStatus> {
    let stated = &license.stated;
    let word = &stated.board_status;
    if stated.status == LicenseStatus::Inactive {
        return Ok(refined(LicenseStatus::Inactive, word));
    }
    if license
        .left_by_staff
        .is_some_and(|(by_hand, _)| by_hand == stated.status)
    {
        return Ok(refined(LicenseStatus::UnderReview, word));
    }
    let layout = license.source.split('/').next().unwrap_or_default();
    let mapped = RememberedMapping::get(snapshot, layout)?
        .and_then(|remembered| remembered.mapping.status(word));
    let is_undated = stated.date_issued.is_none() && stated.date_expires.is_none();
    Ok(match (mapped, statuses::status(word)) {
        // The mapping may have been changed after this row was stored, so it counts only where it
        // said REVIEW.
        (Some(mapped), _) if mapped.standing() == stated.status.standing() => mapped,
        (_, Some(LicenseStatus::Canceled))
            if is_undated && statuses::can_end_an_application(word) =>
        {
            LicenseStatus::Applicant
        }
        (_, Some(known)) => known,
        (_, None) => stated.status,
    })
}
