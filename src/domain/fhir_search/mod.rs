//! FHIR resources in the ledger: how they are indexed, read and searched.
//!
//! A request's parameters are parsed into a [`Search`], whose conditions are a tree of clauses. A
//! [`Reader`] compiles that tree into an index query, runs it, and returns what one caller may see
//! of the matches.
//!
//! # What keeps content hidden
//!
//! - **Spaces.** Every look-up and query names one space, which follows from the resource type
//!   alone: the public one for the directory's types, and the operator's for the rest. No
//!   parameter can choose a space, so no search reaches an organization's own.
//! - **Types.** A chain, `_has` or include must pass [`Reader::check_reach`] before it reads
//!   another type. Whoever starts a read or search must check the type that it starts from.
//! - **Restricted values in the index.** A restricted resource is indexed twice: as the public
//!   sees it, and whole under separate fields. Every query must go through
//!   `Reader::limit_to_visible`, which uses the latter only for a caller who is cleared. So a
//!   hidden value cannot affect a match, a total or an order.
//! - **Restricted values in a body.** A stored entry holds the whole resource. It must go through
//!   [`Reader::peek`] or [`Reader::show`], which redact or withhold it, before it is used.
//! - **Earlier versions.** History stops at the first version that the caller may not see whole.

mod clause;
mod content;
mod criteria;
mod cursor;
mod date;
mod distances;
mod error;
mod escape;
mod execute;
mod filter;
mod geo;
mod history;
mod include;
mod join;
mod keys;
mod matches;
mod order;
mod parser;
mod reader;
mod restriction;
mod search;
mod selection;
mod sort;
mod terms;
mod text;
mod value;
mod visibility;
mod words;

pub use criteria::Criteria;
pub use error::SearchError;
pub use execute::SearchMatch;
pub use history::HistoryOf;
pub use reader::Reader;
pub use restriction::Restriction;
pub use search::{Search, SearchOptions};
pub use selection::ExportSelection;
pub use terms::{resource_terms, split_reference, stored_resource};
pub use text::fold;
pub use visibility::{Clearance, Lookup, Visibility, VisibleVersion};
