//! Tells whether a table is an exclusion list, and whose.

use anyhow::Result;

use super::federal::FederalLayout;
use crate::{
    domain::registry::{LicenseStatus, ListId, plain, states},
    services::import::{
        FileKind, ImportContext, MissingOption, Undecided,
        cause::RefusalCause,
        dates,
        detect::{CandidateTable, Detected, FileStart, MissingColumn},
        formats::{
            people::{PeopleTable, SIDE_BY_SIDE, TablePurpose},
            roster::{Column, RememberedMapping, heading_pieces, known_status},
        },
        table::{TableHeader, TableRow},
    },
};

/// Only an exclusion list speaks of these. Each is the start of a word.
const EXCLUSION_WORDS: [&str; 7] = [
    "exclu",
    "debar",
    "preclu",
    "barred",
    "disqualif",
    "oig",
    "omig",
];
/// A board's roster may speak of these too, but it also says who is active.
const SANCTION_WORDS: [&str; 5] = ["sanc", "terminat", "suspension", "reinstate", "medicaid"];

/// An exclusion list, with its columns.
pub struct RecognizedList {
    pub list: ListId,
    pub table: PeopleTable,
    /// The mapping in force for a state's list.
    pub mapping: Option<RememberedMapping>,
}

/// Recognizes a federal list by its header.
pub fn federal_list(candidate: &CandidateTable) -> Result<Option<RecognizedList>, MissingColumn> {
    let CandidateTable { file, header } = candidate;
    let Some(layout) = FederalLayout::of(header) else {
        return Ok(None);
    };
    // Some states publish their own lists under the federal list's headings.
    let given_state = match (file.options.kind, &file.options.state) {
        (Some(FileKind::Exclusions), Some(state)) if layout.list.is_leie() => Some(state),
        _ => None,
    };
    let columns = match layout.columns(header) {
        Err(_) if given_state.is_some() => return Ok(None),
        columns => columns?,
    };
    if let Some(state) = given_state {
        let rows = file.rows_below(header);
        let is_elsewhere = |row: &&TableRow| {
            let own = columns.cell(row, Column::AddressState);
            !own.is_empty() && own != state
        };
        if 2 * rows.iter().filter(is_elsewhere).count() < rows.len() {
            return Ok(None);
        }
    }
    Ok(Some(RecognizedList {
        list: layout.list.clone(),
        table: PeopleTable::with_columns(file, (*header).clone(), columns),
        mapping: None,
    }))
}

/// Reads a table that the operator calls a state's exclusion list. The inner error says why not.
pub fn state_list(
    start: &FileStart,
    context: ImportContext,
) -> Result<Result<RecognizedList, Detected>> {
    let mut cause = RefusalCause::default();
    let Some(state) = context.options.state.as_deref().and_then(states::code_of) else {
        cause.add_with_advice(
            "it is none of the federal lists, and no state that exists was named for it, so",
            MissingOption::State,
        );
        return Ok(Err(Detected::Unusable(cause, None)));
    };
    let Some(header) = header_of(start, context)? else {
        return Ok(Err(unreadable(start, None, "it has no line of headings")));
    };
    let remembered = RememberedMapping {
        layout: context.layout(&header),
        mapping: context.mapping(&header)?,
    };
    let purpose = TablePurpose::Exclusions;
    let table = match PeopleTable::recognize(start, header, &remembered.mapping, purpose) {
        Ok(table) => table,
        Err(fault) => return Ok(Err(Detected::Unusable(RefusalCause::plain(fault), None))),
    };
    if !table.has_names() {
        let line = table.header.line;
        let cause = format!("no column of the header on line {line} is known to hold the names");
        return Ok(Err(unreadable(start, Some(&table), &cause)));
    }
    if table.has_another_beside_it(purpose) {
        return Ok(Err(Detected::Unusable(
            RefusalCause::plain(SIDE_BY_SIDE),
            None,
        )));
    }
    if let Some(other) = other_state_in_title(start, &table, state)
        && !context.options.is_confirmed
    {
        let cause = format!(
            "its title says that it is {other}'s list, and not that of {state}. Correct the \
             state, or if it is right, confirm it (--yes)"
        );
        return Ok(Err(Detected::Unusable(RefusalCause::plain(cause), None)));
    }
    let rows = start.rows_below(&table.header);
    let lists_active_licenses = has_active_statuses(&rows)
        && !rows.iter().any(|row| says_excluded(&table, row))
        && !remembered.mapping.columns.contains_key(&Column::Action)
        && !speaks_of(&words_around(start, &table), &EXCLUSION_WORDS)
        && !speaks_of(&words_around(start, &table), &SANCTION_WORDS)
        && table.columns.has(Column::Number);
    if lists_active_licenses {
        let cause = "it lists active licenses, so it looks like a board's roster and not an \
                     exclusion list: import it by itself, as a roster. If it is the exclusions \
                     that are active, name their column (--column action=HEADING)";
        return Ok(Err(Detected::Unusable(RefusalCause::plain(cause), None)));
    }
    Ok(Ok(RecognizedList {
        list: ListId::Medicaid(state.into()),
        table,
        mapping: Some(remembered),
    }))
}

