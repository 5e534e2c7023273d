//! Opens sled, working around four faults of the pinned release.

use std::{
    ffi::OsString,
    fs::{self, File},
    io,
    path::Path,
    time::Duration,
};

use super::FANOUT;
use crate::system;

const LOCK_RETRIES: u32 = 200;
const LOCK_RETRY_DELAY: Duration = Duration::from_millis(10);

/// Empties this process's `PATH`, so that sled finds no program to run.
///
/// At each opening, sled runs whatever `sync` is on the `PATH`, and so waits for every disk of the
/// computer. It does without when there is none, and flushes its own files anyway.
///
/// # Safety
/// No other thread may be running.
pub unsafe fn keep_sled_from_running_programs() {
    // SAFETY: the caller guarantees that no other thread can read the environment.
    unsafe { std::env::set_var("PATH", "/dev/null") }
}

/// Tells whether sled has ever stored anything at `path`.
pub fn is_at(path: &Path) -> bool {
    path.join("slabs").is_dir() || path.join("metadata").is_dir()
}

/// Opens the database, and waits for up to two seconds if it is locked.
pub fn open(config: &sled::Config) -> io::Result<sled::Db<FANOUT>> {
    system::fs::create_private_folder(&config.path)?;
    // sled never flushes this file, and does not open if a power cut has emptied it. It holds only
    // the fanout, and sled writes it again.
    system::fs::unless_missing(fs::remove_file(config.path.join("durability_cookie")))?;
    let mut retries = 0;
    loop {
        match protect_snapshot(&config.path.join("metadata")).and_then(|()| config.open()) {
            // The compactor of a closed handle can hold the lock a moment longer.
            Err(error) if error.kind() == io::ErrorKind::WouldBlock && retries < LOCK_RETRIES => {
                retries += 1
            }
            outcome => return outcome,
        }
        std::thread::sleep(LOCK_RETRY_DELAY);
    }
}

/// Keeps an opening that was interrupted from emptying the store later.
///
/// While it opens, sled folds its metadata logs into a snapshot, and only then begins a new log. If
/// it is stopped in between, the next opening writes the snapshot under the same name and removes
/// it as the old one, and the opening after that finds an empty store. An empty log after the
/// newest snapshot prevents this.
fn protect_snapshot(metadata: &Path) -> io::Result<()> {
    let Ok(items) = fs::read_dir(metadata) else {
        return Ok(());
    };
    let mut names = Vec::new();
    for item in items {
        names.push(item?.file_name());
    }
    if let Some(snapshot) = highest_number(&names, "snapshot_")
        && highest_number(&names, "log_") <= Some(snapshot)
    {
        File::create(metadata.join(format!("log_{:016x}", snapshot + 1)))?;
    }
    Ok(())
}

/// Returns the highest hexadecimal number that follows `prefix` in one of the file names.
fn highest_number(names: &[OsString], prefix: &str) -> Option<u64> {
    names
        .iter()
        .filter_map(|name| name.to_str()?.strip_prefix(prefix))
        .filter_map(|digits| u64::from_str_radix(digits, 16).ok())
        .max()
}
