//! The commands `export fhir` and `sync`.

use std::{fs, io, path::Path};

use anyhow::{Context as _, Result, bail, ensure};
use indicatif::{ProgressBar, ProgressFinish};
use serde_json::Value;

use super::{CommandContext, Ending, args::ExportFhirArguments, dispatch, files, output};
use crate::{
    app::commands::{Command, CommandEvent, bulk::Exported},
    fhir::items,
    services::{
        export::{ExportRequest, OutputContent},
        sync::{Synced, Upstream},
    },
    storage::log::DataFolder,
    system,
};

const MANIFEST: &str = "manifest.json";
/// The manifest's `request`. A folder whose manifest has it holds our export, and may be replaced.
const REQUEST: &str = "bonafide export fhir";

/// Runs a command, showing what it is doing if standard error is a terminal.
fn run_with_spinner(
    context: &CommandContext,
    command: Command,
    mut on_end: impl FnMut(CommandEvent) -> Result<()>,
) -> Result<()> {
    let spinner = ProgressBar::new_spinner().with_finish(ProgressFinish::AndClear);
    dispatch::run(context, command, &[], &mut |event| match event {
        CommandEvent::Doing(text) => {
            spinner.set_message(text.escape_debug().to_string());
            Ok(())
        }
        last => {
            spinner.finish_and_clear();
            on_end(last)
        }
    })
}

pub fn export(context: &CommandContext, arguments: ExportFhirArguments) -> Result<Ending> {
    let ExportFhirArguments {
        out,
        types,
        filters,
        since,
        restricted,
    } = arguments;
    dispatch::require_folder(context)?;
    let mut parameters = Vec::new();
    for resource_type in types {
        parameters.push(("_type".into(), resource_type));
    }
    for filter in filters {
        parameters.push(("_typeFilter".into(), filter));
    }
    if let Some(since) = since {
        parameters.push(("_since".into(), since));
    }
    let command = Command::ExportDirectory {
        request: ExportRequest::parse(&parameters, false)?,
        includes_restricted: restricted,
    };
    let earlier = earlier_export(&out)?;
    let scratch = DataFolder::prepare(&context.data)?.scratch();
    run_with_spinner(context, command, |event| {
        let CommandEvent::Exported(Exported {
            folder,
            completion,
            lacks_restricted,
        }) = event
        else {
            return Ok(());
        };
        let made = scratch.join(folder);
        let manifest = completion.manifest(REQUEST, "", false);
        let names = completion.files.iter().map(|file| file.name());
        let mode = if restricted {
            system::fs::OWNER_ONLY
        } else {
            system::fs::WORLD_READABLE
        };
        let moved = replace_export(&made, names, &out, &earlier, &manifest, mode);
        let _ = fs::remove_dir_all(&made);
        moved.with_context(|| format!("cannot write to {}", out.display()))?;
        if lacks_restricted {
            output::note("note: restricted content was left out; --restricted includes it");
        }
        if context.json {
            return Ok(output::json(&manifest)?);
        }
        let count: u64 = completion
            .files
            .iter()
            .filter(|file| file.content == OutputContent::Output)
            .map(|file| file.count)
            .sum();
        output::line(format_args!(
            "{count} resources written to {}, as of {:.6}",
            out.display(),
            completion.transaction_time
        ));
        Ok(())
    })?;
    Ok(Ending::Done)
}

