//! Tells a sound row from one that was shifted, was cut short, or is only a note.

use super::{Column, RosterColumns};
use crate::services::import::{
    dates,
    table::{DELIMITERS, TableHeader, TableRow, as_typed},
};

/// How wide a roster's rows usually are, from its first rows.
pub struct RowShape {
    header_width: usize,
    delimiter: char,
    /// The most common number of cells, and at least the header's.
    usual_width: usize,
    /// How many of those cells are ever filled.
    filled_width: usize,
    /// The fewest cells that a sound row has. Some programs leave out a row's empty cells at its
    /// end.
    least_width: usize,
    /// The cells up to the last column that no full row leaves empty.
    always_filled_width: usize,
    /// Some rows end in a short form of a date, such as 6/30/28, which then is no sign of a cut.
    has_short_last_dates: bool,
}

/// Why a row's cells cannot be trusted to be in their columns.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Damage {
    #[error(
        "it has {count} cells where others have {usual}: put quotes around a value with \
         {delimiter:?}"
    )]
    Shifted {
        count: usize,
        usual: usize,
        delimiter: char,
    },
    #[error(
        "the file ends in the middle of this row: get the whole file again, or if it is whole, \
         end it with a line break"
    )]
    CutShort,
    #[error("all of it is in one cell: separate its values as the other rows do")]
    InOneCell,
    #[error("its status cell holds a date, so its values are in the wrong columns")]
    DateAsStatus,
    #[error("it has only {count} cells where others have {usual}")]
    TooFewCells { count: usize, usual: usize },
}

impl RowShape {
    pub fn of(header: &TableHeader, sample: &[TableRow]) -> Self {
        let header_width = header
            .cells
            .iter()
            .rposition(|cell| !cell.is_empty())
            .map_or(header.cells.len(), |last| last + 1);
        let ended: Vec<_> = sample
            .iter()
            .filter(|row| !row.is_unterminated && !is_note(row))
            .collect();
        let mut widths = std::collections::BTreeMap::<usize, usize>::new();
        for row in sample {
            *widths.entry(row.cells.len()).or_default() += 1;
        }
        let most_common = widths
            .into_iter()
            .rev()
            .max_by_key(|(_, rows)| *rows)
            .map_or(0, |(width, _)| width);
        let usual_width = most_common.max(header.cells.len());
        let unshifted = sample.iter().filter(|row| row.cells.len() <= usual_width);

        let (full, short): (Vec<&TableRow>, Vec<&TableRow>) = ended
            .iter()
            .partition(|row| row.cells.len() >= header_width);
        let is_always_filled =
            |&position: &usize| full.iter().all(|row| !row.cell(position).is_empty());
        let drops_empty_cells = short.len() >= full.len().max(1) || short.len() > 1;
        let always_filled = if drops_empty_cells {
            None
        } else {
            (0..header_width).rev().find(is_always_filled)
        };
        Self {
            header_width: header.cells.len(),
            delimiter: header.delimiter,
            usual_width,
            filled_width: unshifted
                .map(TableRow::filled_width)
                .max()
                .unwrap_or(usual_width),
            least_width: short
                .iter()
                .map(|row| row.cells.len())
                .min()
                .unwrap_or(header_width),
            always_filled_width: always_filled.map_or(0, |last| last + 1),
            has_short_last_dates: full
                .iter()
                .any(|row| dates::is_unfinished(row.cell(header_width.saturating_sub(1)))),
        }
    }

    pub fn damage(&self, row: &TableRow, columns: &RosterColumns) -> Option<Damage> {
        let count = row.cells.len();
        let usual = self.usual_width;
        let filled = row.filled_width();
        if filled > self.header_width || count > usual && filled > self.filled_width {
            return Some(Damage::Shifted {
                count,
                usual,
                delimiter: self.delimiter,
            });
        }
        if split_lone_cell(row).is_some() {
            return Some(Damage::InOneCell);
        }
        if row.is_unterminated
            && (count < self.least_width || self.ends_inside_a_cell(row, columns))
        {
            return Some(Damage::CutShort);
        }
        // Such a date may be a birth date, which must not be published as the board's word.
        if dates::looks_like_a_date(columns.cell(row, Column::Status)) {
            return Some(Damage::DateAsStatus);
        }
        (count < self.always_filled_width).then_some(Damage::TooFewCells { count, usual })
    }

    /// Many sound files lack a last line end, so only a last cell that is plainly unfinished
    /// counts.
    fn ends_inside_a_cell(&self, row: &TableRow, columns: &RosterColumns) -> bool {
        let last = row.cells.len() - 1;
        let cell = row.cell(last);
        let has_open_quote = cell.starts_with('"') && cell.matches('"').count() == 1;
        let is_missing = cell.is_empty() && last < self.always_filled_width && self.least_width > 1;
        let is_expiry = columns.positions(Column::DateExpires).contains(&last);
        let is_half_a_date =
            is_expiry && dates::is_unfinished(as_typed(cell)) && !self.has_short_last_dates;
        has_open_quote
            || cell.len() > 1 && cell.ends_with(['-', '/', '('])
            || is_half_a_date
            || is_missing && (is_expiry || columns.positions(Column::Status).contains(&last))
    }

    /// The rows that a shifted one could have been, had each of its cells in turn held the stray
    /// delimiters.
    pub fn rejoined(&self, row: &TableRow) -> impl Iterator<Item = TableRow> {
        const MOST_TRIES: usize = 100;
        let surplus = row.cells.len().saturating_sub(self.usual_width).max(1);
        (1..=row.cells.len().min(MOST_TRIES))
            .rev()
            .map(move |kept| {
                let cells = row.cells[..kept]
                    .iter()
                    .chain(row.cells.iter().skip(kept + surplus));
                TableRow {
                    cells: cells.cloned().collect(),
                    ..*row
                }
            })
    }
}

/// The row that a lone cell holds, when it was quoted as a whole or has another delimiter than the
/// file.
pub fn split_lone_cell(row: &TableRow) -> Option<TableRow> {
    let cell = row.cell(0);
    if row.filled_width() != 1 || !cell.contains(|letter: char| letter.is_ascii_digit()) {
        return None;
    }
    let delimiter = DELIMITERS
        .into_iter()
        .max_by_key(|&delimiter| cell.matches(delimiter).count())?;
    let cells: Vec<_> = cell
        .split(delimiter)
        .map(|part| part.trim().trim_matches('"').to_owned())
        .collect();
    // A footer such as "Printed Monday, December 7, 2026" has two commas.
    (cells.len() > 3).then_some(TableRow { cells, ..*row })
}

/// Whether the row is a footer, a total or a heading between rows, and not a license.
pub fn is_note(row: &TableRow) -> bool {
    let mut filled = row.cells.iter().filter(|cell| !cell.is_empty());
    let Some(first) = filled.next() else {
        return true;
    };
    let first_word = first.split([' ', ':']).next().unwrap_or_default();
    match filled.count() {
        0 if split_lone_cell(row).is_some() => false,
        0 => {
            let is_sentence = first.split_whitespace().count() > 2 || first.contains(':');
            let is_whole_line = !row.is_unterminated || row.cells.len() > 1 || is_sentence;
            is_whole_line
                && (first.contains(' ') || !first.contains(|letter: char| letter.is_ascii_digit()))
        }
        1 => ["total", "totals", "count"]
            .iter()
            .any(|word| word.eq_ignore_ascii_case(first_word)),
        _ => false,
    }
}
