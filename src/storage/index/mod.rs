//! The derived index: which log entry is a record's current version, and which records have a term.
//! The only user of tantivy.
//!
//! A tantivy commit takes too long to wait for, so each commit of the log becomes a [`Batch`] in memory, and is
//! searched beside tantivy's segments until a background thread has moved it into them.

mod batch;
pub mod cost;
mod digest;
mod disk;
mod evaluate;
mod indexer;
mod live_index;
mod query;
mod term;
mod view;

pub use batch::Batch;
pub use live_index::{Index, Position};
pub use query::{Pattern, Query};
pub use term::{Field, Fingerprint, Terms};
pub use view::{Hit, Page, View};
