//! Reads the rows of an exclusion list, one after another.

use jiff::{ToSpan, civil::Date};

use super::ending;
use crate::{
    domain::registry::{Birth, Exclusion, ListId, Npi, names::aliases_in},
    services::import::{
        PlaceInFile, WarningKind, dates,
        formats::{
            people::{NpiFault, PeopleTable, PersonRow, TablePurpose},
            roster::{Column, Damage, check_box},
        },
        table::{TableRow, as_digits, as_typed},
    },
};

/// Lists write a year such as 2999 or 9999 for "never".
const FIRST_YEAR_OF_NEVER: i16 = 2200;
/// An end whose year has two digits is taken to lie at most this far ahead.
const MOST_YEARS_AHEAD: i16 = 60;
/// The list's words for the ground are cut after this many characters.
const LONGEST_GROUND: usize = 200;

/// What a row turned out to be.
pub enum ListRow {
    Entry(Box<ListEntry>),
    /// A footer, a legend or a heading, with its text.
    Note(String),
    /// A sanction that is no exclusion, such as a fine.
    MildSanction,
    Unreadable {
        cause: String,
        is_cut_short: bool,
    },
}

pub struct ListEntry {
    /// Its `listed_as_of` is still to be set.
    pub exclusion: Exclusion,
    pub role: EntryRole,
    /// The latest day on which the row was written, as far as it shows.
    pub written_on: Option<Date>,
    pub has_rounded_npi: bool,
    pub warnings: Vec<(WarningKind, String)>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum EntryRole {
    /// The row lists an exclusion, which may have ended.
    Listing,
    /// The row's status is "Reinstated", which also ends the party's earlier rows.
    StatusReinstated,
    /// The row is on a sheet, or under a heading, of those who were taken off the list.
    Removed,
    /// The row is one of the federal list's reinstatements, of this day.
    FederalReinstatement(Date),
}

pub struct ListReader<'a> {
    list: &'a ListId,
    table: &'a PeopleTable,
    today: Date,
    is_all_removed: bool,
    is_under_removed_heading: bool,
    /// Whether other headings have come, so that the cells may be in other columns.
    is_in_another_table: bool,
}

impl<'a> ListReader<'a> {
    pub fn new(
        list: &'a ListId,
        table: &'a PeopleTable,
        is_all_removed: bool,
        today: Date,
    ) -> Self {
        Self {
            list,
            table,
            today,
            is_all_removed,
            is_under_removed_heading: false,
            is_in_another_table: false,
        }
    }

    pub fn read(&mut self, row: &TableRow, place: &PlaceInFile) -> ListRow {
        let unreadable = |cause: &dyn ToString, is_cut_short| ListRow::Unreadable {
            cause: cause.to_string(),
            is_cut_short,
        };
        if let Err(cause) = self.table.header.check_corrected(row) {
            return unreadable(&cause, false);
        }
        if self.table.is_note(row) {
            let text = row.cells.join(" ").trim().to_owned();
            self.is_under_removed_heading = ending::heads_removed_people(&text);
            return ListRow::Note(text);
        }
        if self.list.state().is_some()
            && let Some(header) = self.table.next_header(row, TablePurpose::Exclusions)
        {
            if self.table.is_headed_like(&header) {
                return ListRow::Note(String::new());
            }
            self.is_in_another_table = true;
            let cause = "a table with other headings starts here: put it on a sheet of its own";
            return unreadable(&cause, false);
        }
        // A name by itself may be the heading of the next section.
        if row.cells.iter().filter(|cell| !cell.is_empty()).count() == 1 {
            self.is_under_removed_heading = false;
        }
        let actions = self.table.texts(row, Column::Action);
        if !actions.is_empty() && actions.iter().all(|own| ending::is_mild_sanction(own)) {
            return ListRow::MildSanction;
        }
        let damage = self.table.shape.damage(row, &self.table.columns);
        if matches!(damage, Some(Damage::CutShort)) || self.ends_in_half_a_date(row) {
            return unreadable(&Damage::CutShort, true);
        }
        let is_short = matches!(damage, Some(Damage::TooFewCells { .. }));
        if let Some(damage) = damage
            && (!is_short || self.list.is_leie())
        {
            return unreadable(&damage, false);
        }
        let person = self.table.person(row, self.today);
        if person.name().is_empty() && person.npis.is_empty() && person.other_names.is_empty() {
            if self.start(row).is_none() && !self.list.is_leie() {
                return ListRow::Note(row.cells.join(" "));
            }
            return unreadable(&"it names nobody", false);
        }
        let mut entry = self.entry(person, row, place);
        // The cells of a short row may be in the wrong columns, so none of them can end it.
        let is_kept_on = row.cells.iter().any(|cell| ending::denies_an_end(cell));
        if !is_short && !self.is_in_another_table && !is_kept_on {
            self.read_end(row, &mut entry);
        }
        ListRow::Entry(entry.into())
    }

