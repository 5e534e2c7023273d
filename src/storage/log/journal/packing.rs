//! Compresses entries one by one, so that each can be read without its neighbors.
//!
//! A packed entry is a head of four little-endian `u32`s, and then an LZ4 block. The head has the
//! block's length, the entry's length, the entry's checksum, and the offset of its *dictionary*. A
//! dictionary is an earlier entry of the same kind in the same file, which was itself packed with
//! none, as an offset of 0 says.

use std::{fs::File, io, os::unix::fs::FileExt};

use foldhash::HashMap;
use parking_lot::RwLock;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::storage::log::{Entry, Seq};

const HEAD_BYTES: usize = 16;
const NO_DICTIONARY: u32 = 0;
/// How many entries are compressed with one dictionary before a new one is taken.
const USES_OF_ONE_DICTIONARY: usize = 4_096;
/// LZ4 looks back no further than this, so a larger entry makes no dictionary.
const LARGEST_DICTIONARY_BYTES: usize = 64 << 10;
/// One byte of an LZ4 block gives at most this many.
const LARGEST_LZ4_RATIO: u64 = 255;

/// Where a packed entry is in its file, with its head.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Place {
    pub offset: u32,
    pub length: u32,
}

impl Place {
    pub const BYTES: usize = 8;

    pub fn encode(self) -> [u8; Self::BYTES] {
        (u64::from(self.length) << 32 | u64::from(self.offset)).to_le_bytes()
    }

    pub fn decode(bytes: [u8; Self::BYTES]) -> Self {
        let number = u64::from_le_bytes(bytes);
        Self {
            offset: number as u32,
            length: (number >> 32) as u32,
        }
    }
}

struct PackedHead {
    block_length: u32,
    entry_length: u32,
    checksum: u32,
    dictionary: u32,
}

impl PackedHead {
    fn parse(bytes: &[u8]) -> Option<Self> {
        let (&[block_length, entry_length, checksum, dictionary], _) =
            bytes.get(..HEAD_BYTES)?.as_chunks()
        else {
            return None;
        };
        Some(Self {
            block_length: u32::from_le_bytes(block_length),
            entry_length: u32::from_le_bytes(entry_length),
            checksum: u32::from_le_bytes(checksum),
            dictionary: u32::from_le_bytes(dictionary),
        })
    }

    fn unpack(&self, block: &[u8], dictionary: &[u8]) -> Option<Vec<u8>> {
        // A damaged length must not claim gigabytes.
        if u64::from(self.entry_length) > block.len() as u64 * LARGEST_LZ4_RATIO {
            return None;
        }
        let mut bytes = vec![0; self.entry_length as usize];
        lz4_flex::block::decompress_into_with_dict(block, &mut bytes, dictionary).ok()?;
        Some(bytes)
    }
}

/// Returns the length, with its head, of the packed entry that `bytes` starts with.
pub fn packed_length(bytes: &[u8]) -> Option<u32> {
    PackedHead::parse(bytes)?
        .block_length
        .checked_add(HEAD_BYTES as u32)
}

/// The checksum covers the entry's number, so that no entry can pass for another.
fn checksum(seq: Seq, bytes: &[u8]) -> u32 {
    xxh3_64_with_seed(bytes, seq) as u32
}

pub fn to_u32(number: usize) -> io::Result<u32> {
    u32::try_from(number).map_err(|_| io::Error::other("one commit has more than 4 GB"))
}

struct Dictionary {
    offset: u32,
    bytes: Vec<u8>,
    uses: usize,
}

/// Packs the entries of one file. It must be dropped if what it packed does not reach that file.
#[derive(Default)]
pub struct Packer {
    by_kind: HashMap<String, Dictionary>,
}

impl Packer {
    /// Appends the packed entry to `pending`, which will be written at the offset `start`.
    pub fn pack(&mut self, entry: &Entry, pending: &mut Vec<u8>, start: u64) -> io::Result<Place> {
        let offset = to_u32(start as usize + pending.len())?;
        let bytes = &entry.encoded()[..];
        let kind = entry.header.key.kind();
        let (block, dictionary) = match self.by_kind.get_mut(kind) {
            Some(dictionary) if dictionary.uses < USES_OF_ONE_DICTIONARY => {
                dictionary.uses += 1;
                let block = lz4_flex::block::compress_with_dict(bytes, &dictionary.bytes);
                (block, dictionary.offset)
            }
            _ => {
                if !entry.is_deleted() && bytes.len() <= LARGEST_DICTIONARY_BYTES {
                    let dictionary = Dictionary {
                        offset,
                        bytes: bytes.into(),
                        uses: 0,
                    };
                    self.by_kind.insert(kind.into(), dictionary);
                }
                (lz4_flex::block::compress(bytes), NO_DICTIONARY)
            }
        };
        for number in [
            to_u32(block.len())?,
            to_u32(bytes.len())?,
            checksum(entry.seq, bytes),
            dictionary,
        ] {
            pending.extend(number.to_le_bytes());
        }
        pending.extend(&block);
        Ok(Place {
            offset,
            length: to_u32(HEAD_BYTES + block.len())?,
        })
    }
}

/// Reads the entries of one file.
#[derive(Default)]
pub struct Unpacker {
    /// The dictionaries that gave an entry with the right checksum, by their offsets.
    dictionaries: RwLock<HashMap<u32, Vec<u8>>>,
}

impl Unpacker {
    /// Returns an encoded entry, or `None` if it cannot be read or fails its checksum.
    pub fn read(&self, file: &File, place: Place, seq: Seq) -> Option<Vec<u8>> {
        let packed = read_at(file, place)?;
        let head = PackedHead::parse(&packed)?;
        let unpack = |dictionary: &[u8]| {
            let bytes = head.unpack(&packed[HEAD_BYTES..], dictionary)?;
            if checksum(seq, &bytes) == head.checksum {
                Some(bytes)
            } else {
                None
            }
        };
        if head.dictionary == NO_DICTIONARY {
            return unpack(&[]);
        }
        if let Some(dictionary) = self.dictionaries.read().get(&head.dictionary) {
            return unpack(dictionary);
        }
        let dictionary = read_dictionary(file, head.dictionary)?;
        let bytes = unpack(&dictionary)?;
        self.dictionaries
            .write()
            .insert(head.dictionary, dictionary);
        Some(bytes)
    }
}

fn read_at(file: &File, place: Place) -> Option<Vec<u8>> {
    let end = u64::from(place.offset) + u64::from(place.length);
    // A damaged length must not claim gigabytes, and a small one is not worth a system call.
    if place.length as usize > LARGEST_DICTIONARY_BYTES && end > file.metadata().ok()?.len() {
        return None;
    }
    let mut bytes = vec![0; place.length as usize];
    file.read_exact_at(&mut bytes, place.offset.into()).ok()?;
    Some(bytes)
}

fn read_dictionary(file: &File, offset: u32) -> Option<Vec<u8>> {
    let length = HEAD_BYTES as u32;
    let length = packed_length(&read_at(file, Place { offset, length })?)?;
    let packed = read_at(file, Place { offset, length })?;
    PackedHead::parse(&packed)?.unpack(&packed[HEAD_BYTES..], &[])
}