/// Returns the state whose program a title names, unless a title names the given state too. Under
/// the wrong state, a list would lift all of that state's exclusions.
fn other_state_in_title(
    start: &FileStart,
    table: &PeopleTable,
    given: &str,
) -> Option<&'static str> {
    let titles = plain(&[start.sheet.unwrap_or_default(), &table.titles.join(" ")].concat());
    let is_named = |name: &&str| {
        let name = plain(name);
        let phrases = [format!("{name}medicaid"), format!("stateof{name}")];
        phrases.iter().any(|phrase| titles.contains(phrase))
    };
    // The longest name wins, since "Kansas" is in "Arkansas".
    let names = states::all().map(|(_, name)| name);
    let named = names.filter(is_named).max_by_key(|name| name.len())?;
    let own = plain(states::name_of(given)?);
    let is_also_named = titles.replace(&plain(named), "").contains(&own);
    if own == plain(named) || is_also_named {
        return None;
    }
    Some(named)
}

/// Prefers a row that has a heading which the operator has mapped.
fn header_of(start: &FileStart, context: ImportContext) -> Result<Option<TableHeader>> {
    let found = PeopleTable::find_header(start, TablePurpose::Exclusions);
    for header in found.iter().chain(&start.headers) {
        let mapping = context.mapping(header)?;
        let mut headings = mapping.columns.values();
        if headings.any(|heading| !heading.is_empty() && header.position(heading).is_some()) {
            return Ok(Some(header.clone()));
        }
    }
    let widest = start.headers.iter().rev().max_by_key(|row| row.cells.len());
    let is_like_a_header = |row: &&TableHeader| !row.cells.iter().any(|cell| is_datum(cell));
    Ok(found.or(widest.filter(is_like_a_header).cloned()))
}

fn is_datum(cell: &str) -> bool {
    dates::looks_like_a_date(cell)
        || cell.len() > 4 && cell.bytes().all(|byte| byte.is_ascii_digit())
}

/// A sheet without dates or long numbers, such as one of pick lists, cannot hold exclusions. Any
/// other that is not read leaves a gap in the list.
fn unreadable(start: &FileStart, table: Option<&PeopleTable>, cause: &str) -> Detected {
    let undecided = table.and_then(|table| {
        let mut undecided = Undecided::about(start.name, &table.header.cells);
        undecided.columns = vec![Column::LastName, Column::FirstName, Column::FullName];
        undecided
            .columns
            .retain(|&column| !table.columns.has(column));
        undecided.finish().map(Box::new)
    });
    let mut cells = start.headers.iter().flat_map(|row| &row.cells);
    if cells.any(|cell| is_datum(cell)) {
        Detected::Unusable(RefusalCause::plain(cause), undecided)
    } else {
        Detected::Unknown(cause.into(), undecided)
    }
}

