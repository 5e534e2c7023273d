//! The commands that read and write files: `import`, `export mlvs` and `csv2mlvs`.

use std::{
    io::{self, IsTerminal},
    path::{Path, PathBuf},
};

use anyhow::{Context as _, Result, anyhow, bail};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::json;

use super::{
    Context, Ending,
    args::{Answers, Import},
    dispatch, import_report, output,
};
use crate::{
    app::commands::{Command, Event},
    domain::registry::LicenseTypes,
    services::{
        export::{self, Tree, TreeLayout},
        import::{self, Mapping, Options, Report, Stage, UnusualShare},
    },
    system::{
        self,
        clock::{Clock, utc_date},
    },
};

pub fn import(context: &Context, import: Import) -> Result<Ending> {
    let inputs = import::inputs_at(&import.paths)?;
    let Import {
        state,
        license_type,
        assume_status,
        answers,
        full,
        yes,
        dry_run,
        org,
        ..
    } = import;
    let mut options = Options {
        state,
        license_type,
        mapping: mapping_of(answers)?,
        assumed_status: assume_status,
        is_whole: full,
        is_confirmed: yes,
        is_dry_run: dry_run,
        takes_only_fhir: false,
        organization: org,
    };
    let report = loop {
        match run_import(context, &inputs, &options)? {
            Ok(report) => break report,
            Err(share) if confirms(&share) => options.is_confirmed = true,
            Err(share) => bail!("{share}. Nothing was imported: check the file, or add --yes"),
        }
    };

    let mapping_files = report
        .undecided
        .iter()
        .map(|open| save_mapping(context, &open.file, &open.mapping))
        .collect::<Result<Vec<_>>>()?;
    if context.json {
        let mut answer = json!(report);
        mapping_files.iter().enumerate().for_each(|(at, path)| {
            answer["undecided"][at]["mapping_file"] = json!(path.to_string_lossy())
        });
        output::json(&answer)?;
    } else {
        import_report::show(&report, &mapping_files, dry_run);
    }
    Ok(ending(&report))
}

/// The answers given as flags, over those in the file for `--map`.
fn mapping_of(answers: Answers) -> Result<Option<Mapping>> {
    let by_flags = Mapping {
        first_in_date: answers.first_in_date,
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

fn confirms(share: &UnusualShare) -> bool {
    if !io::stdin().is_terminal() {
        return false;
    }
    output::note(format_args!("{share}. Withdraw them? [y/N]"));
    io::stdin().lines().next().is_some_and(|line| {
        line.is_ok_and(|line| ["y", "yes"].contains(&line.trim().to_ascii_lowercase().as_str()))
    })
}

/// Named for its content too, so that a file someone has edited is never overwritten.
fn save_mapping(context: &Context, roster: &str, text: &str) -> Result<PathBuf> {
    let stem: String = Path::new(roster)
        .file_stem()
        .unwrap_or_default()
        .to_string_lossy()
        .chars()
        .filter(char::is_ascii_alphanumeric)
        .take(40)
        .collect();
    let folder = context.data.join("mappings");
    let path = folder.join(format!(
        "{stem}-{:04x}.toml",
        xxhash_rust::xxh3::xxh3_64(text.as_bytes()) as u16
    ));
    if !path.exists() {
        system::fs::create_private_folder(&folder)
            .and_then(|()| system::fs::replace(&path, text.as_bytes(), system::fs::OWNER_ONLY))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(path)
}

fn run_import(
    context: &Context,
    inputs: &[import::Input],
    options: &Options,
) -> Result<Result<Report, UnusualShare>> {
    // indicatif draws nothing unless standard error is a terminal.
    let style = ProgressStyle::with_template(
        "{msg:8} {wide_bar} {percent:>3}% of {decimal_total_bytes}, {eta} left",
    )?;
    let bar = ProgressBar::new(inputs.iter().map(|input| input.size).sum())
        .with_style(style)
        .with_finish(ProgressFinish::AndClear);
    let (mut report, mut stage) = (Ok(Report::default()), None);
    dispatch::run(
        context,
        Command::Import(options.clone()),
        inputs,
        &mut |event| {
            match event {
                Event::Progress(progress) => {
                    if stage.replace(progress.stage) != Some(progress.stage) {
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
                Event::Imported(finished) => report = Ok(*finished),
                Event::Unconfirmed(share) => report = Err(share),
                _ => {}
            }
            Ok(())
        },
    )?;
    Ok(report)
}

fn ending(report: &Report) -> Ending {
    if report.files.is_empty() {
        output::note("error: none of the files could be imported");
        return Ending::Failed;
    }
    if report.refused > 0 {
        Ending::DoneWithFindings
    } else {
        Ending::Done
    }
}

pub fn export_mlvs(context: &Context, out: &Path, layout: TreeLayout) -> Result<Ending> {
    dispatch::require_folder(context)?;
    let mut tree = Tree::open(out, layout)?;
    dispatch::run(
        context,
        Command::ExportLicenses,
        &[],
        &mut |event| match event {
            Event::License(code, Some(document)) => tree.write(&code, &document),
            Event::License(code, None) => {
                if let Some(path) = tree.foreign_document(&code) {
                    output::note(format_args!(
                        "warning: {code} has no document now, but {} stays: Bonafide did not write it",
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

/// The summary is the original tool's, so it is JSON with or without `--json`.
pub fn csv2mlvs(context: &Context, csv: PathBuf, out: &Path) -> Result<Ending> {
    let types = LicenseTypes::with(&context.config.license_types)?;
    let report = export::csv2mlvs(
        &import::inputs_at(&[csv])?,
        out,
        &types,
        utc_date(Clock::system().now()),
    )?;
    output::findings(&report, output::note);
    let mut summary = json!({"num_files_created": report.added, "code": 200, "message": "Completed without errors."});
    if report.refused > 0 {
        summary["code"] = 400.into();
        summary["message"] = "Completed with errors.".into();
        summary["errors"] = report
            .refusals
            .iter()
            .map(|refusal| format!("{}: {}", refusal.place, refusal.cause))
            .collect();
    }
    output::json(&summary)?;
    Ok(ending(&report))
}
