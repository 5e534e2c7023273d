//! Every exclusion list: the federal ones, which are known by their headings, and any state's.
//!
//! [`ExclusionFile`] takes the steps of an import. `row.rs` reads one entry, `ending.rs` tells
//! whether it is over, `tally.rs` gathers what all of a list's files say together, and `plan.rs`
//! decides from that what may be lifted.

mod detect;
mod ending;
mod federal;
mod file;
mod plan;
mod row;
mod tally;
mod wholeness;

pub use file::ExclusionFile;
pub use tally::AcrossLists;
