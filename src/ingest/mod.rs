//! Files in. Each is read twice, streaming: once to learn which rows repeat, and once to store them.

mod dates;
mod import;
mod input;
mod json;
mod repeats;
mod report;
mod roster;
mod rows;
mod table;
mod text;

pub use import::import;
pub use input::{Input, inputs_at};
pub use report::{Place, Progress, Report, Stage};
pub use rows::{Item, Reading, read_rows};
