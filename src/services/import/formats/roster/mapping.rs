//! What an operator says that a roster's columns and words mean.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{Column, FirstInName, RosterColumns, vocabulary::statuses};
use crate::{
    domain::registry::{LicenseStatus, plain},
    services::import::table::TableHeader,
    storage::{ledger::Record, log::Space},
};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum FirstInDate {
    Month,
    Day,
}

/// An operator's answers about a roster, from a mapping file, flags or the console.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Mapping {
    pub first_in_date: Option<FirstInDate>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub first_in_name: Option<FirstInName>,
    /// The headings of columns that say nothing about a license, whatever they hold.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub ignore: BTreeSet<String>,
    /// The heading of each column. An empty one says that the file has no such column.
    pub columns: BTreeMap<Column, String>,
    /// A key is a status, or a status and a remark on it with a slash between them.
    pub statuses: BTreeMap<String, LicenseStatus>,
    /// The license type for each label. An empty one leaves the profession out.
    pub types: BTreeMap<String, String>,
}

#[derive(Debug, thiserror::Error)]
#[error("line {line}: {cause}")]
pub struct InvalidMapping {
    line: usize,
    cause: String,
}

#[derive(Debug, thiserror::Error)]
#[error("the mapping gives {heading:?} for {column}, and the file has no such heading")]
pub struct NoSuchHeading {
    column: Column,
    heading: String,
}

impl Mapping {
    /// Returns the columns that it names, and for each position whether it names or ignores it.
    pub fn apply(&self, header: &TableHeader) -> Result<(RosterColumns, Vec<bool>), NoSuchHeading> {
        let mut columns = RosterColumns::default();
        let mut reserved = vec![false; header.cells.len()];
        for (&column, heading) in &self.columns {
            if heading.is_empty() {
                continue;
            }
            let position = header.position(heading).ok_or_else(|| NoSuchHeading {
                column,
                heading: heading.clone(),
            })?;
            columns.set(column, position);
            reserved[position] = true;
        }
        for position in self
            .ignore
            .iter()
            .filter_map(|heading| header.position(heading))
        {
            reserved[position] = true;
        }
        Ok((columns, reserved))
    }

    pub fn parse(text: &str) -> Result<Self, InvalidMapping> {
        toml::from_str(text).map_err(|error: toml::de::Error| InvalidMapping {
            line: error
                .span()
                .map_or(1, |span| crate::system::fs::line_at(text, span.start)),
            cause: error.message().into(),
        })
    }

    /// Adds an earlier mapping's entries. Where both speak of the same thing, this one wins.
    pub fn over(self, mut earlier: Self) -> Self {
        earlier
            .statuses
            .retain(|word, _| self.status(word).is_none());
        earlier
            .types
            .retain(|label, _| self.license_type(label).is_none());
        earlier.ignore.retain(|ignored| {
            self.columns
                .values()
                .all(|heading| plain(heading) != plain(ignored))
        });
        earlier.first_in_date = self.first_in_date.or(earlier.first_in_date);
        earlier.first_in_name = self.first_in_name.or(earlier.first_in_name);
        earlier.ignore.extend(self.ignore);
        earlier.columns.extend(self.columns);
        earlier.statuses.extend(self.statuses);
        earlier.types.extend(self.types);
        earlier
    }

    pub(super) fn status(&self, word: &str) -> Option<LicenseStatus> {
        if self.statuses.is_empty() {
            return None;
        }
        let key = status_key(word);
        let (_, &status) = self
            .statuses
            .iter()
            .find(|(known, _)| status_key(known) == key)?;
        Some(refined(status, word))
    }

    pub(super) fn license_type(&self, label: &str) -> Option<&str> {
        self.types
            .iter()
            .find(|(known, _)| plain(known) == plain(label))
            .map(|(_, code)| code.as_str())
    }
}

/// REVIEW and INACTIVE each cover several statuses. If the board's word is one of those, it is the
/// more telling.
pub(super) fn refined(chosen: LicenseStatus, word: &str) -> LicenseStatus {
    if !matches!(chosen, LicenseStatus::UnderReview | LicenseStatus::Inactive) {
        return chosen;
    }
    match statuses::status(word) {
        // An expired license has a public document, which the operator did not ask for.
        Some(LicenseStatus::Expired) => chosen,
        Some(known) if known.standing() == chosen.standing() => known,
        _ => chosen,
    }
}

/// Whether a board's word is known to give another standing than the chosen status does.
pub fn contradicts(word: &str, chosen: LicenseStatus) -> bool {
    statuses::status(word).is_some_and(|known| known.standing() != chosen.standing())
}

/// Only case, spacing and dashes are ignored. A mark such as the one in "Active*" may mean
/// something.
fn status_key(word: &str) -> String {
    let is_spacing = |letter: &char| {
        letter.is_whitespace() || matches!(letter, '_' | '-' | '\u{2010}'..='\u{2015}')
    };
    word.chars()
        .filter(|letter| !is_spacing(letter))
        .collect::<String>()
        .to_lowercase()
}

/// The mapping last used for files of one layout and state.
#[derive(PartialEq, Serialize, Deserialize)]
pub struct RememberedMapping {
    pub layout: String,
    pub mapping: Mapping,
}

impl Record for RememberedMapping {
    const KIND: &str = "roster-mapping";
    const SPACE: Space = Space::Operator;

    fn id(&self) -> String {
        self.layout.clone()
    }
}
