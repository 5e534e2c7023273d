//! Whom one row of a table of people is about.

use std::borrow::Cow;

use jiff::civil::Date;

use super::{
    PeopleTable,
    npis::{self, NpiFault},
};
use crate::{
    domain::registry::{Birth, Npi, names::Names, plain, states},
    services::import::{
        dates::{self, BadDate},
        formats::roster::{Column, single_spaced},
        table::{TableRow, as_digits, as_typed},
    },
};

/// A cell that is as old as this year is no birth date, but a mark for an unknown one.
const FIRST_BIRTH_YEAR: i16 = 1902;

/// What a row says of a person or business. It has no `Debug`, which keeps it out of logs.
#[derive(Default)]
pub struct PersonRow {
    pub last_name: String,
    pub first_name: String,
    /// The middle name, and any suffix.
    pub middle_name: String,
    pub whole_name: String,
    pub business_name: String,
    pub other_names: Vec<String>,
    pub preferred_names: Vec<String>,
    pub owners: Vec<String>,
    pub birth: Option<Birth>,
    /// Whether the cell for the birth date holds something else.
    pub has_bad_birth_date: bool,
    pub npis: Vec<Npi>,
    pub npi_faults: Vec<NpiFault>,
    /// The postal code of the address's state, or nothing.
    pub state: String,
}

/// Whether a cell only says that there is nothing to say. Na and Null are surnames, so they do not.
pub fn is_blank(cell: &str) -> bool {
    let is_mark = [
        "n/a",
        "#n/a",
        "n.a.",
        "none",
        "unknown",
        "not applicable",
        "tbd",
        "nan",
    ]
    .iter()
    .any(|mark| mark.eq_ignore_ascii_case(cell));
    is_mark && cell != "Nan" && cell != "NAN" || !cell.contains(char::is_alphanumeric)
}

/// Restores "José" from "JosÃ©", which a program makes when it takes UTF-8 for Windows-1252.
fn decoded_again(cell: &str) -> Cow<'_, str> {
    if !cell.contains(['Ã', 'Ä', 'Å']) {
        return cell.into();
    }
    let (bytes, _, has_other_letters) = encoding_rs::WINDOWS_1252.encode(cell);
    match String::from_utf8(bytes.into_owned()) {
        Ok(text) if !has_other_letters => text.into(),
        _ => cell.into(),
    }
}

impl PeopleTable {
    /// The filled cells of a column.
    pub fn texts(&self, row: &TableRow, column: Column) -> Vec<String> {
        let cells = self
            .columns
            .cells(row, column)
            .filter(|cell| !is_blank(cell));
        cells
            .map(|cell| single_spaced(&cell.replace('\n', "; ")))
            .collect()
    }

    fn text(&self, row: &TableRow, column: Column) -> String {
        let cell = self.columns.cell(row, column);
        if is_blank(cell) {
            return String::new();
        }
        single_spaced(&decoded_again(cell))
    }

    /// Reads a name that may have its address after it, which starts with a house number.
    fn name_in(&self, row: &TableRow, column: Column) -> String {
        let text = self.text(row, column);
        if !self.with_addresses.contains(&column) {
            return text;
        }
        let starts_address = |word: &str| word.starts_with(|letter: char| letter.is_ascii_digit());
        let words = text.split(' ').enumerate();
        let name: Vec<_> = words
            .take_while(|&(at, word)| at == 0 || !starts_address(word))
            .map(|(_, word)| word)
            .collect();
        name.join(" ").trim_end_matches(',').into()
    }

