//! Any board's roster. What its columns and words mean comes from a vocabulary and from the values
//! themselves, and where those are silent from an operator's mapping. What is still unclear becomes
//! a question.
//!
//! [`RosterLayout::new`] recognizes the columns from the file's first rows. For each row,
//! [`RosterLayout::identify`] then finds the license, and [`RowReader`] reads what the row says of
//! it. [`reconcile`] settles a license's rows into one listing. [`RosterFile`] calls them in the
//! steps of an import.

mod actions;
mod columns;
mod file;
mod flags;
mod identity;
mod layout;
mod licenses;
mod mapping;
mod name_order;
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

use crate::services::import::ImportContext;
pub use columns::{Column, RosterColumns};
pub use file::{AcrossRosters, RosterFile, hand_on_aftermaths};
pub use identity::{Identity, LeftOut, Unidentified};
pub use layout::RosterLayout;
pub use mapping::{FirstInDate, Mapping, NoSuchHeading, RememberedMapping, contradicts};
pub use name_order::FirstInName;
pub use questions::Undecided;
pub use reconcile::reconcile;
pub use row::{LicenseRow, RowReader};
pub use shape::{Damage, RowShape};
pub use status::single_spaced;
pub use upgrade::upgrade_licenses;
pub use values::ColumnValues;
pub use vocabulary::{
    names::RosterName,
    professions::ProfessionLabel,
    spellings::HeadingSpellings,
    spellings::pieces as heading_pieces,
    statuses::{check_box, may_name_a_sanction, status as known_status},
};
