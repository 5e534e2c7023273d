//! Index terms. Each is a space, a field and a value, as bytes, so that one tantivy field holds them all.

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::storage::log::{Key, Space};

/// Longer values are cut, which keeps every term below tantivy's limit.
const LONGEST_VALUE: usize = 4096;

/// A named set of terms, known in the index by a hash of its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Field(pub(super) u32);

impl Field {
    /// Each record's `kind/id`.
    pub const KEY: Self = Self::named("key");
    /// The kind of each record that is not deleted.
    pub(super) const KIND: Self = Self::named("kind");
    /// The kind of each record that is.
    pub(super) const DELETED: Self = Self::named("deleted");
    pub(super) const RESTRICTED: Self = Self::named("restricted");

    /// The twin that holds a restricted record's full values, while this one holds what the public may see.
    pub fn unredacted(self) -> Self {
        if [Self::KEY, Self::KIND, Self::DELETED].contains(&self) {
            self
        } else {
            Self(!self.0)
        }
    }

    pub const fn named(name: &str) -> Self {
        let (bytes, mut hash, mut at) = (name.as_bytes(), 0x811c_9dc5_u32, 0);
        while at < bytes.len() {
            hash = (hash ^ bytes[at] as u32).wrapping_mul(0x0100_0193); // FNV-1a
            at += 1;
        }
        Self(hash)
    }
}

/// Stands for a record's `kind/id` in a join, which then needs no look-up for each record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Fingerprint(pub(super) u64);

impl Fingerprint {
    pub fn of(kind: &str, id: &str) -> Self {
        Self(xxh3_64_with_seed(id.as_bytes(), xxh3_64(kind.as_bytes())))
    }
}

pub(super) fn encode(space: Space, field: Field, value: &[u8]) -> Vec<u8> {
    let mut term = Vec::with_capacity(21 + value.len());
    append(&mut term, space, field, &[value]);
    term
}

pub(super) fn public_field(term: &[u8]) -> Option<Field> {
    Some(Field(u32::from_be_bytes(
        *term.strip_prefix(&[0])?.first_chunk()?,
    )))
}

pub(super) fn key_term(key: &Key) -> Vec<u8> {
    encode(key.space, Field::KEY, key.path().as_bytes())
}

fn append(bytes: &mut Vec<u8>, space: Space, field: Field, parts: &[&[u8]]) {
    match space {
        Space::Public => bytes.push(0),
        Space::Operator => bytes.push(1),
        Space::Claims => bytes.push(3),
        Space::Organization(number) => {
            bytes.push(2);
            bytes.extend_from_slice(&number.to_be_bytes());
        }
    }
    bytes.extend_from_slice(&field.0.to_be_bytes());
    let limit = bytes.len() + LONGEST_VALUE;
    parts.iter().for_each(|part| bytes.extend_from_slice(part));
    bytes.truncate(limit);
}

/// The terms of one record, packed into one buffer.
pub struct Terms {
    space: Space,
    bytes: Vec<u8>,
    ends: Vec<u32>,
    links: Vec<usize>,
    pub(super) references: Vec<(Field, Fingerprint)>,
}

impl Terms {
    pub fn new(space: Space) -> Self {
        Self {
            space,
            bytes: Vec::with_capacity(512),
            ends: Vec::with_capacity(32),
            links: Vec::new(),
            references: Vec::new(),
        }
    }

    /// Adds a term whose value is `parts`, joined.
    pub fn add(&mut self, field: Field, parts: &[&[u8]]) {
        append(&mut self.bytes, self.space, field, parts);
        self.ends.push(self.bytes.len() as u32);
    }

    /// Adds a term that an open transaction can look up too, such as the NPI that ties a license to its holder.
    pub fn link(&mut self, field: Field, value: &str) {
        self.links.push(self.ends.len());
        self.add(field, &[value.as_bytes()]);
    }

    /// Notes the record that a value of the field refers to.
    pub fn refer(&mut self, field: Field, target: Fingerprint) {
        self.references.push((field, target));
    }

    pub(super) fn link_key(&mut self, key: &Key) {
        self.link(Field::KEY, key.path());
    }

    /// The term added by [`Self::link_key`], which is the last link.
    pub(super) fn key(&self) -> Option<&[u8]> {
        self.links.last().map(|&at| self.get(at))
    }

    pub(super) fn get(&self, at: usize) -> &[u8] {
        let start = at.checked_sub(1).map_or(0, |before| self.ends[before]);
        &self.bytes[start as usize..self.ends[at] as usize]
    }

    pub(super) fn len(&self) -> usize {
        self.ends.len()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &[u8]> {
        (0..self.len()).map(|at| self.get(at))
    }

    pub(super) fn links(&self) -> impl Iterator<Item = &[u8]> {
        self.links.iter().map(|&at| self.get(at))
    }
}
