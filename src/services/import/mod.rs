//! Imports files: boards' rosters, NPPES, exclusion lists, FHIR and SCIM resources.
//!
//! Files are streamed, and read twice. The first pass detects each file's format and learns which
//! keys repeat. Then the import is planned, and the second pass turns rows into items, which are
//! stored in batches. `run.rs` takes these steps, and `format.rs` says what a format does in each.
//! SCIM files and staff lists are read apart from all that, in `scim.rs` and `staff_list.rs`.

mod batch_writer;
mod cause;
mod dates;
mod detect;
mod download;
mod first_pass;
mod format;
mod formats;
mod input;
mod item;
mod options;
mod plan;
mod progress;
mod refused;
mod repeats;
mod report;
mod run;
pub mod scim;
mod second_pass;
pub mod staff_list;
mod store;
mod table;
mod text;
mod unfinished;
mod unpack;
mod upload;
mod workbook;

use crate::storage::ledger::RecordKind;
pub use batch_writer::BatchWriter;
pub use cause::MissingOption;
pub use download::Download;
pub use first_pass::{FirstPass, ImportSetup};
pub use formats::roster::{
    Column, FirstInDate, FirstInName, Mapping, Undecided, contradicts, upgrade_licenses,
};
pub use input::{Input, inputs_at};
pub use item::{Fact, ImportItem};
pub use options::{FileKind, ImportContext, ImportOptions, ImportRules};
pub use plan::UnusualShare;
pub use progress::{OnProgress, Progress, Stage};
pub use refused::refused_rows;
pub use report::{FileReading, PlaceInFile, Report, ReportFinding, WarningKind, Warnings};
pub use run::{ImportOutcome, import};
pub use unfinished::note_interrupted_imports;
pub use upload::{ImportUpload, UploadPhase, UploadRun, Uploads};
pub use workbook::{CONVERSION_COMMAND, ConversionRequest};

/// Returns the kinds of record that this module stores.
pub fn record_kinds() -> Vec<RecordKind> {
    vec![RecordKind::of::<formats::roster::RememberedMapping>()]
}