    pub fn person(&self, row: &TableRow, today: Date) -> PersonRow {
        let middle = [Column::MiddleName, Column::Suffix].map(|column| self.text(row, column));
        let states = self.texts(row, Column::AddressState);
        let state = states.iter().find_map(|state| states::code_of(state));
        let mut person = PersonRow {
            last_name: self.text(row, Column::LastName),
            first_name: self.text(row, Column::FirstName),
            middle_name: middle.join(" ").trim().into(),
            whole_name: self.name_in(row, Column::FullName),
            business_name: self.name_in(row, Column::BusinessName),
            other_names: self.texts(row, Column::FormerName),
            preferred_names: self.texts(row, Column::PreferredName),
            owners: self.texts(row, Column::Owner),
            state: state.unwrap_or_default().into(),
            ..PersonRow::default()
        };
        person.set_aside_repeated_names();
        let birth_cell = as_typed(self.columns.cell(row, Column::BirthDate));
        match self.birth(birth_cell, today) {
            Ok(birth) => person.birth = birth,
            Err(_) => person.has_bad_birth_date = true,
        }
        for npi in self.columns.cells(row, Column::Npi).flat_map(npis::read) {
            match npi {
                Ok(npi) => person.npis.push(npi),
                Err(fault) => person.npi_faults.push(fault),
            }
        }
        let others = self.columns.cells(row, Column::OtherNumbers);
        let numbers = others.flat_map(npis::ten_digit_numbers);
        for npi in numbers.filter_map(npis::among_other_numbers) {
            if !person.npis.contains(&npi) {
                person.npis.push(npi);
            }
        }
        person
    }

    fn birth(&self, cell: &str, today: Date) -> Result<Option<Birth>, BadDate> {
        if !cell.contains(|letter: char| letter.is_ascii_digit() && letter != '0') {
            return Ok(None);
        }
        let birth = match cell.parse() {
            Ok(year) if cell.len() == 4 => Birth::Year(year),
            _ => match self.date(cell, today.year()) {
                Ok(date) => Birth::Date(date),
                // Both readings have the same year.
                Err(BadDate::Ambiguous) => {
                    let reading = dates::earliest_reading(&dates::written_out(cell, today.year()));
                    Birth::Year(reading.ok_or(BadDate::Ambiguous)?.year())
                }
                Err(fault) => return Err(fault),
            },
        };
        // A date that nobody at work can have must not clear a match.
        let could_be_at_work = (FIRST_BIRTH_YEAR..today.year() - 12).contains(&birth.year());
        Ok(could_be_at_work.then_some(birth))
    }

    /// Reads a date. A year of two digits is the latest such year up to `latest_year`.
    pub fn date(&self, text: &str, latest_year: i16) -> Result<Date, BadDate> {
        let text = &*as_digits(text);
        let parsed = self
            .date_order
            .parse(&dates::written_out(text, latest_year));
        // Payroll systems write 03231948.
        if parsed.is_err() && text.len() == 8 && text.bytes().all(|byte| byte.is_ascii_digit()) {
            let parted = [&text[..2], &text[2..4], &text[4..]].join("/");
            return self.date_order.parse(&parted);
        }
        parsed
    }
}

impl PersonRow {
    /// Some lists give a person's name in parts, and again as a whole or as a business's.
    fn set_aside_repeated_names(&mut self) {
        let parts = [plain(&self.last_name), plain(&self.first_name)];
        if parts.iter().any(String::is_empty) {
            return;
        }
        for name in [&mut self.whole_name, &mut self.business_name] {
            let letters = plain(name);
            if parts.iter().all(|part| letters.contains(part)) {
                self.other_names.push(std::mem::take(name));
            }
        }
    }

    pub fn has_person_name(&self) -> bool {
        !(self.last_name.is_empty() && self.first_name.is_empty() && self.whole_name.is_empty())
    }

    /// The name to show. A vendor's row may also name its contact, and either may be what matches.
    pub fn name(&self) -> String {
        let in_parts = format!("{} {}", self.first_name, self.last_name);
        let person = [in_parts.trim(), &self.whole_name]
            .into_iter()
            .find(|name| !name.is_empty());
        let business = Some(self.business_name.as_str()).filter(|name| !name.is_empty());
        let names: Vec<_> = person.into_iter().chain(business).collect();
        names.join(", of ")
    }

    pub fn names(&self) -> Names {
        let mut names = Names::default();
        names.add_parts(&self.last_name, &self.first_name, &self.middle_name);
        names.add_whole(&self.whole_name);
        for other in &self.other_names {
            names.add_alias(other);
        }
        for preferred in &self.preferred_names {
            names.add_first_name(preferred);
        }
        names.add_business(&self.business_name);
        names
    }
}
