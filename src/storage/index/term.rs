//! Index terms. Each is a space, a field and a value, joined as bytes, so that one tantivy field
//! holds them all. The space comes first, which is what keeps a search inside one space.
//!
//! This encoding is stored. If it changes, raise `LAYOUT` in `disk.rs`.

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::storage::log::{Key, Space};

/// Longer values are cut, which keeps every term below tantivy's limit.
const LONGEST_VALUE: usize = 4096;
/// The most bytes before a term's value: a space's tag, an organization's number and a field.
const LONGEST_PREFIX: usize = 1 + size_of::<u128>() + size_of::<u32>();

const PUBLIC_TAG: u8 = 0;
const OPERATOR_TAG: u8 = 1;
const ORGANIZATION_TAG: u8 = 2;
const CLAIMS_TAG: u8 = 3;

/// A named set of terms, known in the index by a hash of its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Field(pub(super) u32);

impl Field {
    /// Each record's `kind/id`.
    pub const KEY: Self = Self::named("key");
    /// The kind of each record that is not deleted.
    pub(super) const KIND: Self = Self::named("kind");
    /// The kind of each deleted record.
    pub(super) const DELETED: Self = Self::named("deleted");
    /// An empty value for each restricted record.
    pub(super) const RESTRICTED: Self = Self::named("restricted");

    /// Returns the companion field that holds a restricted record's full values, while this one
    /// holds what the public may see. Keys and kinds are never redacted, so they have no companion.
    pub fn unredacted(self) -> Self {
        if [Self::KEY, Self::KIND, Self::DELETED].contains(&self) {
            self
        } else {
            Self(!self.0)
        }
    }

    /// Returns the field with this name, by its FNV-1a hash. The hash is stored in the index, so
    /// renaming a field loses its terms until the index is rebuilt.
    pub const fn named(name: &str) -> Self {
        const FNV_OFFSET_BASIS: u32 = 0x811c_9dc5;
        const FNV_PRIME: u32 = 0x0100_0193;
        let bytes = name.as_bytes();
        let mut hash = FNV_OFFSET_BASIS;
        let mut at = 0;
        while at < bytes.len() {
            hash = (hash ^ bytes[at] as u32).wrapping_mul(FNV_PRIME);
            at += 1;
        }
        Self(hash)
    }
}

/// A hash of a record's kind and id, which lets a join do without a look-up for each record. It
/// does not cover the space, so records of two spaces can have the same one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Fingerprint(pub(super) u64);

impl Fingerprint {
    pub fn of(kind: &str, id: &str) -> Self {
        Self(xxh3_64_with_seed(id.as_bytes(), xxh3_64(kind.as_bytes())))
    }
}

pub(super) fn encode(space: Space, field: Field, value: &[u8]) -> Vec<u8> {
    let mut term = Vec::with_capacity(LONGEST_PREFIX + value.len());
    append(&mut term, space, field, &[value]);
    term
}

/// Returns a term's field, or `None` if the term is not of the public space.
pub(super) fn public_field(term: &[u8]) -> Option<Field> {
    let field = term.strip_prefix(&[PUBLIC_TAG])?.first_chunk()?;
    Some(Field(u32::from_be_bytes(*field)))
}

pub(super) fn key_term(key: &Key) -> Vec<u8> {
    encode(key.space, Field::KEY, key.path().as_bytes())
}

/// Appends one encoded term, whose value is `parts` joined.
fn append(bytes: &mut Vec<u8>, space: Space, field: Field, parts: &[&[u8]]) {
    match space {
        Space::Public => bytes.push(PUBLIC_TAG),
        Space::Operator => bytes.push(OPERATOR_TAG),
        Space::Claims => bytes.push(CLAIMS_TAG),
        Space::Organization(number) => {
            bytes.push(ORGANIZATION_TAG);
            bytes.extend_from_slice(&number.to_be_bytes());
        }
    }
    bytes.extend_from_slice(&field.0.to_be_bytes());
    let limit = bytes.len() + LONGEST_VALUE;
    for part in parts {
        bytes.extend_from_slice(part);
    }
    bytes.truncate(limit);
}

/// The terms of one record, packed into one buffer.
pub struct Terms {
    space: Space,
    bytes: Vec<u8>,
    /// Where each term ends in `bytes`.
    ends: Vec<u32>,
    /// The positions of the terms that are links.
    links: Vec<usize>,
    pub(super) references: Vec<(Field, Fingerprint)>,
}

impl Terms {
    /// Starts the terms of a record. `space` must be that of the record's key: it decides whose
    /// searches find the record.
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

    /// Adds a link, such as the NPI that ties a license to its holder. A link is a term that
    /// `Records::linked` can find cheaply, even between the writes of a transaction.
    pub fn link(&mut self, field: Field, value: &str) {
        self.links.push(self.ends.len());
        self.add(field, &[value.as_bytes()]);
    }

    /// Notes the record that a value of the field refers to.
    pub fn refer(&mut self, field: Field, target: Fingerprint) {
        self.references.push((field, target));
    }

    /// Adds the record's own key, which must be the last link added.
    pub(super) fn link_key(&mut self, key: &Key) {
        self.link(Field::KEY, key.path());
    }

    /// Returns the term added by [`Self::link_key`].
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
