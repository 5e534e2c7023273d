//! Runs an import from its first pass to its last commit.

use anyhow::Result;
use jiff::civil::Date;

use super::{
    BatchWriter, Fact, FirstPass, ImportContext, ImportItem, ImportOptions, ImportRules,
    ImportSetup, Input, OnProgress, Report, UnusualShare,
    formats::roster::RememberedMapping,
    plan::{ImportPlan, PostImportChanges},
    store::{CHANGES_SHOWN, ItemStorer},
    unfinished::RunningImport,
};
use crate::{
    domain::{
        directory::{self, facts, licenses},
        patient_rosters::claims::ContestedPatientId,
        registry::{Source, SourceKind, nppes::NppesProvider, nppes_search},
    },
    storage::{
        ledger::{Ledger, Record, Records, Snapshot},
        log::Space,
    },
};

/// How an import ended, if it did not fail.
pub enum ImportOutcome {
    Finished(Box<Report>),
    /// Nothing was stored. To go on, import again with [`ImportOptions::is_confirmed`].
    Unconfirmed(UnusualShare),
}

/// Imports the files, and returns once everything is on disk.
///
/// An import is not atomic: each batch is one commit. If it stops early, every answer says so, and
/// running it again finishes it.
pub fn import(
    ledger: &Ledger,
    inputs: &[Input],
    options: &ImportOptions,
    rules: ImportRules,
    progress: OnProgress,
) -> Result<ImportOutcome> {
    let snapshot = ledger.snapshot();
    let scratch = ledger.folder().scratch();
    let setup = ImportSetup {
        context: ImportContext {
            options,
            types: rules.types,
            records: Some(&snapshot),
            today: rules.today,
        },
        scratch: &scratch,
        is_strict: rules.is_strict,
        progress,
    };
    let mut first_pass = FirstPass::of(inputs, setup)?;
    let changes = match first_pass.plan(&snapshot)? {
        ImportPlan::Proceed(changes) => changes,
        ImportPlan::AskFirst(share) => return Ok(ImportOutcome::Unconfirmed(share)),
    };

    let storer = ItemStorer {
        grace: rules.grace,
        is_dry_run: options.is_dry_run,
    };
    let mut storing = Storing {
        ledger,
        before_import: &snapshot,
        storer,
        has_stored: false,
    };
    if options.is_dry_run {
        return storing.run(first_pass, changes);
    }

    let running = RunningImport::begin(ledger, inputs, options, &changes)?;
    let outcome = storing.run(first_pass, changes);
    if outcome.is_ok() {
        running.finish(ledger)?;
    } else {
        // If this fails too, the import stays noted as under way until the next start.
        let _ = running.stop(ledger, storing.has_stored);
    }
    outcome
}

/// The part of an import that writes.
struct Storing<'a> {
    ledger: &'a Ledger,
    before_import: &'a Snapshot,
    storer: ItemStorer,
    /// Whether any batch has been handed to the ledger.
    has_stored: bool,
}

impl Storing<'_> {
    fn run(
        &mut self,
        first_pass: FirstPass,
        mut changes: PostImportChanges,
    ) -> Result<ImportOutcome> {
        let Self { ledger, storer, .. } = *self;
        let mut writer = BatchWriter::new(ledger, move |transaction, batch| {
            storer.store_batch(transaction, batch)
        });
        let mut seen = SeenFacts::default();
        let mut report = first_pass.read(&mut |place, item, bytes, report| {
            seen.note(&item);
            let pushed = writer.push((place, item), bytes, |outcome| outcome.count_in(report));
            self.has_stored = writer.has_handed_over();
            Ok(pushed?)
        })?;
        self.has_stored = true;
        writer.finish(|outcome| outcome.count_in(&mut report))?;
        report.sort_refusals();
        report.date_lists(&changes.sources);
        report.withdrawn += (changes.withdrawn.len() + changes.lifted.len()) as u64;

        if storer.is_dry_run {
            preview_withdrawals(&changes, &mut report);
        } else {
            republish_providers(ledger, self.before_import, seen.specialty_codes)?;
            for source in &mut changes.sources {
                if source.kind == SourceKind::Nppes {
                    source.newest_row = seen.newest_nppes_date;
                }
            }
            store_post_import_changes(ledger, changes)?;
        }
        Ok(ImportOutcome::Finished(report.into()))
    }
}

/// What the end of an import must know about the items that went by.
#[derive(Default)]
struct SeenFacts {
    newest_nppes_date: Option<Date>,
    specialty_codes: Vec<String>,
}

impl SeenFacts {
    fn note(&mut self, item: &ImportItem) {
        match item {
            ImportItem::Fact(Fact::Enumeration {
                entry,
                deactivated_on,
                ..
            }) => {
                let updated_on = entry.as_ref().map(|entry| entry.updated_on);
                self.newest_nppes_date =
                    self.newest_nppes_date.max(updated_on).max(*deactivated_on);
            }
            ImportItem::Fact(Fact::Specialty(specialty)) => {
                self.specialty_codes.push(specialty.code.clone())
            }
            _ => {}
        }
    }
}

fn preview_withdrawals(changes: &PostImportChanges, report: &mut Report) {
    let withdrawn = changes
        .withdrawn
        .iter()
        .map(|code| format!("{code}: withdrawn"));
    let lifted = changes
        .lifted
        .iter()
        .map(|exclusion| format!("the exclusion of {}: lifted", exclusion.name()));
    report
        .changes
        .extend(withdrawn.chain(lifted).take(CHANGES_SHOWN));
}

/// Publishes anew the providers with these specialties, whose names may have changed. Only those
/// from before the import need it, since its taxonomy was stored before its providers.
fn republish_providers(
    ledger: &Ledger,
    before_import: &Snapshot,
    specialty_codes: Vec<String>,
) -> Result<()> {
    let query = nppes_search::with_specialties(specialty_codes);
    let hits = before_import
        .search(Space::Public, &query, 0, usize::MAX)?
        .hits;
    ledger.commit_in_batches(hits, |transaction, hit| {
        let provider: NppesProvider = transaction.entry(hit.seq)?.parse()?;
        directory::publish_holder(transaction, provider.npi)
    })?;
    Ok(())
}

fn store_post_import_changes(ledger: &Ledger, changes: PostImportChanges) -> Result<()> {
    ledger.commit_in_batches(changes.withdrawn, |transaction, code| {
        licenses::withdraw_license(transaction, &code)
    })?;
    ledger.commit_in_batches(changes.lifted, |transaction, exclusion| {
        facts::remove_exclusion(transaction, &exclusion)
    })?;
    ledger.commit_in_batches(
        changes.mappings,
        |transaction, mapping: RememberedMapping| mapping.put(transaction, None),
    )?;
    let contested = changes.contested_patients.into_iter().collect();
    ledger.commit_in_batches(contested, |transaction, id| {
        ContestedPatientId(id).put(transaction, None)
    })?;
    // Sources come last, so that a list that was only half stored never counts as loaded.
    ledger.commit_in_batches(changes.sources, |transaction, mut source| {
        let earlier = Source::get(transaction, &source.id)?;
        if let Some(earlier) = &earlier {
            source.newest_row = source.newest_row.max(earlier.newest_row);
            source.file_dates.extend(&earlier.file_dates);
        }
        if earlier.as_ref() == Some(&source) {
            Ok(())
        } else {
            source.put(transaction, None)
        }
    })?;
    Ok(())
}
