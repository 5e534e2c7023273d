//! License rosters in the columns of csv2mlvs.

use std::io::{self, BufRead};

use jiff::civil::Date;

use super::{
    Place, Report,
    dates::DateOrder,
    report::WarningKind,
    table::{DELIMITERS, Row, Table},
};
use crate::registry::{LicenseCode, LicenseTypes, Npi, Statement, Verdict, Withheld};

/// Titles and notes may stand above the header, up to this many rows.
const HEADER_WITHIN: usize = 30;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Column {
    Code,
    State,
    LicenseType,
    Number,
    Status,
    FirstName,
    LastName,
    Credential,
    Npi,
    IssuedBy,
    DateIssued,
    DateExpires,
    CreatedAt,
    UpdatedAt,
}

const NAMES: [(&str, Column); 16] = [
    ("code", Column::Code),
    ("state", Column::State),
    ("license_type", Column::LicenseType),
    ("number", Column::Number),
    ("status", Column::Status),
    ("first_name", Column::FirstName),
    ("last_name", Column::LastName),
    ("credential", Column::Credential),
    ("npi", Column::Npi),
    ("issued_by", Column::IssuedBy),
    ("date_issued", Column::DateIssued),
    ("date_expires", Column::DateExpires),
    ("created_at", Column::CreatedAt),
    ("date_created", Column::CreatedAt),
    ("updated_at", Column::UpdatedAt),
    ("date_updated", Column::UpdatedAt),
];
const DATES: [Column; 4] = [Column::DateIssued, Column::DateExpires, Column::CreatedAt, Column::UpdatedAt];

impl Column {
    /// Ignores case, spacing and punctuation.
    fn named(heading: &str) -> Option<(&'static str, Self)> {
        let letters = |text: &'_ str| {
            text.bytes().filter(u8::is_ascii_alphanumeric).map(|b| b.to_ascii_lowercase()).collect::<Vec<_>>()
        };
        NAMES.into_iter().find(|(name, _)| letters(name) == letters(heading))
    }

    fn name(self) -> &'static str {
        NAMES.iter().find(|(_, column)| *column == self).map_or("", |(name, _)| name)
    }
}

/// One row's license, and the cells of columns that are not MLVS's.
pub struct LicenseRow {
    pub place: Place,
    pub stated: Statement,
    pub extra: Vec<(String, String)>,
}

pub struct Roster {
    delimiter: char,
    header: Row,
    columns: Vec<Option<Column>>,
    date_order: DateOrder,
}

impl Roster {
    /// Gives `None` if the file's start holds no header, and an error if it holds one that cannot be used.
    pub fn detect(start: &[u8]) -> Option<Result<Self, String>> {
        let mut candidates = Vec::new();
        for delimiter in DELIMITERS {
            let mut table = Table::new(start, delimiter);
            for header in std::iter::from_fn(|| table.next().ok().flatten()).take(HEADER_WITHIN) {
                let columns = header.cells.iter().map(|cell| Column::named(cell).map(|(_, column)| column)).collect();
                candidates.push(Self { delimiter, header, columns, date_order: DateOrder::default() });
            }
        }
        let known = |roster: &Self| roster.columns.iter().flatten().count();
        let best = candidates.into_iter().rev().max_by_key(known).filter(|roster| known(roster) >= 2)?;
        Some(best.check_header().map(|()| best))
    }

    fn check_header(&self) -> Result<(), String> {
        let has = |column| self.columns.contains(&Some(column));
        let needed: &[Column] = match has(Column::Code) {
            true => &[Column::Status],
            false => &[Column::State, Column::LicenseType, Column::Number, Column::Status],
        };
        let missing: Vec<_> = needed.iter().filter(|&&column| !has(column)).map(|column| column.name()).collect();
        if !missing.is_empty() {
            return Err(format!(
                "the header on line {} lacks {}; a roster needs state, license_type, number and status",
                self.header.line,
                missing.join(", ")
            ));
        }
        let names: Vec<_> =
            self.header.cells.iter().filter_map(|cell| Column::named(cell)).map(|(name, _)| name).collect();
        match names.iter().enumerate().find(|(at, name)| names[..*at].contains(name)) {
            Some((_, name)) => {
                Err(format!("the header on line {} has two {name} columns: remove one", self.header.line))
            }
            None => Ok(()),
        }
    }

