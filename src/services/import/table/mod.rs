//! Delimited text as people save it. A CSV crate would let one stray quote swallow the rows after it, and with
//! them a revocation, so rows are split here.

use std::{
    collections::VecDeque,
    io::{self, BufRead},
};

use foldhash::HashMap;

use super::text::Lines;
use crate::domain::registry::plain;

/// Titles and notes may stand above the header, up to this many rows.
const HEADER_WITHIN: usize = 30;
pub const DELIMITERS: [char; 4] = [',', '\t', ';', '|'];
const MOST_LINES_IN_A_ROW: usize = 100;
/// The last columns of a file of refused rows.
pub const REFUSAL_HEADINGS: [&str; 2] = ["refused_at", "refused_because"];

pub struct Row {
    /// Where it starts.
    pub line: u64,
    pub cells: Vec<String>,
    /// Whether it was not UTF-8 and was read as Windows-1252.
    pub is_legacy: bool,
    /// The file ends in this row, with no line end after it. It may have been cut short.
    pub is_unterminated: bool,
}

impl Row {
    pub fn cell(&self, at: usize) -> &str {
        self.cells.get(at).map_or("", String::as_str)
    }

    /// The number of cells up to the last that is not empty.
    pub fn filled_width(&self) -> usize {
        self.cells
            .iter()
            .rposition(|cell| !cell.is_empty())
            .map_or(0, |last| last + 1)
    }
}

/// Undoes the two ways of making a spreadsheet keep leading zeros, `="007"` and `'007`, and the `.0` that a program
/// adds when it takes digits for a quantity.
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

#[derive(Clone)]
pub struct Header {
    pub delimiter: char,
    pub line: u64,
    pub cells: Vec<String>,
    positions: HashMap<String, usize>,
    refusal: Option<usize>,
}

impl Header {
    /// Every row near the start that could be the header, under every delimiter.
    pub fn candidates(start: &[u8]) -> Vec<Self> {
        let mut all = Vec::new();
        for delimiter in DELIMITERS {
            let mut table = Table::new(start, delimiter);
            for Row { line, cells, .. } in
                std::iter::from_fn(|| table.next().ok().flatten()).take(HEADER_WITHIN)
            {
                all.push(Self {
                    delimiter,
                    line,
                    positions: cells
                        .iter()
                        .map(|cell| plain(cell))
                        .zip(0..cells.len())
                        .rev()
                        .collect(),
                    refusal: cells.iter().rposition(|cell| cell == REFUSAL_HEADINGS[1]),
                    cells,
                });
            }
        }
        all
    }

    /// For a file with this delimiter and no header.
    pub fn absent(&self) -> Self {
        Self {
            delimiter: self.delimiter,
            line: 0,
            cells: Vec::new(),
            positions: HashMap::default(),
            refusal: None,
        }
    }

    /// Ignores case, spacing and punctuation.
    pub fn position(&self, heading: &str) -> Option<usize> {
        self.positions.get(&plain(heading)).copied()
    }

    /// The heading itself, or else the first that starts so and does not go on with a digit.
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

    /// Among refused rows, a shifted one is as wide as the others, and would pass for sound.
    pub fn check_corrected(&self, row: &Row) -> Result<(), String> {
        match self.refusal.filter(|&at| row.filled_width() > at) {
            Some(_) => Err(format!(
                "it was refused before: correct it, and then empty its {}",
                REFUSAL_HEADINGS[1]
            )),
            None => Ok(()),
        }
    }

    /// Cells beyond the header mean that a delimiter inside a value has shifted the columns.
    pub fn check_width(&self, row: &Row) -> Result<(), String> {
        self.check_corrected(row)?;
        let (count, width) = (row.filled_width(), self.cells.len());
        if count > width {
            Err(format!("it has {count} cells and the header has {width}"))
        } else {
            Ok(())
        }
    }

    /// The data rows, numbered from 1.
    pub fn rows<R: BufRead>(
        &self,
        reader: R,
    ) -> impl Iterator<Item = io::Result<(u64, Row)>> + use<R> {
        let (mut table, mut count) = (Table::new(reader, self.delimiter), 0);
        let (header_line, headings) = (self.line, self.cells.clone());
        std::iter::from_fn(move || {
            loop {
                match table.next().transpose()? {
                    // A header comes again where pages or files were joined.
                    Ok(row) if row.line <= header_line || row.cells == headings => {
                        table.width = (row.line >= header_line).then_some(headings.len());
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

struct Line {
    number: u64,
    text: String,
    is_legacy: bool,
}

struct Table<R> {
    lines: Lines<R>,
    ahead: VecDeque<Line>,
    delimiter: char,
    /// The header's number of cells, once it is known.
    width: Option<usize>,
}

impl<R: BufRead> Table<R> {
    fn new(reader: R, delimiter: char) -> Self {
        Self {
            lines: Lines::new(reader),
            ahead: VecDeque::new(),
            delimiter,
            width: None,
        }
    }

    /// The next row that is not blank.
    fn next(&mut self) -> io::Result<Option<Row>> {
        while self.look_ahead(0)? {
            let Some(Line {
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
            if cells.iter().any(|cell| !cell.is_empty()) {
                let is_unterminated = self.ahead.is_empty() && self.lines.is_unterminated();
                return Ok(Some(Row {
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

    fn look_ahead(&mut self, at: usize) -> io::Result<bool> {
        while self.ahead.len() <= at {
            let Some((number, bytes)) = self.lines.next()? else {
                return Ok(false);
            };
            self.ahead.push_back(match std::str::from_utf8(bytes) {
                Ok(text) => Line {
                    number,
                    text: text.into(),
                    is_legacy: false,
                },
                Err(_) => {
                    // A UTF-8 file may have had a few such bytes pasted in.
                    let legacy = |bytes| {
                        encoding_rs::WINDOWS_1252
                            .decode_without_bom_handling(bytes)
                            .0
                    };
                    let text = bytes
                        .utf8_chunks()
                        .flat_map(|chunk| [chunk.valid().into(), legacy(chunk.invalid())])
                        .collect();
                    Line {
                        number,
                        text,
                        is_legacy: true,
                    }
                }
            });
        }
        Ok(true)
    }
}

enum Quoted<'a> {
    /// The content, and the text after the delimiter if there is one.
    Closed(String, Option<&'a str>),
    Open,
    /// A quote closes in the middle of the cell, as in `"Bud" Smith`, so the quotes are content.
    Literal,
}

/// The trimmed cells, and whether a quote was left open. An open quote is kept as content.
fn split(text: &str, delimiter: char) -> (Vec<String>, bool) {
    let (mut cells, mut is_open, mut rest) = (Vec::with_capacity(12), false, Some(text));
    while let Some(text) = rest {
        match text
            .trim_start_matches(' ')
            .strip_prefix('"')
            .map_or(Quoted::Literal, |inside| quoted(inside, delimiter))
        {
            Quoted::Closed(content, after) => {
                cells.push(if trim(&content).len() == content.len() {
                    content
                } else {
                    trim(&content).into()
                });
                rest = after;
            }
            unclosed => {
                is_open |= matches!(unclosed, Quoted::Open);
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

fn quoted(mut text: &str, delimiter: char) -> Quoted<'_> {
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
            None if !after.is_empty() => Quoted::Literal,
            rest => Quoted::Closed(content, rest),
        };
    }
    Quoted::Open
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
        let mut table = Table::new(text, ',');
        table.width = Some(3);
        std::iter::from_fn(|| table.next().unwrap())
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
