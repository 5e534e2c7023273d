//! A copy of the log's public entries, from which one can be read without its neighbors.
//!
//! sled unpacks a whole page to read one entry, which takes twenty times as long, and it cannot be
//! read while it reopens. Additions to the cache are never flushed and never trusted: whatever is
//! missing here, or fails its checksum, is read from sled.
//!
//! There are two files. `entries` holds LZ4-compressed entries, and the dictionaries that they were
//! compressed with. `places` holds one [`CachePlace`] of fixed size for each entry of the log.

use std::{
    fs::File,
    io,
    os::unix::fs::{FileExt, OpenOptionsExt},
    path::Path,
};

use foldhash::HashMap;
use parking_lot::{Mutex, RwLock};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Entry, Seq, Space};
use crate::system;

/// How many entries are compressed with one dictionary before a new one is taken.
const USES_OF_ONE_DICTIONARY: usize = 4_096;
/// The size of an encoded [`CachePlace`].
const PLACE_BYTES: usize = 26;
/// A larger entry is not cached, so that its length fits in a `u16` even if compression adds to it.
const LARGEST_ENTRY_BYTES: usize = 60_000;

/// A range of bytes in the `entries` file.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
struct FileSpan {
    start: u64,
    length: u16,
}

/// Where a cached entry is, and how to check it.
#[derive(Default)]
struct CachePlace {
    compressed: FileSpan,
    dictionary: FileSpan,
    /// The entry's length before compression, or 0 if it is not cached.
    length: u16,
    /// The checksum of the entry's bytes or, if it is not cached, of its time.
    checksum: u32,
}

/// An entry's bytes, which later entries of the same kind are compressed against.
struct CompressionDictionary {
    span: FileSpan,
    bytes: Vec<u8>,
    uses: usize,
}

pub struct ReadCache {
    /// One place for each entry of the log, in order.
    places: File,
    entries: File,
    /// The dictionary that is now used for writing each kind of record.
    newest_dictionaries: Mutex<HashMap<String, CompressionDictionary>>,
    /// The dictionaries that have been read, and that gave an entry with the right checksum.
    loaded_dictionaries: RwLock<HashMap<FileSpan, Vec<u8>>>,
}

impl FileSpan {
    fn read(self, file: &File) -> Option<Vec<u8>> {
        let mut bytes = vec![0; self.length.into()];
        file.read_exact_at(&mut bytes, self.start).ok()?;
        Some(bytes)
    }

    /// Appends `bytes` to `pending`, which will be written at `file_end`, and returns where they
    /// will be.
    fn append(pending: &mut Vec<u8>, file_end: u64, bytes: &[u8]) -> Self {
        let start = file_end + pending.len() as u64;
        pending.extend_from_slice(bytes);
        Self {
            start,
            length: bytes.len() as u16,
        }
    }
}

impl CachePlace {
    fn write(&self, out: &mut Vec<u8>) {
        for span in [self.compressed, self.dictionary] {
            out.extend(span.start.to_le_bytes());
            out.extend(span.length.to_le_bytes());
        }
        out.extend(self.length.to_le_bytes());
        out.extend(self.checksum.to_le_bytes());
    }

    fn parse(mut bytes: &[u8]) -> Option<Self> {
        fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
            bytes.split_off(..N)?.try_into().ok()
        }
        let mut span = || {
            Some(FileSpan {
                start: u64::from_le_bytes(take(&mut bytes)?),
                length: u16::from_le_bytes(take(&mut bytes)?),
            })
        };
        Some(Self {
            compressed: span()?,
            dictionary: span()?,
            length: u16::from_le_bytes(take(&mut bytes)?),
            checksum: u32::from_le_bytes(take(&mut bytes)?),
        })
    }
}

fn checksum(seq: Seq, bytes: &[u8]) -> u32 {
    xxh3_64_with_seed(bytes, seq) as u32
}

/// Identifies an entry without saying anything about its content.
fn time_checksum(entry: &Entry) -> u32 {
    checksum(entry.seq, &entry.header.micros.to_le_bytes())
}

/// Tells whether an entry may be copied here. Only public ones may: patient data must be erasable,
/// so it stays in one place.
fn is_cacheable(entry: &Entry) -> bool {
    entry.header.key.space == Space::Public
        && !entry.is_deleted()
        && entry.size() <= LARGEST_ENTRY_BYTES
}

/// Returns where an entry's place is in the `places` file.
fn place_offset(seq: Seq) -> Option<u64> {
    seq.checked_sub(1)?.checked_mul(PLACE_BYTES as u64)
}

