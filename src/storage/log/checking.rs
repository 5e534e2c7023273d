//! Reads both copies of the log from the disk, and mends the one that is damaged.

use super::{
    Log, Seq,
    journal::Journal,
    sled_copy::{self, SledCursor},
};
use crate::{
    storage::{Result, StorageError},
    system,
};

const ENTRIES_BETWEEN_PAUSES: Seq = 1_000;

impl Log {
    /// Checks every file of the log, and mends what is damaged, which [`super::Health`] then tells.
    /// `pause` is called after each short stretch of work. It fails if something cannot be mended.
    pub fn check_and_mend(&self, pause: &dyn Fn()) -> Result<()> {
        for first in self.journal.find_damage(pause) {
            self.health.suspect_journal(first);
        }
        // The journal comes first, since sled is compared with it.
        self.mend_suspects()?;
        if let Err(cause) = self.check_sled(pause) {
            let _upkeep = self.upkeep.lock();
            self.rebuild_sled_beside_commits()?;
            self.note_sled_mended(&cause.cause());
        }
        Ok(())
    }

    /// Mends a copy whose folder has been removed or emptied, which the open files would not show.
    pub fn mend_if_removed(&self) -> Result<()> {
        let is_there =
            || Journal::is_in(&self.folder().journal()) && sled_copy::is_at(&self.folder().log());
        if is_there() {
            return Ok(());
        }
        // A copy that is being replaced is gone for a moment.
        drop(self.tail.lock());
        if is_there() {
            return Ok(());
        }
        self.check_and_mend(&|| ())
    }

    fn check_sled(&self, pause: &dyn Fn()) -> Result<()> {
        let end = self.reopen_sled()?;
        let mut cursor = SledCursor::default();
        for seq in 1..=end {
            // The entry may have been wiped since the cursor read it, so a difference counts only
            // if a new read shows it too.
            if !self.is_same_in_sled(&mut cursor, seq)? {
                cursor = SledCursor::default();
                if !self.is_same_in_sled(&mut cursor, seq)? {
                    return Err(StorageError::Damaged(format!("entry {seq} differs")));
                }
            }
            if seq % ENTRIES_BETWEEN_PAUSES == 0 {
                pause();
            }
        }
        Ok(())
    }

    /// Makes sled read its files again, checks that it is at the last commit, and returns its end.
    fn reopen_sled(&self) -> Result<Seq> {
        system::fs::forget_cached_below(&self.folder().log());
        let tail = self.tail.lock();
        self.health.check_writable()?;
        let sled = self.sled.read();
        sled.close_files();
        let contents = sled.contents()?;
        if contents.position != tail.position || !contents.is_consistent {
            return Err(StorageError::Damaged("it has lost its last commits".into()));
        }
        Ok(tail.position.end)
    }

    fn is_same_in_sled(&self, cursor: &mut SledCursor, seq: Seq) -> Result<bool> {
        let stored = cursor.get(&self.sled.read(), seq)?;
        Ok(stored.encoded() == self.get(seq)?.encoded()
            || self.state.read().erased().contains(&seq))
    }
}
