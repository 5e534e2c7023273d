//! Reads the copy of its public entries that format 1 kept beside sled. It is a witness of how far
//! that log had come, and a source for a repair.
//!
//! The file `entries` holds LZ4 blocks and their dictionaries. The file `places` has a fixed-size
//! record for each entry: the block's span, the dictionary's span, the entry's length as a `u16`,
//! and its checksum as a `u32`. A span is a `u64` offset and a `u16` length. All are little-endian.

use std::{fs::File, os::unix::fs::FileExt, path::Path};

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Entry, Seq};

const PLACE_BYTES: usize = 26;

pub struct OldReadCache {
    places: File,
    entries: File,
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    bytes.split_off(..N)?.try_into().ok()
}

impl OldReadCache {
    pub fn open(folder: &Path) -> Option<Self> {
        Some(Self {
            places: File::open(folder.join("places")).ok()?,
            entries: File::open(folder.join("entries")).ok()?,
        })
    }

    /// Returns the number of the last entry that the cache was given.
    pub fn end(&self) -> Seq {
        let bytes = self.places.metadata().map_or(0, |found| found.len());
        bytes / PLACE_BYTES as u64
    }

    /// Returns `None` if the entry is private, missing, or fails its checksum.
    pub fn get(&self, seq: Seq) -> Option<Entry> {
        let mut place = [0; PLACE_BYTES];
        let offset = (seq - 1) * PLACE_BYTES as u64;
        self.places.read_exact_at(&mut place, offset).ok()?;
        let mut place = &place[..];
        let block = self.read_span(&mut place)?;
        let dictionary = self.read_span(&mut place)?;
        let mut bytes = vec![0; u16::from_le_bytes(take(&mut place)?).into()];
        lz4_flex::block::decompress_into_with_dict(&block, &mut bytes, &dictionary).ok()?;
        if xxh3_64_with_seed(&bytes, seq) as u32 != u32::from_le_bytes(take(&mut place)?) {
            return None;
        }
        Entry::decode(seq, bytes.into()).ok()
    }

    fn read_span(&self, place: &mut &[u8]) -> Option<Vec<u8>> {
        let start = u64::from_le_bytes(take(place)?);
        let mut bytes = vec![0; u16::from_le_bytes(take(place)?).into()];
        self.entries.read_exact_at(&mut bytes, start).ok()?;
        Some(bytes)
    }
}
