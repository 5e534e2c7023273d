//! Looks at the index's files without writing to them: how far they have come, and whether they are
//! sound.

use std::{panic, path::Path};

use serde::{Deserialize, Serialize};
use tantivy::directory::MmapDirectory;

use super::{LogPosition, checked_directory::CheckedDirectory};
use crate::{
    storage::{Result, StorageError},
    system,
};

pub const META_FILE: &str = "meta.json";
/// How often a check starts again because the index changed under it.
const MOST_CHECKS: usize = 5;

/// What is stored with each tantivy commit: how the index was made, and how far it has come.
#[derive(Serialize, Deserialize)]
pub struct CommitStamp {
    pub layout: u32,
    /// The fingerprint of the rules that gave the terms.
    pub rules: u64,
    pub position: LogPosition,
}

#[derive(Deserialize)]
struct MetaFile {
    payload: String,
}

impl CommitStamp {
    /// Reads the stamp of an index of any release. Format 1's had no checksum.
    pub fn read(path: &Path) -> Option<Self> {
        let file = system::fs::read(&path.join(META_FILE)).ok()?;
        let meta: MetaFile = system::checksum::parse_json(&file)?;
        serde_json::from_str(&meta.payload).ok()
    }
}

pub fn directory(path: &Path) -> Result<CheckedDirectory> {
    let files = MmapDirectory::open(path).map_err(tantivy::TantivyError::from)?;
    Ok(CheckedDirectory(files))
}

/// Opens the index if every file of it has the right checksum.
pub fn open_checked(path: &Path) -> Result<tantivy::Index> {
    // tantivy trusts the length at the end of a file, and panics if that is wrong. Its errors would
    // mean nothing to an operator.
    match panic::catch_unwind(|| open_if_sound(path)) {
        Ok(Ok(Some(index))) => Ok(index),
        _ => Err(StorageError::Damaged(
            "a file is missing or fails its checksum".into(),
        )),
    }
}

fn open_if_sound(path: &Path) -> Result<Option<tantivy::Index>> {
    let index = tantivy::Index::open(directory(path)?)?;
    // tantivy checks only the files in its list, so a lost list would pass anything.
    let listed = index.directory().list_managed_files();
    let is_listed = |meta: &tantivy::SegmentMeta| {
        let name = meta.id().uuid_string();
        listed
            .iter()
            .any(|file| file.to_string_lossy().starts_with(&name))
    };
    if index.load_metas()?.segments.iter().all(is_listed) && index.validate_checksum()?.is_empty() {
        Ok(Some(index))
    } else {
        Ok(None)
    }
}

/// Checks the files of an index that is in use. A commit or a merge removes files, so a failure
/// counts only if there was none meanwhile.
pub fn check_in_use(path: &Path) -> Result<()> {
    system::fs::forget_cached_below(path);
    let meta = || system::fs::read(&path.join(META_FILE)).ok();
    for _ in 0..MOST_CHECKS {
        let before = meta();
        let outcome = open_checked(path).map(drop);
        if outcome.is_ok() || meta() == before {
            return outcome;
        }
    }
    Ok(())
}
