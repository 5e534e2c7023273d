//! Turns a spreadsheet's sheets into CSV, with the sheets' own line numbers.

use std::{
    io::{self, Cursor, Read},
    path::Path,
};

use anyhow::{Context, Result, ensure};
use calamine::{Data, Reader, Sheet, SheetVisible, Sheets, XlsxError};

use super::unpack::{Bounded, TextFile};

/// A workbook may be this large, since the file and its shared texts are held in memory.
const LARGEST_FILE: u64 = 256 << 20;
const LARGEST_UNPACKED: u64 = 1 << 30;
const MOST_COLUMNS: usize = 16_384;

type Workbook<'a> = Sheets<Cursor<&'a [u8]>>;

/// Writes each sheet that has anything to a temporary CSV file.
pub fn sheets(workbook: &TextFile, scratch: &Path) -> Result<Vec<TextFile>> {
    let mut bytes = Vec::new();
    let mut bytes_left = workbook.most_unpacked;
    workbook
        .open()?
        .take(LARGEST_FILE + 1)
        .read_to_end(&mut bytes)?;
    ensure!(
        bytes.len() as u64 <= LARGEST_FILE
            && unpacks_within(&bytes, bytes_left.min(LARGEST_UNPACKED)),
        "this spreadsheet is too large, or unpacks to too much: save it as CSV"
    );
    let mut book = calamine::open_workbook_auto_from_rs(Cursor::new(&bytes[..]))
        .ok()
        .context("this is no spreadsheet that can be read: save it as CSV")?;
    let mut parts = Vec::new();
    for Sheet { name, visible, .. } in book.sheets_metadata().to_vec() {
        let copy = tempfile::NamedTempFile::new_in(scratch)?;
        write_sheet(&mut book, &name, Bounded::new(&copy, bytes_left))
            .with_context(|| format!("the sheet {name:?} cannot be read"))?;
        let mut part =
            TextFile::of_copy(format!("{} [{name}]", workbook.name), copy.into_temp_path())?;
        part.sheet = Some(name);
        bytes_left -= part.size;
        if visible != SheetVisible::Visible {
            part.skip_because = Some("the sheet is hidden".into());
        }
        if part.size > 0 {
            parts.push(part);
        }
    }
    // A workbook's only visible sheet stands for the workbook itself.
    let mut visible = parts.iter_mut().filter(|part| part.skip_because.is_none());
    if let Some(only) = visible.next()
        && visible.next().is_none()
    {
        only.name = workbook.name.clone();
        only.is_incidental = workbook.is_incidental;
    }
    ensure!(!parts.is_empty(), "the spreadsheet is empty");
    Ok(parts)
}

/// Tells whether the archive unpacks to at most `most` bytes, by trying, since it can lie about its
/// sizes. Any other fault is left for the reader to name.
fn unpacks_within(bytes: &[u8], most: u64) -> bool {
    let Ok(mut archive) = zip::ZipArchive::new(Cursor::new(bytes)) else {
        return true;
    };
    let mut sink = Bounded::new(io::sink(), most);
    (0..archive.len()).all(|at| {
        let copied = archive
            .by_index(at)
            .ok()
            .map(|mut member| io::copy(&mut member, &mut sink));
        !matches!(copied, Some(Err(error)) if error.kind() == io::ErrorKind::Other)
    })
}

fn write_sheet(book: &mut Workbook, name: &str, out: impl io::Write) -> Result<()> {
    let mut first = usize::MAX;
    let mut last = 0;
    each_cell(book, name, &mut |_, column, _| {
        first = first.min(column);
        last = last.max(column);
        Ok(())
    })?;
    ensure!(
        last < MOST_COLUMNS,
        "it has more columns than a spreadsheet can"
    );
    let Some(span) = last.checked_sub(first) else {
        return Ok(());
    };
    let mut writer = csv::WriterBuilder::new().flexible(true).from_writer(out);
    let mut cells = vec![String::new(); span + 1];
    let mut at = 0;
    let mut is_filled = false;
    each_cell(book, name, &mut |row, column, value| {
        ensure!(row >= at, "its rows are out of order");
        while at < row {
            if is_filled {
                writer.write_record(cells.iter_mut().map(std::mem::take))?;
            } else {
                // An empty row still takes a line, so that line numbers are the sheet's.
                writer.write_record(["", ""])?;
            }
            is_filled = false;
            at += 1;
        }
        cells[column - first] = text(value);
        is_filled = true;
        Ok(())
    })?;
    writer.write_record(cells)?;
    Ok(writer.flush()?)
}

/// Gives each filled cell with its row and column. A whole range would take memory for every empty
/// cell before the farthest, so Excel's own format is read one cell at a time.
fn each_cell(
    book: &mut Workbook,
    name: &str,
    visit: &mut dyn FnMut(usize, usize, &Data) -> Result<()>,
) -> Result<()> {
    let Sheets::Xlsx(book) = book else {
        let range = book.worksheet_range(name)?;
        let (top, left) = range.start().unwrap_or_default();
        for (row, column, value) in range.used_cells() {
            visit(top as usize + row, left as usize + column, value)?;
        }
        return Ok(());
    };
    let mut cells = match book.worksheet_cells_reader(name) {
        Err(XlsxError::NotAWorksheet(_)) => return Ok(()),
        other => other?,
    };
    while let Some(cell) = cells.next_cell()? {
        let (row, column) = cell.get_position();
        let value = Data::from(cell.get_value().clone());
        if value != Data::Empty {
            visit(row as usize, column as usize, &value)?;
        }
    }
    Ok(())
}

fn text(cell: &Data) -> String {
    match cell {
        Data::DateTime(time) => {
            let (year, month, day, ..) = time.to_ymd_hms_milli();
            format!("{year:04}-{month:02}-{day:02}")
        }
        other => other.to_string().replace(['\r', '\n'], " "),
    }
}
