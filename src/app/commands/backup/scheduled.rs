//! The backups that a server makes by itself: when, how each is tested, and which are kept.

use std::{fs, io, path::PathBuf, time::Duration};

use anyhow::{Context, Result};
use jiff::{SignedDuration, Timestamp};

use super::{
    BackupKey, ENCRYPTED_SUFFIX, Encryption, NAME_FORMAT, UNFINISHED_PREFIX, file_name,
    restore::stage, write_in,
};
use crate::{
    app::App,
    domain::access::Caller,
    storage::{ledger::Records, log},
    system,
};

/// Holds the name of the newest backup that has been restored as a test.
const TESTED_KEY: &[u8] = b"backup-tested";
/// A test restore needs this many times the record's size free, so that it cannot fill the disk.
const ROOM_FOR_A_TEST: u64 = 2;

/// One file in the folder of backups.
pub struct KeptBackup {
    pub time: Timestamp,
    pub name: String,
}

impl KeptBackup {
    /// Returns `None` for a file of any other name, which is not ours.
    fn named(name: String) -> Option<Self> {
        let plain_name = name.strip_suffix(ENCRYPTED_SUFFIX).unwrap_or(&name);
        let time = jiff::civil::DateTime::strptime(NAME_FORMAT, plain_name).ok()?;
        let time = jiff::tz::Offset::UTC.to_timestamp(time).ok()?;
        if file_name(time, &Encryption::None) != plain_name {
            return None;
        }
        Some(Self { time, name })
    }
}

pub struct ScheduledBackups<'a>(pub &'a App);

impl ScheduledBackups<'_> {
    pub fn folder(&self) -> PathBuf {
        let chosen = &self.app().config.backup_folder;
        if chosen.as_os_str().is_empty() {
            self.app().ledger.folder().backups()
        } else {
            chosen.clone()
        }
    }

    /// Returns the backups in the folder, oldest first.
    pub fn kept(&self) -> io::Result<Vec<KeptBackup>> {
        let names = self.names()?.into_iter();
        let mut kept: Vec<_> = names.filter_map(KeptBackup::named).collect();
        kept.sort_by_key(|backup| backup.time);
        Ok(kept)
    }

    /// Tells whether this is the newest backup that has been restored as a test.
    pub fn is_tested(&self, backup: &KeptBackup) -> bool {
        self.app().ledger.read_state(TESTED_KEY).as_deref() == Some(backup.name.as_bytes())
    }

    /// Makes a backup if one is due, and tests the newest if that has not been done. Old ones are
    /// removed only after that.
    pub fn make_if_due(&self) -> Result<()> {
        let app = self.app();
        let period = SignedDuration::from_hours(app.config.backup_hours.into());
        if period.is_zero() || app.ledger.snapshot().end() == 0 {
            return Ok(());
        }
        let _one_at_a_time = app.backing_up.lock();
        let now = app.clock.now();
        // One from the future, made while the clock was wrong, neither delays the next nor pushes
        // out others.
        let mut earlier = self.kept()?;
        earlier.retain(|backup| backup.time <= now);
        match earlier.last() {
            Some(newest) if now < newest.time + period && self.is_tested(newest) => return Ok(()),
            // The process ended before its test.
            Some(newest) if now < newest.time + period && self.passes_late_test(newest) => {
                earlier.pop();
            }
            _ => self.make()?,
        }
        let earlier_kept = app.config.backups_kept.max(1) as usize - 1;
        for backup in earlier.iter().rev().skip(earlier_kept) {
            fs::remove_file(self.folder().join(&backup.name))?;
        }
        Ok(())
    }

    fn passes_late_test(&self, backup: &KeptBackup) -> bool {
        let encryption = Encryption::in_settings(&self.app().config);
        let key = encryption.ok().and_then(|encryption| encryption.key());
        key.is_some_and(|key| self.test(&backup.name, &key).is_ok())
    }

    /// Replaces all the backups with a new one, and returns how many there were. With none, it
    /// makes none.
    pub fn replace_all(&self) -> Result<usize> {
        let _one_at_a_time = self.app().backing_up.lock();
        self.remove_unfinished()?;
        let earlier = self.kept()?;
        if earlier.is_empty() {
            return Ok(0);
        }
        self.make()?;
        for backup in &earlier {
            fs::remove_file(self.folder().join(&backup.name))?;
        }
        Ok(earlier.len())
    }

    /// Makes and tests a backup. One that fails its test is removed.
    fn make(&self) -> Result<()> {
        let folder = self.folder();
        system::fs::create_private_folder(&folder)
            .with_context(|| format!("cannot write in {}", folder.display()))?;
        self.remove_unfinished()?;
        let (encryption, key) = Encryption::in_settings(&self.app().config)?.with_own_key();
        // An untested backup must not take the place of one from the same second.
        let clock = &self.app().clock;
        let mut name = file_name(clock.now(), &encryption);
        while folder.join(&name).exists() {
            clock.sleep(Duration::from_secs(1));
            name = file_name(clock.now(), &encryption);
        }
        let path = folder.join(&name);
        let (file, _) = write_in(self.app(), &Caller::operator(None), &folder, &encryption)?;
        system::fs::forget_cached(&file.persist(&path)?);
        system::fs::sync_folder(&folder)?;
        tracing::info!("backed up to {}", path.display());
        if let Err(error) = self.test(&name, &key) {
            let _ = fs::remove_file(&path);
            return Err(error.context("its test restore failed"));
        }
        Ok(())
    }

    /// Restores a backup into a temporary folder. Without room for that, it only reads all of it.
    fn test(&self, name: &str, key: &BackupKey) -> Result<()> {
        let ledger = &self.app().ledger;
        let content = key.open(&self.folder().join(name))?;
        let needed = ROOM_FOR_A_TEST * (ledger.folder().record_bytes() + system::fs::RESERVE_BYTES);
        if ledger.free_bytes()? < needed {
            tracing::warn!("there is no room to restore {name} as a test, so it is only read");
            log::read_backup(content, None)?;
        } else {
            let staging = system::fs::private_folder_in(&ledger.folder().scratch())?;
            stage(content, staging.path())?;
        }
        // A record that takes no more writes must still keep its backup.
        if let Err(error) = ledger.set_state(TESTED_KEY, name.as_bytes()) {
            tracing::warn!("the test of {name} could not be noted: {error}");
        }
        Ok(())
    }

    fn remove_unfinished(&self) -> io::Result<()> {
        for name in self.names()? {
            if name.starts_with(UNFINISHED_PREFIX) {
                fs::remove_file(self.folder().join(name))?;
            }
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
