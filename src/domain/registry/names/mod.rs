//! Reads the names of people and businesses, and compares them across sources.
//!
//! A cell such as "FENWOLD ADA BETH MD" does not say which word is the surname, or even that it is
//! a person's. So [`Names`] holds every plausible reading, and two sets of names are alike if any
//! two readings are.

mod business;
mod likeness;
mod person;
mod readings;
mod spelling;
mod terms;
pub mod vocabulary;

pub use likeness::{Likeness, NameAgreement};
pub use readings::{Names, aliases_in};
pub use spelling::plain;
