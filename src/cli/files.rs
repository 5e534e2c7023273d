//! The commands that read and write files: `import`, `export mlvs` and `csv2mlvs`.

use std::{
    io::{self, IsTerminal},
    path::{Path, PathBuf},
};

use anyhow::{Context as _, Result, anyhow, bail};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;

use super::{
    CommandContext, Ending,
    args::{Answers, ImportArguments},
    dispatch, import_report, output,
};
use crate::{
    app::commands::{Command, CommandEvent},
    domain::registry::LicenseTypes,
    services::{
        export::{self, MlvsTree, TreeLayout},
        import::{self, ImportOptions, ImportOutcome, Mapping, Report, Stage, UnusualShare},
    },
    system::{
        self,
        clock::{Clock, utc_date},
    },
};

/// The most characters of a roster's name that go into the name of its mapping file.
const LONGEST_STEM: usize = 40;

/// What `csv2mlvs` prints. The members are those of the original tool.
#[derive(Serialize)]
struct Csv2mlvsSummary {
    num_files_created: u64,
    code: u16,
    message: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    errors: Option<Vec<String>>,
}

pub fn import(context: &CommandContext, arguments: ImportArguments) -> Result<Ending> {
    let inputs = import::inputs_at(&arguments.paths)?;
    let ImportArguments {
        kind,
        as_of,
        state,
        license_type,
        assume_status,
        answers,
        full,
        yes,
        dry_run,
        org,
        source,
        ..
    } = arguments;
    let mut options = ImportOptions {
        kind,
        as_of,
        state,
        license_type,
        mapping: mapping_of(answers)?,
        assumed_status: assume_status,
        is_whole: full,
        is_confirmed: yes,
        is_dry_run: dry_run,
        takes_only_fhir: false,
        organization: org,
        source,
    };
    let mut report = loop {
        match run_import(context, &inputs, &options)? {
            ImportOutcome::Finished(report) => break *report,
            ImportOutcome::Unconfirmed(share) if confirms(&share) => options.is_confirmed = true,
            ImportOutcome::Unconfirmed(share) => {
                bail!("{share}. Nothing was imported: check the file, or add --yes")
            }
        }
    };

    for open in &mut report.undecided {
        let path = save_mapping(context, &open.file, &open.mapping)?;
        open.mapping_file = Some(path.to_string_lossy().into());
    }
    if context.json {
        output::json(&report)?;
    } else {
        import_report::show(&report, dry_run);
    }
    Ok(ending(&report))
}

/// Combines the answers given as flags with those in the file for `--map`. The flags win.
fn mapping_of(answers: Answers) -> Result<Option<Mapping>> {
    let by_flags = Mapping {
        first_in_date: answers.first_in_date,
        first_in_name: answers.first_in_name,
        ignore: answers.ignored_columns.into_iter().collect(),
        columns: answers.columns.into_iter().collect(),
        statuses: answers.statuses.into_iter().collect(),
        types: answers.professions.into_iter().collect(),
    };
    let Some(path) = answers.map else {
        return Ok(if by_flags == Mapping::default() {
            None
        } else {
            Some(by_flags)
        });
    };
    let text =
        system::fs::read_text(&path).with_context(|| format!("cannot read {}", path.display()))?;
    let by_file = Mapping::parse(&text).map_err(|cause| anyhow!("{}, {cause}", path.display()))?;
    Ok(Some(by_flags.over(by_file)))
}

/// Asks whether to withdraw an unusually large share. Without a terminal, the answer is no.
pub fn confirms(share: &UnusualShare) -> bool {
    if !io::stdin().is_terminal() {
        return false;
    }
    output::note(format_args!("{share}. Withdraw them? [y/N]"));
    let Some(Ok(line)) = io::stdin().lines().next() else {
        return false;
    };
    matches!(line.trim().to_ascii_lowercase().as_str(), "y" | "yes")
}

