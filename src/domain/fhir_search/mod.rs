//! FHIR resources in the ledger, whatever their space: how they are indexed, read and searched.
//!
//! A request's parameters become a [`Search`]. A [`Reader`], which is the record as one caller may see it, runs it.

mod clause;
mod content;
mod criteria;
mod filter;
mod geo;
mod history;
mod include;
mod join;
mod order;
mod reader;
mod restriction;
mod search;
mod selection;
mod terms;
mod text;
mod value;

pub use criteria::Criteria;
pub use history::HistoryOf;
pub use reader::{Clearance, Lookup, Reader, Shown, Visibility};
pub use restriction::Restriction;
pub use search::{Handling, Match, Search, SearchError};
pub use selection::Selection;
pub use terms::{resource_terms, split_reference, stored_resource};
pub use text::fold;
