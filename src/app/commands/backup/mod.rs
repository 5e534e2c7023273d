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
        audit::{self, AuditAction, AuditEvent},
    },
    storage::{
        self,
        log::{BackupSummary, DataFolder, Log, Seq},
    },
    system::{self, clock::Clock},
};

const NAME_FORMAT: &str = "bonafide-%Y%m%dT%H%M%SZ.backup";
const UNFINISHED_PREFIX: &str = ".unfinished-backup";
/// The folder in which a restore is prepared. It lies within the target, so that it is on the same
/// disk.
const STAGING: &str = ".restoring";
/// The log is only written during a restore, so a small cache will do.
const STAGING_CACHE_BYTES: usize = 1 << 20;

/// Returns the name of a backup made at `time`.
pub fn file_name(time: Timestamp) -> String {
    time.strftime(NAME_FORMAT).to_string()
}

/// Writes a backup to a temporary file in `folder`. The file is whole and on disk, and is removed
/// unless the caller keeps it.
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
    // First, so that the backup tells of its own making. A record that takes no more writes needs
    // saving most of all.
    if let Err(error) = audit::record_now(
        ledger,
        AuditEvent::new(caller, AuditAction::Export).on(["backup"]),
    ) {
        tracing::warn!("this backup is not in the audit trail: {error}");
    }
    let settings = fs::read(ledger.folder().settings()).ok();
    let summary = ledger.freeze().write_backup(
        settings.as_deref(),
        system::fs::ReserveKeepingWriter(file.as_file()),
    )?;
    file.as_file().sync_all()?;
    Ok((file, summary))
}

/// The backups that a server makes by itself.
pub struct ScheduledBackups<'a>(pub &'a App);

impl ScheduledBackups<'_> {
    pub fn folder(&self) -> std::path::PathBuf {
        let chosen = &self.app().config.backup_folder;
        if chosen.as_os_str().is_empty() {
            self.app().ledger.folder().backups()
        } else {
            chosen.clone()
        }
    }

    /// Returns the times of the backups in the folder, oldest first. A file of any other name is
    /// not ours.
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

    /// Returns the time between two backups, or `None` if they are turned off.
    pub fn period(&self) -> Option<SignedDuration> {
        let period = SignedDuration::from_hours(self.app().config.backup_hours.into());
        period.is_positive().then_some(period)
    }

    /// Makes a backup if one is due. Old ones are removed only once the new one is on disk.
    pub fn make_if_due(&self) -> Result<()> {
        let Some(period) = self.period() else {
            return Ok(());
        };
        let now = self.app().clock.now();
        let folder = self.folder();
        // One from the future, made while the clock was wrong, neither delays the next nor pushes
        // out others.
        let earlier: Vec<_> = self
            .kept()?
            .into_iter()
            .filter(|&time| time <= now)
            .collect();
        if earlier.last().is_some_and(|&last| now < last + period) {
            return Ok(());
        }
        system::fs::create_private_folder(&folder)?;
        for name in self.names()? {
            if name.starts_with(UNFINISHED_PREFIX) {
                fs::remove_file(folder.join(name))?;
            }
        }
        let path = folder.join(file_name(now));
        let (file, _) = write_in(self.app(), &Caller::operator(None), &folder)?;
        file.persist(&path)?;
        // The new name is durable only once the folder is flushed.
        File::open(&folder)?.sync_all()?;
        tracing::info!("backed up to {}", path.display());
        let earlier_kept = self.app().config.backups_kept.max(1) as usize - 1;
        for &time in earlier.iter().rev().skip(earlier_kept) {
            fs::remove_file(folder.join(file_name(time)))?;
        }
        Ok(())
    }

    fn app(&self) -> &App {
        self.0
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

/// Restores a backup into an empty or new folder. It becomes a data folder only when all of the
/// backup has been read, indexed and checked.
pub fn restore(backup: &Path, folder: &Path) -> Result<BackupSummary> {
    let file = File::open(backup).with_context(|| format!("cannot read {}", backup.display()))?;
    let existed = folder.exists();
    let staging = folder.join(STAGING);
    let unwritable = || format!("cannot write to {}", folder.display());
    system::fs::create_private_folder(folder).with_context(unwritable)?;
    let locked_folder = File::open(folder)?;
    locked_folder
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
    let restored = stage(file, &staging).and_then(|(staged, summary)| {
        staged.move_into(folder)?;
        Ok(summary)
    });
    let _ = fs::remove_dir_all(&staging);
    if restored.is_err() && !existed {
        let _ = fs::remove_dir(folder);
    }
    restored.with_context(|| format!("{} was not restored", backup.display()))
}

/// Makes a complete data folder of the backup, at `staging`.
fn stage(file: File, staging: &Path) -> Result<(DataFolder, BackupSummary)> {
    let folder = DataFolder::prepare(staging)?;
    let lock = || {
        folder
            .try_lock()?
            .context("another process holds the folder")
    };
    let (summary, settings) =
        storage::log::read_backup(file, &Log::open(lock()?, STAGING_CACHE_BYTES, 0)?)?;
    if let Some(text) = settings {
        system::fs::replace_durably(&folder.settings(), &text, system::fs::OWNER_ONLY)?;
    }
    // Opening it builds the index, and reads every entry.
    App::open(lock()?, Config::default(), Clock::system())?
        .ledger
        .close(true);
    Ok((folder, summary))
}

/// What checking a data folder found.
#[derive(Debug, Serialize, Deserialize)]
pub struct Verification {
    pub entries: Seq,
    /// The head of the audit trail, which is absent if its chain is broken.
    pub audit: Option<audit::AuditHead>,
    pub findings: Vec<String>,
}

/// Checks the log, the index and the audit trail.
pub fn verify(app: &App, rebuilds_index: bool) -> Result<Verification> {
    if rebuilds_index {
        app.ledger.rebuild_index()?;
    }
    let (entries, mut findings) = app.ledger.verify(&|| ())?;
    let audit = match audit::verify(&app.ledger.snapshot()) {
        Ok(Ok(head)) => Some(head),
        Ok(Err(broken)) => {
            findings.push(broken.to_string());
            None
        }
        Err(error) => {
            findings.push(format!("the audit trail cannot be read: {error}"));
            None
        }
    };
    Ok(Verification {
        entries,
        audit,
        findings,
    })
}
