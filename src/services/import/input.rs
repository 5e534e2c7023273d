//! The files that a user named.

use std::{
    fs::{self, File},
    io,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use tempfile::TempPath;

pub struct Input {
    /// What reports and origins call it.
    pub name: String,
    pub path: PathBuf,
    pub size: u64,
    /// Found in a folder, so skipped with a warning if it is not something Bonafide imports.
    pub from_folder: bool,
    /// The temporary copy at `path`, if it is one; removed on drop.
    pub _copy: Option<TempPath>,
}

impl Input {
    pub fn of_copy(name: String, copy: tempfile::NamedTempFile, size: u64) -> Self {
        Self {
            name,
            path: copy.path().into(),
            size,
            from_folder: false,
            _copy: Some(copy.into_temp_path()),
        }
    }
}

/// Each file, and the files in each folder by name. Hidden ones in a folder are left out.
pub fn inputs_at(paths: &[PathBuf]) -> Result<Vec<Input>> {
    let mut inputs = Vec::new();
    for path in paths {
        let metadata =
            fs::metadata(path).with_context(|| format!("cannot read {}", path.display()))?;
        if !metadata.is_dir() {
            inputs.push(input(path, false)?);
            continue;
        }
        let before = inputs.len();
        let is_shown = |item: &walkdir::DirEntry| {
            item.depth() == 0 || !item.file_name().to_string_lossy().starts_with('.')
        };
        for item in walkdir::WalkDir::new(path)
            .follow_links(true)
            .sort_by_file_name()
            .into_iter()
            .filter_entry(is_shown)
        {
            let item =
                item.with_context(|| format!("cannot read the folder {}", path.display()))?;
            if item.file_type().is_file() {
                inputs.push(input(item.path(), true)?);
            }
        }
        ensure!(
            inputs.len() > before,
            "the folder {} holds no files",
            path.display()
        );
    }
    Ok(inputs)
}

fn input(path: &Path, from_folder: bool) -> Result<Input> {
    let name = path.display().to_string();
    let open = || {
        let mut file = File::open(path)?;
        let metadata = file.metadata()?;
        if metadata.is_file() {
            return io::Result::Ok((path.to_owned(), metadata.len(), None));
        }
        // A pipe can be read only once.
        let mut copy = tempfile::NamedTempFile::new()?;
        let size = io::copy(&mut file, &mut copy)?;
        Ok((copy.path().to_owned(), size, Some(copy.into_temp_path())))
    };
    let (path, size, _copy) = open().with_context(|| format!("cannot read {name}"))?;
    Ok(Input {
        name,
        path,
        size,
        from_folder,
        _copy,
    })
}
