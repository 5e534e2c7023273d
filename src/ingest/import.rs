//! Stores what was read, in batches. The next batch is read while the writer stores the last.

use anyhow::Result;

use super::{Input, Item, Place, Progress, Reading, Report, read_rows};
use crate::{
    directory::{self, Change, WriteError},
    ledger::{Ledger, Pending, Transaction},
    registry::{LicenseTypes, Verdict},
    store::{Origin, StorageError},
};

/// Enough to make a flush cheap, and few enough that other writers wait only a moment.
const BATCH_ROWS: usize = 2_000;

/// What became of each row that still has to be counted.
type Outcomes = Vec<(Place, Result<Change, WriteError>)>;

/// Each batch is one commit. If the import stops early, running it again finishes it.
pub fn import(
    ledger: &Ledger,
    inputs: &[Input],
    types: &LicenseTypes,
    is_strict: bool,
    today: jiff::civil::Date,
    progress: &mut dyn FnMut(Progress) -> Result<()>,
) -> Result<Report> {
    let mut batches = Batches { ledger, rows: Vec::new(), in_flight: None };
    let reading =
        Reading { types, today, scratch: &ledger.folder().scratch(), rosters_only: false, is_strict, progress };
    let mut report = read_rows(inputs, reading, &mut |place, item, report| {
        batches.rows.push((place, item));
        if batches.rows.len() >= BATCH_ROWS { batches.advance(report) } else { Ok(()) }
    })?;
    while !batches.rows.is_empty() || batches.in_flight.is_some() {
        batches.advance(&mut report)?;
    }
    report.sort_refusals();
    Ok(report)
}

struct Batches<'a> {
    ledger: &'a Ledger,
    rows: Vec<(Place, Item)>,
    in_flight: Option<Pending<Outcomes, StorageError>>,
}

impl Batches<'_> {
    /// Hands the gathered rows to the writer, and waits for the batch before them.
    fn advance(&mut self, report: &mut Report) -> Result<()> {
        let rows = std::mem::take(&mut self.rows);
        let next = (!rows.is_empty()).then(|| self.ledger.commit(move |transaction| store(transaction, rows)));
        let Some(earlier) = std::mem::replace(&mut self.in_flight, next) else { return Ok(()) };
        for (place, outcome) in earlier.wait()? {
            match outcome {
                Ok(Change::Added) => report.added += 1,
                Ok(Change::Changed) => report.changed += 1,
                Ok(Change::Unchanged) => report.unchanged += 1,
                Err(cause) => report.refuse(place, cause),
            }
        }
        Ok(())
    }
}

fn store(transaction: &mut Transaction, rows: Vec<(Place, Item)>) -> Result<Outcomes, StorageError> {
    let mut outcomes = Vec::with_capacity(rows.len());
    for (place, item) in rows {
        let origin = Origin { file: place.file.clone(), row: place.row.unwrap_or_default() };
        let is_counted =
            matches!(&item, Item::License { stated, .. } if matches!(stated.verdict, Verdict::Withheld(_)));
        let outcome = match item {
            Item::License { stated, .. } => directory::put_license(transaction, stated, origin),
            Item::Resource(resource) => directory::put_resource(transaction, resource, Some(origin)),
        };
        match outcome {
            Err(WriteError::Storage(error)) => return Err(error),
            _ if is_counted => {}
            outcome => outcomes.push((place, outcome)),
        }
    }
    Ok(outcomes)
}
