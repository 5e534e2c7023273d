//! The commands `backup`, `restore` and `verify`.

use std::{fs, path::Path};

use anyhow::{Context as _, Result, ensure};

use super::{CommandContext, Ending, dispatch, output};
use crate::{
    app::commands::{self, Command, CommandEvent},
    storage::log::{self, BackupSummary, DataFolder},
    system,
};

pub fn backup(context: &CommandContext, file: &Path) -> Result<Ending> {
    dispatch::require_folder(context)?;
    ensure!(
        !file.is_dir(),
        "{} is a folder: name a file in it",
        file.display()
    );
    // A slip must not put a backup in the place of a roster.
    ensure!(
        !file.exists() || log::is_backup(file),
        "{} exists and is not a backup: choose another name",
        file.display()
    );
    let scratch = DataFolder::prepare(&context.data)?.scratch();
    let mut made = BackupSummary::default();
    dispatch::run(context, Command::Backup, &[], &mut |event| {
        let CommandEvent::BackedUp(name, summary) = event else {
            return Ok(());
        };
        made = summary;
        let moved = system::fs::move_file(&scratch.join(&name), file, system::fs::OWNER_ONLY);
        let _ = fs::remove_file(scratch.join(name));
        moved.with_context(|| format!("cannot write {}", file.display()))
    })?;
    report(context, &made, &format!("Backed up to {}", file.display()))
}

pub fn restore(context: &CommandContext, file: &Path) -> Result<Ending> {
    let summary = commands::backup::restore(file, &context.data)?;
    let done = format!("Restored to {}", context.data.display());
    report(context, &summary, &done)
}

fn report(context: &CommandContext, summary: &BackupSummary, done: &str) -> Result<Ending> {
    if context.json {
        output::json(summary)?;
    } else {
        let as_of = summary
            .as_of
            .map_or(String::new(), |time| format!(", as of {time:.0}"));
        output::line(format_args!(
            "{done}: {} log entries{as_of}",
            summary.entries
        ));
    }
    Ok(Ending::Done)
}

pub fn verify(context: &CommandContext, rebuilds_index: bool) -> Result<Ending> {
    let pick = |event| match event {
        CommandEvent::Verified(verification) => Some(verification),
        _ => None,
    };
    let verification = dispatch::ask(context, Command::Verify { rebuilds_index }, &[], pick)?;
    if context.json {
        output::json(&verification)?;
    } else {
        for finding in &verification.findings {
            output::line(finding);
        }
        if verification.findings.is_empty() {
            output::line(format_args!(
                "The log's {} entries are in order, and the index agrees with them",
                verification.entries
            ));
        }
        if let Some(head) = &verification.audit {
            output::line(format_args!(
                "The audit trail is whole: {} events, ending in {}",
                head.events, head.sha256
            ));
        }
    }
    Ok(if verification.findings.is_empty() {
        Ending::Done
    } else {
        Ending::DoneWithFindings
    })
}
