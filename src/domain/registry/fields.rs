//! The index fields that several kinds of registry record share.

use crate::storage::index::Field;

/// Links each fact to the NPI or license code that it is about, so that one look-up finds all there
/// is on a provider.
pub(super) const ABOUT: Field = Field::named("registry.about");

/// Links a license, and each NPPES entry that claims it, to its state and its number without
/// punctuation, prefix or leading zeros.
pub(super) const CLAIM: Field = Field::named("registry.claim");
