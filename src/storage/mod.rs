//! Durable records, and the means to find them.
//!
//! - [`log`] holds every version of every record, in order, in two copies. It is the only user
//!   of sled.
//! - [`index`] finds records by key and by content. It is derived from the log, and is the only
//!   user of tantivy.
//! - [`ledger`] keeps the two in step. It is the only way to write, and the layers above read
//!   through it too.
//!
//! This layer knows nothing of licenses, FHIR or callers. It may import only `system`.
//!
//! # Durability
//!
//! - A commit is answered only after it is flushed to the log and visible to searches. A crash
//!   keeps all of a commit or none of it.
//! - The log is the only source of truth. Either of its copies, and the index, may be lost or
//!   damaged, and is then made again.
//! - If neither copy has all that was once stored, the ledger refuses to open.
//! - After a flush that fails in both copies, nothing more is written until the process is started
//!   again. To avoid that, a commit is refused beforehand if the disk is nearly full.
//!
//! # Isolation between spaces
//!
//! Every record belongs to one [`log::Space`], and each organization has a space of its own. Keys
//! and index terms include the space, so a look-up by key, by link or by [`index::Query::Has`]
//! finds records of that space only. This layer does not know who is asking: the caller must pass
//! the right space. These are **not** limited to one space:
//!
//! - reading an entry by its sequence number ([`ledger::Records::entry`]);
//! - any query but `Has`, unless it is beside a `Has` inside `All`;
//! - expiring keys, working state and backups.

mod error;
pub mod index;
pub mod ledger;
pub mod log;

pub use error::{Result, StorageError};
