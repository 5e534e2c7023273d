//! The data folder: its format marker, its lock and the names inside it.

use std::{
    fs::{self, File, TryLockError},
    io,
    path::{Path, PathBuf},
};

use super::{journal::Journal, sled_copy};
use crate::system;

/// The format that this release writes. It reads every earlier one too.
const FORMAT: u32 = 2;
/// The file that identifies a data folder, and holds the number of its format.
const MARKER_FILE: &str = "format";
const MARKER_PREFIX: &str = "bonafide-data ";
const LOG_FOLDER: &str = "log";
const INDEX_FOLDER: &str = "index";
const JOURNAL_FOLDER: &str = "journal";
/// The old store of sled, for the moment in which a new one takes its place.
const PARKED_LOG_FOLDER: &str = "log.old";
/// A repair's whole new journal, until it has taken the place of the damaged files.
const SALVAGED_JOURNAL_FOLDER: &str = "journal.new";
const WITNESS_FILE: &str = "position";
/// The partial copy of the log that format 1 kept.
const OLD_READ_CACHE_FOLDER: &str = "shelf";
/// The folder in which a restore is prepared. It lies within the target, so that it is on the same
/// disk.
const RESTORING_FOLDER: &str = ".restoring";
/// Starts the name of each folder in which a repair has left the damaged files.
const SET_ASIDE_PREFIX: &str = "damaged-";
/// The settings and the stored records. The format marker is last, so that a half-moved folder is
/// never opened, and the witness is first, so that a copy of it is never ahead of the rest.
const RECORD_FILES: [&str; 7] = [
    WITNESS_FILE,
    DataFolder::SETTINGS,
    INDEX_FOLDER,
    OLD_READ_CACHE_FOLDER,
    JOURNAL_FOLDER,
    LOG_FOLDER,
    MARKER_FILE,
];
/// What an operator, or the file system, may put in a folder before its first use.
const ALLOWED_IN_NEW_FOLDER: [&str; 4] = [DataFolder::SETTINGS, "tls", "lost+found", MARKER_FILE];

/// Why a folder cannot be used as the data folder.
#[derive(Debug, thiserror::Error)]
pub enum FolderError {
    #[error(
        "cannot write to the data folder {0} ({1}): fix its permissions, \
         or choose another with --data"
    )]
    Unwritable(PathBuf, io::Error),
    #[error(
        "{0} holds data of format {1}, and this Bonafide reads format {FORMAT}: \
         install a newer Bonafide. If none has ever opened it, its file \"format\" is damaged: \
         delete that file"
    )]
    Newer(PathBuf, u32),
    #[error(
        "{0} is not a Bonafide data folder and is not empty: \
         choose a new or empty one with --data"
    )]
    Foreign(PathBuf),
    #[error("a restore into {0} has not finished: run bonafide restore again")]
    HalfRestored(PathBuf),
}

/// The path of a folder whose format this release can read. Opening its log takes a [`FolderLock`].
#[derive(Clone, Debug)]
pub struct DataFolder(PathBuf);

/// Proof that no other process uses the folder. The system releases it when the process ends,
/// however it ends.
pub struct FolderLock {
    pub folder: DataFolder,
    /// The folder itself, whose lock holds even if someone deletes the lock file.
    opened: File,
    /// The lock file, which is all that the release of format 1 looks at.
    file: File,
}

impl FolderLock {
    /// Returns the free space on the folder's disk.
    pub fn free_bytes(&self) -> io::Result<u64> {
        system::fs::free_bytes(&self.file)
    }
}

impl Drop for FolderLock {
    // Closing is not enough while a program that is being started still shares the descriptor.
    fn drop(&mut self) {
        let _ = self.file.unlock();
        let _ = self.opened.unlock();
    }
}

impl DataFolder {
    pub const SETTINGS: &str = "bonafide.toml";

