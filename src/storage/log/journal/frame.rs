//! A frame: what one write adds to a journal file.
//!
//! It is a head, packed entries, and a postcard-encoded [`FrameNote`]. The head is [`MAGIC`] and
//! six little-endian `u64`s: the fields of [`FrameHead`], and then the checksum of the head itself.

use std::io;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::packing::{self, Packer, Place};
use crate::storage::log::{Entry, Seq, StateUpdate, position::Position};

/// Starts every frame, so that reading can go on after a damaged one.
pub const MAGIC: &[u8; 4] = b"\xbfJr2";
pub const HEAD_BYTES: usize = MAGIC.len() + 6 * 8;

/// What a frame says beside its entries. The order of the variants is part of the format.
#[derive(Serialize, Deserialize)]
pub enum FrameNote {
    /// The frame is a part of a file that was written in one go.
    Nothing,
    /// The whole state, as changes to an empty one. Commits follow only after this.
    Checkpoint(Position, Vec<StateUpdate>),
    /// The position after one commit, and the commit's changes to the state.
    Commit(Position, Vec<StateUpdate>),
}

pub struct FrameHead {
    /// The number of the frame's first entry or, if it has none, of the next entry.
    pub first: Seq,
    pub count: u64,
    pub entry_bytes: u64,
    note_bytes: u64,
    body_checksum: u64,
}

impl FrameHead {
    fn encode(&self) -> Vec<u8> {
        let mut bytes = MAGIC.to_vec();
        for number in [
            self.first,
            self.count,
            self.entry_bytes,
            self.note_bytes,
            self.body_checksum,
        ] {
            bytes.extend(number.to_le_bytes());
        }
        bytes.extend(xxh3_64(&bytes).to_le_bytes());
        bytes
    }

    /// Returns the head that `bytes` starts with, if it has the right checksum.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let bytes = bytes.get(..HEAD_BYTES)?;
        let (&[first, count, entry_bytes, note_bytes, body_checksum, _], _) =
            bytes[MAGIC.len()..].as_chunks()
        else {
            return None;
        };
        let head = Self {
            first: u64::from_le_bytes(first),
            count: u64::from_le_bytes(count),
            entry_bytes: u64::from_le_bytes(entry_bytes),
            note_bytes: u64::from_le_bytes(note_bytes),
            body_checksum: u64::from_le_bytes(body_checksum),
        };
        if head.encode() == bytes {
            Some(head)
        } else {
            None
        }
    }

    pub fn body_bytes(&self) -> u64 {
        self.entry_bytes.saturating_add(self.note_bytes)
    }

    /// Returns the frame's note, or `None` if its body is damaged or cut short.
    pub fn note(&self, body: &[u8]) -> Option<FrameNote> {
        if xxh3_64(body) != self.body_checksum {
            return None;
        }
        postcard::from_bytes(body.get(self.entry_bytes as usize..)?).ok()
    }

    /// Returns where the entries are, in a body at the offset `start`. If the body is damaged, some
    /// places may be wrong or missing.
    pub fn places(&self, body: &[u8], start: u64) -> Vec<Place> {
        let mut places = Vec::new();
        let mut at = 0;
        while (places.len() as u64) < self.count
            && let Some(length) = body.get(at..).and_then(packing::packed_length)
            && let Ok(offset) = u32::try_from(start + at as u64)
        {
            places.push(Place { offset, length });
            at += length as usize;
        }
        places
    }
}

/// A frame that is ready to be written.
pub struct Frame {
    pub bytes: Vec<u8>,
    pub places: Vec<Place>,
}

impl Frame {
    /// Builds the frame that will be written at the offset `start`. `entries` are numbered on from
    /// `first`.
    pub fn new(
        packer: &mut Packer,
        start: u64,
        first: Seq,
        entries: &[Entry],
        note: &FrameNote,
    ) -> io::Result<Self> {
        let mut bytes = vec![0; HEAD_BYTES];
        let mut places = Vec::with_capacity(entries.len());
        for entry in entries {
            places.push(packer.pack(entry, &mut bytes, start)?);
        }
        let entries_end = bytes.len();
        let mut bytes = postcard::to_extend(note, bytes).map_err(io::Error::other)?;
        let head = FrameHead {
            first,
            count: entries.len() as u64,
            entry_bytes: (entries_end - HEAD_BYTES) as u64,
            note_bytes: (bytes.len() - entries_end) as u64,
            body_checksum: xxh3_64(&bytes[HEAD_BYTES..]),
        };
        bytes[..HEAD_BYTES].copy_from_slice(&head.encode());
        Ok(Self { bytes, places })
    }
}
