//! A row's status, from its status column and from every column that qualifies it.

use std::cell::RefCell;

use foldhash::HashMap;

use super::{
    Column, Mapping,
    flags::FlagKind,
    recognize::Recognition,
    vocabulary::{
        names,
        statuses::{self, Remark},
    },
};
use crate::{domain::registry::LicenseStatus, services::import::table::TableRow};

/// A roster has few status words. A file of other things could have a new one in every row.
const MOST_REMEMBERED: usize = 10_000;

/// What one row says of its license's status.
pub struct RowStatus {
    pub status: LicenseStatus,
    /// The status column's own value.
    pub main_word: String,
    /// The status column's value with its details, separated by slashes. It is published.
    pub board_word: String,
    pub is_assumed: bool,
    /// Comments, which only staff may see.
    pub remarks: Vec<String>,
    /// What an operator must explain before the status is known.
    pub questions: Vec<StatusQuestion>,
}

pub struct StatusQuestion {
    /// The key under which a mapping answers it.
    pub key: String,
    /// The column of the unclear remark, or `None` if the status itself is unclear.
    pub position: Option<usize>,
}

impl RowStatus {
    /// Applies a remark from the column at `position`. The operator's mapping comes before its
    /// known meaning.
    pub fn qualify(&mut self, text: &str, position: usize, meaning: Remark, mapping: &Mapping) {
        let key = format!("{}/{text}", self.main_word);
        let meaning = mapping.status(&key).map_or(meaning, Remark::Says);
        match meaning {
            _ if self.status == LicenseStatus::Applicant => {}
            Remark::Harmless => {}
            // "Active" beside "Pending" may be a renewal, and is no ground for hiding a license.
            Remark::Says(LicenseStatus::Applicant)
                if self.status.is_active() && mapping.status(&key).is_none() =>
            {
                self.questions.push(StatusQuestion {
                    key,
                    position: Some(position),
                });
            }
            Remark::Says(status) => self.status = self.status.min(status),
            Remark::Unclear => self.questions.push(StatusQuestion {
                key,
                position: Some(position),
            }),
        }
    }

    /// Settles the status, once every remark is applied. An unclear remark matters only to a
    /// license that would otherwise be active.
    pub fn conclude(&mut self) {
        if self.status.is_active() && !self.questions.is_empty() {
            self.status = LicenseStatus::UnknownWord;
        } else if self.status != LicenseStatus::UnknownWord {
            self.questions.clear();
        }
    }
}

/// Reads the statuses of one roster, and remembers what each word meant.
pub struct StatusReader {
    source: StatusSource,
    known_statuses: RefCell<HashMap<String, Option<LicenseStatus>>>,
    known_remarks: RefCell<HashMap<String, Remark>>,
}

#[derive(Clone, Copy, PartialEq)]
enum StatusSource {
    Column(usize),
    /// A column called "Active" that holds Y and N.
    ActiveFlag(usize),
    Assumed(LicenseStatus),
    Nothing,
}

impl StatusReader {
    pub fn new(recognition: &Recognition, assumed: Option<LicenseStatus>) -> Self {
        let column = recognition
            .columns
            .positions(Column::Status)
            .first()
            .map(|&at| StatusSource::Column(at));
        let active_flag = recognition
            .flags
            .iter()
            .find(|flag| flag.kind == FlagKind::Active);
        let source = column
            .or(active_flag.map(|flag| StatusSource::ActiveFlag(flag.position)))
            .or(assumed.map(StatusSource::Assumed))
            .unwrap_or(StatusSource::Nothing);
        Self {
            source,
            known_statuses: RefCell::default(),
            known_remarks: RefCell::default(),
        }
    }

    pub fn has_status(&self) -> bool {
        self.source != StatusSource::Nothing
    }

    pub fn assumes_active(&self) -> bool {
        matches!(self.source, StatusSource::Assumed(status) if status.is_active())
    }

