//! Finds the header of a table of people, among titles and notes.

use std::collections::BTreeMap;

use anyhow::Result;

use super::{
    npis::{among_other_numbers, ten_digit_numbers},
    recognize::{NAME_COLUMNS, recognize},
    rules::{TablePurpose, heading_words},
};
use crate::{
    domain::registry::plain,
    services::import::{
        dates::{self, DateOrder},
        detect::{CandidateTable, FileStart},
        formats::roster::{Column, FirstInDate, Mapping, NoSuchHeading, RosterColumns, RowShape},
        table::{REFUSAL_HEADINGS, TableHeader, TableRow},
    },
};

/// Columns are recognized from this many rows. More would only take longer.
const ROWS_TO_RECOGNIZE: usize = 2_000;

pub const SIDE_BY_SIDE: &str =
    "it has tables side by side: put each on a sheet of its own, and try again";

/// How one table of people is read.
pub struct PeopleTable {
    pub header: TableHeader,
    pub columns: RosterColumns,
    /// The lines above the header.
    pub titles: Vec<String>,
    pub shape: RowShape,
    pub date_order: DateOrder,
    /// Whether most rows fill several cells, so that a row with only one may be a note.
    pub(super) is_wide: bool,
    /// The columns whose cells have an address after the name.
    pub(super) with_addresses: Vec<Column>,
}

impl PeopleTable {
    /// Returns the row that is likeliest to be the header, or `None` if no row names a column.
    pub fn find_header(start: &FileStart, purpose: TablePurpose) -> Option<TableHeader> {
        let with_an_npi = start.headers.iter().filter(|row| holds_an_npi(&row.cells));
        let first_person = with_an_npi.map(|row| row.line).min().unwrap_or(u64::MAX);
        let first_person = first_person.min(end_of_first_table(start, purpose));
        // The order is reversed because `max_by_key` takes the last among equals.
        let header = start
            .headers
            .iter()
            .rev()
            .filter(|row| row.line < first_person && !holds_data(&row.cells))
            .map(|row| (likeness(&row.cells, purpose), row))
            .filter(|(likeness, _)| *likeness > 0)
            .max_by_key(|(likeness, row)| (*likeness, row.cells.len()))?
            .1;
        // A header may be spread over two rows, of which either may be the better.
        let rows = || {
            start
                .headers
                .iter()
                .filter(|row| row.delimiter == header.delimiter)
        };
        let above = rows().find(|row| row.line + 1 == header.line);
        let below = rows().find(|row| row.line == header.line + 1);
        let filled = |row: &TableHeader| row.cells.iter().filter(|cell| !cell.is_empty()).count();
        let completes = |row: &&TableHeader| {
            let mut pairs = row.cells.iter().zip(&header.cells);
            filled(row) > 1
                && !holds_data(&row.cells)
                && row.cells.iter().all(|cell| is_known_heading(cell))
                && pairs.any(|(own, other)| own.is_empty() != other.is_empty())
        };
        Some(match (above.filter(completes), below.filter(completes)) {
            (_, Some(below)) => header.continued_in(below),
            (Some(above), None) => above.continued_in(header),
            (None, None) => header.clone(),
        })
    }

    /// Recognizes the columns below a header.
    pub fn recognize(
        start: &FileStart,
        header: TableHeader,
        mapping: &Mapping,
        purpose: TablePurpose,
    ) -> Result<Self, NoSuchHeading> {
        let rows = start.rows_below(&header);
        let is_wide = is_wide(&rows);
        let is_sound = |row: &&TableRow| {
            row.filled_width() <= header.cells.len() && (!is_wide || filled_cells(row) > 1)
        };
        let sample: Vec<_> = rows
            .iter()
            .filter(is_sound)
            .take(ROWS_TO_RECOGNIZE)
            .collect();
        let columns = recognize(&header, &sample, mapping, purpose)?;
        let mut table = Self::with_columns(start, header, columns);
        if let Some(first) = mapping.first_in_date {
            table.date_order = DateOrder::given(Some(first == FirstInDate::Month));
        }
        Ok(table)
    }

    /// Takes a table whose columns are known.
    pub fn with_columns(start: &FileStart, header: TableHeader, columns: RosterColumns) -> Self {
        let rows = start.rows_below(&header);
        let is_title =
            |row: &&TableHeader| row.delimiter == header.delimiter && row.line < header.first_line;
        let titles = start.headers.iter().filter(is_title);
        let candidate = CandidateTable {
            file: start,
            header: &header,
        };
        let mut with_addresses = columns.headings(&header);
        with_addresses.retain(|_, heading| heading_words(heading).is_name_and_address());
        Self {
            with_addresses: with_addresses.into_keys().collect(),
            titles: titles
                .map(|row| row.cells.join(" ").trim().into())
                .collect(),
            shape: RowShape::of(&header, &rows),
            date_order: candidate.federal_date_order(),
            is_wide: is_wide(&rows),
            columns,
            header,
        }
    }