/// Lists the files of the earlier export in a folder. It refuses a folder with any other visible
/// file, which would later be imported along with the new export.
fn earlier_export(out: &Path) -> Result<Vec<String>> {
    let present = match fs::read_dir(out) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        listing => listing.with_context(|| format!("cannot write to {}", out.display()))?,
    };
    let manifest: Value = serde_json::from_slice(&fs::read(out.join(MANIFEST)).unwrap_or_default())
        .unwrap_or_default();
    let is_our_manifest = manifest["request"] == REQUEST;
    let mut our_names = Vec::new();
    if is_our_manifest && let Some(members) = manifest.as_object() {
        our_names.push(MANIFEST);
        let files = members.values().flat_map(items);
        our_names.extend(files.filter_map(|file| file["url"].as_str()));
    }
    let mut earlier = Vec::new();
    for item in present {
        let name = item?.file_name().to_string_lossy().into_owned();
        let is_ours = our_names.contains(&name.as_str());
        ensure!(
            is_ours || name.starts_with('.'),
            "{} holds {name}, which no export wrote: choose a new or empty folder",
            out.display()
        );
        if is_ours {
            earlier.push(name);
        }
    }
    Ok(earlier)
}

/// Moves a new export from `made` to `out`, in place of the `earlier` files. The manifest is
/// removed first and written last, so that a folder with a manifest is always whole.
fn replace_export(
    made: &Path,
    names: impl Iterator<Item = String>,
    out: &Path,
    earlier: &[String],
    manifest: &Value,
    mode: u32,
) -> io::Result<()> {
    fs::create_dir_all(out)?;
    system::fs::unless_missing(fs::remove_file(out.join(MANIFEST)))?;
    for name in earlier {
        system::fs::unless_missing(fs::remove_file(out.join(name)))?;
    }
    for name in names {
        system::fs::move_file(&made.join(&name), &out.join(&name), mode)?;
    }
    system::fs::replace_durably(
        &out.join(MANIFEST),
        &serde_json::to_vec_pretty(manifest)?,
        mode,
    )
}

pub fn sync(context: &CommandContext, mut upstream: Box<Upstream>) -> Result<Ending> {
    let mut synced = run_sync(context, &upstream)?;
    if synced.unconfirmed.as_ref().is_some_and(files::confirms) {
        upstream.yes = true;
        synced = run_sync(context, &upstream)?;
    }
    if context.json {
        output::json(&synced)?;
    } else {
        print_synced(&synced);
    }
    if let Some(share) = &synced.unconfirmed {
        bail!("{share}. None of them was removed: check the source, or add --yes");
    }
    Ok(if synced.report.refused > 0 {
        Ending::DoneWithFindings
    } else {
        Ending::Done
    })
}

fn run_sync(context: &CommandContext, upstream: &Upstream) -> Result<Box<Synced>> {
    let command = Command::Sync {
        upstream: upstream.clone().into(),
        secrets: upstream.prepare()?,
    };
    let mut outcome = None;
    run_with_spinner(context, command, |event| {
        if let CommandEvent::Synced(synced) = event {
            outcome = Some(synced);
        }
        Ok(())
    })?;
    outcome.context("the command gave no answer")
}

fn print_synced(synced: &Synced) {
    output::findings(&synced.report, output::line);
    output::line(&synced.report);
    if synced.is_full {
        for (name, url) in &synced.other_sources {
            output::note(format_args!(
                "note: {url} is copied here too, as {name}; \
                 if it is the same directory, drop one with --forget"
            ));
        }
    }
    if let Some(time) = &synced.transaction_time {
        output::line(format_args!(
            "The copy is as of {time}. Its ids start with {}-",
            synced.name
        ));
    } else if synced.unconfirmed.is_none() {
        output::line("The export was faulty, so the next sync asks for these changes again");
    }
}

pub fn forget_source(context: &CommandContext, upstream: Box<Upstream>) -> Result<Ending> {
    dispatch::require_folder(context)?;
    let mut ending = Ending::Done;
    run_with_spinner(context, Command::ForgetSource(upstream), |event| {
        let CommandEvent::Imported(report) = event else {
            return Ok(());
        };
        if report.refused > 0 {
            ending = Ending::DoneWithFindings;
        }
        if context.json {
            return Ok(output::json(&report)?);
        }
        output::findings(&report, output::line);
        output::line(format_args!("{} copies removed", report.withdrawn));
        Ok(())
    })?;
    Ok(ending)
}
