//! One file of the journal: reading its entries, and adding frames to it.

use std::{
    fs::File,
    io,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use parking_lot::RwLock;

use super::{
    frame::{Frame, FrameNote},
    packing::{Packer, Place, Unpacker},
    scan::FileScan,
    seal::Seal,
};
use crate::{
    storage::log::{Entry, Seq},
    system,
};

const EXTENSION: &str = ".journal";

/// Returns the path of the file whose first entry is `first`.
pub fn path_of(folder: &Path, first: Seq) -> PathBuf {
    folder.join(format!("{first:012}{EXTENSION}"))
}

/// Returns the number of the first entry of the journal file that has this name.
pub fn first_of(name: &str) -> Option<Seq> {
    let first = name.strip_suffix(EXTENSION)?.parse().ok()?;
    if first > 0 { Some(first) } else { None }
}

enum Places {
    Sealed(Seal),
    /// The places of the newest file, or of one that has lost its seal.
    InMemory(RwLock<Vec<Place>>),
}

pub struct JournalFile {
    pub first: Seq,
    file: Arc<File>,
    places: Places,
    unpacker: Unpacker,
}

impl JournalFile {
    pub fn sealed(file: Arc<File>, first: Seq, seal: Seal) -> Self {
        Self::new(file, first, Places::Sealed(seal))
    }

    pub fn unsealed(file: Arc<File>, first: Seq, places: Vec<Place>) -> Self {
        Self::new(file, first, Places::InMemory(places.into()))
    }

    fn new(file: Arc<File>, first: Seq, places: Places) -> Self {
        Self {
            first,
            file,
            places,
            unpacker: Unpacker::default(),
        }
    }

    pub fn is_sealed(&self) -> bool {
        matches!(self.places, Places::Sealed(_))
    }

    /// Returns the number of the entry after this file's last.
    pub fn next(&self) -> Seq {
        match &self.places {
            Places::Sealed(seal) => self.first + seal.count,
            Places::InMemory(places) => self.first + places.read().len() as Seq,
        }
    }

    /// Returns `None` if the entry is not in this file, cannot be read, or fails its checksum.
    pub fn get(&self, seq: Seq) -> Option<Entry> {
        let index = seq.checked_sub(self.first)?;
        let place = match &self.places {
            Places::Sealed(seal) => seal.place(&self.file, index)?,
            Places::InMemory(places) => *places.read().get(index as usize)?,
        };
        let bytes = self.unpacker.read(&self.file, place, seq)?;
        Entry::decode(seq, bytes.into()).ok()
    }

    /// Reads the file that now has this one's name, from the disk and not from a cache, and tells
    /// whether all of it is sound. Of a file without a seal, `unsealed_bytes` are read.
    pub fn is_sound_on_disk(&self, folder: &Path, unsealed_bytes: u64) -> bool {
        let Ok(file) = File::open(path_of(folder, self.first)) else {
            return false;
        };
        system::fs::forget_cached(&file);
        let length = match self.places {
            Places::Sealed(seal) => seal.start,
            Places::InMemory(_) => unsealed_bytes,
        };
        let scan = FileScan::of(&file, self.first, length);
        let is_listed = match self.places {
            Places::Sealed(seal) => {
                Seal::find(&file, self.first).is_some()
                    && seal.lists(&file, self.first, &scan.places)
            }
            Places::InMemory(_) => true,
        };
        is_listed && !scan.is_damaged && scan.sound_bytes == length
    }
}

/// Adds frames to a file that has no seal. It must be dropped after an error.
pub struct FileAppender {
    pub target: Arc<JournalFile>,
    packer: Packer,
    pub length: u64,
    pub checkpoint_bytes: u64,
}

impl FileAppender {
    /// Goes on after the first `length` bytes of the file, which hold the entries at `places`.
    pub fn new(file: File, first: Seq, places: Vec<Place>, length: u64) -> Self {
        Self {
            target: JournalFile::unsealed(file.into(), first, places).into(),
            packer: Packer::default(),
            length,
            checkpoint_bytes: 0,
        }
    }

    /// Writes one frame, which is not durable until [`Self::sync`].
    pub fn append(&mut self, entries: &[Entry], note: &FrameNote) -> io::Result<()> {
        let first = self.target.next();
        let frame = Frame::new(&mut self.packer, self.length, first, entries, note)?;
        self.target.file.write_all_at(&frame.bytes, self.length)?;
        self.length += frame.bytes.len() as u64;
        if matches!(note, FrameNote::Checkpoint(..)) {
            self.checkpoint_bytes = frame.bytes.len() as u64;
        }
        self.places().write().extend(frame.places);
        Ok(())
    }

    pub fn sync(&self) -> io::Result<()> {
        self.target.file.sync_data()
    }

    /// Returns how many of the file's bytes are entries.
    pub fn entry_bytes(&self) -> u64 {
        let places = self.places().read();
        places.iter().map(|place| u64::from(place.length)).sum()
    }

    /// Ends the file with its seal, and returns once all of it is on disk.
    pub fn seal(self) -> io::Result<JournalFile> {
        let JournalFile { file, first, .. } = &*self.target;
        let places = self.places().read();
        file.write_all_at(&Seal::encode(*first, &places), self.length)?;
        self.sync()?;
        let seal = Seal {
            start: self.length,
            count: places.len() as u64,
        };
        Ok(JournalFile::sealed(file.clone(), *first, seal))
    }

    fn places(&self) -> &RwLock<Vec<Place>> {
        match &self.target.places {
            Places::InMemory(places) => places,
            Places::Sealed(_) => unreachable!("an appender makes its file without a seal"),
        }
    }
}
