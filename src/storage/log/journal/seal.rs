//! The seal that ends a full journal file, so that its entries are found without reading it.
//!
//! It is the [`Place`] of each entry in order, and then a trailer of two little-endian `u64`s: the
//! number of entries, and a checksum of that number and of the number of the file's first entry.

use std::{fs::File, os::unix::fs::FileExt};

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::packing::Place;
use crate::storage::log::Seq;

const TRAILER_BYTES: usize = 16;

#[derive(Clone, Copy)]
pub struct Seal {
    /// The offset at which the frames end, and the places start.
    pub start: u64,
    pub count: u64,
}

fn trailer(first: Seq, count: u64) -> Vec<u8> {
    let count = count.to_le_bytes();
    [count, xxh3_64_with_seed(&count, first).to_le_bytes()].concat()
}

impl Seal {
    pub fn encode(first: Seq, places: &[Place]) -> Vec<u8> {
        let mut bytes: Vec<_> = places.iter().flat_map(|place| place.encode()).collect();
        bytes.extend(trailer(first, places.len() as u64));
        bytes
    }

    /// Finds the seal of a file, or returns `None` if it has none that can be read.
    pub fn find(file: &File, first: Seq) -> Option<Self> {
        let length = file.metadata().ok()?.len();
        let trailer_start = length.checked_sub(TRAILER_BYTES as u64)?;
        let mut bytes = [0; TRAILER_BYTES];
        file.read_exact_at(&mut bytes, trailer_start).ok()?;
        let count = u64::from_le_bytes(*bytes.first_chunk()?);
        if trailer(first, count) != bytes {
            return None;
        }
        let start = trailer_start.checked_sub(count.checked_mul(Place::BYTES as u64)?)?;
        Some(Self { start, count })
    }

    /// Returns the place of the entry that is `index` after the file's first. A damaged place goes
    /// unnoticed here, and fails the entry's checksum.
    pub fn place(self, file: &File, index: u64) -> Option<Place> {
        if index >= self.count {
            return None;
        }
        let mut bytes = [0; Place::BYTES];
        let offset = self.start + index * Place::BYTES as u64;
        file.read_exact_at(&mut bytes, offset).ok()?;
        Some(Place::decode(bytes))
    }

    /// Tells whether the seal holds just these places.
    pub fn lists(self, file: &File, first: Seq, places: &[Place]) -> bool {
        let expected = Self::encode(first, places);
        let mut stored = vec![0; expected.len()];
        file.read_exact_at(&mut stored, self.start).is_ok() && stored == expected
    }
}
