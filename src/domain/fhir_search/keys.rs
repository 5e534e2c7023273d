//! Where in the ledger a resource is looked for.

use crate::{
    fhir::ResourceType,
    storage::log::{Key, Space},
};

/// Returns the space in which resources of this type are read and searched.
///
/// It depends on the type alone, and is never an organization's space. That is what keeps
/// organizations' own records out of every read, chain and include in this module.
pub fn space(kind: ResourceType) -> Space {
    if kind.is_in_directory() {
        Space::Public
    } else {
        Space::Operator
    }
}

pub fn key(kind: ResourceType, id: &str) -> Key {
    Key::new(space(kind), kind.name(), id)
}