/// Writes a mapping file for the operator to edit. Its name has a hash of its content, so that a
/// file someone has edited is never overwritten.
fn save_mapping(context: &CommandContext, roster: &str, text: &str) -> Result<PathBuf> {
    let stem: String = Path::new(roster)
        .file_stem()
        .unwrap_or_default()
        .to_string_lossy()
        .chars()
        .filter(char::is_ascii_alphanumeric)
        .take(LONGEST_STEM)
        .collect();
    let folder = context.data.join("mappings");
    let short_hash = xxhash_rust::xxh3::xxh3_64(text.as_bytes()) as u16;
    let path = folder.join(format!("{stem}-{short_hash:04x}.toml"));
    if !path.exists() {
        system::fs::create_private_folder(&folder)
            .and_then(|()| system::fs::replace(&path, text.as_bytes(), system::fs::OWNER_ONLY))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(path)
}

/// Runs one import with a progress bar. The inner error means that it stopped for confirmation.
fn run_import(
    context: &CommandContext,
    inputs: &[import::Input],
    options: &ImportOptions,
) -> Result<ImportOutcome> {
    // indicatif draws nothing unless standard error is a terminal.
    let style = ProgressStyle::with_template(
        "{msg:8} {wide_bar} {percent:>3}% of {decimal_total_bytes}, {eta} left",
    )?;
    let bar = ProgressBar::new(inputs.iter().map(|input| input.size).sum())
        .with_style(style)
        .with_finish(ProgressFinish::AndClear);
    let mut outcome = ImportOutcome::Finished(Box::default());
    let mut stage = None;
    dispatch::run(
        context,
        Command::Import(options.clone()),
        inputs,
        &mut |event| {
            match event {
                CommandEvent::Progress(progress) => {
                    if stage != Some(progress.stage) {
                        stage = Some(progress.stage);
                        bar.reset();
                        bar.set_message(if progress.stage == Stage::Checking {
                            "Checking"
                        } else {
                            "Storing"
                        });
                    }
                    bar.set_length(progress.bytes_total);
                    bar.set_position(progress.bytes_done);
                }
                CommandEvent::Imported(report) => outcome = ImportOutcome::Finished(report),
                CommandEvent::Unconfirmed(share) => outcome = ImportOutcome::Unconfirmed(share),
                _ => {}
            }
            Ok(())
        },
    )?;
    Ok(outcome)
}

fn ending(report: &Report) -> Ending {
    if report.files.is_empty() {
        output::note("error: none of the files could be imported");
        return Ending::Failed;
    }
    if report.refused > 0 || report.has_partial_list() {
        Ending::DoneWithFindings
    } else {
        Ending::Done
    }
}

pub fn export_mlvs(context: &CommandContext, out: &Path, layout: TreeLayout) -> Result<Ending> {
    dispatch::require_folder(context)?;
    let mut tree = MlvsTree::open(out, layout)?;
    dispatch::run(
        context,
        Command::ExportLicenses,
        &[],
        &mut |event| match event {
            CommandEvent::License(code, Some(document)) => tree.write(&code, &document),
            CommandEvent::License(code, None) => {
                if let Some(path) = tree.foreign_document(&code) {
                    output::note(format_args!(
                        "warning: {code} has no document now, but {} stays: Bonafide did not write \
                         it",
                        path.display()
                    ));
                }
                Ok(())
            }
            _ => Ok(()),
        },
    )?;
    let summary = tree.finish(true)?;
    if context.json {
        output::json(&summary)?;
    } else {
        output::line(format_args!(
            "{} written, {} unchanged, {} removed",
            summary.written, summary.unchanged, summary.removed
        ));
    }
    Ok(Ending::Done)
}

/// Turns a roster into MLVS documents. Its summary is the original tool's, so it is JSON with or
/// without `--json`.
pub fn csv2mlvs(context: &CommandContext, csv: PathBuf, out: &Path) -> Result<Ending> {
    let types = LicenseTypes::with(&context.config.license_types)?;
    let report = export::csv2mlvs(
        &import::inputs_at(&[csv])?,
        out,
        &types,
        utc_date(Clock::system().now()),
    )?;
    output::findings(&report, output::note);
    let mut summary = Csv2mlvsSummary {
        num_files_created: report.added,
        code: 200,
        message: "Completed without errors.",
        errors: None,
    };
    if report.refused > 0 {
        let errors = report
            .refusals
            .iter()
            .map(|refusal| format!("{}: {}", refusal.place, refusal.cause));
        summary.code = 400;
        summary.message = "Completed with errors.";
        summary.errors = Some(errors.collect());
    }
    output::json(&summary)?;
    Ok(ending(&report))
}
