//! A folder of license documents for a static host, in the format of the Medical License
//! Verification System (MLVS).
//!
//! A list of the files written is kept in the folder, so that a later run removes exactly those
//! that are no longer published. A file is listed before it is written, so an interrupted run
//! leaves none unaccounted for.

use std::{
    collections::BTreeSet,
    fs::{self, File},
    io::{self, Read, Write},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use serde::Serialize;

use crate::{domain::registry::LicenseCode, system};

const LIST_FILE: &str = ".bonafide-files";
const LICENSE_FOLDER: &str = "license/";

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum TreeLayout {
    /// license/ST/TYP/NUMBER.json, as the server has it
    Mlvs,
    /// ST/TYP/NUMBER.json, as csv2mlvs writes it
    Csv2mlvs,
}

#[derive(Debug, Default, Serialize)]
pub struct TreeSummary {
    pub written: u64,
    pub unchanged: u64,
    pub removed: u64,
}

/// One run of writing to a folder. It locks the folder against other runs until it is dropped.
pub struct MlvsTree {
    root: PathBuf,
    layout: TreeLayout,
    list: File,
    /// Files of earlier runs that this run has not written again.
    earlier: BTreeSet<String>,
    /// Files that this run has written, or found unchanged.
    current: BTreeSet<String>,
    /// Folders that have been checked for being symbolic links.
    checked_folders: BTreeSet<PathBuf>,
    summary: TreeSummary,
}

impl MlvsTree {
    pub fn open(root: &Path, layout: TreeLayout) -> Result<Self> {
        let (list, earlier) =
            open_list(root).with_context(|| format!("cannot write to {}", root.display()))?;
        Ok(Self {
            root: root.into(),
            layout,
            list,
            earlier,
            current: BTreeSet::new(),
            checked_folders: BTreeSet::new(),
            summary: TreeSummary::default(),
        })
    }

    /// Writes a license's document, unless the file already has that text.
    pub fn write(&mut self, code: &LicenseCode, document: &str) -> Result<()> {
        let name = document_path(self.layout, code);
        let path = self.checked_path(&name)?;
        if !self.earlier.remove(&name) {
            self.list.write_all(format!("{name}\n").as_bytes())?;
        }
        self.current.insert(name);
        if !path.is_symlink() && fs::read(&path).is_ok_and(|present| present == document.as_bytes())
        {
            self.summary.unchanged += 1;
            return Ok(());
        }
        let write = || {
            fs::create_dir_all(path.parent().unwrap_or(&self.root))?;
            system::fs::replace(&path, document.as_bytes(), system::fs::WORLD_READABLE)
        };
        write().with_context(|| format!("cannot write {}", path.display()))?;
        self.summary.written += 1;
        Ok(())
    }

    /// Returns the path of a document for this license that someone else put in the tree.
    pub fn foreign_document(&self, code: &LicenseCode) -> Option<PathBuf> {
        let name = document_path(self.layout, code);
        let path = self.root.join(&name);
        let is_foreign = !self.earlier.contains(&name) && path.exists();
        is_foreign.then_some(path)
    }

    /// Removes the document of a license that is withheld, whoever wrote it: it may say ACTIVE.
    pub fn withdraw(&mut self, code: &LicenseCode) -> Result<()> {
        let name = document_path(self.layout, code);
        self.earlier.remove(&name);
        self.remove(&name)
    }

    /// Ends the run, and rewrites the list of files. `is_whole` says that this run wrote all that
    /// is published, so the other files of earlier runs are removed.
    pub fn finish(mut self, is_whole: bool) -> Result<TreeSummary> {
        for name in std::mem::take(&mut self.earlier) {
            if is_whole {
                self.remove(&name)?;
            } else {
                self.current.insert(name);
            }
        }
        let list: String = self.current.iter().flat_map(|name| [name, "\n"]).collect();
        system::fs::replace_durably(
            &self.root.join(LIST_FILE),
            list.as_bytes(),
            system::fs::WORLD_READABLE,
        )?;
        Ok(self.summary)
    }

    fn remove(&mut self, name: &str) -> Result<()> {
        let path = self.checked_path(name)?;
        match fs::remove_file(&path) {
            Ok(()) => self.summary.removed += 1,
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => bail!("cannot remove {}: {error}", path.display()),
        }
        Ok(())
    }

    /// Returns the file's full path, once it is certain that no folder on the way leads out of the
    /// tree.
    fn checked_path(&mut self, name: &str) -> Result<PathBuf> {
        for folder in Path::new(name).ancestors().skip(1) {
            let is_root = folder.as_os_str().is_empty();
            if !is_root && self.checked_folders.insert(folder.into()) {
                refuse_link(&self.root.join(folder))?;
            }
        }
        Ok(self.root.join(name))
    }
}

/// Creates the folder if need be, and locks its list of files. Returns the list, open for
/// appending, and the documents that it names.
fn open_list(root: &Path) -> Result<(File, BTreeSet<String>)> {
    fs::create_dir_all(root)?;
    let path = root.join(LIST_FILE);
    refuse_link(&path)?;
    let mut list = File::options()
        .read(true)
        .append(true)
        .create(true)
        .open(path)?;
    list.try_lock().context("another run is writing there")?;
    let mut text = String::new();
    list.read_to_string(&mut text)?;
    let documents = text
        .lines()
        .filter(|line| is_document_path(line))
        .map(str::to_owned)
        .collect();
    Ok((list, documents))
}

fn refuse_link(path: &Path) -> Result<()> {
    ensure!(
        !path.is_symlink(),
        "{} is a link, which could lead out of the output folder: remove it",
        path.display()
    );
    Ok(())
}

fn document_path(layout: TreeLayout, code: &LicenseCode) -> String {
    let top = if layout == TreeLayout::Mlvs {
        LICENSE_FOLDER
    } else {
        ""
    };
    format!(
        "{top}{}/{}/{}.json",
        code.state(),
        code.license_type(),
        code.number()
    )
}

/// Tells whether this module could have written the path. Anyone may have edited the list, and the
/// files that it names get removed, so no other path is believed.
fn is_document_path(line: &str) -> bool {
    let path = line.strip_prefix(LICENSE_FOLDER).unwrap_or(line);
    let Some(path) = path.strip_suffix(".json") else {
        return false;
    };
    let parts: Vec<_> = path.split('/').collect();
    match parts[..] {
        [state, kind, number] => LicenseCode::new(state, kind, number).is_ok(),
        _ => false,
    }
}
