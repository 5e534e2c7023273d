//! How far the log has come, and the small file that bears witness to it.

use std::{
    fs::File,
    io,
    os::unix::fs::{FileExt, OpenOptionsExt},
    path::Path,
};

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::Seq;
use crate::system;

/// The log as of one commit. Each copy stores it with that commit, so two copies can be compared
/// without reading them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    /// How many commits there have been. Not every commit adds entries.
    pub commit: u64,
    /// The last entry, or 0 if there is none.
    pub end: Seq,
    /// The digest of the state that is kept beside the entries.
    pub state_digest: u64,
}

impl Position {
    /// Tells whether a copy at this position has all that one at `other` has.
    pub fn covers(self, other: Self) -> bool {
        self.commit >= other.commit && self.end >= other.end
    }

    /// Encodes the three numbers and their checksum, each as eight bytes, little-endian.
    pub fn encode(self) -> Vec<u8> {
        let mut bytes = Vec::new();
        for number in [self.commit, self.end, self.state_digest] {
            bytes.extend(number.to_le_bytes());
        }
        bytes.extend(xxh3_64(&bytes).to_le_bytes());
        bytes
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (&[commit, end, state_digest, _checksum], _) = bytes.as_chunks() else {
            return None;
        };
        let position = Self {
            commit: u64::from_le_bytes(commit),
            end: u64::from_le_bytes(end),
            state_digest: u64::from_le_bytes(state_digest),
        };
        if position.encode() == bytes {
            Some(position)
        } else {
            None
        }
    }
}

/// A file that holds the position of the last commit that was durable in both copies.
///
/// A copy that was cut short looks just like one whose last write was interrupted. When the other
/// copy is gone too, only this file tells the two apart. It is not flushed with each commit, so
/// after a power cut it may be behind, but it is never ahead.
pub struct Witness(File);

impl Witness {
    /// Returns `None` if the file is missing or damaged.
    pub fn read(path: &Path) -> Option<Position> {
        Position::decode(&system::fs::read(path).ok()?)
    }

    pub fn open(path: &Path, position: Position) -> io::Result<Self> {
        let file = File::options()
            .write(true)
            .create(true)
            .truncate(false)
            .mode(system::fs::OWNER_ONLY)
            .open(path)?;
        let bytes = position.encode();
        file.write_all_at(&bytes, 0)?;
        file.set_len(bytes.len() as u64)?;
        Ok(Self(file))
    }

    /// A failure is ignored, since it only leaves the file behind.
    pub fn note(&self, position: Position) {
        let _ = self.0.write_all_at(&position.encode(), 0);
    }
}