impl ReadCache {
    pub fn open(folder: &Path) -> io::Result<Self> {
        system::fs::create_private_folder(folder)?;
        let open = |name| {
            File::options()
                .read(true)
                .write(true)
                .create(true)
                .truncate(false)
                .mode(system::fs::OWNER_ONLY)
                .open(folder.join(name))
        };
        Ok(Self {
            places: open("places")?,
            entries: open("entries")?,
            newest_dictionaries: Mutex::default(),
            loaded_dictionaries: RwLock::default(),
        })
    }

    /// Returns the number of the last entry that the cache was given.
    pub fn end(&self) -> io::Result<Seq> {
        Ok(self.places.metadata()?.len() / PLACE_BYTES as u64)
    }

    /// Tells whether the cache was given this very entry, which shows that it is a copy of this
    /// log.
    pub fn was_given(&self, entry: &Entry) -> bool {
        let Some(place) = self.place(entry.seq) else {
            return false;
        };
        if place.length == 0 {
            return place.checksum == time_checksum(entry);
        }
        self.get(entry.seq)
            .is_some_and(|bytes| bytes == entry.encoded()[..])
    }

    /// Empties the cache. Call this only before the first [`Self::add`], whose dictionaries it
    /// would leave pointing at nothing.
    pub fn clear(&self) -> io::Result<()> {
        self.loaded_dictionaries.write().clear();
        self.places.set_len(0)?;
        self.places.sync_all()?;
        self.entries.set_len(0)
    }

    /// Returns an encoded entry, or `None` if it is not cached or fails its checksum.
    pub fn get(&self, seq: Seq) -> Option<Vec<u8>> {
        let place = self.place(seq).filter(|place| place.length > 0)?;
        let compressed = place.compressed.read(&self.entries)?;
        let decompress = |dictionary: &[u8]| {
            let mut bytes = vec![0; place.length.into()];
            lz4_flex::block::decompress_into_with_dict(&compressed, &mut bytes, dictionary).ok()?;
            if checksum(seq, &bytes) == place.checksum {
                Some(bytes)
            } else {
                None
            }
        };
        if let Some(dictionary) = self.loaded_dictionaries.read().get(&place.dictionary) {
            return decompress(dictionary);
        }
        let dictionary = place.dictionary.read(&self.entries)?;
        let bytes = decompress(&dictionary)?;
        self.loaded_dictionaries
            .write()
            .insert(place.dictionary, dictionary);
        Some(bytes)
    }

    /// Copies entries into the cache. They must be consecutive, and already flushed to the log.
    pub fn add(&self, entries: &[Entry]) -> io::Result<()> {
        let Some(first_offset) = entries.first().and_then(|entry| place_offset(entry.seq)) else {
            return Ok(());
        };
        let mut dictionaries = self.newest_dictionaries.lock();
        let file_end = self.entries.metadata()?.len();
        let mut pending = Vec::new();
        let mut places = Vec::new();
        for entry in entries {
            if !is_cacheable(entry) {
                let place = CachePlace {
                    checksum: time_checksum(entry),
                    ..CachePlace::default()
                };
                place.write(&mut places);
                continue;
            }
            let bytes = &entry.encoded()[..];
            let kind = entry.header.key.kind();
            let dictionary = match dictionaries.get_mut(kind) {
                Some(dictionary) if dictionary.uses < USES_OF_ONE_DICTIONARY => dictionary,
                _ => {
                    let new = CompressionDictionary {
                        span: FileSpan::append(&mut pending, file_end, bytes),
                        bytes: bytes.into(),
                        uses: 0,
                    };
                    dictionaries.entry(kind.into()).insert_entry(new).into_mut()
                }
            };
            dictionary.uses += 1;
            let compressed = lz4_flex::block::compress_with_dict(bytes, &dictionary.bytes);
            let place = CachePlace {
                compressed: FileSpan::append(&mut pending, file_end, &compressed),
                dictionary: dictionary.span,
                length: bytes.len() as u16,
                checksum: checksum(entry.seq, bytes),
            };
            place.write(&mut places);
        }
        let written = self
            .entries
            .write_all_at(&pending, file_end)
            .and_then(|()| self.places.write_all_at(&places, first_offset));
        if written.is_err() {
            // The newest dictionaries may not have reached the file.
            dictionaries.clear();
        }
        written
    }

    /// Durably stops serving an entry, which is about to be overwritten in the log. Its compressed
    /// bytes stay in the `entries` file.
    pub fn forget(&self, seq: Seq) -> io::Result<()> {
        let is_cached = self.place(seq).is_some_and(|place| place.length > 0);
        if is_cached && let Some(offset) = place_offset(seq) {
            self.places.write_all_at(&[0; PLACE_BYTES], offset)?;
            self.places.sync_data()?;
        }
        Ok(())
    }

    fn place(&self, seq: Seq) -> Option<CachePlace> {
        let mut bytes = [0; PLACE_BYTES];
        self.places
            .read_exact_at(&mut bytes, place_offset(seq)?)
            .ok()?;
        CachePlace::parse(&bytes)
    }
}
