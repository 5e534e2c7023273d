//! Files in. Each is read twice, streaming: once to learn which rows repeat, and once to store them.

mod batches;
mod dates;
mod detect;
mod download;
mod first_pass;
mod formats;
mod input;
mod licenses;
mod omissions;
mod refused;
mod repeats;
mod report;
pub mod scim;
mod second_pass;
pub mod staff_list;
mod table;
mod text;
mod unpack;
mod upload;
mod workbook;

use crate::storage::ledger::RecordKind;
pub use batches::{Options, Rules, import};
pub use download::Download;
pub use first_pass::{FirstPass, Reading};
pub use formats::roster::{
    Column, Context, FirstInDate, Mapping, Undecided, contradicts, upgrade_licenses,
};
pub use input::{Input, inputs_at};
pub use omissions::UnusualShare;
pub use refused::refused_rows;
pub use report::{FileReading, Place, Progress, Report, Stage, WarningKind, Warnings};
pub use second_pass::{Fact, Item};
pub use upload::{Phase, Run, Upload, Uploads};

/// The kinds of record that this module stores.
pub fn record_kinds() -> Vec<RecordKind> {
    vec![RecordKind::of::<formats::roster::Remembered>()]
}
