//! Files in. Each is read twice, streaming: once to learn which rows repeat, and once to store them.

mod dates;
mod detect;
mod download;
mod import;
mod input;
mod json;
mod leie;
mod nppes;
mod omissions;
mod refused;
mod repeats;
mod report;
mod roster;
pub mod scim;
mod settle;
pub mod staff_list;
mod survey;
mod table;
mod text;
mod unpack;
mod upload;
mod workbook;

pub use download::Download;
pub use import::{BATCH_ROWS, Options, import};
pub use input::{Input, inputs_at};
pub use omissions::UnusualShare;
pub use refused::refused_rows;
pub use report::{Place, Progress, Report, Stage};
pub use roster::{Column, Context, Mapping, Meaning, Undecided};
pub use settle::Item;
pub use survey::{Reading, Survey};
pub use upload::{Phase, Run, Upload, Uploads};
