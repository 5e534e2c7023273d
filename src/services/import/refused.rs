//! The rows that an import refused, for someone to correct and import again.

use std::{collections::BTreeMap, path::Path};

use anyhow::Result;

use super::{
    Input, Report,
    table::{Header, REFUSAL_HEADINGS},
    text::{self, Meter},
    unpack,
};

/// For each file with refusals: its headings, then each refused row. The place and the cause come last, so that a
/// table keeps its columns.
pub fn refused_rows(input: &Input, report: &Report, scratch: &Path) -> Result<Vec<Vec<String>>> {
    let mut by_file = BTreeMap::<_, Vec<_>>::new();
    report.refusals.iter().for_each(|refusal| {
        by_file
            .entry(&refusal.place.file)
            .or_default()
            .push(refusal)
    });
    // A file that cannot be opened was refused as a whole, with the cause.
    let (parts, mut rows) = (
        unpack::parts(input, scratch).unwrap_or_default(),
        Vec::new(),
    );
    for (file, refusals) in by_file {
        let mut cells: BTreeMap<_, Vec<String>> = refusals
            .iter()
            .map(|refusal| (refusal.place.row, Vec::new()))
            .collect();
        let (reading, mut headings) = (
            report.files.iter().find(|reading| reading.file == *file),
            Vec::new(),
        );
        if let Some((part, reading)) = parts.iter().find(|part| part.name == *file).zip(reading) {
            let is_it = |header: &Header| {
                (Some(header.line), Some(header.delimiter))
                    == (reading.header_line, reading.delimiter)
            };
            if let Some(header) = Header::candidates(&text::start(part)?)
                .into_iter()
                .find(is_it)
            {
                for row in header.rows(text::open(part, &Meter::default())?) {
                    let (number, row) = row?;
                    cells
                        .entry(Some(number))
                        .and_modify(|cells| *cells = row.cells);
                }
                headings = header.cells;
            }
        }
        let width = cells
            .values()
            .map(Vec::len)
            .fold(headings.len(), usize::max);
        let mut add = |mut row: Vec<String>, last: [String; 2]| {
            row.resize(width, String::new());
            rows.push(row.into_iter().chain(last).collect());
        };
        add(headings, REFUSAL_HEADINGS.map(Into::into));
        for refusal in refusals {
            add(
                cells[&refusal.place.row].clone(),
                [refusal.place.to_string(), refusal.cause.clone()],
            );
        }
    }
    Ok(rows)
}
