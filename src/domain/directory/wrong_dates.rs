//! Takes back the dates that were stored while the clock was ahead, and what followed from them: an
//! action or an exclusion that ended early, a list that would never go stale, a license that no real
//! renewal would be newer than, a token that would last too long.

use jiff::{Timestamp, civil::Date};

use super::{facts::restate_exclusion, licenses::amend_license};
use crate::{
    domain::{
        access::StoredToken,
        registry::{Exclusion, GraceDays, License, Source},
    },
    storage::{
        Result,
        index::Query,
        ledger::{Ledger, Record, Records, Snapshot, Transaction},
        log::{Entry, Seq},
    },
    system::clock::utc_date,
};

/// Holds the last of the clock's corrections that has been dealt with, by its first right entry.
const DONE_KEY: &[u8] = b"dates-taken-back";

/// Deals with each correction of the clock once. It costs nothing when there is no new one.
pub fn take_back_wrong_dates(ledger: &Ledger, now: Timestamp, grace: GraceDays) -> Result<()> {
    let snapshot = ledger.snapshot();
    let done = ledger.read_state(DONE_KEY).unwrap_or_default();
    let done = done.try_into().map_or(0, Seq::from_be_bytes);
    let mut corrections = snapshot.clock_corrections().to_vec();
    corrections.retain(|correction| (done + 1..=snapshot.end()).contains(&correction.first_right));
    let first_wrong = corrections.iter().map(|own| own.first_wrong).min();
    let (Some(first_wrong), Some(last)) = (first_wrong, corrections.last()) else {
        return Ok(());
    };

    let today = utc_date(snapshot.present(now));
    amend_each::<License>(
        ledger,
        &snapshot,
        first_wrong,
        move |transaction, license| {
            amend_license(transaction, &license.stated.code, |license| {
                license.take_back_days_after(today);
                license.apply_dates(today, grace);
            })
        },
    )?;
    amend_each::<Exclusion>(
        ledger,
        &snapshot,
        first_wrong,
        move |transaction, stored| take_back_from_exclusion(transaction, stored, today),
    )?;
    amend_each::<Source>(
        ledger,
        &snapshot,
        first_wrong,
        move |transaction, source| take_back_from_source(transaction, source, today),
    )?;
    amend_each::<StoredToken>(ledger, &snapshot, first_wrong, take_back_from_token)?;

    ledger.set_state(DONE_KEY, &last.first_right.to_be_bytes())
}

/// Calls `amend` with the current version of each record that was written from an entry on.
fn amend_each<T: Record>(
    ledger: &Ledger,
    snapshot: &Snapshot,
    from: Seq,
    amend: impl Fn(&mut Transaction, T) -> Result<()> + Copy + Send + 'static,
) -> Result<()> {
    let query = Query::All(vec![Query::kind(T::KIND), Query::From(from)]);
    let hits = snapshot.search(T::SPACE, &query, 0, usize::MAX)?.hits;
    ledger.commit_in_batches(hits, move |transaction, hit| {
        let key = transaction.entry(hit.seq)?.header.key;
        match transaction.get(&key)?.as_ref().map(Entry::parse) {
            Some(record) => amend(transaction, record?),
            None => Ok(()),
        }
    })
}

fn take_back_from_exclusion(
    transaction: &mut Transaction,
    stored: Exclusion,
    today: Date,
) -> Result<()> {
    let ended_early = stored.last_day.is_some_and(|day| day >= today);
    let amended = Exclusion {
        has_ended: stored.has_ended && !ended_early,
        listed_as_of: stored.listed_as_of.min(today),
        ..stored.clone()
    };
    if amended == stored {
        return Ok(());
    }
    restate_exclusion(transaction, &amended)
}

fn take_back_from_source(transaction: &mut Transaction, source: Source, today: Date) -> Result<()> {
    if source.imported_on <= today {
        return Ok(());
    }
    let amended = Source {
        imported_on: today,
        ..source
    };
    amended.put(transaction, None)
}

/// Counts a token's lifetime from now, if it was made in the future.
fn take_back_from_token(transaction: &mut Transaction, token: StoredToken) -> Result<()> {
    let ahead = token.created_at.duration_since(transaction.time());
    if !ahead.is_positive() {
        return Ok(());
    }
    let amended = StoredToken {
        created_at: token.created_at - ahead,
        expires_at: token.expires_at.map(|end| end - ahead),
        ..token
    };
    amended.put(transaction, None)
}
