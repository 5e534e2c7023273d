//! What an import is told before it opens a file.

use jiff::civil::Date;
use serde::{Deserialize, Serialize};

use super::Mapping;
use crate::{
    domain::{
        access::OrgId,
        patient_rosters::ClaimsSource,
        registry::{GraceDays, LicenseStatus, LicenseTypes},
    },
    storage::ledger::Snapshot,
};

/// What a table is, where its content does not tell.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum FileKind {
    /// A licensing board's roster
    Roster,
    /// A state's Medicaid exclusion list
    Exclusions,
}

/// What the user chose, with the flags of `bonafide import` or in the console.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ImportOptions {
    pub kind: Option<FileKind>,
    /// The date of an exclusion list, if it is later than the file shows.
    pub as_of: Option<Date>,
    /// The state that issued a roster's licenses or an exclusion list, and the only one whose NPPES providers are
    /// wanted.
    pub state: Option<String>,
    /// The type of a roster's licenses, where its rows do not say.
    pub license_type: Option<String>,
    pub mapping: Option<Mapping>,
    /// The status of every license in a roster that has no status column.
    pub assumed_status: Option<LicenseStatus>,
    /// Whether each roster has all of its source's licenses, so that the others are withdrawn.
    pub is_whole: bool,
    /// Whether the user has agreed to an unusually large withdrawal.
    pub is_confirmed: bool,
    pub is_dry_run: bool,
    /// Whether rosters and national files are refused.
    pub takes_only_fhir: bool,
    /// If set, the files hold SCIM resources, which are stored as this organization's.
    pub organization: Option<OrgId>,
    /// Whose claims these are, if they are to be kept apart from others.
    pub source: Option<ClaimsSource>,
}

/// What the settings and the clock say about how files are read.
#[derive(Clone, Copy)]
pub struct ImportRules<'a> {
    pub types: &'a LicenseTypes,
    /// Whether a resource that breaks NDH's profiles is refused.
    pub is_strict: bool,
    pub grace: GraceDays,
    pub today: Date,
}

/// What a format may consult while it reads a file.
#[derive(Clone, Copy)]
pub struct ImportContext<'a> {
    pub options: &'a ImportOptions,
    pub types: &'a LicenseTypes,
    /// The records as they were before the import. csv2mlvs has none.
    pub records: Option<&'a Snapshot>,
    pub today: Date,
}
