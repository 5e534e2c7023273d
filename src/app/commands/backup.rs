//! Backing up, restoring and verifying a data folder.

use std::{
    fs::{self, File},
    io,
    path::Path,
};

use anyhow::{Context, Result, anyhow, ensure};
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;

use crate::{
    app::{App, config::Config},
    domain::access::{
        Caller,
        audit::{self, Action, Event},
    },
    storage::{
        self,
        log::{BackupSummary, DataFolder, Log, Seq},
    },
    system::{self, clock::Clock},
};

const NAME_FORMAT: &str = "bonafide-%Y%m%dT%H%M%SZ.backup";
const UNFINISHED_PREFIX: &str = ".unfinished-backup";
/// Within the folder being restored, so that it is on the same disk.
const STAGING: &str = ".restoring";

pub fn file_name(time: Timestamp) -> String {
    time.strftime(NAME_FORMAT).to_string()
}

/// The file is whole and on disk, and is removed unless the caller keeps it.
pub fn write_in(
    app: &App,
    caller: &Caller,
    folder: &Path,
) -> Result<(NamedTempFile, BackupSummary)> {
    let ledger = &app.ledger;
    let file = tempfile::Builder::new()
        .prefix(UNFINISHED_PREFIX)
        .tempfile_in(folder)
        .with_context(|| format!("cannot write in {}", folder.display()))?;
    // First, so that the backup tells of its own making. A record that takes no more writes needs saving most of all.
    if let Err(error) = audit::record_now(ledger, Event::new(caller, Action::Export).on(["backup"]))
    {
        tracing::warn!("this backup is not in the audit trail: {error}");
    }
    let settings = fs::read(ledger.folder().settings()).ok();
    let summary = ledger
        .freeze()?
        .write_backup(settings.as_deref(), system::fs::Sparing(file.as_file()))?;
    file.as_file().sync_all()?;
    Ok((file, summary))
}

/// The backups that a server makes by itself.
pub struct Scheduled<'a>(pub &'a App);

impl Scheduled<'_> {
    pub fn folder(&self) -> std::path::PathBuf {
        let chosen =
            Some(self.0.config.backup_folder.clone()).filter(|path| !path.as_os_str().is_empty());
        chosen.unwrap_or_else(|| self.0.ledger.folder().backups())
    }

    /// Their times, oldest first. A file of any other name is not ours.
    pub fn kept(&self) -> io::Result<Vec<Timestamp>> {
        let time_of = |name: &String| {
            let time = jiff::civil::DateTime::strptime(NAME_FORMAT, name).ok()?;
            jiff::tz::Offset::UTC
                .to_timestamp(time)
                .ok()
                .filter(|&time| file_name(time) == *name)
        };
        let mut times: Vec<_> = self.names()?.iter().filter_map(time_of).collect();
        times.sort();
        Ok(times)
    }

    pub fn period(&self) -> Option<SignedDuration> {
        Some(SignedDuration::from_hours(
            self.0.config.backup_hours.into(),
        ))
        .filter(SignedDuration::is_positive)
    }

    /// Old ones are removed only once a new one is on disk.
    pub fn make_if_due(&self) -> Result<()> {
        let (Some(period), now, folder) = (self.period(), self.0.clock.now(), self.folder()) else {
            return Ok(());
        };
        // One from the future, made while the clock was wrong, neither delays the next nor pushes out others.
        let earlier: Vec<_> = self
            .kept()?
            .into_iter()
            .filter(|&time| time <= now)
            .collect();
        if earlier.last().is_some_and(|&last| now < last + period) {
            return Ok(());
        }
        system::fs::create_private_folder(&folder)?;
        for name in self
            .names()?
            .iter()
            .filter(|name| name.starts_with(UNFINISHED_PREFIX))
        {
            fs::remove_file(folder.join(name))?;
        }
        write_in(self.0, &Caller::operator(None), &folder)?
            .0
            .persist(folder.join(file_name(now)))?;
        File::open(&folder)?.sync_all()?;
        tracing::info!("backed up to {}", folder.join(file_name(now)).display());
        let mut surplus = earlier
            .iter()
            .rev()
            .skip(self.0.config.backups_kept.max(1) as usize - 1);
        Ok(surplus.try_for_each(|&time| fs::remove_file(folder.join(file_name(time))))?)
    }

    fn names(&self) -> io::Result<Vec<String>> {
        match fs::read_dir(self.folder()) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
            items => items?
                .map(|item| Ok(item?.file_name().to_string_lossy().into()))
                .collect(),
        }
    }
}

/// The folder becomes a data folder only when all of the backup has been read, indexed and checked.
pub fn restore(backup: &Path, folder: &Path) -> Result<BackupSummary> {
    let file = File::open(backup).with_context(|| format!("cannot read {}", backup.display()))?;
    let (existed, staging) = (folder.exists(), folder.join(STAGING));
    let unwritable = || format!("cannot write to {}", folder.display());
    system::fs::create_private_folder(folder).with_context(unwritable)?;
    let alone = File::open(folder)?;
    alone
        .try_lock()
        .map_err(|_| anyhow!("another restore is writing to {}", folder.display()))?;
    for item in fs::read_dir(folder)? {
        let name = item?.file_name();
        ensure!(
            name == STAGING || name == "lost+found",
            "{} is not empty: restore into a new folder, named with --data",
            folder.display()
        );
    }
    system::fs::unless_missing(fs::remove_dir_all(&staging)).with_context(unwritable)?;
    let restored = stage(file, &staging)
        .and_then(|(staged, summary)| Ok(staged.move_into(folder).map(|()| summary)?));
    let _ = fs::remove_dir_all(&staging);
    if restored.is_err() && !existed {
        let _ = fs::remove_dir(folder);
    }
    restored.with_context(|| format!("{} was not restored", backup.display()))
}

fn stage(file: File, staging: &Path) -> Result<(DataFolder, BackupSummary)> {
    let folder = DataFolder::prepare(staging)?;
    let lock = || {
        folder
            .try_lock()?
            .context("another process holds the folder")
    };
    let (summary, settings) = storage::log::read_backup(file, &Log::open(lock()?, 1 << 20)?)?;
    settings.map_or(Ok(()), |text| {
        system::fs::replace_durably(&folder.settings(), &text, system::fs::OWNER_ONLY)
    })?;
    // Opening it builds the index, and reads every entry.
    App::open(lock()?, Config::default(), Clock::system())?
        .ledger
        .close(true);
    Ok((folder, summary))
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Verification {
    pub entries: Seq,
    /// Absent if the chain is broken.
    pub audit: Option<audit::Head>,
    pub findings: Vec<String>,
}

pub fn verify(app: &App, rebuilds_index: bool) -> Result<Verification> {
    if rebuilds_index {
        app.ledger.rebuild_index()?;
    }
    let (entries, mut findings) = app.ledger.verify()?;
    let chain = audit::verify(&app.ledger.snapshot())
        .unwrap_or_else(|error| Err(format!("the audit trail cannot be read: {error}")));
    let audit = chain.map_err(|finding| findings.push(finding)).ok();
    Ok(Verification {
        entries,
        audit,
        findings,
    })
}
