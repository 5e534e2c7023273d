//! The data folder: its format marker, its lock and the names inside it.

use std::{
    fs::{self, File, TryLockError},
    io,
    path::{Path, PathBuf},
};

use crate::system;

/// The format that this release writes. It reads every earlier one too.
const FORMAT: u32 = 2;
/// The file that identifies a data folder, and holds the number of its format.
const MARKER_FILE: &str = "format";
const MARKER_PREFIX: &str = "bonafide-data ";
const LOG_FOLDER: &str = "log";
const INDEX_FOLDER: &str = "index";
const READ_CACHE_FOLDER: &str = "shelf";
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
         install a newer Bonafide"
    )]
    Newer(PathBuf, u32),
    #[error(
        "{0} is not a Bonafide data folder and is not empty: \
         choose a new or empty one with --data"
    )]
    Foreign(PathBuf),
}

/// The path of a folder whose format this release can read. Opening its log takes a [`FolderLock`].
#[derive(Clone, Debug)]
pub struct DataFolder(PathBuf);

/// Proof that no other process uses the folder. The system releases it when the process ends,
/// however it ends.
pub struct FolderLock {
    pub folder: DataFolder,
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
        match fs::read_to_string(path.join(MARKER_FILE)) {
            Ok(text) => match format_in(&text) {
                Some(1..=FORMAT) => {}
                Some(format) if format > FORMAT => {
                    return Err(FolderError::Newer(folder.0, format));
                }
                _ => return Err(FolderError::Foreign(folder.0)),
            },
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
        path.join(MARKER_FILE).exists()
    }

    /// Takes the folder for this process, or returns `None` while another process holds it. Taking
    /// it raises its format to this release's, and clears away temporary files.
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
        match file.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Ok(None),
            Err(TryLockError::Error(error)) => return Err(error),
        }
        // The marker changes before any record does, so an older release refuses the folder and
        // never misreads it.
        let marker = fs::read_to_string(self.0.join(MARKER_FILE))?;
        if format_in(&marker).is_some_and(|format| format < FORMAT) {
            self.write_marker()?;
        }
        // Whatever a killed process left behind is stale now.
        system::fs::unless_missing(fs::remove_file(self.control_address()))?;
        system::fs::unless_missing(fs::remove_dir_all(self.scratch()))?;
        system::fs::create_private_folder(&self.scratch())?;
        Ok(Some(FolderLock {
            folder: self.clone(),
            file,
        }))
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    pub fn log(&self) -> PathBuf {
        self.0.join(LOG_FOLDER)
    }

    pub fn index(&self) -> PathBuf {
        self.0.join(INDEX_FOLDER)
    }

    pub fn read_cache(&self) -> PathBuf {
        self.0.join(READ_CACHE_FOLDER)
    }

    pub fn settings(&self) -> PathBuf {
        self.0.join(Self::SETTINGS)
    }

    pub fn backups(&self) -> PathBuf {
        self.0.join("backups")
    }

    /// Moves the settings and the stored records into an empty folder on the same disk. The format
    /// marker goes last, so that a half-moved folder is never opened.
    pub fn move_into(self, folder: &Path) -> io::Result<()> {
        let names = [
            Self::SETTINGS,
            INDEX_FOLDER,
            READ_CACHE_FOLDER,
            LOG_FOLDER,
            MARKER_FILE,
        ];
        for name in names {
            if self.0.join(name).exists() {
                fs::rename(self.0.join(name), folder.join(name))?;
                File::open(folder)?.sync_all()?;
            }
        }
        Ok(())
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

fn format_in(marker: &str) -> Option<u32> {
    marker.trim().strip_prefix(MARKER_PREFIX)?.parse().ok()
}
