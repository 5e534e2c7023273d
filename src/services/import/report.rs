//! What an import tells its user.

use std::{collections::BTreeMap, fmt};

use serde::{Deserialize, Serialize};

use super::formats::roster::{Column, Mapping, Undecided};
use crate::{
    domain::{
        directory::Change,
        registry::{License, LicenseCode, Standing},
    },
    storage::log::Origin,
};

/// A warning can apply to most rows of a file, so only the first few of each kind are kept.
const EXAMPLES_KEPT: usize = 10;
const WORST_CHANGES_KEPT: usize = 200;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Place {
    pub file: String,
    /// From 1: a roster's data row, an NDJSON line, or the resource's position in a JSON document.
    pub row: Option<u64>,
    /// The line that an editor shows, where that differs from the row.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub line: Option<u64>,
    /// The position within a Bundle that stands on one NDJSON line.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub entry: Option<u64>,
}

impl Place {
    pub fn file(name: &str) -> Self {
        Self {
            file: name.into(),
            row: None,
            line: None,
            entry: None,
        }
    }

    pub fn origin(&self) -> Origin {
        Origin {
            file: self.file.clone(),
            row: self.row.unwrap_or_default(),
        }
    }

    pub fn row(name: &str, row: u64) -> Self {
        Self {
            row: Some(row),
            ..Self::file(name)
        }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.file)?;
        self.row
            .map_or(Ok(()), |row| write!(formatter, ", row {row}"))?;
        self.line
            .map_or(Ok(()), |line| write!(formatter, " (line {line})"))?;
        self.entry
            .map_or(Ok(()), |entry| write!(formatter, ", entry {entry}"))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Finding {
    pub place: Place,
    pub cause: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum WarningKind {
    SkippedFile,
    MissingFile,
    IgnoredColumns,
    LegacyEncoding,
    BadNpi,
    BadDate,
    NoName,
    NoExpiry,
    KnownByValues,
    LeadingZeros,
    PutInDoubt,
    Superseded,
    CutShort,
    UnreadNote,
    NoMbi,
    ActivePastExpiry,
    Repeated,
    NoId,
    Restricted,
    Untidy,
    UnknownElement,
    Profile,
}

impl WarningKind {
    /// Whether it leaves a license less than fully checked, and so must stand out from the other warnings.
    pub fn is_serious(self) -> bool {
        matches!(
            self,
            Self::NoName | Self::NoExpiry | Self::PutInDoubt | Self::CutShort | Self::UnreadNote
        )
    }
}

/// Rows that were understood and not wanted, all for one reason.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LeftOutRows {
    pub reason: String,
    pub count: u64,
    pub first: Place,
}

impl fmt::Display for LeftOutRows {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}, because {}", self.first, self.reason)?;
        if self.count > 1 {
            write!(formatter, "; and {} more like that", self.count - 1)?;
        }
        Ok(())
    }
}

/// A license whose holder is worse off for the import.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Worsening {
    pub license: LicenseCode,
    pub name: String,
    pub was: String,
    pub now: String,
    /// The standing that the license now gives.
    pub standing: Standing,
}

impl fmt::Display for Worsening {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            license,
            name,
            was,
            now,
            ..
        } = self;
        let who = format!("{license} {name}");
        write!(formatter, "{}: {now} (was: {was})", who.trim_end())
    }
}

