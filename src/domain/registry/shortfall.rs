//! What the record is known to lack: the rest of an import, or changes that a disk has lost. Either
//! may hold a revocation, so no provider whom it could concern is in good standing meanwhile.

use std::collections::BTreeSet;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{Ground, Provider, Standing, StandingReason};
use crate::{
    storage::{
        Result,
        index::{Field, Terms},
        ledger::{Record, Records},
        log::Space,
    },
    system::clock::utc_date,
};

/// Links them all, since a look-up by link is the cheapest, and each assessment makes it.
const IS_SHORTFALL: Field = Field::named("shortfall");

/// Whose standing something may bear on.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reach {
    Nobody,
    LicensedIn(BTreeSet<String>),
    Everyone,
}

/// An import, as far as is needed to name it and to tell when a later one has finished it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BegunImport {
    /// The names of its rosters and lists. Other files' names are left out, since the public sees
    /// these.
    pub list_files: BTreeSet<String>,
    /// The hash of each file's content.
    pub digests: BTreeSet<u64>,
    /// The ids of its sources.
    pub sources: BTreeSet<String>,
    /// The state that the operator named for it.
    pub state: Option<String>,
    /// Whether it was to withdraw what its files leave out.
    pub is_whole: bool,
    pub is_interrupted: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ShortfallCause {
    Import(BegunImport),
    /// A repair could not save some changes.
    Loss,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Shortfall {
    pub id: Uuid,
    /// When the import began, or the repair was made.
    pub since: Timestamp,
    pub reach: Reach,
    pub cause: ShortfallCause,
}

impl Record for Shortfall {
    const KIND: &str = "shortfall";
    // This space can still be written when a full disk has stopped an import.
    const SPACE: Space = Space::Operator;

    fn id(&self) -> String {
        self.id.to_string()
    }

    fn describe(&self, terms: &mut Terms) {
        terms.link(IS_SHORTFALL, "");
    }
}

impl Shortfall {
    pub fn all(records: &(impl Records + ?Sized)) -> Result<Vec<Self>> {
        Self::linked(records, IS_SHORTFALL, "")
    }

    /// Whether it is an import that is still running, and so needs nobody.
    pub fn is_under_way(&self) -> bool {
        matches!(&self.cause, ShortfallCause::Import(import) if !import.is_interrupted)
    }

    /// Returns the warning that must go with an answer, if any.
    pub fn caveat(&self) -> Option<String> {
        let day = utc_date(self.since);
        let ShortfallCause::Import(import) = &self.cause else {
            return Some(format!(
                "RECORD NOT WHOLE: damaged storage lost some changes, as a repair found on {day}. \
                 The current rosters and lists must be imported again"
            ));
        };
        let files = if import.list_files.is_empty() {
            "directory or claims files".into()
        } else {
            Vec::from_iter(import.list_files.iter().cloned()).join(", ")
        };
        if import.is_interrupted {
            Some(format!(
                "IMPORT NOT FINISHED: the import of {files}, begun on {day}, was interrupted. \
                 Importing the same again finishes it"
            ))
        } else if self.reach == Reach::Nobody {
            None
        } else {
            Some(format!(
                "IMPORT UNDER WAY: not all of {files} is stored yet"
            ))
        }
    }

    /// Returns the reason for a person to look at this provider, if it may concern them.
    pub(super) fn reason_for(&self, provider: &Provider) -> Option<StandingReason> {
        let is_reached = match &self.reach {
            Reach::Nobody => false,
            Reach::Everyone => true,
            Reach::LicensedIn(states) => provider
                .licenses
                .iter()
                .any(|license| states.contains(license.stated.code.state())),
        };
        if !is_reached || self.is_under_way() {
            return None;
        }
        let (cause, text) = match self.cause {
            ShortfallCause::Import(_) => (
                "Import not finished",
                "an import that may change this standing was interrupted",
            ),
            ShortfallCause::Loss => (
                "Record not whole",
                "changes that may bear on this standing were lost",
            ),
        };
        Some(StandingReason {
            ground: Ground::Shortfall,
            standing: Some(Standing::Review),
            cause: cause.into(),
            text: text.into(),
            source: None,
            matched: None,
        })
    }
}
