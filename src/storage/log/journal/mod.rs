//! The journal: a whole copy of the log in append-only files, which needs no database to be read.
//!
//! Each file is named for its first entry, and is a series of frames (`frame.rs`). The newest file
//! has a checkpoint of the whole state, and then one frame for each commit. Once it is full, it
//! gets a seal (`seal.rs`), and only its entries matter from then on. A file is never changed in
//! any other way: it is replaced whole (`rewrite.rs`).

mod file;
mod frame;
mod packing;
mod rewrite;
mod scan;
mod seal;

use std::{
    fs::{self, File},
    io,
    ops::Range,
    path::{Path, PathBuf},
    sync::Arc,
};

use arc_swap::ArcSwap;
use file::{FileAppender, JournalFile};
use frame::FrameNote;
use parking_lot::Mutex;
pub use rewrite::{EntrySource, NewFiles};
pub use scan::FileScan;
use seal::Seal;

use super::{Entry, Seq, StateUpdate, position::Position};
use crate::{
    storage::{Result, StorageError},
    system,
};

/// The newest file is read whole at each start, and every other one stays open.
const FULL_FILE_BYTES: u64 = if cfg!(test) { 16 << 10 } else { 32 << 20 };
/// A file is not full until it is this many times its checkpoint, so that a large state is not
/// written again and again.
const FULL_FILE_CHECKPOINTS: u64 = 4;

pub struct Journal {
    folder: PathBuf,
    /// The files, in the order of their entries.
    files: ArcSwap<Vec<Arc<JournalFile>>>,
    /// Writes to the newest file. It is `None` until that file is resumed or written anew, and
    /// again after a failed write.
    appender: Mutex<Option<FileAppender>>,
}

/// What is to be done about a newest file that is full.
pub enum Fullness {
    HasRoom,
    OfEntries,
    /// Most of it is old state, which writing it anew drops.
    OfOldState,
}

impl Journal {
    /// Opens whatever can be read in the folder, and changes nothing. It also returns what the
    /// newest file says.
    pub fn survey(folder: &Path) -> (Self, FileScan) {
        let firsts = Self::firsts_in(folder).or_else(|_| Self::firsts_in(folder));
        let firsts = firsts.unwrap_or_default();
        let mut files = Vec::new();
        let mut newest = FileScan::default();
        for &first in &firsts {
            let Ok(file) = File::open(file::path_of(folder, first)) else {
                continue;
            };
            let is_newest = firsts.last() == Some(&first);
            let seal = Seal::find(&file, first).or_else(|| Seal::find(&file, first));
            if !is_newest && let Some(seal) = seal {
                files.push(JournalFile::sealed(file.into(), first, seal).into());
                continue;
            }
            let length = match seal {
                Some(seal) => seal.start,
                None => file.metadata().map_or(0, |found| found.len()),
            };
            let scan = FileScan::of(&file, first, length);
            files.push(JournalFile::unsealed(file.into(), first, scan.places.clone()).into());
            if is_newest {
                newest = scan;
            }
        }
        let journal = Self {
            folder: folder.into(),
            files: ArcSwap::from_pointee(files),
            appender: Mutex::default(),
        };
        (journal, newest)
    }

    /// Tells whether the folder has any file of a journal.
    pub fn is_in(folder: &Path) -> bool {
        Self::firsts_in(folder).is_ok_and(|firsts| !firsts.is_empty())
    }

    fn firsts_in(folder: &Path) -> io::Result<Vec<Seq>> {
        let mut firsts = Vec::new();
        for item in fs::read_dir(folder)? {
            firsts.extend(item?.file_name().to_str().and_then(file::first_of));
        }
        firsts.sort_unstable();
        Ok(firsts)
    }

    /// Lets commits follow the newest file's sound frames, and cuts off an interrupted write.
    pub fn resume(&self, newest: &FileScan) -> io::Result<()> {
        let first = self.newest_first();
        let path = file::path_of(&self.folder, first);
        let file = File::options().read(true).write(true).open(path)?;
        if file.metadata()?.len() != newest.sound_bytes {
            file.set_len(newest.sound_bytes)?;
        }
        // A process that was killed may have left its last commit in the system's cache only.
        file.sync_data()?;
        let places = newest.places[..newest.sound_entries].to_vec();
        let mut appender = FileAppender::new(file, first, places, newest.sound_bytes);
        appender.checkpoint_bytes = newest.checkpoint_bytes;
        self.put(appender.target.clone());
        *self.appender.lock() = Some(appender);
        Ok(())
    }

    /// Returns `None` if the entry is missing, cannot be read, or fails its checksum.
    pub fn get(&self, seq: Seq) -> Option<Entry> {
        let files = self.files.load();
        let after = files.partition_point(|file| file.first <= seq);
        files.get(after.checked_sub(1)?)?.get(seq)
    }

    /// Returns the number of the newest file's first entry, or 1 if there is no file.
    pub fn newest_first(&self) -> Seq {
        self.files.load().last().map_or(1, |file| file.first)
    }

    /// Returns the number of the first entry of the file that holds `seq`.
    pub fn first_of_file(&self, seq: Seq) -> Seq {
        match self.sealed_range_of(seq) {
            Some(range) => range.start,
            None => self.newest_first(),
        }
    }

