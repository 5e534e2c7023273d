//! File-system steps that must be done the same way everywhere.

use std::{
    fs::{self, File},
    io::{self, Write},
    os::unix::fs::{DirBuilderExt, FileExt, PermissionsExt},
    path::{Path, PathBuf},
};

pub const OWNER_ONLY: u32 = 0o600;
pub const WORLD_READABLE: u32 = 0o644;
const OWNER_ONLY_FOLDER: u32 = 0o700;

/// The space that is left free on a disk, since sled cannot go on after a failed flush.
pub const RESERVE_BYTES: u64 = 32 << 20;

/// Returns the space that is left on the disk that holds a file.
pub fn free_bytes(on_disk: &File) -> io::Result<u64> {
    let disk = rustix::fs::fstatvfs(on_disk)?;
    Ok(disk.f_bavail.saturating_mul(disk.f_frsize))
}

/// Fails with `StorageFull` if the folder's disk has less than [`RESERVE_BYTES`] free.
pub fn check_reserve(folder: &Path) -> io::Result<()> {
    if free_bytes(&File::open(folder)?)? < RESERVE_BYTES {
        return Err(io::ErrorKind::StorageFull.into());
    }
    Ok(())
}

/// Writes to a file, but fails with `StorageFull` once the disk has less than [`RESERVE_BYTES`]
/// free. Use it for large files.
pub struct ReserveKeepingWriter<'a>(pub &'a File);

impl Write for ReserveKeepingWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if free_bytes(self.0)? < RESERVE_BYTES {
            Err(io::ErrorKind::StorageFull.into())
        } else {
            self.0.write(bytes)
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

/// Creates a folder, and any missing parents, for the owner alone. An existing folder keeps its
/// permissions.
pub fn create_private_folder(path: &Path) -> io::Result<()> {
    fs::DirBuilder::new()
        .recursive(true)
        .mode(OWNER_ONLY_FOLDER)
        .create(path)
}

/// Creates a temporary folder in `parent`, for the owner alone.
pub fn private_folder_in(parent: &Path) -> io::Result<tempfile::TempDir> {
    tempfile::Builder::new()
        .prefix("bonafide-")
        .permissions(fs::Permissions::from_mode(OWNER_ONLY_FOLDER))
        .tempdir_in(parent)
}

/// Replaces a file so that a reader sees the old content or the new, never a part. A link at `path`
/// is replaced, not followed. Nothing is synced, so a power cut can lose the content.
pub fn replace(path: &Path, content: &[u8], mode: u32) -> io::Result<()> {
    write_temporary_beside(path, content, mode)?.persist(path)?;
    Ok(())
}

/// Replaces a file as [`replace`] does, and returns once the new content would survive a power cut.
pub fn replace_durably(path: &Path, content: &[u8], mode: u32) -> io::Result<()> {
    let file = write_temporary_beside(path, content, mode)?;
    file.as_file().sync_all()?;
    file.persist(path)?;
    sync_folder(folder_of(path))
}

/// Moves a file, whose content the caller has synced, and sets its mode. Across file systems it is
/// copied instead: `from` then stays, and whatever was at `to` stays until all of the copy is on
/// disk.
pub fn move_file(from: &Path, to: &Path, mode: u32) -> io::Result<()> {
    fs::set_permissions(from, fs::Permissions::from_mode(mode))?;
    if fs::rename(from, to).is_err() {
        let copy = write_temporary_beside(to, &[], mode)?;
        io::copy(&mut File::open(from)?, &mut copy.as_file())?;
        copy.as_file().sync_all()?;
        copy.persist(to)?;
    }
    sync_folder(folder_of(to))
}

/// Returns once the names in a folder would survive a power cut.
pub fn sync_folder(folder: &Path) -> io::Result<()> {
    File::open(folder)?.sync_all()
}

/// Asks the system to drop its cached copy of a file, so that the next read comes from the disk.
/// Only Linux can be asked.
#[cfg_attr(not(target_os = "linux"), expect(unused_variables))]
pub fn forget_cached(file: &File) {
    #[cfg(target_os = "linux")]
    let _ = rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed);
}

