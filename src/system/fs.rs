//! File-system steps that must be done the same way everywhere.

use std::{
    fs::{self, File},
    io::{self, Write},
    os::unix::fs::{DirBuilderExt, PermissionsExt},
    path::Path,
};

pub const OWNER_ONLY: u32 = 0o600;
pub const WORLD_READABLE: u32 = 0o644;

/// Left free on a disk, since sled cannot go on after a failed flush.
pub const RESERVE_BYTES: u64 = 32 << 20;

pub fn free_bytes(on_disk: &File) -> io::Result<u64> {
    let disk = rustix::fs::fstatvfs(on_disk)?;
    Ok(disk.f_bavail.saturating_mul(disk.f_frsize))
}

/// For a large file, which must not take the reserve.
pub struct Sparing<'a>(pub &'a File);

impl Write for Sparing<'_> {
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

pub fn create_private_folder(path: &Path) -> io::Result<()> {
    fs::DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(path)
}

/// Replaces a file so that a reader sees the old content or the new, never a part. A link at `path` is
/// replaced, not followed.
pub fn replace(path: &Path, content: &[u8], mode: u32) -> io::Result<()> {
    staged(path, content, mode)?.persist(path)?;
    Ok(())
}

/// Like [`replace`], and the new content survives a power cut.
pub fn replace_durably(path: &Path, content: &[u8], mode: u32) -> io::Result<()> {
    let file = staged(path, content, mode)?;
    file.as_file().sync_all()?;
    file.persist(path)?;
    File::open(folder_of(path))?.sync_all()
}

/// Works across file systems too. Whatever was at `to` stays until all of the file is on disk.
pub fn move_file(from: &Path, to: &Path, mode: u32) -> io::Result<()> {
    fs::set_permissions(from, fs::Permissions::from_mode(mode))?;
    if fs::rename(from, to).is_err() {
        let copy = staged(to, &[], mode)?;
        io::copy(&mut File::open(from)?, &mut copy.as_file())?;
        copy.as_file().sync_all()?;
        copy.persist(to)?;
    }
    File::open(folder_of(to))?.sync_all()
}

/// A small file that someone edited, with or without a byte-order mark. PowerShell's `>` writes UTF-16.
pub fn read_text(path: &Path) -> io::Result<String> {
    Ok(encoding_rs::UTF_8.decode(&fs::read(path)?).0.into())
}

/// The number, from 1, of the line that holds a byte.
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

fn staged(path: &Path, content: &[u8], mode: u32) -> io::Result<tempfile::NamedTempFile> {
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
