//! The files that a user named.

use std::{
    fs::{self, File},
    io,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use tempfile::TempPath;

/// One file to import. It may be an archive or a workbook that holds several.
pub struct Input {
    /// What reports and origins call it.
    pub name: String,
    pub path: PathBuf,
    pub size: u64,
    /// Whether it was found in a folder, and so is skipped with a warning if it has no known
    /// format.
    pub from_folder: bool,
    /// The temporary copy at `path`, if it is one, which is removed on drop.
    pub _copy: Option<TempPath>,
}

impl Input {
    /// Makes an input of a temporary file, which lasts as long as the input.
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

/// Returns each named file, and the files in each named folder in order of name. Hidden ones in a
/// folder are left out.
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
    open_input(path, name.clone(), from_folder).with_context(|| format!("cannot read {name}"))
}

fn open_input(path: &Path, name: String, from_folder: bool) -> io::Result<Input> {
    let mut file = File::open(path)?;
    let metadata = file.metadata()?;
    if metadata.is_file() {
        return Ok(Input {
            name,
            path: path.to_owned(),
            size: metadata.len(),
            from_folder,
            _copy: None,
        });
    }
    // A pipe can be read only once, and an import reads twice.
    let mut copy = tempfile::NamedTempFile::new()?;
    let size = io::copy(&mut file, &mut copy)?;
    Ok(Input {
        from_folder,
        ..Input::of_copy(name, copy, size)
    })
}
