//! What is known to be wrong with the stored copies, and what has been mended.

use std::{collections::BTreeSet, sync::OnceLock};

use parking_lot::Mutex;

use super::Seq;
use crate::storage::{Result, StorageError};

#[derive(Default)]
pub struct Health {
    /// The first entry of each journal file in which a read has failed.
    suspect_files: Mutex<BTreeSet<Seq>>,
    /// Why nothing more is written until a restart. Nobody knows what reached the disk then.
    write_failure: OnceLock<StorageError>,
    /// The first entry that neither copy gave.
    loss: Mutex<Option<StorageError>>,
    mended: Mutex<Vec<String>>,
}

impl Health {
    pub(super) fn suspect_journal(&self, first: Seq) {
        self.suspect_files.lock().insert(first);
    }

    pub(super) fn suspects(&self) -> BTreeSet<Seq> {
        self.suspect_files.lock().clone()
    }

    pub(super) fn clear_suspect(&self, first: Seq) {
        self.suspect_files.lock().remove(&first);
    }

    pub(super) fn stop_writes(&self, error: &StorageError) {
        if self.write_failure.set(error.clone()).is_ok() {
            tracing::error!(
                "{error}; no further writes are accepted until Bonafide is started again"
            );
        }
    }

    pub(super) fn note_loss(&self, error: &StorageError) {
        if self.loss.lock().replace(error.clone()).is_none() {
            tracing::error!("{error}");
        }
    }

    /// Call this once every entry has been read, since the disk may only have stumbled.
    pub(in crate::storage) fn clear_loss(&self) {
        self.loss.lock().take();
    }

    /// Logs that something was damaged and has been made again, and keeps the sentence.
    pub(in crate::storage) fn note_mended(&self, what: String) {
        let sentence = format!("{what}. Nothing was lost");
        tracing::warn!("{sentence}");
        self.mended.lock().push(sentence);
    }

    /// Returns a sentence for each thing that has been mended since the log was opened.
    pub fn mended(&self) -> Vec<String> {
        self.mended.lock().clone()
    }

    pub fn check_writable(&self) -> Result<()> {
        match self.write_failure.get() {
            Some(error) => Err(error.clone()),
            None => Ok(()),
        }
    }

    /// Fails if an entry has been found missing from both copies.
    pub fn check_whole(&self) -> Result<()> {
        match &*self.loss.lock() {
            Some(error) => Err(error.clone()),
            None => Ok(()),
        }
    }
}
