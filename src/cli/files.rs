//! The commands that read and write files: `import`, `export mlvs` and `csv2mlvs`.

use std::path::{Path, PathBuf};

use anyhow::Result;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::json;

use super::{Context, Ending, dispatch, output};
use crate::{
    clock::{Clock, utc_date},
    commands::{Command, Event},
    export::{self, Tree, TreeLayout},
    ingest::{self, Report, Stage},
    registry::LicenseTypes,
};

pub fn import(context: &Context, paths: &[PathBuf]) -> Result<Ending> {
    let inputs = ingest::inputs_at(paths)?;
    // indicatif draws nothing unless standard error is a terminal.
    let style = ProgressStyle::with_template("{msg:8} {wide_bar} {percent:>3}% of {decimal_total_bytes}, {eta} left")?;
    let bar = ProgressBar::new(inputs.iter().map(|input| input.size).sum())
        .with_style(style)
        .with_finish(ProgressFinish::AndClear);
    let (mut report, mut stage) = (Report::default(), None);
    dispatch::run(context, Command::Import, &inputs, &mut |event| {
        match event {
            Event::Progress(progress) => {
                if stage.replace(progress.stage) != Some(progress.stage) {
                    bar.reset();
                    bar.set_message(if progress.stage == Stage::Checking { "Checking" } else { "Storing" });
                }
                bar.set_position(progress.bytes_done);
            }
            Event::Imported(finished) => report = finished,
            _ => {}
        }
        Ok(())
    })?;
    drop(bar);

    if context.json {
        output::json(&report)?;
    } else {
        output::findings(&report, output::line);
        output::line(&report);
    }
    Ok(ending(&report))
}

fn ending(report: &Report) -> Ending {
    if report.files_read == 0 {
        output::note("error: none of the files could be imported");
        return Ending::Failed;
    }
    if report.refused > 0 { Ending::DoneWithFindings } else { Ending::Done }
}

pub fn export_mlvs(context: &Context, out: &Path, layout: TreeLayout) -> Result<Ending> {
    dispatch::require_folder(context)?;
    let mut tree = Tree::open(out, layout)?;
    dispatch::run(context, Command::ExportLicenses, &[], &mut |event| match event {
        Event::License(code, Some(document)) => tree.write(&code, &document),
        Event::License(code, None) => {
            if let Some(path) = tree.foreign_document(&code) {
                output::note(format_args!(
                    "warning: {code} is withheld, but {} stays: Bonafide did not write it",
                    path.display()
                ));
            }
            Ok(())
        }
        _ => Ok(()),
    })?;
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
    let types = LicenseTypes::with(&context.config.license_types).map_err(anyhow::Error::msg)?;
    let report = export::csv2mlvs(&ingest::inputs_at(&[csv])?, out, &types, utc_date(Clock::system().now()))?;
    output::findings(&report, output::note);
    let mut summary = json!({"num_files_created": report.added, "code": 200, "message": "Completed without errors."});
    if report.refused > 0 {
        summary["code"] = 400.into();
        summary["message"] = "Completed with errors.".into();
        summary["errors"] =
            report.refusals.iter().map(|refusal| format!("{}: {}", refusal.place, refusal.cause)).collect();
    }
    output::json(&summary)?;
    Ok(ending(&report))
}
