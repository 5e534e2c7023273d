//! Opening sled, around three faults of this release of it.

use std::{
    fs::{self, File},
    io,
    path::Path,
    time::Duration,
};

use super::handle::FANOUT;

const LOCK_RETRIES: u32 = 1_000;
const LOCK_RETRY: Duration = Duration::from_millis(10);

/// At each opening, sled runs whatever `sync` the PATH gives, and so waits for every disk of the computer. It does
/// without when there is none, and flushes its own files anyway.
///
/// # Safety
/// No other thread may be running.
pub unsafe fn keep_sled_from_running_programs() {
    // SAFETY: the caller's promise.
    unsafe { std::env::set_var("PATH", "/dev/null") }
}

pub fn open(config: &sled::Config) -> io::Result<sled::Db<FANOUT>> {
    let mut retries = 0;
    loop {
        match protect_snapshot(&config.path.join("metadata")).and_then(|()| config.open()) {
            // The compactor of a closed handle can hold the lock a moment longer.
            Err(error) if error.kind() == io::ErrorKind::WouldBlock && retries < LOCK_RETRIES => {
                retries += 1
            }
            outcome => return outcome,
        }
        std::thread::sleep(LOCK_RETRY);
    }
}

/// While it opens, sled folds its metadata logs into a snapshot, and only then begins a new log. If it is stopped in
/// between, the next opening writes the snapshot under the same name and removes it as the old one, and the opening
/// after that finds an empty store. An empty log after the newest snapshot prevents this.
fn protect_snapshot(metadata: &Path) -> io::Result<()> {
    let Ok(items) = fs::read_dir(metadata) else {
        return Ok(());
    };
    let names = items
        .map(|item| Ok(item?.file_name()))
        .collect::<io::Result<Vec<_>>>()?;
    let newest = |prefix: &str| {
        names
            .iter()
            .filter_map(|name| u64::from_str_radix(name.to_str()?.strip_prefix(prefix)?, 16).ok())
            .max()
    };
    match newest("snapshot_") {
        Some(snapshot) if newest("log_") <= Some(snapshot) => {
            File::create(metadata.join(format!("log_{:016x}", snapshot + 1))).map(drop)
        }
        _ => Ok(()),
    }
}
