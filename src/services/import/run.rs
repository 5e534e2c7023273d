//! Stores what was read, in batches. The next batch is read while the writer stores the last.

use anyhow::Result;
use jiff::civil::Date;
use serde::{Deserialize, Serialize};

use super::{
    Fact, FirstPass, Input, Item, Mapping, Place, Progress, Reading, Report,
    formats::roster::{Context, Remembered},
    omissions::PostImportChanges,
    report::LicenseNews,
};
use crate::{
    domain::{
        directory::{
            self, Change, WriteError, facts,
            licenses::{self, Restatement},
        },
        registry::{
            GraceDays, License, LicenseStatus, LicenseTypes, Source, SourceKind,
            nppes::{Deactivation, NppesProvider},
            nppes_search,
        },
    },
    storage::{
        self, StorageError,
        ledger::{BATCH_ROWS, Ledger, Pending, Record, Records, Transaction},
        log::Space,
    },
};

const CHANGES_SHOWN: usize = 50;

/// The flags of `bonafide import`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Options {
    pub state: Option<String>,
    pub license_type: Option<String>,
    pub mapping: Option<Mapping>,
    /// The status of every license in a roster that has no status column.
    pub assumed_status: Option<LicenseStatus>,
    /// Each roster is all of its source's licenses.
    pub is_whole: bool,
    /// An unusually large withdrawal is meant.
    pub is_confirmed: bool,
    pub is_dry_run: bool,
    /// Rosters and national files are refused.
    pub takes_only_fhir: bool,
    /// Set when the files hold SCIM resources, which are this organization's.
    pub organization: Option<crate::domain::access::OrgId>,
}

/// What the settings and the clock say about how files are read.
#[derive(Clone, Copy)]
pub struct Rules<'a> {
    pub types: &'a LicenseTypes,
    /// A resource that breaks NDH's profiles is refused.
    pub is_strict: bool,
    pub grace: GraceDays,
    pub today: Date,
}

struct Outcome {
    place: Place,
    /// `None` for a row outside the wanted state.
    change: Result<Option<Change>, WriteError>,
    /// Its rows are already in the report.
    is_counted: bool,
    news: Option<LicenseNews>,
    /// For a dry run: what would happen to a license.
    preview: Option<String>,
}

/// Each batch is one commit. If the import stops early, running it again finishes it.
pub fn import(
    ledger: &Ledger,
    inputs: &[Input],
    options: &Options,
    rules: Rules,
    progress: &mut dyn FnMut(Progress) -> Result<()>,
) -> Result<Report> {
    let (snapshot, scratch) = (ledger.snapshot(), ledger.folder().scratch());
    let Rules {
        types,
        is_strict,
        grace,
        today,
    } = rules;
    let context = Context {
        options,
        types,
        records: Some(&snapshot),
        today,
    };
    let mut survey = FirstPass::of(
        inputs,
        Reading {
            context,
            scratch: &scratch,
            is_strict,
            progress,
        },
    )?;
    let mut sequel = survey.plan(&snapshot)?;

    let mut batches = Batches {
        ledger,
        grace,
        is_dry_run: options.is_dry_run,
        rows: Vec::new(),
        in_flight: None,
    };
    let (mut newest_nppes, mut renamed) = (None, Vec::new());
    let mut report = survey.read(&mut |place, item, report| {
        match &item {
            Item::Fact(Fact::Enumeration {
                entry,
                deactivated_on,
                ..
            }) => {
                newest_nppes = newest_nppes.max(
                    entry
                        .as_ref()
                        .map(|entry| entry.updated_on)
                        .max(*deactivated_on),
                )
            }
            Item::Fact(Fact::Specialty(specialty)) => renamed.push(specialty.code.clone()),
            _ => {}
        }
        batches.rows.push((place, item));
        if batches.rows.len() >= BATCH_ROWS {
            batches.advance(report)
        } else {
            Ok(())
        }
    })?;
    while !batches.rows.is_empty() || batches.in_flight.is_some() {
        batches.advance(&mut report)?;
    }
    report.sort_refusals();
    report.withdrawn += (sequel.withdrawn.len() + sequel.lifted.len()) as u64;
    if options.is_dry_run {
        let lifted = sequel
            .lifted
            .iter()
            .map(|exclusion| format!("the exclusion of {}: lifted", exclusion.name()));
        report.changes.extend(
            sequel
                .withdrawn
                .iter()
                .map(|code| format!("{code}: withdrawn"))
                .chain(lifted)
                .take(CHANGES_SHOWN),
        );
        return Ok(report);
    }

    // Only providers from before this import can carry an outdated name, since its taxonomy was stored first.
    let named = snapshot
        .search(
            Space::Public,
            &nppes_search::with_specialties(renamed),
            0,
            usize::MAX,
        )?
        .hits;
    ledger.commit_in_batches(named, |transaction, hit| {
        directory::publish_holder(
            transaction,
            transaction.entry(hit.seq)?.parse::<NppesProvider>()?.npi,
        )
    })?;
    sequel
        .sources
        .iter_mut()
        .filter(|source| source.kind == SourceKind::Nppes)
        .for_each(|source| source.newest_row = newest_nppes);
    finish(ledger, sequel).map(|()| report)
}