    pub fn other_columns(&self) -> impl Iterator<Item = (usize, &str)> {
        let headings = self.header.cells.iter().map(String::as_str).enumerate();
        headings.filter(|(at, heading)| self.columns[*at].is_none() && !heading.is_empty())
    }

    /// The data rows, numbered from 1.
    pub fn rows<R: BufRead>(&self, reader: R) -> impl Iterator<Item = io::Result<(u64, Row)>> + use<R> {
        let (mut table, mut count) = (Table::new(reader, self.delimiter), 0);
        let (header_line, headings) = (self.header.line, self.header.cells.clone());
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

    pub fn observe_dates(&mut self, row: &Row) {
        for column in DATES {
            let text = self.cell(row, column);
            self.date_order.observe(text);
        }
    }

    /// The row's license code and the usual name of its credential, or why the row names no license.
    pub fn identify<'a>(&self, row: &Row, types: &'a LicenseTypes) -> Result<(LicenseCode, &'a str), String> {
        let [whole, state, license_type, number] =
            [Column::Code, Column::State, Column::LicenseType, Column::Number].map(|column| self.cell(row, column));
        let code = match !whole.is_empty() && [state, license_type, number].contains(&"") {
            true => whole.parse(),
            false => LicenseCode::new(state, license_type, as_typed(number)),
        };
        let identified = code.map_err(|error| error.to_string()).and_then(|code| match types.credential(&code) {
            Ok(credential) => Ok((code, credential)),
            Err(error) => Err(error.to_string()),
        });
        identified.map_err(|cause| self.overflow(row).map_or(cause.clone(), |overflow| format!("{cause}; {overflow}")))
    }

    /// Once a row names a license, no fault in it may stop it from replacing an earlier ACTIVE: a bad NPI or
    /// date is left out with a warning, and anything worse withholds the license.
    pub fn license(
        &self,
        row: &Row,
        place: Place,
        (code, credential): (LicenseCode, &str),
        report: &mut Report,
    ) -> LicenseRow {
        let text = |column| self.cell(row, column).split_whitespace().collect::<Vec<_>>().join(" ");
        let [date_issued, date_expires, created_at, updated_at] =
            DATES.map(|column| self.date(row, column, &place, report));
        let is_readable = self.overflow(row).is_none();
        let board_status = if is_readable { text(Column::Status) } else { String::new() };
        let stated = Statement {
            code,
            first_name: text(Column::FirstName),
            last_name: text(Column::LastName),
            credential: Some(text(Column::Credential))
                .filter(|own| !own.is_empty())
                .unwrap_or_else(|| credential.into()),
            verdict: if is_readable {
                Verdict::of_board_word(&board_status)
            } else {
                Verdict::Withheld(Withheld::UnreadableRow)
            },
            board_status,
            npi: self.npi(row, &place, report),
            issued_by: Some(text(Column::IssuedBy)).filter(|board| !board.is_empty()),
            date_issued,
            date_expires,
            created_at,
            updated_at,
        };
        if stated.last_name.is_empty() {
            report.warn(WarningKind::NoName, &place, format_args!("{} has no last_name", stated.code));
        }
        let cell_at = |at: usize| row.cells.get(at).cloned().unwrap_or_default();
        LicenseRow { place, stated, extra: self.other_columns().map(|(at, name)| (name.into(), cell_at(at))).collect() }
    }

