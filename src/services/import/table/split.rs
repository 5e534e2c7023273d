//! Splits delimited text into rows and cells.
//!
//! A CSV crate would let one stray quote swallow the rows after it, and with them a revocation.

use std::{
    collections::VecDeque,
    io::{self, BufRead},
};

use super::TableRow;
use crate::services::import::text::Lines;

const MOST_LINES_IN_A_ROW: usize = 100;
/// Each delimiter makes a cell, which takes far more memory than that one byte.
const LONGEST_LINE: usize = 1 << 20;
/// Every row takes memory for each of the header's columns. NPPES, the widest real file, has 330.
const MOST_COLUMNS: usize = 2_000;
/// Room for this many cells saves most rows from growing.
const USUAL_CELLS: usize = 12;

struct DecodedLine {
    number: u64,
    text: String,
    is_legacy: bool,
}

impl DecodedLine {
    fn of(number: u64, bytes: &[u8]) -> Self {
        if let Ok(text) = std::str::from_utf8(bytes) {
            return Self {
                number,
                text: with_plain_digits(text),
                is_legacy: false,
            };
        }
        // A UTF-8 file may have had a few Windows-1252 bytes pasted in, so the valid parts are
        // kept.
        let mut text = String::new();
        for chunk in bytes.utf8_chunks() {
            let (legacy, _) =
                encoding_rs::WINDOWS_1252.decode_without_bom_handling(chunk.invalid());
            text.push_str(chunk.valid());
            text.push_str(&legacy);
        }
        Self {
            number,
            text,
            is_legacy: true,
        }
    }
}

/// Replaces the wide digits of East Asian keyboards, in which no number would be recognized.
fn with_plain_digits(text: &str) -> String {
    if text.is_ascii() {
        return text.into();
    }
    let plain = |letter: char| match letter {
        '０'..='９' => char::from_digit(letter as u32 - '０' as u32, 10).unwrap_or(letter),
        _ => letter,
    };
    text.chars().map(plain).collect()
}

pub struct RowSplitter<R> {
    lines: Lines<R>,
    /// Lines that were read to see whether a quoted cell goes on in them.
    ahead: VecDeque<DecodedLine>,
    delimiter: char,
    /// The header's number of cells, once it is known.
    pub width: Option<usize>,
    /// Whether a row with too many columns is cut short, and not an error.
    pub cuts_wide_rows: bool,
}

impl<R: BufRead> RowSplitter<R> {
    pub fn new(reader: R, delimiter: char) -> Self {
        Self {
            lines: Lines::new(reader),
            ahead: VecDeque::new(),
            delimiter,
            width: None,
            cuts_wide_rows: false,
        }
    }

    /// Returns the next row that is not blank.
    pub fn next(&mut self) -> io::Result<Option<TableRow>> {
        while self.look_ahead(0)? {
            let Some(DecodedLine {
                number,
                text,
                is_legacy,
            }) = self.ahead.pop_front()
            else {
                break;
            };
            let (mut cells, is_open) = split(&text, self.delimiter);
            if is_open && let Some(whole) = self.continued(text)? {
                cells = whole;
            }
            // A spreadsheet may save thousands of empty cells after each row.
            let is_too_wide = cells.iter().skip(MOST_COLUMNS).any(|cell| !cell.is_empty());
            if is_too_wide && !self.cuts_wide_rows {
                return Err(io::Error::other(format!(
                    "line {number} has more than {MOST_COLUMNS} columns"
                )));
            }
            cells.truncate(MOST_COLUMNS);
            cells.shrink_to(MOST_COLUMNS);
            if cells.iter().any(|cell| !cell.is_empty()) {
                let is_unterminated = self.ahead.is_empty() && self.lines.is_unterminated();
                return Ok(Some(TableRow {
                    line: number,
                    cells,
                    is_legacy,
                    is_unterminated,
                }));
            }
        }
        Ok(None)
    }

    /// Joins the lines of a quoted cell, unless they look like rows of their own.
    fn continued(&mut self, mut text: String) -> io::Result<Option<Vec<String>>> {
        for at in 0..MOST_LINES_IN_A_ROW {
            if !self.look_ahead(at)? {
                break;
            }
            let next = &self.ahead[at].text;
            let inside_quotes = next.split('"').next().unwrap_or_default();
            let is_like_a_row = |part: &str| {
                self.width
                    .is_some_and(|width| part.split(self.delimiter).count() >= width)
            };
            if is_like_a_row(inside_quotes) || is_like_a_row(&text) && is_like_a_row(next) {
                break;
            }
            text.extend(["\n", next]);
            if let (cells, false) = split(&text, self.delimiter) {
                if self.width.is_some_and(|width| cells.len() > width) {
                    break;
                }
                self.ahead.drain(..=at);
                return Ok(Some(cells));
            }
        }
        Ok(None)
    }

