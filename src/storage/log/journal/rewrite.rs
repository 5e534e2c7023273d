//! Writes journal files anew, from entries that come from anywhere. This is how the journal is
//! begun, mended, wiped of erased entries, and rid of old state.

use std::{io, ops::Range, path::Path, sync::Arc};

use tempfile::TempPath;

use super::{
    FULL_FILE_BYTES,
    file::{FileAppender, JournalFile},
    frame::FrameNote,
};
use crate::{
    storage::{
        Result,
        log::{Entry, Seq, position::Position, state::State},
    },
    system,
};

const FRAME_BYTES: usize = FULL_FILE_BYTES as usize / 32;

/// Gives the entry with a number. It is asked in ascending order.
pub type EntrySource<'a> = &'a mut dyn FnMut(Seq) -> Result<Entry>;

/// Files that are whole and on disk, and not yet a part of the journal. Dropping this removes them.
#[derive(Default)]
pub struct NewFiles {
    pub(super) files: Vec<(TempPath, Arc<JournalFile>)>,
    /// The appender of the last file, if that is to be the journal's newest.
    pub(super) appender: Option<FileAppender>,
}

impl NewFiles {
    /// Adds sealed files that hold the entries in `range`.
    pub fn add_sealed(
        &mut self,
        scratch: &Path,
        range: Range<Seq>,
        source: EntrySource,
    ) -> Result<()> {
        let (path, appender) = self.fill(scratch, range, source)?;
        self.files.push((path, appender.seal()?.into()));
        Ok(())
    }

    /// Adds files that hold the entries from `first` to the end of the log, and the whole state.
    /// Commits can be appended to the last of them.
    pub fn add_newest(
        &mut self,
        scratch: &Path,
        first: Seq,
        position: Position,
        state: &State,
        source: EntrySource,
    ) -> Result<()> {
        let (path, mut appender) = self.fill(scratch, first..position.end + 1, source)?;
        let whole_state = state.changes_from(&State::default());
        appender.append(&[], &FrameNote::Checkpoint(position, whole_state))?;
        appender.sync()?;
        self.files.push((path, appender.target.clone()));
        self.appender = Some(appender);
        Ok(())
    }

    /// Writes the entries, adds each file that becomes full, and returns the last file unsealed.
    fn fill(
        &mut self,
        scratch: &Path,
        range: Range<Seq>,
        source: EntrySource,
    ) -> Result<(TempPath, FileAppender)> {
        let (mut path, mut appender) = begin_file(scratch, range.start)?;
        let mut next = range.start;
        while next < range.end {
            if appender.length >= FULL_FILE_BYTES {
                self.files.push((path, appender.seal()?.into()));
                (path, appender) = begin_file(scratch, next)?;
            }
            let mut entries = Vec::new();
            let mut bytes = 0;
            while next < range.end && bytes < FRAME_BYTES {
                let entry = source(next)?;
                bytes += entry.size();
                entries.push(entry);
                next += 1;
            }
            system::fs::check_reserve(scratch)?;
            appender.append(&entries, &FrameNote::Nothing)?;
        }
        Ok((path, appender))
    }
}

fn begin_file(scratch: &Path, first: Seq) -> io::Result<(TempPath, FileAppender)> {
    let (file, path) = tempfile::NamedTempFile::new_in(scratch)?.into_parts();
    Ok((path, FileAppender::new(file, first, Vec::new(), 0)))
}
