//! File-system steps that must be done the same way everywhere.

use std::{
    fs::{self, File},
    io::{self, Write},
    os::unix::fs::{DirBuilderExt, PermissionsExt},
    path::Path,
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
    File::open(folder_of(path))?.sync_all()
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
    File::open(folder_of(to))?.sync_all()
}

/// Reads a small file that someone edited. It is UTF-8 unless a byte-order mark says otherwise, as
/// it does for the UTF-16 that PowerShell's `>` writes.
pub fn read_text(path: &Path) -> io::Result<String> {
    let bytes = fs::read(path)?;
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
