//! Tables of delimited text, as people save them.

mod split;

use std::{
    borrow::Cow,
    io::{self, BufRead},
};

use foldhash::HashMap;

use super::dates::BadDateCell;
use crate::domain::registry::plain;
use split::RowSplitter;

/// Titles and notes may stand above the header, up to this many rows.
const HEADER_WITHIN: usize = 60;
pub const DELIMITERS: [char; 4] = [',', '\t', ';', '|'];

/// The last columns of a file of refused rows.
pub const REFUSAL_HEADINGS: [&str; 2] = ["refused_at", "refused_because"];

/// Why one row is refused.
#[derive(Debug, thiserror::Error)]
pub enum RowError {
    #[error("it was refused before: correct it, and then empty its {}", REFUSAL_HEADINGS[1])]
    RefusedBefore,
    #[error("it has {cells} cells and the header has {headings}")]
    TooWide { cells: usize, headings: usize },
    /// The row lacks the value that this names.
    #[error("there is no {0}")]
    Missing(&'static str),
    #[error(transparent)]
    BadDate(#[from] BadDateCell),
    /// Anything else is wrong with the row. This holds the whole cause.
    #[error("{0}")]
    Invalid(String),
}

/// One row of a table, with its cells trimmed.
#[derive(Clone)]
pub struct TableRow {
    /// The number of the line on which the row starts.
    pub line: u64,
    pub cells: Vec<String>,
    /// Whether it was not UTF-8 and was read as Windows-1252.
    pub is_legacy: bool,
    /// Whether the file ends in this row with no line end, and so may have been cut short.
    pub is_unterminated: bool,
}

impl TableRow {
    /// Returns the cell at a position, or "" if the row ends before it.
    pub fn cell(&self, at: usize) -> &str {
        self.cells.get(at).map_or("", String::as_str)
    }

    /// Returns the number of cells up to the last that is not empty.
    pub fn filled_width(&self) -> usize {
        self.cells
            .iter()
            .rposition(|cell| !cell.is_empty())
            .map_or(0, |last| last + 1)
    }
}

/// Undoes the two ways of making a spreadsheet keep leading zeros, `="007"` and `'007`, and the
/// `.0` that a program adds when it takes digits for a quantity.
pub fn as_typed(cell: &str) -> &str {
    let kept_as_text = cell
        .strip_prefix("=\"")
        .and_then(|rest| rest.strip_suffix('"'))
        .or(cell.strip_prefix('\''));
    let is_whole =
        |digits: &&str| !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
    kept_as_text
        .or(cell.strip_suffix(".0").filter(is_whole))
        .unwrap_or(cell)
}

/// Does what [`as_typed`] does, and undoes the other ways of writing a quantity: 99,901 and
/// 9.9901E+04 are both 99901.
pub fn as_digits(cell: &str) -> Cow<'_, str> {
    let cell = as_typed(cell);
    let is_digits = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    if cell.contains(',')
        && cell.split(',').all(is_digits)
        && cell.split(',').skip(1).all(|group| group.len() == 3)
    {
        return cell.replace(',', "").into();
    }
    // With fewer decimals than its exponent, the number has lost digits, and stays as it is.
    if let Some((mantissa, exponent)) = cell.split_once("E+")
        && let Some((whole, decimals)) = mantissa.split_once('.')
        && is_digits(whole)
        && exponent.parse() == Ok(decimals.len())
    {
        return [whole, decimals].concat().into();
    }
    cell.into()
}

/// The row that holds a table's headings.
#[derive(Clone)]
pub struct TableHeader {
    pub delimiter: char,
    pub line: u64,
    /// The line of its first row, if it is spread over two, and otherwise `line`.
    pub first_line: u64,
    pub cells: Vec<String>,
    /// The first position of each heading, by its plain form.
    positions: HashMap<String, usize>,
    /// In a file of refused rows, the position of the column that gives the cause.
    refusal: Option<usize>,
}

impl TableHeader {
    /// Returns every row near the start that could be the header, under every delimiter.
    pub fn candidates(start: &[u8]) -> Vec<Self> {
        let mut all = Vec::new();
        for delimiter in DELIMITERS {
            let mut splitter = RowSplitter::new(start, delimiter);
            // Reading the rows then refuses such a header, and says why.
            splitter.cuts_wide_rows = true;
            let rows = std::iter::from_fn(|| splitter.next().ok().flatten());
            for row in rows.take(HEADER_WITHIN) {
                all.push(Self::of_row(row, delimiter));
            }
        }
        all
    }