    /// Checks the folder's format, and creates the folder if need be. A folder that this release
    /// cannot read is refused and left untouched.
    pub fn prepare(path: &Path) -> Result<Self, FolderError> {
        let folder = Self(path.to_owned());
        system::fs::create_private_folder(path).map_err(|error| folder.unwritable(error))?;
        // This is asked before the marker is read. Otherwise the files of a process that starts at
        // the same moment could make the folder look foreign.
        let is_new = folder.is_new().map_err(|error| folder.unwritable(error))?;
        match folder.stated_format() {
            Ok(Some(format)) if format > FORMAT => {
                return Err(FolderError::Newer(folder.0, format));
            }
            Ok(Some(_)) => {}
            _ if Self::is_half_restored(path) => return Err(FolderError::HalfRestored(folder.0)),
            // The marker is damaged or lost, and is written again when the log opens.
            _ if has_records(path) => {}
            Ok(None) => return Err(FolderError::Foreign(folder.0)),
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                return Err(folder.unwritable(error));
            }
            Err(_) if !is_new => return Err(FolderError::Foreign(folder.0)),
            Err(_) => folder
                .write_marker()
                .map_err(|error| folder.unwritable(error))?,
        }
        Ok(folder)
    }

    /// Returns the format that the marker names, or `None` if it names none.
    fn stated_format(&self) -> io::Result<Option<u32>> {
        let marker = system::fs::read(&self.0.join(MARKER_FILE))?;
        Ok(format_in(&String::from_utf8_lossy(&marker)))
    }

    /// Marks the folder as of this release's format, and tells whether the marker was damaged. Call
    /// it before any record changes, so that an older release refuses the folder and never misreads
    /// it.
    pub(super) fn raise_format(&self) -> io::Result<bool> {
        let format = self.stated_format().unwrap_or_default();
        if format != Some(FORMAT) {
            self.write_marker()?;
        }
        Ok(format.is_none())
    }

    fn write_marker(&self) -> io::Result<()> {
        let text = format!("{MARKER_PREFIX}{FORMAT}\n");
        system::fs::replace_durably(
            &self.0.join(MARKER_FILE),
            text.as_bytes(),
            system::fs::OWNER_ONLY,
        )
    }

    /// Tells whether there is a data folder, of any format, at `path`.
    pub fn is_at(path: &Path) -> bool {
        path.join(MARKER_FILE).exists() || has_records(path) || Self::is_half_restored(path)
    }

    fn is_half_restored(path: &Path) -> bool {
        path.join(RESTORING_FOLDER).exists() && !path.join(MARKER_FILE).exists()
    }

    /// Returns the folder in which a restore into `path` is prepared. While it is there, and the
    /// format marker is not, no command takes `path` for a data folder or for a new one.
    pub fn restoring(path: &Path) -> PathBuf {
        path.join(RESTORING_FOLDER)
    }

    /// Removes all that an interrupted restore has put at `path`, but for its empty staging folder.
    pub fn clear_half_restored(path: &Path) -> io::Result<()> {
        if !Self::is_half_restored(path) {
            return Ok(());
        }
        for name in RECORD_FILES {
            system::fs::remove(&path.join(name))?;
        }
        for item in fs::read_dir(Self::restoring(path))? {
            system::fs::remove(&item?.path())?;
        }
        Ok(())
    }

    /// Takes the folder for this process, or returns `None` while another process holds it. Taking
    /// it clears away temporary files.
    pub fn try_lock(&self) -> Result<Option<FolderLock>, FolderError> {
        self.lock_and_clean()
            .map_err(|error| self.unwritable(error))
    }

    fn lock_and_clean(&self) -> io::Result<Option<FolderLock>> {
        let file = File::options()
            .create(true)
            .truncate(false)
            .write(true)
            .open(self.0.join("lock"))?;
        let lock = FolderLock {
            folder: self.clone(),
            opened: File::open(&self.0)?,
            file,
        };
        match lock.opened.try_lock().and_then(|()| lock.file.try_lock()) {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Ok(None),
            Err(TryLockError::Error(error)) => return Err(error),
        }
        // Whatever a killed process left behind is stale now.
        system::fs::unless_missing(fs::remove_file(self.control_address()))?;
        system::fs::remove(&Self::restoring(&self.0))?;
        system::fs::remove(&self.scratch())?;
        system::fs::create_private_folder(&self.scratch())?;
        self.finish_replacing()?;
        Ok(Some(lock))
    }

    /// Finishes, or takes back, a replacement of the log that a killed process left half done.
    fn finish_replacing(&self) -> io::Result<()> {
        if self.parked_log().exists() && !self.log().exists() {
            fs::rename(self.parked_log(), self.log())?;
        }
        system::fs::remove(&self.parked_log())?;
        if self.salvaged_journal().exists() {
            self.adopt_salvaged_journal(&self.0.join(format!("{SET_ASIDE_PREFIX}rest")))?;
        }
        Ok(())
    }

    /// Moves both copies of the log to `set_aside`, and puts the salvaged journal in their place.
    /// Opening the folder makes the rest.
    pub(super) fn adopt_salvaged_journal(&self, set_aside: &Path) -> io::Result<()> {
        system::fs::create_private_folder(set_aside)?;
        system::fs::remove(&self.index())?;
        for name in [LOG_FOLDER, OLD_READ_CACHE_FOLDER, JOURNAL_FOLDER] {
            system::fs::unless_missing(fs::rename(self.0.join(name), set_aside.join(name)))?;
        }
        fs::rename(self.salvaged_journal(), self.journal())?;
        system::fs::sync_folder(&self.0)
    }

    pub(super) fn parked_log(&self) -> PathBuf {
        self.0.join(PARKED_LOG_FOLDER)
    }

    pub(super) fn salvaged_journal(&self) -> PathBuf {
        self.0.join(SALVAGED_JOURNAL_FOLDER)
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    pub fn log(&self) -> PathBuf {
        self.0.join(LOG_FOLDER)
    }

    pub fn index(&self) -> PathBuf {
        Self::index_at(&self.0)
    }

    pub fn index_at(path: &Path) -> PathBuf {
        path.join(INDEX_FOLDER)
    }

    pub(super) fn journal(&self) -> PathBuf {
        self.0.join(JOURNAL_FOLDER)
    }

    pub(super) fn witness(&self) -> PathBuf {
        self.0.join(WITNESS_FILE)
    }

    pub(super) fn old_read_cache(&self) -> PathBuf {
        self.0.join(OLD_READ_CACHE_FOLDER)
    }

    /// Returns a folder for the damaged files that a repair at `time` sets aside.
    pub(super) fn set_aside(&self, time: jiff::Timestamp) -> PathBuf {
        let time = time.strftime("%Y%m%dT%H%M%SZ");
        self.0.join(format!("{SET_ASIDE_PREFIX}{time}"))
    }

    /// Removes the damaged files that repairs have set aside.
    pub fn remove_set_aside(&self) -> io::Result<()> {
        for item in fs::read_dir(&self.0)? {
            let item = item?;
            if item
                .file_name()
                .to_string_lossy()
                .starts_with(SET_ASIDE_PREFIX)
            {
                system::fs::remove(&item.path())?;
            }
        }
        Ok(())
    }

    pub fn settings(&self) -> PathBuf {
        self.0.join(Self::SETTINGS)
    }

    pub fn backups(&self) -> PathBuf {
        self.0.join("backups")
    }

    /// Moves the settings and the stored records into an empty folder on the same disk.
    pub fn move_into(self, folder: &Path) -> io::Result<()> {
        for name in RECORD_FILES {
            if self.0.join(name).exists() {
                fs::rename(self.0.join(name), folder.join(name))?;
                system::fs::sync_folder(folder)?;
            }
        }
        Ok(())
    }

    /// Copies all that can be read of the settings and the stored records into an empty folder.
    /// Opening that copy mends it, or refuses it, like any other damaged folder.
    pub fn copy_into(&self, folder: &Path) -> io::Result<()> {
        for name in RECORD_FILES {
            system::fs::copy_readable(&self.0.join(name), &folder.join(name))?;
        }
        Ok(())
    }

    /// Returns the size of the settings and the stored records, as far as it can be read.
    pub fn record_bytes(&self) -> u64 {
        let mut bytes = 0;
        for name in RECORD_FILES {
            for item in walkdir::WalkDir::new(self.0.join(name))
                .into_iter()
                .flatten()
            {
                bytes += item.metadata().map_or(0, |found| found.len());
            }
        }
        bytes
    }

    pub fn tls(&self) -> PathBuf {
        self.0.join("tls")
    }

    pub fn jobs(&self) -> PathBuf {
        self.0.join("jobs")
    }

    /// Returns the folder for temporary files, which is emptied whenever the lock is taken.
    pub fn scratch(&self) -> PathBuf {
        self.0.join("scratch")
    }

    /// Returns the folder for temporary files, and makes it again if it was lost.
    pub fn ensure_scratch(&self) -> io::Result<PathBuf> {
        system::fs::create_private_folder(&self.scratch())?;
        Ok(self.scratch())
    }

    pub fn admin_token(&self) -> PathBuf {
        self.0.join("admin.token")
    }

    /// Returns the file that holds the loopback address at which a running server takes commands.
    pub fn control_address(&self) -> PathBuf {
        self.0.join("control.address")
    }

    pub fn unwritable(&self, error: io::Error) -> FolderError {
        FolderError::Unwritable(self.0.clone(), error)
    }

    /// Tells whether the folder holds nothing but hidden files and those allowed in a new folder.
    fn is_new(&self) -> io::Result<bool> {
        for item in fs::read_dir(&self.0)? {
            let name = item?.file_name();
            let name = name.to_string_lossy();
            if !name.starts_with('.') && !ALLOWED_IN_NEW_FOLDER.contains(&&*name) {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

fn has_records(path: &Path) -> bool {
    Journal::is_in(&path.join(JOURNAL_FOLDER)) || sled_copy::is_at(&path.join(LOG_FOLDER))
}

fn format_in(marker: &str) -> Option<u32> {
    let format = marker.trim().strip_prefix(MARKER_PREFIX)?.parse().ok()?;
    if format > 0 { Some(format) } else { None }
}