    /// Returns the row as a header, if it starts another table below this one.
    pub fn next_header(&self, row: &TableRow, purpose: TablePurpose) -> Option<TableHeader> {
        // This spares nearly every row the reading of its cells as headings.
        let has_digit = |cell: &String| cell.contains(|letter: char| letter.is_ascii_digit());
        if filled_cells(row) < 2 || row.cells.iter().filter(|cell| has_digit(cell)).count() > 1 {
            return None;
        }
        let says_name = |cell: &String| {
            let words = cell.split(|letter: char| !letter.is_alphabetic());
            words
                .into_iter()
                .any(|word| ["name", "lastname", "npi"].contains(&plain(word).as_str()))
        };
        let is_header = row.cells.iter().any(says_name)
            && !holds_data(&row.cells)
            && likeness(&row.cells, purpose) > 2;
        is_header.then(|| TableHeader::of_row(row.clone(), self.header.delimiter))
    }

    /// Whether a header has the same headings as this table's, however they are capitalized.
    pub fn is_headed_like(&self, other: &TableHeader) -> bool {
        let plain_cells = |header: &TableHeader| {
            let mut cells: Vec<_> = header.cells.iter().map(|cell| plain(cell)).collect();
            while cells.last().is_some_and(String::is_empty) {
                cells.pop();
            }
            cells
        };
        plain_cells(&self.header) == plain_cells(other)
    }

    /// Whether an empty column parts two tables. Read as one, each row would mix two people's facts.
    pub fn has_another_beside_it(&self, purpose: TablePurpose) -> bool {
        let cells = &self.header.cells;
        let holds_names = |cell: &&String| {
            let candidates = heading_words(cell).candidates(purpose);
            candidates
                .first()
                .is_some_and(|own| NAME_COLUMNS.contains(own))
        };
        let names_a_group =
            |cell: &String| holds_names(&cell) && !cell.contains(' ') && cell.ends_with(['s', 'S']);
        (0..cells.len())
            .filter(|&at| cells[at].is_empty())
            .any(|gap| {
                let (left, right) = cells.split_at(gap);
                let both_name =
                    [left, right].map(|side| side.iter().any(|cell| holds_names(&cell)));
                let repeats = left
                    .iter()
                    .any(|cell| !cell.is_empty() && right.contains(cell));
                let are_groups = [left, right].map(|side| side.iter().any(names_a_group));
                both_name == [true; 2] && repeats || are_groups == [true; 2]
            })
    }

    /// Whether a column gives a surname or a whole name.
    pub fn has_names(&self) -> bool {
        let lacks_surnames = self.columns.has(Column::FirstName)
            && !self.columns.has_any(&[Column::LastName, Column::FullName]);
        self.columns.has_any(&NAME_COLUMNS) && !lacks_surnames
    }

    /// Each column in use, with its heading or headings.
    pub fn headings(&self) -> BTreeMap<Column, String> {
        self.columns.headings(&self.header)
    }

    /// The headings of the columns that are not read.
    pub fn unused_headings(&self) -> Vec<String> {
        let mut unused = Vec::new();
        for (position, heading) in self.header.cells.iter().enumerate() {
            let is_idle = heading.is_empty() || REFUSAL_HEADINGS.contains(&heading.as_str());
            if !is_idle && !self.columns.uses(position) {
                unused.push(heading.clone());
            }
        }
        unused
    }
}

pub(super) fn filled_cells(row: &TableRow) -> usize {
    row.cells.iter().filter(|cell| !cell.is_empty()).count()
}

fn is_wide(rows: &[TableRow]) -> bool {
    2 * rows.iter().filter(|row| filled_cells(row) > 1).count() >= rows.len()
}

/// Returns the line of the first row of data that is right below a header. A better header further
/// down is another table's.
fn end_of_first_table(start: &FileStart, purpose: TablePurpose) -> u64 {
    let is_start = |pair: &&[TableHeader]| {
        pair[0].delimiter == pair[1].delimiter
            && pair[0].cells.len() > 1
            && likeness(&pair[0].cells, purpose) > 4
            && !holds_data(&pair[0].cells)
            && pair[1].cells.iter().filter(|cell| !cell.is_empty()).count() > 1
            && likeness(&pair[1].cells, purpose) == 0
    };
    let starts = start.headers.windows(2).filter(is_start);
    starts.map(|pair| pair[1].line).min().unwrap_or(u64::MAX)
}

fn holds_an_npi(cells: &[String]) -> bool {
    let mut numbers = cells.iter().flat_map(|cell| ten_digit_numbers(cell));
    numbers.any(|number| among_other_numbers(number).is_some())
}

/// Whether a row has a date or a long number, which no header has.
pub fn holds_data(cells: &[String]) -> bool {
    cells.iter().any(|cell| {
        let digits = cell.bytes().filter(u8::is_ascii_digit).count();
        dates::looks_like_a_date(cell) || digits > 4 && !cell.contains(' ')
    })
}

fn is_known_heading(cell: &str) -> bool {
    cell.is_empty() || !heading_words(cell).is_meaningless()
}

/// Scores a row as a header. A heading that has unknown words too counts for less, and one such
/// heading is not enough, since a title or a person's row can have one.
fn likeness(cells: &[String], purpose: TablePurpose) -> usize {
    let mut score = 0;
    let mut names_anyone = false;
    for cell in cells {
        let heading = heading_words(cell);
        let candidates = heading.candidates(purpose);
        if candidates.is_empty() {
            continue;
        }
        names_anyone |= candidates
            .iter()
            .any(|column| column.holds_names() || matches!(column, Column::Npi | Column::Number));
        score += if heading.has_unknown_words && !heading.has("name") {
            1
        } else {
            2
        };
    }
    match score {
        0 | 1 => 0,
        _ if names_anyone => score + 1,
        _ => score,
    }
}