/// What an import did to one license, as far as its report tells.
pub enum LicenseNews {
    /// Holds the label of its status.
    New(&'static str),
    Worse(Worsening),
}

impl LicenseNews {
    pub fn of(before: Option<&License>, after: &License) -> Option<Self> {
        let Some(before) = before else {
            return Some(Self::New(after.label()));
        };
        let is_worse =
            before.is_public() && (after.standing() < before.standing() || !after.is_public());
        is_worse.then(|| {
            Self::Worse(Worsening {
                license: after.stated.code.clone(),
                name: before.stated.full_name(),
                was: before.label().into(),
                now: after.label().into(),
                standing: after.standing(),
            })
        })
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Warnings {
    pub kind: WarningKind,
    pub count: u64,
    pub examples: Vec<Finding>,
}

/// How a file was read.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct FileReading {
    pub file: String,
    pub kind: String,
    pub header_line: Option<u64>,
    pub delimiter: Option<char>,
    /// A roster's columns, each with its heading.
    pub columns: BTreeMap<Column, String>,
    /// The headings of a roster's columns from which nothing is stored.
    pub unused_columns: Vec<String>,
    /// All of a roster's headings.
    pub headings: Vec<String>,
    /// The mapping in force for a roster, given or remembered.
    pub mapping: Mapping,
}

/// Every row is counted once: as added, changed, unchanged, refused, repeated or skipped.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Report {
    pub added: u64,
    pub changed: u64,
    pub unchanged: u64,
    pub refused: u64,
    /// Rows that gave way to another copy in the same import.
    pub repeated: u64,
    /// Rows that were not wanted: of another state, of an outdated list, or among `left_out`.
    pub skipped: u64,
    /// Licenses and exclusions that a whole file no longer lists.
    pub withdrawn: u64,
    /// How many new licenses have each status, by the words that people are shown.
    pub new_licenses: BTreeMap<String, u64>,
    /// How many licenses changed for the worse.
    pub worsened: u64,
    /// The worst of those, worst first.
    pub worst_changes: Vec<Worsening>,
    pub left_out: Vec<LeftOutRows>,
    pub files: Vec<FileReading>,
    pub undecided: Vec<Undecided>,
    /// In a dry run, the first changes to licenses and withdrawals.
    pub changes: Vec<String>,
    pub refusals: Vec<Finding>,
    pub warnings: Vec<Warnings>,
}

impl Report {
    pub fn count(&mut self, change: Change) {
        *match change {
            Change::Added => &mut self.added,
            Change::Changed => &mut self.changed,
            Change::Unchanged => &mut self.unchanged,
        } += 1;
    }

    pub fn refuse(&mut self, place: Place, cause: impl fmt::Display) {
        self.refused += 1;
        self.refusals.push(Finding {
            place,
            cause: cause.to_string(),
        });
    }

    pub fn leave_out(&mut self, place: &Place, reason: &str) {
        self.skipped += 1;
        match self.left_out.iter_mut().find(|rows| rows.reason == reason) {
            Some(rows) => rows.count += 1,
            None => self.left_out.push(LeftOutRows {
                reason: reason.into(),
                count: 1,
                first: place.clone(),
            }),
        }
    }

    pub fn tell(&mut self, news: LicenseNews) {
        match news {
            LicenseNews::New(label) => *self.new_licenses.entry(label.into()).or_default() += 1,
            LicenseNews::Worse(change) => {
                self.worsened += 1;
                let at = self
                    .worst_changes
                    .partition_point(|other| other.standing <= change.standing);
                self.worst_changes.insert(at, change);
                self.worst_changes.truncate(WORST_CHANGES_KEPT);
            }
        }
    }

    /// Such as "12 licenses (10 active; 2 suspended)", or `None` if no license is new.
    pub fn describe_new_licenses(&self) -> Option<String> {
        let mut counts: Vec<_> = self.new_licenses.iter().collect();
        counts.sort_by_key(|(_, count)| std::cmp::Reverse(**count));
        let parts: Vec<_> = counts
            .iter()
            .map(|(label, count)| format!("{count} {}", label.to_lowercase()))
            .collect();
        match self.new_licenses.values().sum::<u64>() {
            0 => None,
            1 => Some(format!("1 license ({})", counts[0].0.to_lowercase())),
            total => Some(format!("{total} licenses ({})", parts.join("; "))),
        }
    }

    pub fn warn(&mut self, kind: WarningKind, place: &Place, cause: impl fmt::Display) {
        let at = self
            .warnings
            .iter()
            .position(|group| group.kind == kind)
            .unwrap_or_else(|| {
                self.warnings.push(Warnings {
                    kind,
                    count: 0,
                    examples: Vec::new(),
                });
                self.warnings.len() - 1
            });
        let group = &mut self.warnings[at];
        group.count += 1;
        if group.examples.len() < EXAMPLES_KEPT {
            group.examples.push(Finding {
                place: place.clone(),
                cause: cause.to_string(),
            });
        }
    }

    pub fn sort_refusals(&mut self) {
        self.refusals.sort_by(|a, b| a.place.cmp(&b.place));
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stage {
    Checking,
    Storing,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Progress {
    pub stage: Stage,
    pub bytes_done: u64,
    pub bytes_total: u64,
}

impl fmt::Display for Report {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            added,
            changed,
            unchanged,
            refused,
            repeated,
            skipped,
            withdrawn,
            ..
        } = self;
        write!(
            formatter,
            "{added} added, {changed} changed, {unchanged} unchanged, {refused} refused"
        )?;
        let rarer = [
            (repeated, "repeated"),
            (skipped, "skipped"),
            (withdrawn, "withdrawn"),
        ];
        rarer
            .into_iter()
            .filter(|(count, _)| **count > 0)
            .try_for_each(|(count, word)| write!(formatter, ", {count} {word}"))
    }
}
