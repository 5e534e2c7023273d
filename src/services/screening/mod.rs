//! What staff ask of the registry: a screening of their colleagues, the matches that await a
//! decision, and a license's history.

mod claims;
mod history;
mod parallel;
mod questions;
mod report;
mod staff;

pub use history::{Revision, history};
use parallel::in_parallel;
pub use questions::{OpenQuestion, Questions};
pub use report::{ScreenedPerson, Screening, ScreeningResult};
pub use staff::{newly_shown, screen};
