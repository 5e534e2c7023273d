//! Stores the items of an import, and counts what became of each.

use jiff::civil::Date;

use super::{Fact, ImportItem, PlaceInFile, Report, report::LicenseNews};
use crate::{
    domain::{
        directory::{
            self, Change, WriteError, facts,
            licenses::{self, Restatement},
        },
        registry::{
            GraceDays, License, Npi,
            nppes::{Deactivation, NppesProvider},
        },
    },
    storage::{
        self,
        ledger::{Record, Records, Transaction},
        log::Origin,
    },
};

/// A dry run lists at most this many changes to licenses, and as many withdrawals.
pub const CHANGES_SHOWN: usize = 50;

/// What became of one item.
pub struct ItemOutcome {
    place: PlaceInFile,
    /// The change, or `None` for a row outside the wanted state.
    change: Result<Option<Change>, WriteError>,
    /// Whether the item's rows are already in the report.
    is_counted: bool,
    news: Option<LicenseNews>,
    /// In a dry run, what would happen to a license.
    preview: Option<String>,
}

impl ItemOutcome {
    pub fn count_in(self, report: &mut Report) {
        if let Some(news) = self.news {
            report.add_license_news(news);
        }
        if report.changes.len() < CHANGES_SHOWN {
            report.changes.extend(self.preview);
        }
        if self.is_counted {
            return;
        }
        match self.change {
            Ok(Some(change)) => report.count(change),
            Ok(None) => report.skipped += 1,
            Err(cause) => report.refuse(self.place, cause),
        }
    }
}

/// How the items of one import are stored.
#[derive(Clone, Copy)]
pub struct ItemStorer {
    pub grace: GraceDays,
    pub is_dry_run: bool,
}

impl ItemStorer {
    /// Stores the items, and in a dry run undoes that again. A refused item is an outcome, and only
    /// a failure of storage is an error.
    pub fn store_batch(
        self,
        transaction: &mut Transaction,
        batch: Vec<(PlaceInFile, ImportItem)>,
    ) -> storage::Result<Vec<ItemOutcome>> {
        let store_all = |transaction: &mut Transaction| {
            batch
                .into_iter()
                .map(|(place, item)| self.store(transaction, place, item))
                .collect()
        };
        if self.is_dry_run {
            transaction.rehearse(store_all)
        } else {
            store_all(transaction)
        }
    }

    fn store(
        self,
        transaction: &mut Transaction,
        place: PlaceInFile,
        item: ImportItem,
    ) -> storage::Result<ItemOutcome> {
        let mut outcome = ItemOutcome {
            place,
            change: Ok(None),
            is_counted: false,
            news: None,
            preview: None,
        };
        match item {
            ImportItem::License {
                listing,
                is_counted,
                ..
            } => {
                outcome.is_counted = is_counted;
                let origin = outcome.place.origin();
                let restated = licenses::put_listing(transaction, *listing, origin, self.grace);
                if let Ok(Restatement {
                    change,
                    before,
                    after,
                }) = &restated
                {
                    outcome.news = LicenseNews::of(before.as_ref(), after);
                    if self.is_dry_run && *change != Change::Unchanged {
                        outcome.preview = Some(preview(before.as_ref(), after));
                    }
                }
                outcome.change = restated.map(|restatement| Some(restatement.change));
            }
            ImportItem::Withdrawal(code) => {
                outcome.is_counted = true;
                licenses::withdraw_license(transaction, &code)?;
            }
            ImportItem::Fact(fact) => {
                outcome.change = put_fact(transaction, fact, outcome.place.origin())
            }
        }
        match outcome.change {
            Err(WriteError::Storage(error)) => Err(error),
            _ => Ok(outcome),
        }
    }
}

fn preview(before: Option<&License>, after: &License) -> String {
    let stated = &after.stated;
    format!(
        "{} {} {}: {} -> {} ({:?})",
        stated.code,
        stated.first_name,
        stated.last_name,
        before.map_or("not on file", License::status_code),
        after.status_code(),
        stated.board_status
    )
}

/// Stores a fact, or returns `None` if it is not wanted.
fn put_fact(
    transaction: &mut Transaction,
    fact: Fact,
    origin: Origin,
) -> Result<Option<Change>, WriteError> {
    let change = match fact {
        Fact::Enumeration {
            npi,
            entry,
            deactivated_on,
            only_if_known,
        } => {
            let is_wanted = !only_if_known || is_on_file(transaction, npi)?;
            let is_reactivated = is_reactivated(entry.as_deref(), deactivated_on);
            let mut changes = Vec::new();
            if is_wanted && let Some(entry) = entry {
                changes.push(facts::put_nppes(transaction, *entry, origin.clone())?);
            }
            // A deactivation is kept whatever the state, since a roster may name the NPI later.
            if !is_reactivated && let Some(on) = deactivated_on {
                let deactivation = Deactivation { npi, on, origin };
                changes.push(facts::put_deactivation(transaction, deactivation)?);
            }
            // The row counts once, as the greater change, which sorts first.
            return Ok(changes.into_iter().min());
        }
        Fact::Attached {
            side,
            only_if_known,
        } => {
            if only_if_known && !is_on_file(transaction, side.npi)? {
                return Ok(None);
            }
            facts::put_attached(transaction, side, origin)?
        }
        Fact::Resource(resource) => directory::put_resource(transaction, resource, Some(origin))?,
        Fact::Claims(resource) => resource.put(transaction, origin)?,
        Fact::Specialty(specialty) => facts::put_specialty(transaction, specialty, origin)?,
        Fact::Exclusion(exclusion) => facts::put_exclusion(transaction, *exclusion)?,
        Fact::Reinstatement(reinstatement) => {
            facts::put_reinstatement(transaction, *reinstatement)?
        }
    };
    Ok(Some(change))
}

fn is_on_file(transaction: &Transaction, npi: Npi) -> storage::Result<bool> {
    let entry = transaction.get(&NppesProvider::key(npi.as_str()))?;
    Ok(entry.is_some())
}

fn is_reactivated(provider: Option<&NppesProvider>, deactivated_on: Option<Date>) -> bool {
    provider.is_some_and(|provider| provider.reactivated_on >= deactivated_on)
}
