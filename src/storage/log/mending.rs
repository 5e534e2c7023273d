//! Makes either copy of the log again from the other, to mend it or to wipe what was erased.

use std::{fs, ops::Range};

use tempfile::TempDir;

use super::{
    Log, Seq, StateUpdate,
    journal::NewFiles,
    position::Position,
    sled_copy::{SledCopy, SledCursor, SledWrite},
    state::State,
};
use crate::{storage::Result, system};

const BYTES_COPIED_AT_ONCE: usize = 8 << 20;

/// A store of sled that is being filled in the scratch folder.
struct NewSled {
    sled: SledCopy,
    position: Position,
    // Declared last, so that it is removed after sled has closed.
    folder: TempDir,
}

impl Log {
    /// Writes the journal from the entry `first` on, up to `position`. The caller must hold the
    /// tail.
    pub(super) fn write_newest_file(&self, first: Seq, position: Position) -> Result<()> {
        let state = self.state.read().clone();
        let mut cursor = SledCursor::default();
        let mut source = |seq| self.get_through(&mut cursor, seq);
        let mut files = NewFiles::default();
        let scratch = self.folder().ensure_scratch()?;
        files.add_newest(&scratch, first, position, &state, &mut source)?;
        self.journal.install(files)?;
        self.health.clear_suspect(first);
        Ok(())
    }

    fn write_sealed_file(&self, range: Range<Seq>) -> Result<()> {
        let first = range.start;
        let mut cursor = SledCursor::default();
        let mut source = |seq| self.get_through(&mut cursor, seq);
        let mut files = NewFiles::default();
        files.add_sealed(&self.folder().ensure_scratch()?, range, &mut source)?;
        self.journal.install(files)?;
        self.health.clear_suspect(first);
        Ok(())
    }

    /// Writes the journal file that holds `seq` anew. The caller must hold the upkeep.
    fn rewrite_file_of(&self, seq: Seq) -> Result<()> {
        let tail = self.tail.lock();
        self.health.check_writable()?;
        match self.journal.sealed_range_of(seq) {
            Some(range) => {
                drop(tail);
                self.write_sealed_file(range)
            }
            None => self.write_newest_file(self.journal.newest_first(), tail.position),
        }
    }

    /// Replaces the newest journal file after a failed write. The caller must hold the tail.
    pub(super) fn mend_newest_file(&self, position: Position, cause: &str) -> Result<()> {
        self.write_newest_file(self.journal.newest_first(), position)?;
        self.health.note_mended(format!(
            "A write to the journal failed ({cause}), so its newest file was written again"
        ));
        Ok(())
    }

    /// Writes anew each journal file in which a read has failed. It costs nothing if there is none.
    pub fn mend_suspects(&self) -> Result<()> {
        if self.health.suspects().is_empty() {
            return Ok(());
        }
        let _upkeep = self.upkeep.lock();
        for first in self.health.suspects() {
            self.rewrite_file_of(first)?;
            self.health.clear_suspect(first);
            self.health.note_mended(format!(
                "The journal's file from entry {first} was damaged, and was made again from the log"
            ));
        }
        Ok(())
    }

    /// Copies entries into a new store of sled that is at `from`, until it has those up to `end`.
    fn copy_entries(&self, sled: &SledCopy, from: Position, end: Seq) -> Result<Position> {
        let mut position = from;
        let mut cursor = SledCursor::default();
        while position.end < end {
            let mut entries = Vec::new();
            let mut bytes = 0;
            let mut reached = position;
            while reached.end < end && bytes < BYTES_COPIED_AT_ONCE {
                reached.end += 1;
                let entry = self.get_through(&mut cursor, reached.end)?;
                bytes += entry.size();
                entries.push(entry);
            }
            self.check_disk_space(&entries)?;
            let write = SledWrite::new(position, reached, &entries, &[]);
            sled.start_writing(write).wait()?;
            position = reached;
        }
        Ok(position)
    }

    /// Brings a store of sled, which is at `from` with `state`, up to the log's position `to`. It is
    /// one write, so that no kill leaves half a commit. The caller must hold the tail.
    pub(super) fn catch_up(
        &self,
        sled: &SledCopy,
        from: Position,
        state: &State,
        to: Position,
    ) -> Result<()> {
        let missing = (from.end + 1..=to.end).map(|seq| self.get(seq));
        let entries = missing.collect::<Result<Vec<_>>>()?;
        let updates = self.state.read().changes_from(state);
        sled.start_writing(SledWrite::new(from, to, &entries, &updates))
            .wait()
    }

