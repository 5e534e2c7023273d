//! Changes licenses as their dates arrive: a board action starts or ends, or an active license
//! becomes overdue.

use jiff::Timestamp;

use super::licenses::amend_license;
use crate::{
    domain::registry::{GraceDays, License},
    storage::{Result, ledger::Ledger},
    system::clock::utc_date,
};

/// Stores every change that is due by `now`. It writes nothing when none is, so it can be called
/// often.
pub fn apply_due_dates(ledger: &Ledger, now: Timestamp, grace: GraceDays) -> Result<()> {
    let snapshot = ledger.snapshot();
    // The log's time never goes back, so a clock that does cannot bring an ended suspension back or
    // an expiry undone.
    let today = utc_date(now.max(snapshot.time()));
    let mut codes = Vec::new();
    for license in License::matching(&snapshot, License::due(today, grace))? {
        codes.push(license?.stated.code);
    }
    ledger.commit_in_batches(codes, move |transaction, code| {
        amend_license(transaction, &code, |license| {
            license.apply_dates(today, grace)
        })
    })
}
