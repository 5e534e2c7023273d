//! What the values in one column of a roster's first rows look like.

use foldhash::HashMap;

use super::{
    Column,
    vocabulary::{
        names::RosterName,
        professions::{self, LabelMeaning, ProfessionLabel},
        statuses,
    },
};
use crate::{
    domain::registry::{LicenseCode, LicenseTypes, Npi, OrderLink},
    services::import::{
        dates,
        table::{TableRow, as_typed},
    },
};

pub struct ColumnValues<'a> {
    /// One for each sampled row, empty ones too.
    pub cells: Vec<&'a str>,
    /// How often each filled value occurs.
    counts: HashMap<&'a str, usize>,
    filled: usize,
}

impl<'a> ColumnValues<'a> {
    pub fn of(sample: &[&'a TableRow], position: usize) -> Self {
        Self::without(sample, position, str::is_empty)
    }

    /// Takes the cells that `is_blank` picks for empty ones.
    pub fn without(sample: &[&'a TableRow], position: usize, is_blank: fn(&str) -> bool) -> Self {
        let cells: Vec<_> = sample
            .iter()
            .map(|row| as_typed(row.cell(position)))
            .map(|cell| if is_blank(cell) { "" } else { cell })
            .collect();
        let mut counts = HashMap::default();
        for cell in cells.iter().filter(|cell| !cell.is_empty()) {
            *counts.entry(*cell).or_default() += 1;
        }
        let filled = counts.values().sum();
        Self {
            cells,
            counts,
            filled,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.filled == 0
    }

    /// How many filled cells pass the test.
    pub fn count(&self, test: impl Fn(&str) -> bool) -> usize {
        self.counts
            .iter()
            .filter(|(value, _)| test(value))
            .map(|(_, count)| count)
            .sum()
    }

    pub fn any(&self, test: impl Fn(&str) -> bool) -> bool {
        self.counts.keys().any(|value| test(value))
    }

    /// Whether there are filled cells, and at least half of them pass the test.
    pub fn mostly(&self, test: impl Fn(&str) -> bool) -> bool {
        !self.is_empty() && 2 * self.count(test) >= self.filled
    }

    /// Whether there are filled cells, and at least four in five of them pass the test.
    pub fn nearly_all(&self, test: impl Fn(&str) -> bool) -> bool {
        !self.is_empty() && 5 * self.count(test) >= 4 * self.filled
    }

    pub fn is_mostly_filled(&self) -> bool {
        !self.is_empty() && 2 * self.filled >= self.cells.len()
    }

    fn is_mostly_distinct(&self) -> bool {
        2 * self.counts.len() > self.filled
    }

    pub fn are_check_boxes(&self) -> bool {
        self.nearly_all(|value| statuses::check_box(value).is_some())
    }

    pub fn are_statuses(&self) -> bool {
        self.mostly(statuses::is_plain_status)
    }

    /// Whether they are statuses that no other column could hold. "Temporary" and "Certified" may
    /// be license types too.
    pub fn are_only_statuses(&self) -> bool {
        let is_no_type = |value: &str| {
            value.eq_ignore_ascii_case("active")
                || ProfessionLabel::read(value).meaning == LabelMeaning::Unknown
        };
        self.are_statuses()
            && self.any(|value| statuses::is_plain_status(value) && is_no_type(value))
    }

    pub fn are_professions(&self) -> bool {
        self.mostly(|value| !ProfessionLabel::read(value).professions().is_empty())
    }

    /// "MD" and "PA" are professions too, so only a heading can tell such a column from one of
    /// those.
    pub fn are_states(&self, types: &LicenseTypes) -> bool {
        self.nearly_all(|value| types.is_state(&value.to_ascii_uppercase()))
    }

    pub fn are_dates(&self) -> bool {
        self.mostly(dates::looks_like_a_date)
    }

    pub fn are_npis(&self) -> bool {
        self.nearly_all(|value| value.parse::<Npi>().is_ok())
    }

    pub fn are_license_numbers(&self) -> bool {
        let is_number = |value: &str| {
            let has_digit = value.bytes().any(|byte| byte.is_ascii_digit());
            has_digit
                && value.len() <= 20
                && value.matches(' ').count() <= 1
                && !value.contains(['/', '@'])
        };
        self.mostly(is_number)
    }

    /// Whether the values could only be identifiers: each row has its own, and they are no dates,
    /// NPIs or row counts.
    pub fn are_identifiers(&self) -> bool {
        let counts_rows = self
            .cells
            .iter()
            .zip(1..)
            .all(|(cell, row)| cell.parse() == Ok(row));
        let is_something_else = counts_rows || self.are_dates() || self.are_npis();
        self.is_mostly_filled()
            && self.is_mostly_distinct()
            && self.are_license_numbers()
            && !is_something_else
    }

    /// Whether the values are like "MD00012345", which no other identifier in a roster is.
    pub fn have_letter_prefixes(&self) -> bool {
        self.nearly_all(|value| {
            let digits = value.bytes().filter(u8::is_ascii_digit).count();
            value.starts_with(|letter: char| letter.is_ascii_alphabetic())
                && digits >= 3
                && !value.contains(' ')
        })
    }

    /// Whether the values are a few capitals each, like the "ME" that starts a license number.
    pub fn are_letter_codes(&self) -> bool {
        self.nearly_all(|value| {
            value.len() <= 3 && value.bytes().all(|byte| byte.is_ascii_uppercase())
        })
    }

    pub fn are_whole_names(&self) -> bool {
        let is_name = |value: &str| {
            let name = RosterName::parse(value);
            let is_words = !value.contains(|letter: char| letter.is_ascii_digit() || letter == '@');
            is_words && !name.first.is_empty() && name.middle.matches(' ').count() <= 1
        };
        self.is_mostly_filled() && self.is_mostly_distinct() && self.nearly_all(is_name)
    }

    /// Whether each value always stands beside the same value of the other column, as a code does
    /// by its description.
    pub fn are_codes_for(&self, described: &Self) -> bool {
        let mut descriptions = HashMap::default();
        let mut pairs = self.cells.iter().zip(&described.cells);
        let is_consistent =
            pairs.all(|(code, text)| *descriptions.entry(code).or_insert(text) == text);
        is_consistent
            && self.counts.keys().all(|code| professions::is_code(code))
            && !self.are_statuses()
    }

    /// Whether the values leave room for what the heading says. With `needs_proof`, they must
    /// confirm it.
    pub fn fit(&self, column: Column, needs_proof: bool) -> bool {
        if self.is_empty() {
            return !needs_proof && column != Column::Code;
        }
        match column {
            Column::Code => self.mostly(|value| value.parse::<LicenseCode>().is_ok()),
            Column::IsBusiness => self.are_check_boxes(),
            Column::BusinessName => !self.are_check_boxes(),
            Column::LicenseType | Column::Degree if self.are_only_statuses() => false,
            Column::LicenseType | Column::Degree if needs_proof => self.mostly(|value| {
                !matches!(ProfessionLabel::read(value).meaning, LabelMeaning::Unknown)
            }),
            Column::LicenseType | Column::Degree => {
                !self.are_check_boxes() || self.are_professions()
            }
            Column::Number => !needs_proof || self.are_license_numbers(),
            Column::Status if needs_proof => {
                self.are_statuses() || self.mostly(professions::is_code)
            }
            Column::Status => true,
            Column::Restrictions => {
                !(self.is_mostly_filled() && self.are_statuses() && self.any(is_plain_active))
            }
            Column::Action => !self.are_professions() && !self.are_links() && !self.are_dates(),
            Column::ActionLink => self.are_links(),
            Column::Npi => !needs_proof || self.are_npis(),
            Column::State => !needs_proof,
            Column::BirthDate => true,
            column if column.holds_dates() => {
                self.are_dates() || !(needs_proof || self.are_check_boxes())
            }
            _ => {
                !needs_proof
                    || !self.mostly(|value| value.contains(|letter: char| letter.is_ascii_digit()))
            }
        }
    }

    fn are_links(&self) -> bool {
        self.mostly(|value| value.parse::<OrderLink>().is_ok())
    }
}

fn is_plain_active(value: &str) -> bool {
    statuses::status(value) == Some(crate::domain::registry::LicenseStatus::Active)
}