    /// Cells beyond the header mean that a delimiter inside a value has shifted the columns.
    pub fn overflow(&self, row: &Row) -> Option<String> {
        let (cells, width) = (row.cells.len(), self.columns.len());
        row.cells.iter().skip(width).any(|cell| !cell.is_empty()).then(|| {
            format!(
                "it has {cells} cells and the header has {width}: put quotes around a value with {:?}",
                self.delimiter
            )
        })
    }

    fn cell<'r>(&self, row: &'r Row, wanted: Column) -> &'r str {
        let mut cells = self.columns.iter().zip(&row.cells);
        cells.find(|(column, cell)| **column == Some(wanted) && !cell.is_empty()).map_or("", |(_, cell)| cell)
    }

    fn npi(&self, row: &Row, place: &Place, report: &mut Report) -> Option<Npi> {
        let text = as_typed(self.cell(row, Column::Npi));
        // All zeros is the usual way to write "none".
        if text.bytes().all(|digit| digit == b'0') {
            return None;
        }
        let npi = text.strip_suffix(".0").unwrap_or(text).parse();
        npi.map_err(|fault| {
            report.warn(WarningKind::BadNpi, place, format_args!("the NPI {text:?} {fault}, and was left out"))
        })
        .ok()
    }

    fn date(&self, row: &Row, column: Column, place: &Place, report: &mut Report) -> Option<Date> {
        let text = Some(self.cell(row, column)).filter(|text| !text.is_empty())?;
        let name = column.name();
        let warn =
            |fault| report.warn(WarningKind::BadDate, place, format_args!("{name} was left out: {text:?} {fault}"));
        self.date_order.parse(text).map_err(warn).ok()
    }
}

/// Undoes the two ways of making a spreadsheet keep leading zeros: `="007"` and `'007`.
fn as_typed(cell: &str) -> &str {
    cell.strip_prefix("=\"").and_then(|rest| rest.strip_suffix('"')).or(cell.strip_prefix('\'')).unwrap_or(cell)
}

/// Settles several rows for one license: rows that agree merge, and otherwise the latest expiry wins. When
/// nothing settles it, the license is withheld. `rows` is not empty.
pub fn reconcile(rows: &[LicenseRow]) -> Statement {
    let expiries: Option<Vec<_>> = rows.iter().map(|row| row.stated.date_expires).collect();
    let latest_expiry = expiries.and_then(|dates| dates.into_iter().max());
    let mut contenders: Vec<_> = rows.iter().map(|row| &row.stated).collect();
    contenders.retain(|stated| latest_expiry.is_none() || stated.date_expires == latest_expiry);
    // Sorted by content, so that the order of rows and files does not matter.
    contenders.sort_by_cached_key(|stated| (stated.updated_at, format!("{stated:?}")));
    let mut merged = contenders[contenders.len() - 1].clone();

    let npi = contenders.iter().find_map(|stated| stated.npi);
    let same_npi = contenders.iter().all(|stated| stated.npi.is_none() || stated.npi == npi);
    let name = |stated: &Statement| (stated.first_name.to_lowercase(), stated.last_name.to_lowercase());
    let same_person = same_npi && contenders.iter().all(|stated| name(stated) == name(&merged));
    let same_status = contenders.iter().all(|stated| stated.verdict == merged.verdict);

    merged.npi = npi.filter(|_| same_npi);
    for other in contenders.iter().rev() {
        merged.issued_by = merged.issued_by.or_else(|| other.issued_by.clone());
        merged.date_issued = merged.date_issued.or(other.date_issued);
        merged.date_expires = merged.date_expires.max(other.date_expires);
        merged.created_at = merged.created_at.or(other.created_at);
    }
    if !same_person {
        (merged.first_name, merged.last_name) = (String::new(), String::new());
    }
    if !(same_person && same_status) {
        let words: std::collections::BTreeSet<_> =
            contenders.iter().map(|stated| stated.board_status.as_str()).collect();
        merged.board_status = Vec::from_iter(words).join(" / ");
        merged.verdict = Verdict::Withheld(Withheld::ConflictingRows);
    }
    merged
}
