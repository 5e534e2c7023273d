//! Files in. Each is read twice, streaming: once to learn which rows repeat, and once to store them.

mod dates;
mod detect;
mod download;
mod import;
mod input;
mod json;
mod leie;
mod licenses;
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
pub use import::{Options, Rules, import};
pub use input::{Input, inputs_at};
pub use omissions::UnusualShare;
pub use refused::refused_rows;
pub use report::{FileReading, Place, Progress, Report, Stage, WarningKind, Warnings};
pub use roster::{Column, Context, FirstInDate, Mapping, Undecided, contradicts, upgrade_licenses};
pub use settle::{Fact, Item};
pub use survey::{Reading, Survey};
pub use upload::{Phase, Run, Upload, Uploads};