    /// Reads until `ahead` has a line at index `at`, and tells whether the file had one.
    fn look_ahead(&mut self, at: usize) -> io::Result<bool> {
        while self.ahead.len() <= at {
            let Some((number, bytes)) = self.lines.next()? else {
                return Ok(false);
            };
            if bytes.len() > LONGEST_LINE {
                return Err(io::Error::other(format!(
                    "line {number} is longer than {} MB, which no table's row is",
                    LONGEST_LINE >> 20
                )));
            }
            self.ahead.push_back(DecodedLine::of(number, bytes));
        }
        Ok(true)
    }
}

enum QuotedCell<'a> {
    /// The quote was closed. This holds the content, and the text after the delimiter if there is
    /// one.
    Closed(String, Option<&'a str>),
    /// The text ends inside the quotes.
    Open,
    /// A quote closes in the middle of the cell, as in `"Bud" Smith`, so the quotes are content.
    Literal,
}

/// Returns the trimmed cells, and whether a quote was left open. An open quote is kept as content.
fn split(text: &str, delimiter: char) -> (Vec<String>, bool) {
    let mut cells = Vec::with_capacity(USUAL_CELLS);
    let mut is_open = false;
    let mut rest = Some(text);
    while let Some(text) = rest {
        let cell = match text.trim_start_matches(' ').strip_prefix('"') {
            Some(inside) => quoted(inside, delimiter),
            None => QuotedCell::Literal,
        };
        match cell {
            QuotedCell::Closed(content, after) => {
                cells.push(if trim(&content).len() == content.len() {
                    content
                } else {
                    trim(&content).into()
                });
                rest = after;
            }
            unclosed => {
                is_open |= matches!(unclosed, QuotedCell::Open);
                let (cell, after) = text
                    .split_once(delimiter)
                    .map_or((text, None), |(cell, after)| (cell, Some(after)));
                cells.push(trim(cell).to_owned());
                rest = after;
            }
        }
    }
    (cells, is_open)
}

/// Reads a cell from just after its opening quote.
fn quoted(mut text: &str, delimiter: char) -> QuotedCell<'_> {
    let mut content = String::new();
    while let Some((part, after)) = text.split_once('"') {
        content.push_str(part);
        if let Some(after_pair) = after.strip_prefix('"') {
            content.push('"');
            text = after_pair;
            continue;
        }
        let after = after.trim_start_matches(' ');
        return match after.strip_prefix(delimiter) {
            None if !after.is_empty() => QuotedCell::Literal,
            rest => QuotedCell::Closed(content, rest),
        };
    }
    QuotedCell::Open
}

fn trim(cell: &str) -> &str {
    cell.trim_matches(|letter: char| {
        letter.is_whitespace() || matches!(letter, '\u{200b}' | '\u{feff}')
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rows(text: &[u8]) -> Vec<(u64, String)> {
        let mut splitter = RowSplitter::new(text, ',');
        splitter.width = Some(3);
        std::iter::from_fn(|| splitter.next().unwrap())
            .map(|row| (row.line, row.cells.join("|")))
            .collect()
    }

    fn expected<const N: usize>(rows: [(u64, &str); N]) -> Vec<(u64, String)> {
        rows.map(|(line, cells)| (line, cells.into())).into()
    }

    #[test]
    fn quoted_cells_hold_delimiters_quotes_and_line_breaks() {
        let text = b"a, \"b, \"\"c\"\"\" ,\"\"\r\n\r\n,,\r\n\"x\r\ny\",2,3\rJos\xe9,2,3";
        assert_eq!(
            rows(text),
            expected([(1, "a|b, \"c\"|"), (4, "x\ny|2|3"), (6, "José|2|3")])
        );
    }

    #[test]
    fn stray_quotes_never_swallow_other_rows() {
        let text = b"1,\"Bud,a\n2,Al,b\n3,\"Jo,c\n4,Ed\",d\n5,\"Bud\" Lee,e\n6,\"Vi,f";
        let kept = [
            (1, "1|\"Bud|a"),
            (2, "2|Al|b"),
            (3, "3|\"Jo|c"),
            (4, "4|Ed\"|d"),
            (5, "5|\"Bud\" Lee|e"),
            (6, "6|\"Vi|f"),
        ];
        assert_eq!(rows(text), expected(kept));
    }
}
