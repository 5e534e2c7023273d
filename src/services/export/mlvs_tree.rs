//! A folder of MLVS documents for a static host.
//!
//! A list of the files written is kept in the folder, so that a later run removes exactly those that are no longer
//! published. A file is listed before it is written, so an interrupted run leaves none unaccounted for.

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

pub struct Tree {
    root: PathBuf,
    layout: TreeLayout,
    list: File,
    /// Files of earlier runs that this run has not written again.
    earlier: BTreeSet<String>,
    current: BTreeSet<String>,
    checked_folders: BTreeSet<PathBuf>,
    summary: TreeSummary,
}

impl Tree {
    pub fn open(root: &Path, layout: TreeLayout) -> Result<Self> {
        let open = || {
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
            anyhow::Ok((
                list,
                text.lines()
                    .filter(|line| is_document_path(line))
                    .map(str::to_owned)
                    .collect(),
            ))
        };
        let (list, earlier) =
            open().with_context(|| format!("cannot write to {}", root.display()))?;
        let (current, checked_folders, summary) = Default::default();
        Ok(Self {
            root: root.into(),
            layout,
            list,
            earlier,
            current,
            checked_folders,
            summary,
        })
    }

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

    /// The path of a document for this license that someone else put in the tree.
    pub fn foreign_document(&self, code: &LicenseCode) -> Option<PathBuf> {
        let name = document_path(self.layout, code);
        Some(self.root.join(&name)).filter(|path| !self.earlier.contains(&name) && path.exists())
    }

    /// Removes the document of a license that is withheld, whoever wrote it: it may say ACTIVE.
    pub fn withdraw(&mut self, code: &LicenseCode) -> Result<()> {
        let name = document_path(self.layout, code);
        self.earlier.remove(&name);
        self.remove(&name)
    }

    /// With `is_whole`, this run wrote all that is published, so the other files of earlier runs are removed.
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

    /// The file's full path, once it is certain that no folder on the way leads out of the tree.
    fn checked_path(&mut self, name: &str) -> Result<PathBuf> {
        for folder in Path::new(name)
            .ancestors()
            .skip(1)
            .filter(|folder| !folder.as_os_str().is_empty())
        {
            if self.checked_folders.insert(folder.into()) {
                refuse_link(&self.root.join(folder))?;
            }
        }
        Ok(self.root.join(name))
    }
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

/// Anyone may have edited the list, so only a path that this module could have written is believed.
fn is_document_path(line: &str) -> bool {
    let parts = line
        .strip_prefix(LICENSE_FOLDER)
        .unwrap_or(line)
        .strip_suffix(".json")
        .map(|path| path.split('/'));
    matches!(parts.map(Vec::from_iter).as_deref(), Some(&[state, kind, number]) if LicenseCode::new(state, kind, number).is_ok())
}
