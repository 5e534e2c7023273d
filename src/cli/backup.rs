//! The commands `backup` and `restore`.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context as _, Result, ensure};
use clap::Args;

use super::{CommandContext, Ending, dispatch, output};
use crate::{
    app::commands::{
        Command, CommandEvent,
        backup::{self, BackupKey, Encryption},
    },
    storage::log::{self, BackupSummary, DataFolder},
    system,
};

#[derive(Args)]
pub struct BackupArguments {
    file: PathBuf,
    /// Encrypt it to this age public key, which starts with age1 [default: as the settings say]
    #[arg(long = "recipient", value_name = "KEY")]
    recipients: Vec<String>,
    /// Encrypt it with the passphrase in this file
    #[arg(long, value_name = "FILE", conflicts_with = "recipients")]
    passphrase_file: Option<PathBuf>,
}

#[derive(Args)]
pub struct RestoreArguments {
    file: PathBuf,
    /// The file with the age private key, for a backup that was encrypted to a public key
    #[arg(long, value_name = "FILE")]
    identity: Option<PathBuf>,
    /// The file with the passphrase, for a backup that was encrypted with one
    #[arg(long, value_name = "FILE", conflicts_with = "identity")]
    passphrase_file: Option<PathBuf>,
}

/// Reads the first line of a file.
fn read_passphrase(path: &Path) -> Result<String> {
    let text =
        system::fs::read_text(path).with_context(|| format!("cannot read {}", path.display()))?;
    let passphrase = text.lines().next().unwrap_or_default();
    ensure!(
        !passphrase.is_empty(),
        "the first line of {} is empty, and must be the passphrase",
        path.display()
    );
    Ok(passphrase.into())
}

pub fn backup(context: &CommandContext, arguments: BackupArguments) -> Result<Ending> {
    dispatch::require_folder(context)?;
    let file = &arguments.file;
    ensure!(
        !file.is_dir(),
        "{} is a folder: name a file in it",
        file.display()
    );
    // A slip must not put a backup in the place of a roster.
    ensure!(
        !file.exists() || log::is_backup(file) || backup::is_encrypted(file),
        "{} exists and is not a backup: choose another name",
        file.display()
    );
    let encryption = match &arguments.passphrase_file {
        Some(path) => Encryption::Passphrase(read_passphrase(path)?),
        None if arguments.recipients.is_empty() => Encryption::in_settings(&context.config)?,
        None => Encryption::new("", &arguments.recipients).context("--recipient")?,
    };

    let (summary, _) = dispatch::even_if_unwritable(context, |context| {
        let scratch = DataFolder::prepare(&context.data)?.scratch();
        let mut made = BackupSummary::default();
        let command = Command::Backup(encryption.clone());
        dispatch::run(context, command, &[], &mut |event| {
            let CommandEvent::BackedUp(name, summary) = event else {
                return Ok(());
            };
            made = summary;
            let moved = system::fs::move_file(&scratch.join(&name), file, system::fs::OWNER_ONLY);
            let _ = fs::remove_file(scratch.join(name));
            moved.with_context(|| format!("cannot write {}", file.display()))
        })?;
        Ok(made)
    })?;
    let how = if backup::is_encrypted(file) {
        ", encrypted,"
    } else {
        ""
    };
    let done = format!("Backed up{how} to {}", file.display());
    report(context, &summary, &done)
}

pub fn restore(context: &CommandContext, arguments: RestoreArguments) -> Result<Ending> {
    let key = if let Some(path) = &arguments.identity {
        BackupKey::from_identity_file(path)?
    } else if let Some(path) = &arguments.passphrase_file {
        BackupKey::Passphrase(read_passphrase(path)?)
    } else if context.config.backup_passphrase.is_empty() {
        BackupKey::None
    } else {
        BackupKey::Passphrase(context.config.backup_passphrase.clone())
    };
    let summary = backup::restore(&arguments.file, &key, &context.data)?;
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
