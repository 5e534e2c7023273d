//! The step between the two passes. It decides what is stored after the rows: each file's source,
//! and the withdrawal of what a whole file leaves out.

use std::{collections::BTreeSet, path::Path};

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::{
    FirstPass, ImportContext, Report,
    formats::{CrossFileState, roster::RememberedMapping},
};
use crate::{
    domain::registry::{Exclusion, LicenseCode, ListId, Source, SourceKind},
    storage::ledger::Snapshot,
};

/// So much is missing from a whole file that it is more likely the wrong file, or cut short.
#[derive(Clone, Debug, Serialize, Deserialize, thiserror::Error)]
#[error(
    "{file} leaves out or ends {missing} of the {total} {what} that its source had, which is \
     unusually many"
)]
pub struct UnusualShare {
    file: String,
    what: String,
    missing: usize,
    total: usize,
}

impl UnusualShare {
    /// Returns `None` unless it is unusually many that `file` leaves out `missing` of its source's
    /// `total` records, which `what` names in the plural.
    pub fn of(file: &str, what: &str, missing: usize, total: usize) -> Option<Self> {
        let is_over_a_fifth = missing > 2 && missing * 5 > total;
        let is_many_and_over_a_twentieth = missing > 100 && missing * 20 > total;
        if is_over_a_fifth || is_many_and_over_a_twentieth {
            Some(Self::new(file, what, missing, total))
        } else {
            None
        }
    }

    fn new(file: &str, what: &str, missing: usize, total: usize) -> Self {
        Self {
            file: file.into(),
            what: what.into(),
            missing,
            total,
        }
    }
}

/// What is to be stored once the rows are.
#[derive(Default)]
pub struct PostImportChanges {
    pub sources: Vec<Source>,
    pub mappings: Vec<RememberedMapping>,
    pub withdrawn: Vec<LicenseCode>,
    /// The states whose licenses the rosters have.
    pub roster_states: BTreeSet<String>,
    /// The exclusion lists whose import has been planned.
    pub lists: BTreeSet<ListId>,
    pub lifted: Vec<Exclusion>,
    /// The ids of imported Patients that two people have.
    pub contested_patients: BTreeSet<String>,
}

/// Whether an import may go on to store its rows.
pub enum ImportPlan {
    Proceed(PostImportChanges),
    AskFirst(UnusualShare),
}

/// What a format works with while it plans.
pub struct Planner<'a> {
    pub context: ImportContext<'a>,
    /// The records as they were before the import.
    pub snapshot: &'a Snapshot,
    pub across_files: &'a CrossFileState,
    pub report: &'a mut Report,
    pub changes: PostImportChanges,
    unconfirmed: Option<UnusualShare>,
}

impl Planner<'_> {
    /// Notes that `file` is the latest of the source `id`.
    pub fn add_source(&mut self, id: &str, kind: SourceKind, file: &str) {
        self.changes.sources.push(Source::new(
            id.into(),
            kind,
            without_folders(file),
            self.context.today,
        ));
    }

    /// Notes that `file` leaves out `missing` of its source's `total` records, which `what` names
    /// in the plural. If that is unusually many, the import stores nothing until the user confirms.
    pub fn check_share(&mut self, file: &str, what: &str, missing: usize, total: usize) {
        if let Some(share) = UnusualShare::of(file, what, missing, total) {
            self.ask_first(share);
        }
    }

    /// Does the same for exclusions, of which a list lifts only about one in a hundred each year.
    pub fn check_lifted_share(&mut self, file: &str, lifted: usize, total: usize) {
        self.check_share(file, "exclusions", lifted, total);
        if lifted > 50 && lifted * 50 > total {
            self.ask_first(UnusualShare::new(file, "exclusions", lifted, total));
        }
    }

    fn ask_first(&mut self, share: UnusualShare) {
        let options = self.context.options;
        if !options.is_confirmed && !options.is_dry_run {
            self.unconfirmed = Some(share);
        }
    }
}

impl FirstPass<'_> {
    /// Lets each file's format plan, and stops at the first file that needs confirming.
    pub(super) fn plan(&mut self, snapshot: &Snapshot) -> Result<ImportPlan> {
        let mut planner = Planner {
            context: self.setup.context,
            snapshot,
            across_files: &self.across_files,
            report: &mut self.report,
            changes: PostImportChanges::default(),
            unconfirmed: None,
        };
        for file in &mut self.files {
            file.format.plan(&file.text.part.name, &mut planner)?;
            if let Some(share) = planner.unconfirmed {
                return Ok(ImportPlan::AskFirst(share));
            }
        }
        Ok(ImportPlan::Proceed(planner.changes))
    }
}

/// Returns the last component of `path`.
pub fn without_folders(path: &str) -> String {
    let name = Path::new(path).file_name().unwrap_or_default();
    name.to_string_lossy().into()
}