    pub fn of_row(row: TableRow, delimiter: char) -> Self {
        let mut positions = HashMap::default();
        for (position, cell) in row.cells.iter().enumerate() {
            positions.entry(plain(cell)).or_insert(position);
        }
        Self {
            delimiter,
            line: row.line,
            first_line: row.line,
            positions,
            refusal: row
                .cells
                .iter()
                .rposition(|cell| cell == REFUSAL_HEADINGS[1]),
            cells: row.cells,
        }
    }

    /// Joins the two rows of a header, cell by cell.
    pub fn continued_in(&self, below: &Self) -> Self {
        let cell = |position: usize| {
            let parts = [self, below].map(|row| row.cells.get(position).map_or("", String::as_str));
            parts.join(" ").trim().to_owned()
        };
        let joined = TableRow {
            line: below.line,
            cells: (0..self.cells.len().max(below.cells.len()))
                .map(cell)
                .collect(),
            is_legacy: false,
            is_unterminated: false,
        };
        Self {
            first_line: self.line,
            ..Self::of_row(joined, self.delimiter)
        }
    }

    /// Returns a stand-in for a file with this delimiter and width, and no header.
    pub fn absent(&self) -> Self {
        Self {
            delimiter: self.delimiter,
            line: 0,
            first_line: 0,
            cells: vec![String::new(); self.cells.len()],
            positions: HashMap::default(),
            refusal: None,
        }
    }

    /// Finds a heading, ignoring case, spacing and punctuation.
    pub fn position(&self, heading: &str) -> Option<usize> {
        self.positions.get(&plain(heading)).copied()
    }

    /// Finds the heading itself, or else the first that starts so and goes on with a letter.
    pub fn position_starting(&self, start: &str) -> Option<usize> {
        let plain_start = plain(start);
        let goes_on = |heading: &str| {
            heading
                .strip_prefix(&plain_start)
                .is_some_and(|rest| rest.starts_with(char::is_alphabetic))
        };
        self.position(start).or_else(|| {
            self.positions
                .iter()
                .filter(|(heading, _)| goes_on(heading))
                .map(|(_, at)| *at)
                .min()
        })
    }

    /// Refuses a row from a file of refused rows that still has its cause. There, a shifted row is
    /// as wide as the others, and would pass for sound.
    pub fn check_corrected(&self, row: &TableRow) -> Result<(), RowError> {
        if self.refusal.is_some_and(|at| row.filled_width() > at) {
            return Err(RowError::RefusedBefore);
        }
        Ok(())
    }

    /// Refuses a row with cells beyond the header, where a delimiter inside a value has shifted the
    /// columns. Also makes the check of [`Self::check_corrected`].
    pub fn check_width(&self, row: &TableRow) -> Result<(), RowError> {
        self.check_corrected(row)?;
        let cells = row.filled_width();
        let headings = self.cells.len();
        if cells > headings {
            return Err(RowError::TooWide { cells, headings });
        }
        Ok(())
    }

    /// Returns the data rows of the file that `reader` is at the start of, numbered from 1.
    pub fn rows<R: BufRead>(
        &self,
        reader: R,
    ) -> impl Iterator<Item = io::Result<(u64, TableRow)>> + use<R> {
        let mut splitter = RowSplitter::new(reader, self.delimiter);
        let mut count = 0;
        let header_line = self.line;
        let headings = self.cells.clone();
        std::iter::from_fn(move || {
            loop {
                match splitter.next().transpose()? {
                    // A header comes again where pages or files were joined.
                    Ok(row) if row.line <= header_line || row.cells == headings => {
                        splitter.width = (row.line >= header_line).then_some(headings.len());
                    }
                    row => {
                        count += 1;
                        return Some(row.map(|row| (count, row)));
                    }
                }
            }
        })
    }
}
