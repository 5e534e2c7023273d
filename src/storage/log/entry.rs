//! One entry of the log: a version of one record.
//!
//! On disk an entry is a layout byte, a postcard-encoded [`EntryHeader`], the body's length, the
//! body, and the statement behind a [`Basis::Merged`] body. Postcard has no field names, so a
//! change to `EntryHeader` or its parts needs a new layout byte; only a variant added at the end of
//! an enum is free.

use std::{ops::Range, path::Path};

use jiff::Timestamp;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::storage::{Result, StorageError};

const LAYOUT: u8 = 1;
/// Room for a typical encoded header, so that the buffer seldom has to grow.
const TYPICAL_HEADER_BYTES: usize = 160;

/// A position in the log. The first entry is 1, and there are no gaps.
pub type Seq = u64;

/// Whose data a record is. Keys and index terms include it, so a look-up by key or by term cannot
/// find a record of another space.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Space {
    /// Data that belongs to no one organization, such as the directory.
    Public,
    /// The server's own records, such as credentials and the audit trail.
    Operator,
    /// The private records of one organization.
    Organization(u128),
    /// Imported claims, which only an attribution roster reaches.
    Claims,
}

/// The name of a record, such as `Practitioner/p1` in the public space.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Key {
    pub space: Space,
    /// The kind and the id, joined by a slash.
    path: String,
}

impl Key {
    pub fn new(space: Space, kind: &str, id: &str) -> Self {
        Self {
            space,
            path: [kind, "/", id].concat(),
        }
    }

    pub fn path(&self) -> &str {
        &self.path
    }

    pub fn kind(&self) -> &str {
        self.path.split_once('/').map_or("", |(kind, _)| kind)
    }

    pub fn id(&self) -> &str {
        self.path.split_once('/').map_or("", |(_, id)| id)
    }
}

/// Where a statement was read.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Origin {
    pub file: String,
    pub row: u64,
}

const BY_HAND: &str = "entered by hand";

impl std::fmt::Display for Origin {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.person() {
            Some(person) => write!(formatter, "{BY_HAND} by {person}"),
            None => write!(formatter, "{}, row {}", self.file, self.row),
        }
    }
}

impl Origin {
    /// Returns the origin of something that a person entered. Its row is 0, and the rows of a file
    /// count from 1, so no file can pass for a person.
    pub fn by_hand(person: &str) -> Self {
        Self {
            file: format!("{BY_HAND}: {person}"),
            row: 0,
        }
    }

    /// Returns who entered the statement, if it came from no file.
    pub fn person(&self) -> Option<&str> {
        if self.row != 0 {
            return None;
        }
        self.file.strip_prefix(BY_HAND)?.strip_prefix(": ")
    }

    /// Describes the origin for the public. It leaves out a person's name and a file's folders,
    /// which can give away too much.
    pub fn public(&self) -> String {
        if self.person().is_some() {
            return BY_HAND.into();
        }
        let file_name = Path::new(&self.file).file_name().unwrap_or_default();
        format!("{}, row {}", file_name.to_string_lossy(), self.row)
    }
}

/// How an entry's body came to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Basis {
    /// The body is what its source stated.
    Stated,
    /// The body joins a statement, kept beside it, with other records.
    Merged,
    /// The body is computed from other records alone.
    Derived,
    /// The record was removed, and there is no body.
    Deleted,
}

/// What the log knows of an entry without parsing its body. The order of the fields is part of the
/// layout on disk.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct EntryHeader {
    pub key: Key,
    /// When the entry was written, in microseconds since 1970. It strictly increases along the log,
    /// except where the ledger has noted that the clock was wrong.
    pub micros: i64,
    /// The record's version, counted from 1. A deletion is a version too.
    pub version: u64,
    /// The record's first entry. It never changes, which makes it a stable order for paging.
    pub first: Seq,
    /// The entry of the record's previous version.
    pub previous: Option<Seq>,
    pub basis: Basis,
    /// Whether the body has restricted content. It is here so that a read can withhold the body
    /// without parsing it.
    pub restricted: bool,
    pub origin: Option<Origin>,
}

