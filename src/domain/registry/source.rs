//! Where the facts came from, and how old they are.

use std::collections::BTreeSet;

use jiff::civil::Date;
use serde::{Deserialize, Serialize};

use super::ListId;
use crate::storage::{
    Result,
    index::{Field, Query, Terms},
    ledger::{Record, Records},
};

/// Links the sources of all exclusion lists.
const IS_LIST: Field = Field::named("source.is-list");

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum SourceKind {
    Roster,
    Nppes,
    /// The federal exclusion list.
    ExclusionList,
    ExclusionSupplement,
    /// Any other list that a [`ListId`] names.
    OtherList,
}

/// A list that has been imported, such as one board's roster or NPPES.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Source {
    pub id: String,
    pub kind: SourceKind,
    /// The name of the file last imported, without its folder.
    pub file: String,
    pub imported_on: Date,
    /// The newest date in its rows, which shows an old file imported lately.
    pub newest_row: Option<Date>,
    /// The date of an exclusion list, if the file or the operator states one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stated_date: Option<Date>,
    /// The date of each supplement that was imported.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub file_dates: BTreeSet<Date>,
    /// Why the last file was not the whole exclusion list, if it was not.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub gap: Option<String>,
    /// Whether an exclusion list is too old to rely on. The clock keeps this up to date.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_stale: bool,
    /// The ids of the last exclusions in the last whole file, by which a shorter copy is noticed.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub last_rows: Vec<String>,
}

impl SourceKind {
    /// Returns the id of the only source of this kind. There are many rosters and other lists, and
    /// each has an id of its own instead.
    pub fn id(self) -> &'static str {
        match self {
            Self::Roster => "roster",
            Self::OtherList => "list",
            Self::Nppes => "NPPES",
            Self::ExclusionList => "LEIE",
            Self::ExclusionSupplement => "LEIE supplement",
        }
    }
}

impl Source {
    pub fn new(id: String, kind: SourceKind, file: String, imported_on: Date) -> Self {
        Self {
            id,
            kind,
            file,
            imported_on,
            newest_row: None,
            stated_date: None,
            file_dates: BTreeSet::new(),
            gap: None,
            is_stale: false,
            last_rows: Vec::new(),
        }
    }

    /// Reads the sources of the exclusion lists, and that of the federal list's supplements.
    pub fn of_lists(records: &(impl Records + ?Sized)) -> Result<Vec<Self>> {
        let mut sources = Self::linked(records, IS_LIST, "")?;
        sources.sort_by(|a, b| a.id.cmp(&b.id));
        Ok(sources)
    }

    /// The exclusion list that this is the source of, if any.
    pub fn list(&self) -> Option<ListId> {
        match self.kind {
            SourceKind::ExclusionList | SourceKind::OtherList => self.id.parse().ok(),
            _ => None,
        }
    }

    /// The best that is known of the day up to which the source is complete.
    pub fn date(&self) -> Date {
        let known = self.stated_date.max(self.newest_row);
        known.unwrap_or(self.imported_on).min(self.imported_on)
    }

    /// What the public is shown as its name.
    pub fn label(&self) -> &str {
        if self.kind == SourceKind::OtherList {
            &self.id
        } else {
            self.kind.id()
        }
    }

    pub fn all(records: &impl Records) -> Result<Vec<Self>> {
        let hits = records
            .search(Self::SPACE, &Query::kind(Self::KIND), 0, usize::MAX)?
            .hits;
        hits.iter()
            .map(|hit| records.entry(hit.seq)?.parse())
            .collect()
    }

    /// Says, for people, when the source was imported and how new its rows were.
    pub fn describe_age(&self, today: Date) -> String {
        let name = if self.kind == SourceKind::Roster {
            self.file.as_str()
        } else {
            self.label()
        };
        let newest = match self.newest_row {
            Some(date) => format!(", newest row {date}"),
            None => String::new(),
        };
        let days = self.imported_on.duration_until(today).as_hours() / 24;
        format!(
            "{name} imported {} ({days} days ago{newest})",
            self.imported_on
        )
    }
}

impl Record for Source {
    const KIND: &str = "source";

    fn id(&self) -> String {
        self.id.clone()
    }

    fn describe(&self, terms: &mut Terms) {
        if self.list().is_some() || self.kind == SourceKind::ExclusionSupplement {
            terms.link(IS_LIST, "");
        }
    }
}
