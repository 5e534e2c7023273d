//! The data folder: its format marker, its lock and the names inside it.

use std::{
    fs::{self, File, TryLockError},
    io,
    path::{Path, PathBuf},
};

use crate::system;

/// The format that this release writes. It reads every earlier one too.
const FORMAT: u32 = 2;
const MARKER_FILE: &str = "format";
const MARKER_PREFIX: &str = "bonafide-data ";
/// What an operator, or the file system, may put in a folder before its first use.
const ALLOWED_IN_NEW_FOLDER: [&str; 4] = [DataFolder::SETTINGS, "tls", "lost+found", MARKER_FILE];

#[derive(Debug, thiserror::Error)]
pub enum FolderError {
    #[error(
        "cannot write to the data folder {0} ({1}): fix its permissions, or choose another with --data"
    )]
    Unwritable(PathBuf, io::Error),
    #[error(
        "{0} holds data of format {1}, and this Bonafide reads format {FORMAT}: install a newer Bonafide"
    )]
    Newer(PathBuf, u32),
    #[error(
        "{0} is not a Bonafide data folder and is not empty: choose a new or empty one with --data"
    )]
    Foreign(PathBuf),
}

#[derive(Clone, Debug)]
pub struct DataFolder(PathBuf);

/// Proof that no other process uses the folder. The system releases it when the process ends, however it ends.
pub struct FolderLock {
    pub folder: DataFolder,
    file: File,
}

impl FolderLock {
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

    /// Creates the folder if need be. One that this release cannot read is refused untouched.
    pub fn prepare(path: &Path) -> std::result::Result<Self, FolderError> {
        let folder = Self(path.to_owned());
        system::fs::create_private_folder(path).map_err(|error| folder.unwritable(error))?;
        // Asked before the marker is read, so that a second process starting at once is not taken for a stranger.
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

    pub fn is_at(path: &Path) -> bool {
        path.join(MARKER_FILE).exists()
    }

    /// Gives `None` while another process holds the folder.
    pub fn try_lock(&self) -> std::result::Result<Option<FolderLock>, FolderError> {
        let lock = || {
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
            // The marker changes before any record does, so an older release refuses the folder and never misreads it.
            if format_in(&fs::read_to_string(self.0.join(MARKER_FILE))?)
                .is_some_and(|format| format < FORMAT)
            {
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
        };
        lock().map_err(|error| self.unwritable(error))
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    pub fn log(&self) -> PathBuf {
        self.0.join("log")
    }

    pub fn index(&self) -> PathBuf {
        self.0.join("index")
    }

    pub fn read_cache(&self) -> PathBuf {
        self.0.join("shelf")
    }

    pub fn settings(&self) -> PathBuf {
        self.0.join(Self::SETTINGS)
    }

    pub fn backups(&self) -> PathBuf {
        self.0.join("backups")
    }

    /// Moves the record into an empty folder on the same disk. The marker goes last, so that a part is never opened.
    pub fn move_into(self, folder: &Path) -> io::Result<()> {
        for name in [Self::SETTINGS, "index", "shelf", "log", MARKER_FILE] {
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

    pub fn scratch(&self) -> PathBuf {
        self.0.join("scratch")
    }

    pub fn admin_token(&self) -> PathBuf {
        self.0.join("admin.token")
    }

    /// Holds the loopback address at which a running server takes commands.
    pub fn control_address(&self) -> PathBuf {
        self.0.join("control.address")
    }

    pub fn unwritable(&self, error: io::Error) -> FolderError {
        FolderError::Unwritable(self.0.clone(), error)
    }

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
