//! One entry of the log: a version of one record.
//!
//! On disk an entry is a layout byte, a postcard-encoded [`Header`], the body's length, the body, and the
//! statement behind a [`Basis::Merged`] body. Postcard has no field names, so a change to `Header` or its
//! parts needs a new layout byte; only a variant added at the end of an enum is free.

use std::ops::Range;

use jiff::Timestamp;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::storage::{Result, StorageError};

const LAYOUT: u8 = 1;

/// A position in the log. The first entry is 1, and there are no gaps.
pub type Seq = u64;

/// Whose data a record is. Keys and index terms start with it, so a look-up cannot stray into another space.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Space {
    Public,
    Operator,
    Organization(u128),
    /// Imported claims, which only an attribution roster reaches.
    Claims,
}

/// The name of a record, such as `Practitioner/p1` in the public space.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Key {
    pub space: Space,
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
    /// Rows count from 1, so no file's row can pass for this.
    pub fn by_hand(person: &str) -> Self {
        Self {
            file: format!("{BY_HAND}: {person}"),
            row: 0,
        }
    }

    /// Who entered it, if it came from no file.
    pub fn person(&self) -> Option<&str> {
        self.file
            .strip_prefix(BY_HAND)?
            .strip_prefix(": ")
            .filter(|_| self.row == 0)
    }

    /// Without a person's name, or a folder's, which can say more than it should.
    pub fn public(&self) -> String {
        if self.person().is_some() {
            return BY_HAND.into();
        }
        format!(
            "{}, row {}",
            std::path::Path::new(&self.file)
                .file_name()
                .unwrap_or_default()
                .to_string_lossy(),
            self.row
        )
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

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Header {
    pub key: Key,
    /// Microseconds since 1970, strictly increasing along the log.
    pub micros: i64,
    pub version: u64,
    /// The record's first entry. It never changes, which makes it a stable order for paging.
    pub first: Seq,
    pub previous: Option<Seq>,
    pub basis: Basis,
    /// Set here so that a read can withhold the body without parsing it.
    pub restricted: bool,
    pub origin: Option<Origin>,
}

#[derive(Clone, Debug)]
pub struct Entry {
    pub seq: Seq,
    pub header: Header,
    bytes: sled::InlineArray,
    body: Range<usize>,
}

impl Entry {
    /// `statement` is empty unless the basis is [`Basis::Merged`].
    pub fn new(seq: Seq, header: Header, body: &[u8], statement: &[u8]) -> Result<Self> {
        let buffer = Vec::with_capacity(160 + body.len() + statement.len());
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

    /// The same place in the log, with nothing of what it held.
    pub fn blanked(&self) -> Result<Self> {
        Self::new(
            self.seq,
            Header {
                basis: Basis::Deleted,
                origin: None,
                ..self.header.clone()
            },
            &[],
            &[],
        )
    }

    pub(super) fn decode(seq: Seq, bytes: sled::InlineArray) -> Result<Self> {
        match postcard::take_from_bytes::<(u8, Header, usize)>(&bytes) {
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

    pub fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        // One check of the whole is quicker than serde's of each string.
        let text = std::str::from_utf8(self.body());
        Ok(text.map_or_else(
            |_| serde_json::from_slice(self.body()),
            serde_json::from_str,
        )?)
    }

    /// What a source stated, if one did.
    pub fn statement(&self) -> Option<&[u8]> {
        match self.header.basis {
            Basis::Stated => Some(self.body()),
            Basis::Merged => Some(&self.bytes[self.body.end..]),
            Basis::Derived | Basis::Deleted => None,
        }
    }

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
        let header = Header {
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