/// Does what [`forget_cached`] does, for every file below a folder.
pub fn forget_cached_below(folder: &Path) {
    for item in walkdir::WalkDir::new(folder).into_iter().flatten() {
        if let Ok(file) = File::open(item.path()) {
            forget_cached(&file);
        }
    }
}

/// Copies all that can be read below a folder. A block that cannot be read becomes zeros, and a
/// file that cannot be opened is left out, so use this only for files that have checksums.
pub fn copy_readable(from: &Path, to: &Path) -> io::Result<()> {
    for item in walkdir::WalkDir::new(from).into_iter().flatten() {
        let relative = item.path().strip_prefix(from).map_err(io::Error::other)?;
        // Joining an empty path would add a slash, which a file's name must not end with.
        let target: PathBuf = to.join(relative).components().collect();
        if item.path().is_dir() {
            create_private_folder(&target)?;
        } else if let Ok(file) = File::open(item.path()) {
            copy_blocks(&file, &File::create(target)?)?;
        }
    }
    Ok(())
}

fn copy_blocks(from: &File, to: &File) -> io::Result<()> {
    const DISK_BLOCK_BYTES: usize = 4 << 10;
    const COPIED_AT_ONCE: u64 = 1 << 20;

    let length = from.metadata()?.len();
    let mut offset = 0;
    while offset < length {
        let mut bytes = vec![0; COPIED_AT_ONCE.min(length - offset) as usize];
        if from.read_exact_at(&mut bytes, offset).is_err() {
            let offsets = (offset..).step_by(DISK_BLOCK_BYTES);
            for (block, offset) in bytes.chunks_mut(DISK_BLOCK_BYTES).zip(offsets) {
                if from.read_exact_at(block, offset).is_err() {
                    block.fill(0);
                }
            }
        }
        ReserveKeepingWriter(to).write_all(&bytes)?;
        offset += bytes.len() as u64;
    }
    Ok(())
}

/// Reads a small file. A read that fails is tried once more, as a tired disk often needs.
pub fn read(path: &Path) -> io::Result<Vec<u8>> {
    fs::read(path).or_else(|_| fs::read(path))
}

/// Tells whether a file can be read, and starts with these bytes.
pub fn starts_with(path: &Path, expected: &[u8]) -> bool {
    let mut start = vec![0; expected.len()];
    let read = File::open(path).and_then(|file| file.read_exact_at(&mut start, 0));
    read.is_ok() && start == expected
}

/// Reads a small file that someone edited. It is UTF-8 unless a byte-order mark says otherwise, as
/// it does for the UTF-16 that PowerShell's `>` writes.
pub fn read_text(path: &Path) -> io::Result<String> {
    let bytes = read(path)?;
    let (text, _encoding, _had_errors) = encoding_rs::UTF_8.decode(&bytes);
    Ok(text.into())
}

/// Returns the number, from 1, of the line that holds the byte at this offset.
pub fn line_at(text: &str, byte: usize) -> usize {
    text.bytes()
        .take(byte)
        .filter(|&byte| byte == b'\n')
        .count()
        + 1
}

/// Removes a file, or a folder with all that is in it, if there is one.
pub fn remove(path: &Path) -> io::Result<()> {
    if path.is_dir() {
        unless_missing(fs::remove_dir_all(path))
    } else {
        unless_missing(fs::remove_file(path))
    }
}

/// Treats "already gone" as success.
pub fn unless_missing(removal: io::Result<()>) -> io::Result<()> {
    match removal {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        other => other,
    }
}

/// Writes a temporary file in the folder of `path`, from where it can be renamed atomically.
fn write_temporary_beside(
    path: &Path,
    content: &[u8],
    mode: u32,
) -> io::Result<tempfile::NamedTempFile> {
    let mut file = tempfile::Builder::new()
        .permissions(fs::Permissions::from_mode(mode))
        .tempfile_in(folder_of(path))?;
    file.write_all(content)?;
    Ok(file)
}

fn folder_of(path: &Path) -> &Path {
    path.parent()
        .filter(|parent| !parent.as_os_str().is_empty())
        .unwrap_or(Path::new("."))
}
