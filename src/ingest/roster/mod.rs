//! Any board's roster. What its columns and words mean comes from a vocabulary, and where that is silent from an
//! operator's mapping. Nothing is guessed.

mod columns;
mod layout;
mod mapping;
mod names;
mod reconcile;
mod row;
mod vocabulary;

pub use columns::{Column, Columns};
pub use layout::{Context, Roster};
pub use mapping::{Mapping, Meaning, Remembered, Undecided};
pub use names::split_name;
pub use reconcile::reconcile;
pub use row::{LicenseRow, Unidentified};