    /// Tells whether an entry of this number has been stored.
    pub fn should_have(&self, seq: Seq) -> bool {
        let next = self.files.load().last().map_or(1, |file| file.next());
        (1..next).contains(&seq)
    }

    /// Returns the entries, before the newest file's, that no sealed file holds.
    pub fn gaps(&self) -> Vec<Range<Seq>> {
        let mut gaps = Vec::new();
        let mut next = 1;
        let newest_first = self.newest_first();
        for file in self.files.load().iter() {
            if !file.is_sealed() && file.first != newest_first {
                continue;
            }
            if file.first > next {
                gaps.push(next..file.first);
            }
            next = file.next();
        }
        gaps
    }

    /// Returns the first entry of each file that still has entries which the next file has too. A
    /// kill leaves that when one file is being replaced by two.
    pub fn overlapped_files(&self) -> Vec<Seq> {
        let files = self.files.load();
        let pairs = files.windows(2);
        let overlaps = pairs.filter(|pair| pair[0].next() > pair[1].first);
        overlaps.map(|pair| pair[0].first).collect()
    }

    /// Returns the entries of the file that holds `seq`, or `None` if that is the newest file.
    pub fn sealed_range_of(&self, seq: Seq) -> Option<Range<Seq>> {
        let files = self.files.load();
        let after = files.partition_point(|file| file.first <= seq);
        Some(files.get(after.checked_sub(1)?)?.first..files.get(after)?.first)
    }

    /// Adds a commit, and returns once it is on disk. After an error, nothing can be appended until
    /// the newest file has been written anew.
    pub fn append(
        &self,
        entries: &[Entry],
        position: Position,
        updates: Vec<StateUpdate>,
    ) -> Result<()> {
        let mut slot = self.appender.lock();
        let mut appender = slot.take().ok_or_else(unwritable)?;
        appender.append(entries, &FrameNote::Commit(position, updates))?;
        appender.sync()?;
        *slot = Some(appender);
        Ok(())
    }

    pub fn fullness(&self) -> Fullness {
        let Some(appender) = &*self.appender.lock() else {
            return Fullness::HasRoom;
        };
        let full = FULL_FILE_BYTES.max(FULL_FILE_CHECKPOINTS * appender.checkpoint_bytes);
        if appender.length < full {
            Fullness::HasRoom
        } else if appender.entry_bytes() < FULL_FILE_BYTES / 2 {
            Fullness::OfOldState
        } else {
            Fullness::OfEntries
        }
    }

    /// Seals the newest file. Nothing can be appended until another has been installed.
    pub fn seal(&self) -> Result<()> {
        let appender = self.appender.lock().take().ok_or_else(unwritable)?;
        self.put(appender.seal()?.into());
        Ok(())
    }

    /// Makes new files a part of the journal, in place of those that held their entries.
    pub fn install(&self, new: NewFiles) -> Result<()> {
        if !self.folder.exists() {
            system::fs::create_private_folder(&self.folder)?;
            system::fs::sync_folder(&self.folder.join(".."))?;
        }
        if new.appender.is_some() {
            self.appender.lock().take();
        }
        // The last goes first. One file may be replaced by two, and until both are there, the old
        // one must stay.
        for (path, file) in new.files.into_iter().rev() {
            path.persist(file::path_of(&self.folder, file.first))
                .map_err(io::Error::from)?;
            self.put(file.clone());
            let next = if file.is_sealed() {
                file.next()
            } else {
                Seq::MAX
            };
            self.remove_starting_within(file.first + 1..next)?;
            system::fs::sync_folder(&self.folder)?;
        }
        if new.appender.is_some() {
            *self.appender.lock() = new.appender;
        }
        Ok(())
    }

    fn remove_starting_within(&self, range: Range<Seq>) -> io::Result<()> {
        self.files.rcu(|files| {
            let mut files = Vec::clone(files);
            files.retain(|file| !range.contains(&file.first));
            files
        });
        for first in Self::firsts_in(&self.folder)? {
            if range.contains(&first) {
                fs::remove_file(file::path_of(&self.folder, first))?;
            }
        }
        Ok(())
    }

    fn put(&self, file: Arc<JournalFile>) {
        self.files.rcu(|files| {
            let mut files = Vec::clone(files);
            match files.binary_search_by_key(&file.first, |file| file.first) {
                Ok(at) => files[at] = file.clone(),
                Err(at) => files.insert(at, file.clone()),
            }
            files
        });
    }

    /// Reads every file from the disk, and returns the first entry of each that is not sound.
    /// `pause` is called after each.
    pub fn find_damage(&self, pause: &dyn Fn()) -> Vec<Seq> {
        let (files, newest_bytes) = {
            let appender = self.appender.lock();
            let newest_bytes = appender.as_ref().map_or(0, |appender| appender.length);
            (self.files.load_full(), newest_bytes)
        };
        let mut damaged = Vec::new();
        for file in files.iter() {
            // A file that was replaced meanwhile has not been read.
            if !file.is_sound_on_disk(&self.folder, newest_bytes)
                && self.files.load().iter().any(|now| Arc::ptr_eq(now, file))
            {
                damaged.push(file.first);
            }
            pause();
        }
        damaged
    }
}

fn unwritable() -> StorageError {
    StorageError::Failed("an earlier write to the journal failed".into())
}