/// One version of one record.
#[derive(Clone, Debug)]
pub struct Entry {
    pub seq: Seq,
    pub header: EntryHeader,
    /// The whole entry, as it is stored.
    bytes: sled::InlineArray,
    /// Where the body is in `bytes`. The statement, if any, follows it.
    body: Range<usize>,
}

impl Entry {
    /// Encodes an entry. `statement` must be empty unless the basis is [`Basis::Merged`].
    pub fn new(seq: Seq, header: EntryHeader, body: &[u8], statement: &[u8]) -> Result<Self> {
        let buffer = Vec::with_capacity(TYPICAL_HEADER_BYTES + body.len() + statement.len());
        let mut bytes = postcard::to_extend(&(LAYOUT, &header, body.len()), buffer)
            .map_err(|error| StorageError::Failed(error.to_string()))?;
        let start = bytes.len();
        bytes.extend_from_slice(body);
        bytes.extend_from_slice(statement);
        Ok(Self {
            seq,
            header,
            bytes: bytes.into(),
            body: start..start + body.len(),
        })
    }

    /// Returns what is left of this entry after an erasure. It keeps the key, time and version, and
    /// has no body, statement or origin.
    pub fn blanked(&self) -> Result<Self> {
        let header = EntryHeader {
            basis: Basis::Deleted,
            origin: None,
            ..self.header.clone()
        };
        Self::new(self.seq, header, &[], &[])
    }

    pub(super) fn decode(seq: Seq, bytes: sled::InlineArray) -> Result<Self> {
        match postcard::take_from_bytes::<(u8, EntryHeader, usize)>(&bytes) {
            Ok(((LAYOUT, header, length), rest)) if length <= rest.len() => {
                let start = bytes.len() - rest.len();
                Ok(Self {
                    seq,
                    header,
                    bytes,
                    body: start..start + length,
                })
            }
            _ => Err(StorageError::Damaged(format!(
                "log entry {seq} is unreadable"
            ))),
        }
    }

    pub(super) fn encoded(&self) -> &sled::InlineArray {
        &self.bytes
    }

    pub fn body(&self) -> &[u8] {
        &self.bytes[self.body.clone()]
    }

    /// Parses the body as JSON. This fails for a deleted entry, which has no body.
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        // Checking all of the UTF-8 at once is quicker than letting serde check each string.
        let parsed = match std::str::from_utf8(self.body()) {
            Ok(text) => serde_json::from_str(text),
            Err(_) => serde_json::from_slice(self.body()),
        };
        Ok(parsed?)
    }

    /// Returns what a source stated, or `None` if the entry is derived or deleted.
    pub fn statement(&self) -> Option<&[u8]> {
        match self.header.basis {
            Basis::Stated => Some(self.body()),
            Basis::Merged => Some(&self.bytes[self.body.end..]),
            Basis::Derived | Basis::Deleted => None,
        }
    }

    /// Returns the number of bytes in the encoded entry.
    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    pub fn is_deleted(&self) -> bool {
        self.header.basis == Basis::Deleted
    }

    pub fn time(&self) -> Timestamp {
        Timestamp::from_microsecond(self.header.micros).unwrap_or(Timestamp::MAX)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn layout_one_never_changes() {
        let header = EntryHeader {
            key: Key::new(Space::Organization(7), "A", "b"),
            micros: 3,
            version: 2,
            first: 4,
            previous: Some(5),
            basis: Basis::Merged,
            restricted: true,
            origin: Some(Origin {
                file: "f".into(),
                row: 9,
            }),
        };
        let stored = b"\x01\x02\x07\x03A/b\x06\x02\x04\x01\x05\x01\x01\x01\x01f\x09\x02{}[1]";
        assert_eq!(
            &Entry::new(6, header.clone(), b"{}", b"[1]").unwrap().bytes[..],
            stored
        );

        let read = Entry::decode(6, stored[..].into()).unwrap();
        assert_eq!(
            (&read.header, read.body(), read.statement()),
            (&header, &b"{}"[..], Some(&b"[1]"[..]))
        );
        assert!(Entry::decode(6, stored[..20].into()).is_err());
    }
}
