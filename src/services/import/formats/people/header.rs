//! Finds the header of a table of people, among titles and notes.

use std::collections::BTreeMap;

use anyhow::Result;

use super::{
    npis::{among_other_numbers, ten_digit_numbers},
    recognize::{NAME_COLUMNS, recognize},
    rules::{TablePurpose, heading_words},
};
use crate::services::import::{
    dates::{self, DateOrder},
    detect::{CandidateTable, FileStart},
    formats::roster::{Column, FirstInDate, Mapping, NoSuchHeading, RosterColumns, RowShape},
    table::{REFUSAL_HEADINGS, TableHeader, TableRow},
};

/// Columns are recognized from this many rows. More would only take longer.
const ROWS_TO_RECOGNIZE: usize = 2_000;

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
}

impl PeopleTable {
    /// Returns the row that is likeliest to be the header, or `None` if no row names a column.
    pub fn find_header(start: &FileStart, purpose: TablePurpose) -> Option<TableHeader> {
        let with_an_npi = start.headers.iter().filter(|row| holds_an_npi(&row.cells));
        let first_person = with_an_npi.map(|row| row.line).min().unwrap_or(u64::MAX);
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
        Self {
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
