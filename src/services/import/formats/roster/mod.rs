//! Any board's roster. What its columns and words mean comes from a vocabulary and from the values themselves, and
//! where those are silent from an operator's mapping. What is still unclear becomes a question.
//!
//! [`Roster::new`] recognizes the columns from the file's first rows. For each row, [`Roster::identify`] then finds the
//! license, and [`RowReader`] reads what the row says of it. [`reconcile`] settles a license's rows into one listing.

mod actions;
mod columns;
mod flags;
mod identity;
mod layout;
mod mapping;
mod on_file;
mod profession;
mod questions;
mod recognize;
mod reconcile;
mod row;
mod shape;
mod status;
mod upgrade;
mod values;
mod vocabulary;

pub use columns::{Column, Columns};
pub use identity::{Identity, LeftOut, Unidentified};
pub use layout::{Context, Opening, Roster, Unreadable};
pub use mapping::{FirstInDate, Mapping, Remembered, contradicts};
pub use questions::Undecided;
pub use reconcile::reconcile;
pub use row::{LicenseRow, RowReader};
pub use shape::Damage;
pub use upgrade::upgrade_licenses;
pub use vocabulary::{names::PersonName, statuses::may_name_a_sanction};
