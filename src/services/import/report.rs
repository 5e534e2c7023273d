//! What an import tells its user.

use std::{collections::BTreeMap, fmt};

use jiff::civil::Date;
use serde::{Deserialize, Serialize};

use super::{
    cause::{MissingOption, RefusalCause},
    formats::roster::{Column, Mapping, Undecided},
};
use crate::{
    domain::{
        directory::Change,
        registry::{License, LicenseCode, ListId, Source, Standing},
    },
    storage::log::Origin,
};

/// A warning can apply to most rows of a file, so only the first few of each kind are kept.
const EXAMPLES_KEPT: usize = 10;
/// Further refusals are only counted, since a small packed file can have a hundred million.
const REFUSALS_KEPT: usize = 200_000;
const WORST_CHANGES_KEPT: usize = 200;

/// A file, or a spot in it, that a finding is about.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PlaceInFile {
    pub file: String,
    /// The number, from 1, of a table's data row, an NDJSON line, or a resource in a JSON document.
    pub row: Option<u64>,
    /// The line that an editor shows, where that differs from the row.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub line: Option<u64>,
    /// The position within a Bundle that stands on one NDJSON line.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub entry: Option<u64>,
}

impl PlaceInFile {
    pub fn file(name: &str) -> Self {
        Self {
            file: name.into(),
            row: None,
            line: None,
            entry: None,
        }
    }

    /// Returns this place as the origin that a stored entry records.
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

    /// Makes the place of a table's data row, which starts on `line`.
    pub fn row_on_line(name: &str, row: u64, line: u64) -> Self {
        Self {
            line: Some(line),
            ..Self::row(name, row)
        }
    }
}

impl fmt::Display for PlaceInFile {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.file)?;
        if let Some(row) = self.row {
            write!(formatter, ", row {row}")?;
        }
        if let Some(line) = self.line {
            write!(formatter, " (line {line})")?;
        }
        if let Some(entry) = self.entry {
            write!(formatter, ", entry {entry}")?;
        }
        Ok(())
    }
}

/// One refusal or warning.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReportFinding {
    pub place: PlaceInFile,
    /// The cause, in the command line's terms.
    pub cause: String,
    /// The same cause as data, if it may advise giving an option. It is not part of the JSON
    /// report.
    #[serde(skip)]
    with_advice: Option<Box<RefusalCause>>,
}

impl fmt::Display for ReportFinding {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}: {}", self.place, self.cause)
    }
}

impl ReportFinding {
    fn new(place: PlaceInFile, cause: impl fmt::Display) -> Self {
        Self {
            place,
            cause: cause.to_string(),
            with_advice: None,
        }
    }

    /// Returns the cause, with `advice` wording each option that the user could give.
    pub fn worded(&self, advice: fn(MissingOption) -> &'static str) -> String {
        match &self.with_advice {
            Some(cause) => cause.worded(advice),
            None => self.cause.clone(),
        }
    }
}

/// What a warning is about. The names are part of the JSON report.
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
    PartialList,
    OlderList,
    UnreadNote,
    NoMbi,
    NoPatient,
    ActivePastExpiry,
    Repeated,
    NoId,
    Restricted,
    Untidy,
    UnknownElement,
    Profile,
}

impl WarningKind {
    /// Tells whether such a warning leaves a license or a list less than fully checked, and so must stand out
    /// from the others.
    pub fn is_serious(self) -> bool {
        matches!(
            self,
            Self::NoName
                | Self::NoExpiry
                | Self::PutInDoubt
                | Self::CutShort
                | Self::UnreadNote
                | Self::PartialList
                | Self::OlderList
        )
    }
}

/// Rows that were understood and not wanted, all for one reason.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LeftOutRows {
    pub reason: String,
    pub count: u64,
    pub first: PlaceInFile,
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
    /// The license is new. This holds the label of its status.
    New(&'static str),
    Worse(Worsening),
}

impl LicenseNews {
    /// Returns the news, if the license is new or has changed for the worse.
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

/// The warnings of one kind: how many there were, and the first few.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Warnings {
    pub kind: WarningKind,
    pub count: u64,
    pub examples: Vec<ReportFinding>,
}

/// What an import read of one exclusion list.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListReading {
    pub list: ListId,
    pub in_force: u64,
    pub ended: u64,
    /// The date that the list has from now on, if the import was of the list as a whole.
    pub date: Option<Date>,
}