    /// 3/14/20 would end an exclusion that runs until 3/14/2030.
    fn ends_in_half_a_date(&self, row: &TableRow) -> bool {
        let last = row.cells.len() - 1;
        let cell = row.cell(last);
        let is_short_like_the_start = dates::is_unfinished(self.cell(row, Column::ActionStart));
        row.is_unterminated
            && self
                .table
                .columns
                .positions(Column::ActionEnd)
                .contains(&last)
            && dates::is_unfinished(cell)
            && cell.contains(|digit| digit != '0')
            && !is_short_like_the_start
    }

    fn cell<'r>(&self, row: &'r TableRow, column: Column) -> &'r str {
        as_typed(self.table.columns.cell(row, column))
    }

    fn entry(&self, person: PersonRow, row: &TableRow, place: &PlaceInFile) -> ListEntry {
        let mut warnings = Vec::new();
        for fault in &person.npi_faults {
            // States put their own numbers in this column too.
            if self.list.state().is_none() || !matches!(fault, NpiFault::Shape(_)) {
                let cause = format!("{fault}, so this exclusion can match only by name");
                warnings.push((WarningKind::BadNpi, cause));
            }
        }
        if person.has_bad_birth_date {
            let cause = "the birth date was left out: it is not a date";
            warnings.push((WarningKind::BadDate, cause.into()));
        }
        let excluded_on = self.start(row);
        let start_cell = self.cell(row, Column::ActionStart);
        if excluded_on.is_none() && has_figures(start_cell) {
            let cause = format!("{start_cell:?} is not a date, so this exclusion has none");
            warnings.push((WarningKind::BadDate, cause));
        }
        let updates = self.table.columns.cells(row, Column::UpdatedAt);
        let updated_on = updates.filter_map(|cell| self.past_date(cell)).max();
        let grounds = [Column::Action, Column::ActionSummary].map(|own| self.table.texts(row, own));
        let mut licenses = self.table.texts(row, Column::Number);
        for cell in &mut licenses {
            *cell = as_digits(cell).into_owned();
        }
        let remarks = self.table.texts(row, Column::Remarks);
        let aliases = remarks.iter().flat_map(|cell| aliases_in(cell)).collect();
        let licenses = licenses
            .iter()
            .flat_map(|cell| cell.split([',', ';', '/', '(', '&']));
        let mut npis = person.npis.into_iter().filter(is_issuable);
        let exclusion = Exclusion {
            list: self.list.clone(),
            last_name: person.last_name,
            first_name: person.first_name,
            middle_name: person.middle_name,
            business_name: person.business_name,
            whole_name: person.whole_name,
            other_names: [person.other_names, person.preferred_names, aliases].concat(),
            owners: person.owners,
            born_on: person.birth.and_then(Birth::date),
            born_in: person
                .birth
                .filter(|birth| birth.date().is_none())
                .map(Birth::year),
            npi: npis.next(),
            more_npis: npis.collect(),
            license_numbers: licenses
                .filter(|number| has_figures(number))
                .map(|number| as_typed(number.trim()).into())
                .collect(),
            state: person.state,
            authority: grounds
                .concat()
                .join("; ")
                .chars()
                .take(LONGEST_GROUND)
                .collect(),
            excluded_on,
            last_day: None,
            has_ended: false,
            waived_on: self.past_date(self.cell(row, Column::WaiverDate)),
            listed_as_of: self.today,
            origin: place.origin(),
        };
        ListEntry {
            exclusion,
            role: EntryRole::Listing,
            written_on: updated_on.max(excluded_on),
            has_rounded_npi: person
                .npi_faults
                .iter()
                .any(|own| matches!(own, NpiFault::Rounded(_))),
            warnings,
        }
    }

    /// Reads the first date in a cell, which may have other words or dates too.
    fn date_in(&self, cell: &str, latest_year: i16) -> Option<Date> {
        let words = cell
            .split([' ', ';', ',', '\n'])
            .filter(|word| word.contains(['/', '-', '.']));
        let mut readings = [as_typed(cell)].into_iter().chain(words);
        readings.find_map(|text| {
            self.table
                .date(text, latest_year)
                .ok()
                .filter(dates::is_real)
        })
    }

    fn past_date(&self, cell: &str) -> Option<Date> {
        self.date_in(cell, self.today.year() + 1)
    }

    fn start(&self, row: &TableRow) -> Option<Date> {
        if self.table.columns.has(Column::ActionStart) {
            return self.past_date(self.cell(row, Column::ActionStart));
        }
        self.past_date(self.cell(row, Column::Action))
    }

    fn read_end(&self, row: &TableRow, entry: &mut ListEntry) {
        let columns = &self.table.columns;
        let started_on = entry.exclusion.excluded_on;
        let mut last_day = None;
        let mut is_over = false;
        for cell in columns.cells(row, Column::ActionEnd) {
            let has_other_words = cell
                .split(' ')
                .any(|word| word.len() > 4 && !has_figures(word));
            let is_plain =
                !has_other_words || dates::looks_like_a_date(cell) || ending::says_ended(cell);
            let day = if is_plain {
                self.date_in(cell, self.today.year() + MOST_YEARS_AHEAD)
            } else {
                None
            };
            if day.is_none() && has_figures(cell) && !dates::is_placeholder(cell) {
                let cause = format!("{cell:?} is not a date, so this exclusion stays in force");
                entry.warnings.push((WarningKind::BadDate, cause));
            }
            is_over |= day.is_none() && (ending::says_ended(cell) || self.is_reinstated_mark(cell));
            last_day = last_day.or(day);
        }
        if self.list.is_leie() {
            entry.role = last_day.map_or(EntryRole::Listing, EntryRole::FederalReinstatement);
            return;
        }
        // A list with a column for the end fills it in when the time has really come.
        if !columns.has(Column::ActionEnd)
            && let Some((start, period)) =
                started_on.zip(ending::period(self.cell(row, Column::Period)))
        {
            last_day = Some(start.saturating_add(period).saturating_sub(1.day()));
        }
        // An end before the start is left over from an earlier exclusion.
        let last_day =
            last_day.filter(|day| day.year() < FIRST_YEAR_OF_NEVER && Some(*day) >= started_on);

        if self.is_all_removed || self.is_under_removed_heading {
            entry.role = EntryRole::Removed;
        } else if columns.cells(row, Column::Action).any(ending::says_ended) {
            entry.role = EntryRole::StatusReinstated;
        }
        let mut remarks = [Column::ActionSummary, Column::Remarks]
            .into_iter()
            .flat_map(|column| columns.cells(row, column));
        is_over |= entry.role != EntryRole::Listing
            || remarks.any(ending::says_ended)
            || self
                .cell(row, Column::Status)
                .eq_ignore_ascii_case("inactive");
        entry.exclusion.last_day = last_day;
        entry.exclusion.has_ended = last_day.map_or(is_over, |day| day < self.today);
    }

    /// Whether it is a "Yes" in a list whose only column for the end is about reinstatement.
    fn is_reinstated_mark(&self, cell: &str) -> bool {
        let [position] = *self.table.columns.positions(Column::ActionEnd) else {
            return false;
        };
        check_box(cell) == Some(true) && ending::says_ended(&self.table.header.cells[position])
    }
}

fn has_figures(cell: &str) -> bool {
    cell.contains(|letter: char| letter.is_ascii_digit() && letter != '0')
}

/// A state's own number may have the right check digit by chance. An NPI starts with 1 or 2.
fn is_issuable(npi: &Npi) -> bool {
    npi.as_str().starts_with(['1', '2'])
}
