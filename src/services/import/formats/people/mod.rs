//! Any table of people and businesses: an exclusion list, or a clinic's list of staff and vendors.
//!
//! It shares the rosters' spelling of headings, their tests of values, and their mappings. Its
//! headings vary more than a roster's, so they are recognized by key words and not as wholes.

mod header;
mod notes;
mod npis;
mod recognize;
mod row;
mod rules;

pub use header::{PeopleTable, SIDE_BY_SIDE};
pub use npis::NpiFault;
pub use row::PersonRow;
pub use rules::{TablePurpose, heading_words, names_a_state_or_program};
