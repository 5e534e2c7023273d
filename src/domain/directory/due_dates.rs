//! Changes the record as dates arrive: a license comes into force or is overdue, a board action
//! starts or ends, an exclusion ends, or an exclusion list goes stale.

use jiff::{Timestamp, ToSpan, civil::Date};

use super::{facts::end_exclusion, licenses::amend_license, wrong_dates::take_back_wrong_dates};
use crate::{
    domain::{
        access::{
            Caller,
            audit::{self, AuditAction, AuditEvent},
        },
        registry::{Exclusion, GraceDays, License, ListCoverage, Source},
    },
    storage::{
        Result,
        ledger::{Ledger, Record, Snapshot},
    },
    system::clock::utc_date,
};

/// The settings that say how long a fact stays good.
#[derive(Clone, Copy)]
pub struct TimeLimits {
    pub license_grace: GraceDays,
    /// An exclusion list that is older than this is stale.
    pub list_days: u16,
}

/// Stores every change that is due by `now`. It writes nothing when none is, so it can be called
/// often.
pub fn apply_due_dates(ledger: &Ledger, now: Timestamp, limits: TimeLimits) -> Result<()> {
    if ledger.snapshot().correction_at(now)?.is_some() {
        // Any entry brings the log's time back, and this one says why.
        let text = "the clock was ahead, so the entries before this one have later times";
        tracing::warn!("{text}");
        let event = AuditEvent::new(&Caller::operator(None), AuditAction::Update);
        audit::record_now(ledger, event.on(["clock"]).saying(text))?;
    }
    take_back_wrong_dates(ledger, now, limits.license_grace)?;

    let snapshot = ledger.snapshot();
    // A clock that is behind the log, and is not believed, must not undo an expiry.
    let today = utc_date(snapshot.present(now));
    let grace = limits.license_grace;
    let mut codes = Vec::new();
    for license in License::matching(&snapshot, License::due(today, grace))? {
        codes.push(license?.stated.code);
    }
    ledger.commit_in_batches(codes, move |transaction, code| {
        amend_license(transaction, &code, |license| {
            license.apply_dates(today, grace)
        })
    })?;

    let mut ended: Vec<Exclusion> = Vec::new();
    for entry in snapshot.each(Exclusion::SPACE, &Exclusion::due(today))? {
        ended.push(entry?.parse()?);
    }
    ledger.commit_in_batches(ended, |transaction, due| end_exclusion(transaction, &due))?;

    let oldest_fresh = today.saturating_sub(i32::from(limits.list_days).days());
    mark_stale_lists(ledger, &snapshot, oldest_fresh)
}

fn mark_stale_lists(ledger: &Ledger, snapshot: &Snapshot, oldest_fresh: Date) -> Result<()> {
    let mut lists = ListCoverage::of(snapshot)?.lists;
    lists.retain(|checked| checked.is_stale != (checked.date < oldest_fresh));
    ledger.commit_in_batches(lists, |transaction, checked| {
        let Some(mut source) = Source::get(transaction, &checked.list.to_string())? else {
            return Ok(());
        };
        source.is_stale = !checked.is_stale;
        source.put(transaction, None)
    })
}
