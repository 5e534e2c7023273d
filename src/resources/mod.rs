//! FHIR resources in the ledger, whatever their space: how they are indexed, read and searched.

mod query;
mod read;
mod terms;

pub use query::{BadSearch, Search};
pub use read::{Found, Lookup, Sight, is_restricted, read, search};
pub use terms::{resource_terms, stored_resource};
