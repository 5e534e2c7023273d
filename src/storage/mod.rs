//! Durable records, and the means to find them.
//!
//! - [`log`] holds every version of every record, in order. It is the only user of sled.
//! - [`index`] finds records by name and by content. It is derived from the log, and is the only user of tantivy.
//! - [`ledger`] keeps the two in step. It is the only way to write, and the layers above read through it too.
//!
//! This layer knows nothing of licenses, FHIR or callers. It may import only `system`.

mod error;
pub mod index;
pub mod ledger;
pub mod log;

pub use error::{Result, StorageError};
