//! The index fields by which NPPES entries are searched, and the form of their terms.

use super::plain;
use crate::storage::index::{Field, Terms};

/// Holds one byte: 1 for an organization, and 0 for an individual.
pub(super) const ENTITY: Field = Field::named("nppes.entity");
pub(super) const FIRST: Field = Field::named("nppes.first");
pub(super) const LAST: Field = Field::named("nppes.last");
pub(super) const OFFICIAL_FIRST: Field = Field::named("nppes.official.first");
pub(super) const OFFICIAL_LAST: Field = Field::named("nppes.official.last");
pub(super) const ORGANIZATION: Field = Field::named("nppes.organization");
pub(super) const TAXONOMY: Field = Field::named("nppes.taxonomy");
/// Holds a whole address in one term, so that a search cannot match the city of one address and the
/// state of another. See [`add_address`].
pub(super) const ADDRESS: Field = Field::named("nppes.address");

/// What an address is used for. The values are stored in the index, and must not change.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum AddressPurpose {
    Mailing = b'm' as isize,
    Primary = b'p' as isize,
    Secondary = b's' as isize,
}

pub(super) fn add_name(terms: &mut Terms, field: Field, name: &str) {
    terms.add(field, &[plain(name).as_bytes()]);
}

/// Adds an address's term: a byte for the purpose, then `parts` with spaces between them. The parts
/// are the state, city, postal code and country, in that order.
pub(super) fn add_address(terms: &mut Terms, purpose: AddressPurpose, parts: [&str; 4]) {
    let text = parts.map(plain).join(" ");
    terms.add(ADDRESS, &[&[purpose as u8], text.as_bytes()]);
}
