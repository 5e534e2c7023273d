//! The rows that an import refused, for someone to correct and import again.

use std::{collections::BTreeMap, path::Path};

use anyhow::Result;

use super::{
    Input, Report,
    table::{REFUSAL_HEADINGS, TableHeader},
    text::{self, Meter},
    unpack::{self, TextFile},
};

/// Returns a table that has, for each file with refusals, its headings and then each refused row.
/// The place and the cause come last, so that a file keeps its columns.
pub fn refused_rows(input: &Input, report: &Report, scratch: &Path) -> Result<Vec<Vec<String>>> {
    let mut by_file = BTreeMap::<_, Vec<_>>::new();
    for refusal in &report.refusals {
        by_file
            .entry(&refusal.place.file)
            .or_default()
            .push(refusal);
    }
    // A file that cannot be opened was refused as a whole, with the cause.
    let parts = unpack::parts(input, scratch).unwrap_or_default();
    let mut rows = Vec::new();
    for (file, refusals) in by_file {
        let mut cells_by_row: BTreeMap<_, Vec<String>> = refusals
            .iter()
            .map(|refusal| (refusal.place.row, Vec::new()))
            .collect();
        let mut headings = Vec::new();
        if let Some(part) = parts.iter().find(|part| part.name == *file)
            && let Some(header) = header_as_read(part, report)?
        {
            for row in header.rows(text::open(part, &Meter::default())?) {
                let (number, row) = row?;
                if let Some(cells) = cells_by_row.get_mut(&Some(number)) {
                    *cells = row.cells;
                }
            }
            headings = header.cells;
        }
        let width = cells_by_row
            .values()
            .map(Vec::len)
            .fold(headings.len(), usize::max);
        let mut add = |mut row: Vec<String>, last: [String; 2]| {
            row.resize(width, String::new());
            row.extend(last);
            rows.push(row);
        };
        add(headings, REFUSAL_HEADINGS.map(Into::into));
        for refusal in refusals {
            add(
                cells_by_row[&refusal.place.row].clone(),
                [refusal.place.to_string(), refusal.cause.clone()],
            );
        }
    }
    Ok(rows)
}

/// Finds the header with which the import read `part`, if it read it as a table.
fn header_as_read(part: &TextFile, report: &Report) -> Result<Option<TableHeader>> {
    let Some(setup) = report.files.iter().find(|setup| setup.file == part.name) else {
        return Ok(None);
    };
    let was_used = |header: &TableHeader| {
        Some(header.line) == setup.header_line && Some(header.delimiter) == setup.delimiter
    };
    Ok(TableHeader::candidates(&text::start(part)?)
        .into_iter()
        .find(was_used))
}