/// Whether a table that nobody has called an exclusion list looks like one. Taken for a roster, it
/// would publish excluded people as licensees.
pub fn looks_like_a_state_list(start: &FileStart) -> bool {
    let purpose = TablePurpose::Exclusions;
    let table = PeopleTable::find_header(start, purpose).and_then(|header| {
        PeopleTable::recognize(start, header, &Default::default(), purpose).ok()
    });
    let Some(table) = table.filter(PeopleTable::has_names) else {
        return false;
    };
    let rows = start.rows_below(&table.header);
    let around = words_around(start, &table);
    let excluded_rows = rows.iter().filter(|row| says_excluded(&table, row)).count();
    if has_active_statuses(&rows) {
        return 5 * excluded_rows > rows.len();
    }
    let has_statuses = table
        .header
        .cells
        .iter()
        .any(|heading| plain(heading).contains("status"));
    let has_licenses = table.columns.has(Column::Number);
    // A roster of current licensees may have a column for the few who are sanctioned.
    let is_sanction_date = |(position, heading): (usize, &String)| {
        let is_dated = |row: &&TableRow| is_datum(row.cell(position));
        (speaks_of(heading, &SANCTION_WORDS) || speaks_of(heading, &EXCLUSION_WORDS))
            && 2 * rows.iter().filter(is_dated).count() > rows.len()
    };
    let all_have_a_sanction_date = table.header.cells.iter().enumerate().any(is_sanction_date);
    let titles = [start.name, &table.titles.join(" ")].join(" ");
    10 * excluded_rows > rows.len()
        || !has_statuses && speaks_of(&around, &EXCLUSION_WORDS)
        || speaks_of(
            titles.rsplit(['/', '\\']).next().unwrap_or_default(),
            &EXCLUSION_WORDS,
        )
        || all_have_a_sanction_date && (!has_statuses || speaks_of(&around, &EXCLUSION_WORDS))
        || !has_licenses
            && (speaks_of(&around, &EXCLUSION_WORDS) || speaks_of(&around, &SANCTION_WORDS))
        || !has_statuses && table.columns.has(Column::ActionEnd) && speaks_of(&around, &["reapply"])
}

/// Whether a cell other than a name speaks of exclusion.
fn says_excluded(table: &PeopleTable, row: &TableRow) -> bool {
    row.cells.iter().enumerate().any(|(position, cell)| {
        let mut columns = table.columns.iter();
        !columns.any(|(column, positions)| column.holds_names() && positions.contains(&position))
            && speaks_of(cell, &EXCLUSION_WORDS)
    })
}

/// The headings, the titles, and the name of the sheet.
fn words_around(start: &FileStart, table: &PeopleTable) -> String {
    let sheet = start.sheet.unwrap_or_default();
    [
        sheet,
        &table.titles.join(" "),
        &table.header.cells.join(" "),
    ]
    .join(" ")
}

fn speaks_of(text: &str, stems: &[&str]) -> bool {
    let pieces = heading_pieces(text);
    let starts = |piece: &String| stems.iter().any(|stem| piece.starts_with(stem));
    pieces.iter().any(starts)
}

fn has_active_statuses(rows: &[TableRow]) -> bool {
    const ROWS_TO_JUDGE: usize = 500;
    let is_active = |cell: &String| {
        let word = plain(cell);
        ["active", "current", "clear", "good", "valid"]
            .iter()
            .any(|own| word.contains(own))
            && known_status(cell).is_some_and(LicenseStatus::is_active)
    };
    let rows = &rows[..rows.len().min(ROWS_TO_JUDGE)];
    let active = rows.iter().filter(|row| row.cells.iter().any(is_active));
    10 * active.count() > rows.len()
}