    /// Does the long part of making sled anew, while commits may go on.
    fn begin_new_sled(&self, end: Seq) -> Result<NewSled> {
        let folder = system::fs::private_folder_in(&self.folder().ensure_scratch()?)?;
        let sled = SledCopy::at(folder.path(), self.cache_bytes)?;
        let position = self.copy_entries(&sled, Position::default(), end)?;
        Ok(NewSled {
            sled,
            position,
            folder,
        })
    }

    /// Completes a new sled, and puts it in the old one's place. The caller must hold the tail. The
    /// old files are in the returned folder, and go when that is dropped.
    fn swap_in(&self, new: NewSled, position: Position) -> Result<TempDir> {
        let reached = self.copy_entries(&new.sled, new.position, position.end)?;
        self.catch_up(&new.sled, reached, &State::default(), position)?;
        new.sled.close();

        let path = self.folder().log();
        let old_files = system::fs::private_folder_in(&self.folder().scratch())?;
        let mut sled = self.sled.write();
        sled.close();
        // The scratch folder is emptied at each start, so the old store must not go there before the
        // new one is in place.
        let parked = self.folder().parked_log();
        if path.exists() {
            system::fs::remove(&parked)?;
            fs::rename(&path, &parked)?;
        }
        fs::rename(new.folder.path(), &path)?;
        system::fs::sync_folder(self.folder().path())?;
        system::fs::unless_missing(fs::rename(&parked, old_files.path().join("old")))?;
        *sled = SledCopy::at(&path, self.cache_bytes)?;
        Ok(old_files)
    }

    /// Makes sled anew, up to `position`. The caller must hold the tail.
    pub(super) fn rebuild_sled(&self, position: Position) -> Result<()> {
        let new = self.begin_new_sled(position.end)?;
        Ok(self.swap_in(new, position)?.close()?)
    }

    /// Does what [`Self::rebuild_sled`] does, and says so.
    pub(super) fn mend_sled(&self, position: Position, cause: &str) -> Result<()> {
        self.rebuild_sled(position)?;
        self.note_sled_mended(cause);
        Ok(())
    }

    pub(super) fn note_sled_mended(&self, cause: &str) {
        self.health.note_mended(format!(
            "The log was damaged ({cause}), and was made again from the journal"
        ));
    }

    /// Makes sled anew, while commits wait only for the last step. The caller must hold the upkeep.
    pub(super) fn rebuild_sled_beside_commits(&self) -> Result<()> {
        self.health.check_writable()?;
        let new = self.begin_new_sled(self.end())?;
        let tail = self.tail.lock();
        self.health.check_writable()?;
        let old_files = self.swap_in(new, tail.position)?;
        drop(tail);
        Ok(old_files.close()?)
    }

    /// Tells whether the bytes of any erased entry are still on disk.
    pub fn has_unwiped(&self) -> bool {
        !self.state.read().erased().is_empty()
    }

    /// Takes the bytes of the erased entries out of every file of the log. sled leaves old pages in
    /// its files, so all of it is written anew, which takes about as long as a restore.
    pub fn wipe_erased(&self) -> Result<()> {
        let _upkeep = self.upkeep.lock();
        let mut erased: Vec<_> = {
            let _between_commits = self.tail.lock();
            self.state.read().erased().iter().copied().collect()
        };
        if erased.is_empty() {
            return Ok(());
        }
        for first in self.journal.overlapped_files() {
            self.rewrite_file_of(first)?;
        }
        erased.sort_unstable();
        let mut wiped_below = 0;
        for &seq in &erased {
            if seq >= wiped_below {
                let range = self.journal.sealed_range_of(seq);
                wiped_below = range.map_or(Seq::MAX, |range| range.end);
                self.rewrite_file_of(seq)?;
            }
        }
        self.rebuild_sled_beside_commits()?;
        self.folder().remove_set_aside()?;
        let updates = erased.into_iter().map(StateUpdate::wiped).collect();
        self.write_to_both(&mut self.tail.lock(), &[], updates)
    }
}
