//! What staff ask of the registry: a screening of their colleagues, the matches that await a
//! decision, and a license's history.

mod history;
mod questions;
mod staff;

pub use history::{Revision, history};
pub use questions::{OpenQuestion, Questions};
pub use staff::{ScreenedPerson, Screening, screen};
