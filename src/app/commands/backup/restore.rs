//! Makes a data folder from a backup.

use std::{
    fs::{self, File},
    io::Read,
    path::Path,
};

use anyhow::{Context, Result, ensure};

use super::BackupKey;
use crate::{
    app::{App, config::Config},
    storage::log::{self, BackupSummary, DataFolder, Log},
    system::{self, clock::Clock},
};

/// The log is only written during a restore, so a small cache will do.
const STAGING_CACHE_BYTES: usize = 1 << 20;

/// Restores a backup into an empty or new folder. It becomes a data folder only when all of the
/// backup has been read, indexed and checked.
pub fn restore(backup: &Path, key: &BackupKey, folder: &Path) -> Result<BackupSummary> {
    let not_restored = || format!("{} was not restored", backup.display());
    let content = key.open(backup).with_context(not_restored)?;
    let existed = folder.exists();
    let staging = DataFolder::restoring(folder);
    let unwritable = || format!("cannot write to {}", folder.display());
    system::fs::create_private_folder(folder).with_context(unwritable)?;
    let locked_folder = File::open(folder)?;
    let is_locked = locked_folder.try_lock().is_ok();
    ensure!(
        is_locked || !staging.exists(),
        "another restore is writing to {}",
        folder.display()
    );
    let was_interrupted = staging.exists();
    DataFolder::clear_half_restored(folder).with_context(unwritable)?;
    for item in fs::read_dir(folder)? {
        let item = item?;
        ensure!(
            item.path() == staging || item.file_name() == "lost+found",
            "{} is not empty: restore into a new folder, named with --data",
            folder.display()
        );
    }

    ensure!(is_locked, "another process is using {}", folder.display());

    let (staged, summary) = match stage(content, &staging) {
        Ok(staged) => staged,
        // After an interrupted restore, the folder must still not pass for a new one.
        Err(error) if was_interrupted => {
            let _ = DataFolder::clear_half_restored(folder);
            return Err(error.context(not_restored()));
        }
        Err(error) => {
            let _ = fs::remove_dir_all(&staging);
            if !existed {
                let _ = fs::remove_dir(folder);
            }
            return Err(error.context(not_restored()));
        }
    };
    staged.move_into(folder).with_context(not_restored)?;
    let _ = fs::remove_dir_all(&staging);
    Ok(summary)
}

/// Makes a complete data folder of a backup's content, at `staging`.
pub(super) fn stage(content: impl Read, staging: &Path) -> Result<(DataFolder, BackupSummary)> {
    let folder = DataFolder::prepare(staging)?;
    let lock = || {
        folder
            .try_lock()?
            .context("another process holds the folder")
    };
    let log = Log::open(lock()?, STAGING_CACHE_BYTES, 0)?;
    let (summary, settings) = log::read_backup(content, Some(&log))?;
    drop(log);
    if let Some(text) = settings {
        system::fs::replace_durably(&folder.settings(), &text, system::fs::OWNER_ONLY)?;
    }
    // Opening it builds the index, and reads every entry.
    App::open(lock()?, Config::default(), Clock::system())?
        .ledger
        .close(true);
    Ok((folder, summary))
}
