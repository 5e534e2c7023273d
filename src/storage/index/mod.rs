//! The index, which is derived from the log. It knows which entry is a record's current version,
//! and which records have a term. This is the only user of tantivy.
//!
//! A tantivy commit takes too long to wait for, so each commit of the log becomes a [`Batch`] in
//! memory, and is searched beside tantivy's segments until a background thread has moved it into
//! them.
//!
//! The index's words are tantivy's. A *term* is a space, a field and a value. A *segment* is a set
//! of indexed entries, on disk or in memory, and a *doc* is an entry's number within its segment.
//! The *postings* of a term are the docs that have it.

mod batch;
mod checked_directory;
mod collect;
pub mod cost;
mod digest;
mod disk;
mod disk_segment;
mod evaluate;
mod files;
mod indexer;
mod live_index;
mod matcher;
mod query;
mod segment;
mod term;
mod view;

pub use batch::Batch;
pub use collect::{Hit, SearchPage};
pub use live_index::{Index, LogPosition};
pub use query::{Pattern, Query};
pub use term::{Field, Fingerprint, Terms};
pub use view::View;
