//! Writing files: bulk data exports, the static tree of license documents, and spreadsheets.
//!
//! A [`BulkJob`] runs some work in the background, which writes NDJSON to an [`Output`]. An
//! [`ExportPlan`] is the work of a directory export, which a [`Schedule`] repeats, and a
//! [`ClaimsPlan`] is that of a claims export. An [`MlvsTree`] is a folder of documents in the
//! format of the Medical License Verification System (MLVS).

mod claims;
mod csv2mlvs;
mod frequency;
mod job;
mod jobs;
mod mlvs_tree;
mod output;
mod plan;
mod request;
mod schedule;
mod sheet;

use crate::storage::ledger::RecordKind;
pub use claims::{ClaimsPlan, Members};
pub use csv2mlvs::csv2mlvs;
pub use job::{BulkJob, Completion, JobPurpose, JobState};
pub use jobs::{JobLimits, JobTask, Jobs, SubmitJobError};
pub use mlvs_tree::{MlvsTree, TreeLayout};
pub use output::{CheckedFile, Output, OutputContent, OutputFile};
pub use plan::ExportPlan;
pub use request::{ExportRequest, instant};
pub use schedule::{Schedule, ScheduleName};
pub use sheet::spreadsheet;

/// The kinds of record that this module stores.
pub fn record_kinds() -> Vec<RecordKind> {
    vec![RecordKind::of::<Schedule>()]
}