    /// Reads the status with its details and comments. The caller applies board actions, and then
    /// concludes it.
    pub fn read(&self, row: &TableRow, recognition: &Recognition, mapping: &Mapping) -> RowStatus {
        let filled = |positions: &[usize]| -> Vec<(usize, String)> {
            let cells = positions
                .iter()
                .map(|&position| (position, single_spaced(row.cell(position))));
            cells.filter(|(_, text)| !text.is_empty()).collect()
        };
        let mut details = filled(recognition.columns.positions(Column::StatusDetail));
        let mut read = self.main_status(row, mapping);
        for (_, detail) in &details {
            let separator = if read.is_assumed && read.board_word.is_empty() {
                ""
            } else {
                "/"
            };
            read.board_word = [&read.board_word, separator, detail].concat();
        }
        // The operator may have explained the status and its details as a whole.
        if !details.is_empty()
            && let Some(status) = mapping.status(&read.board_word)
        {
            read.status = status;
            read.questions.clear();
            details.clear();
        }
        for (position, detail) in details {
            read.qualify(&detail, position, self.remark(&detail), mapping);
        }

        let mut remarks = filled(recognition.columns.positions(Column::Remarks));
        for &position in recognition
            .watched
            .iter()
            .chain(recognition.columns.positions(Column::DateExpires))
        {
            if statuses::may_name_a_sanction(row.cell(position)) {
                remarks.extend(filled(&[position]));
            }
        }
        for column in [Column::FullName, Column::LastName, Column::FirstName] {
            for &position in recognition.columns.positions(column) {
                if let (_, Some(note)) = names::split_off_note(row.cell(position)) {
                    remarks.push((position, note.into()));
                }
            }
        }
        for (position, remark) in remarks {
            read.qualify(&remark, position, self.remark(&remark), mapping);
            read.remarks.push(remark);
        }
        read
    }

    fn main_status(&self, row: &TableRow, mapping: &Mapping) -> RowStatus {
        let word = match self.source {
            StatusSource::Column(position) | StatusSource::ActiveFlag(position) => {
                single_spaced(row.cell(position))
            }
            StatusSource::Assumed(_) | StatusSource::Nothing => String::new(),
        };
        let known = || match (self.source, statuses::check_box(&word)) {
            (StatusSource::Assumed(status), _) => Some(status),
            _ if word.is_empty() => Some(LicenseStatus::Missing),
            (StatusSource::ActiveFlag(_), Some(true)) => Some(LicenseStatus::Active),
            (StatusSource::ActiveFlag(_), Some(false)) => Some(LicenseStatus::Inactive),
            _ => remembering(&self.known_statuses, &word, statuses::status),
        };
        let status = mapping.status(&word).or_else(known);
        let mut questions = Vec::new();
        if status.is_none() {
            questions.push(StatusQuestion {
                key: word.clone(),
                position: None,
            });
        }
        RowStatus {
            status: status.unwrap_or(LicenseStatus::UnknownWord),
            board_word: word.clone(),
            main_word: word,
            is_assumed: matches!(self.source, StatusSource::Assumed(_)),
            remarks: Vec::new(),
            questions,
        }
    }

    fn remark(&self, text: &str) -> Remark {
        remembering(&self.known_remarks, text, statuses::remark)
    }
}

/// Returns `read(text)`, from `known` if the text was met before.
fn remembering<T: Copy>(known: &RefCell<HashMap<String, T>>, text: &str, read: fn(&str) -> T) -> T {
    let mut known = known.borrow_mut();
    if let Some(&meaning) = known.get(text) {
        return meaning;
    }
    let meaning = read(text);
    if known.len() < MOST_REMEMBERED {
        known.insert(text.into(), meaning);
    }
    meaning
}

pub fn single_spaced(text: &str) -> String {
    let words = text.split(|letter: char| letter.is_whitespace() || letter.is_control());
    words
        .filter(|word| !word.is_empty())
        .collect::<Vec<_>>()
        .join(" ")
}
