//! Where the facts came from, and how old they are.

use jiff::civil::Date;
use serde::{Deserialize, Serialize};

use crate::storage::{
    Result,
    index::Query,
    ledger::{Record, Records},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum SourceKind {
    Roster,
    Nppes,
    ExclusionList,
    ExclusionSupplement,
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
}

impl SourceKind {
    /// Returns the id of the only source of this kind. There are many rosters, and each has an id
    /// of its own instead.
    pub fn id(self) -> &'static str {
        match self {
            Self::Roster => "roster",
            Self::Nppes => "NPPES",
            Self::ExclusionList => "LEIE",
            Self::ExclusionSupplement => "LEIE supplement",
        }
    }
}

impl Source {
    /// Reads the source of a kind that has only one, which is any kind but a roster.
    pub fn national(records: &(impl Records + ?Sized), kind: SourceKind) -> Result<Option<Self>> {
        Self::get(records, kind.id())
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
            self.kind.id()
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
}