fn finish(ledger: &Ledger, sequel: PostImportChanges) -> Result<()> {
    ledger.commit_in_batches(sequel.withdrawn, |transaction, code| {
        licenses::withdraw_license(transaction, &code)
    })?;
    ledger.commit_in_batches(sequel.lifted, |transaction, exclusion| {
        facts::remove_exclusion(transaction, &exclusion)
    })?;
    ledger.commit_in_batches(sequel.mappings, |transaction, mapping: Remembered| {
        mapping.put(transaction, None)
    })?;
    // Last, so that a list that was only half stored never counts as loaded.
    ledger.commit_in_batches(sequel.sources, |transaction, mut source| {
        let earlier = Source::get(transaction, &source.id)?;
        source.newest_row = source
            .newest_row
            .max(earlier.as_ref().and_then(|earlier| earlier.newest_row));
        if earlier.as_ref() == Some(&source) {
            Ok(())
        } else {
            source.put(transaction, None)
        }
    })?;
    Ok(())
}

struct Batches<'a> {
    ledger: &'a Ledger,
    grace: GraceDays,
    is_dry_run: bool,
    rows: Vec<(Place, Item)>,
    in_flight: Option<Pending<Vec<Outcome>, StorageError>>,
}

impl Batches<'_> {
    /// Hands the gathered rows to the writer, and waits for the batch before them.
    fn advance(&mut self, report: &mut Report) -> Result<()> {
        let rows = std::mem::take(&mut self.rows);
        let Self {
            grace, is_dry_run, ..
        } = *self;
        let next = (!rows.is_empty()).then(|| {
            let store_all = move |transaction: &mut Transaction| {
                rows.into_iter()
                    .map(|(place, item)| store(transaction, place, item, grace, is_dry_run))
                    .collect()
            };
            self.ledger.commit(move |transaction| {
                if is_dry_run {
                    transaction.rehearse(store_all)
                } else {
                    store_all(transaction)
                }
            })
        });
        let Some(earlier) = std::mem::replace(&mut self.in_flight, next) else {
            return Ok(());
        };
        for Outcome {
            place,
            change,
            is_counted,
            news,
            preview,
        } in earlier.wait()?
        {
            if let Some(news) = news {
                report.tell(news);
            }
            report
                .changes
                .extend(preview.filter(|_| report.changes.len() < CHANGES_SHOWN));
            match change {
                _ if is_counted => {}
                Ok(Some(change)) => report.count(change),
                Ok(None) => report.skipped += 1,
                Err(cause) => report.refuse(place, cause),
            }
        }
        Ok(())
    }
}

fn store(
    transaction: &mut Transaction,
    place: Place,
    item: Item,
    grace: GraceDays,
    wants_preview: bool,
) -> storage::Result<Outcome> {
    let mut outcome = Outcome {
        place,
        change: Ok(None),
        is_counted: false,
        news: None,
        preview: None,
    };
    match item {
        Item::License {
            listing,
            is_counted,
            ..
        } => {
            outcome.is_counted = is_counted;
            let restated =
                licenses::put_listing(transaction, *listing, outcome.place.origin(), grace);
            if let Ok(Restatement {
                change,
                before,
                after,
            }) = &restated
            {
                outcome.news = LicenseNews::of(before.as_ref(), after);
                if wants_preview && *change != Change::Unchanged {
                    outcome.preview = Some(preview(before.as_ref(), after));
                }
            }
            outcome.change = restated.map(|restatement| Some(restatement.change));
        }
        Item::Withdrawal(code) => {
            outcome.is_counted = true;
            licenses::withdraw_license(transaction, &code)?;
        }
        Item::Fact(fact) => outcome.change = put(transaction, &outcome.place, fact),
    }
    match outcome.change {
        Err(WriteError::Storage(error)) => Err(error),
        _ => Ok(outcome),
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

fn put(
    transaction: &mut Transaction,
    place: &Place,
    fact: Fact,
) -> Result<Option<Change>, WriteError> {
    let (origin, is_known) = (place.origin(), |npi: &str| {
        transaction
            .get(&NppesProvider::key(npi))
            .map(|entry| entry.is_some())
    });
    Ok(Some(match fact {
        Fact::Enumeration {
            npi,
            only_if_known: true,
            deactivated_on: None,
            ..
        } if !is_known(npi.as_str())? => {
            return Ok(None);
        }
        Fact::Attached {
            side,
            only_if_known: true,
        } if !is_known(side.npi.as_str())? => return Ok(None),
        Fact::Enumeration {
            npi,
            entry,
            deactivated_on,
            only_if_known,
        } => {
            let is_wanted = !only_if_known || is_known(npi.as_str())?;
            let is_over = entry
                .as_ref()
                .is_some_and(|entry| entry.reactivated_on >= deactivated_on);
            let mut changes = Vec::new();
            if let Some(entry) = entry.filter(|_| is_wanted) {
                changes.push(facts::put_nppes(transaction, *entry, origin.clone())?);
            }
            // Kept whatever the state, since a roster may name the NPI later.
            if let Some(on) = deactivated_on.filter(|_| !is_over) {
                changes.push(facts::put_deactivation(
                    transaction,
                    Deactivation { npi, on, origin },
                )?);
            }
            return Ok(changes.into_iter().min());
        }
        Fact::Resource(resource) => directory::put_resource(transaction, resource, Some(origin))?,
        Fact::Claims(resource) => resource.put(transaction, origin)?,
        Fact::Attached { side, .. } => facts::put_attached(transaction, side, origin)?,
        Fact::Specialty(specialty) => facts::put_specialty(transaction, specialty, origin)?,
        Fact::Exclusion(exclusion) => facts::put_exclusion(transaction, exclusion)?,
        Fact::Reinstatement(reinstatement) => facts::put_reinstatement(transaction, reinstatement)?,
    }))
}