impl fmt::Display for ListReading {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "From {}", self.list.title())?;
        if let Some(date) = self.date {
            write!(formatter, ", as of {date}")?;
        }
        write!(
            formatter,
            ": {} in force, {} ended",
            self.in_force, self.ended
        )
    }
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

/// What an import did, or in a dry run would do. Every row is counted once: as added, changed,
/// unchanged, refused, repeated or skipped.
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
    pub lists: Vec<ListReading>,
    pub left_out: Vec<LeftOutRows>,
    pub files: Vec<FileReading>,
    pub undecided: Vec<Undecided>,
    /// In a dry run, the first changes to licenses and withdrawals.
    pub changes: Vec<String>,
    pub refusals: Vec<ReportFinding>,
    pub warnings: Vec<Warnings>,
}

impl Report {
    /// Counts a row that was stored.
    pub fn count(&mut self, change: Change) {
        match change {
            Change::Added => self.added += 1,
            Change::Changed => self.changed += 1,
            Change::Unchanged => self.unchanged += 1,
        }
    }

    /// Counts a row or file as refused.
    pub fn refuse(&mut self, place: PlaceInFile, cause: impl fmt::Display) {
        self.add_refusal(ReportFinding::new(place, cause));
    }

    fn add_refusal(&mut self, finding: ReportFinding) {
        self.refused += 1;
        if self.refusals.len() < REFUSALS_KEPT {
            self.refusals.push(finding);
        }
    }

    /// Counts a row or file as refused, for a cause that may advise giving an option.
    pub fn refuse_with_advice(&mut self, place: PlaceInFile, cause: RefusalCause) {
        let mut finding = ReportFinding::new(place, &cause);
        finding.with_advice = Some(cause.into());
        self.add_refusal(finding);
    }

    /// Counts a row that was understood and is not wanted.
    pub fn leave_out(&mut self, place: &PlaceInFile, reason: &str) {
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

    /// Counts an entry of an exclusion list.
    pub fn count_on_list(&mut self, list: &ListId, has_ended: bool) {
        if self.lists.iter().all(|reading| reading.list != *list) {
            self.lists.push(ListReading {
                list: list.clone(),
                in_force: 0,
                ended: 0,
                date: None,
            });
        }
        for reading in self
            .lists
            .iter_mut()
            .filter(|reading| reading.list == *list)
        {
            reading.ended += u64::from(has_ended);
            reading.in_force += u64::from(!has_ended);
        }
    }

    /// Gives each list that was read the date of its source.
    pub fn date_lists(&mut self, sources: &[Source]) {
        for reading in &mut self.lists {
            let source = sources
                .iter()
                .find(|own| own.list().as_ref() == Some(&reading.list));
            reading.date = source.map(Source::date);
        }
    }

    /// Whether an exclusion list was not whole.
    pub fn has_partial_list(&self) -> bool {
        let mut warnings = self.warnings.iter();
        warnings.any(|group| group.kind == WarningKind::PartialList)
    }

    /// Notes what happened to a license.
    pub fn add_license_news(&mut self, news: LicenseNews) {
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

    /// Returns words such as "12 licenses (10 active; 2 suspended)", or `None` if no license is
    /// new.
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

    /// Adds a warning, which does not count as a row.
    pub fn warn(&mut self, kind: WarningKind, place: &PlaceInFile, cause: impl fmt::Display) {
        let known = self.warnings.iter().position(|group| group.kind == kind);
        let at = known.unwrap_or(self.warnings.len());
        if known.is_none() {
            self.warnings.push(Warnings {
                kind,
                count: 0,
                examples: Vec::new(),
            });
        }
        let group = &mut self.warnings[at];
        group.count += 1;
        if group.examples.len() < EXAMPLES_KEPT {
            group
                .examples
                .push(ReportFinding::new(place.clone(), cause));
        }
    }

    /// Puts the refusals in the order of their files and rows.
    pub fn sort_refusals(&mut self) {
        self.refusals.sort_by(|a, b| a.place.cmp(&b.place));
    }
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
        for (count, word) in rarer {
            if *count > 0 {
                write!(formatter, ", {count} {word}")?;
            }
        }
        Ok(())
    }
}
