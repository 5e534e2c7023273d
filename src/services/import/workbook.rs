//! Turns a spreadsheet's sheets into CSV, with the sheets' own line numbers.

use std::{
    io::{self, Cursor, Read},
    path::Path,
};

use anyhow::{Context, Result, ensure};
use calamine::{Data, Reader, Sheet, SheetVisible, Sheets, XlsxError};

use super::unpack::{Bounded, Part};

/// The file and its shared texts are held in memory.
const LARGEST_FILE: u64 = 256 << 20;
const LARGEST_UNPACKED: u64 = 1 << 30;

type Book<'a> = Sheets<Cursor<&'a [u8]>>;

/// Each sheet that has anything.
pub fn sheets(workbook: &Part, scratch: &Path) -> Result<Vec<Part>> {
    let (mut bytes, mut room) = (Vec::new(), workbook.most_unpacked);
    workbook
        .open()?
        .take(LARGEST_FILE + 1)
        .read_to_end(&mut bytes)?;
    ensure!(
        bytes.len() as u64 <= LARGEST_FILE && unpacks_within(&bytes, room.min(LARGEST_UNPACKED)),
        "this spreadsheet is too large, or unpacks to too much: save it as CSV"
    );
    let book = calamine::open_workbook_auto_from_rs(Cursor::new(&bytes[..]));
    let (mut book, mut parts) = (
        book.ok()
            .context("this is no spreadsheet that can be read: save it as CSV")?,
        Vec::new(),
    );
    for Sheet { name, visible, .. } in book.sheets_metadata().to_vec() {
        let copy = tempfile::NamedTempFile::new_in(scratch)?;
        write_sheet(&mut book, &name, Bounded(&copy, room))
            .with_context(|| format!("the sheet {name:?} cannot be read"))?;
        let mut part = Part::of_copy(format!("{} [{name}]", workbook.name), copy.into_temp_path())?;
        room -= part.size;
        part.skip_because =
            (visible != SheetVisible::Visible).then(|| "the sheet is hidden".into());
        parts.extend(Some(part).filter(|part| part.size > 0));
    }
    if let [only] =
        &mut Vec::from_iter(parts.iter_mut().filter(|part| part.skip_because.is_none()))[..]
    {
        (only.name, only.is_incidental) = (workbook.name.clone(), workbook.is_incidental);
    }
    ensure!(!parts.is_empty(), "the spreadsheet is empty");
    Ok(parts)
}

/// An archive can lie about its sizes. Any other fault is left for the reader to name.
fn unpacks_within(bytes: &[u8], most: u64) -> bool {
    let Ok(mut archive) = zip::ZipArchive::new(Cursor::new(bytes)) else {
        return true;
    };
    let mut sink = Bounded(io::sink(), most);
    (0..archive.len()).all(|at| {
        let copied = archive
            .by_index(at)
            .ok()
            .map(|mut member| io::copy(&mut member, &mut sink));
        !matches!(copied, Some(Err(error)) if error.kind() == io::ErrorKind::Other)
    })
}

fn write_sheet(book: &mut Book, name: &str, out: impl io::Write) -> Result<()> {
    let (mut first, mut last) = (usize::MAX, 0);
    each_cell(book, name, &mut |_, column, _| {
        (first, last) = (first.min(column), last.max(column));
        Ok(())
    })?;
    ensure!(last < 16_384, "it has more columns than a spreadsheet can");
    let Some(span) = last.checked_sub(first) else {
        return Ok(());
    };
    let mut writer = csv::WriterBuilder::new().flexible(true).from_writer(out);
    let (mut cells, mut at, mut is_filled) = (vec![String::new(); span + 1], 0, false);
    each_cell(book, name, &mut |row, column, value| {
        ensure!(row >= at, "its rows are out of order");
        while at < row {
            match std::mem::take(&mut is_filled) {
                true => writer.write_record(cells.iter_mut().map(std::mem::take))?,
                false => writer.write_record(["", ""])?,
            }
            at += 1;
        }
        (cells[column - first], is_filled) = (text(value), true);
        Ok(())
    })?;
    writer.write_record(cells)?;
    Ok(writer.flush()?)
}

/// Gives each filled cell with its row and column. A whole range would take memory for every empty cell before the
/// farthest, so Excel's own format is read one cell at a time.
fn each_cell(
    book: &mut Book,
    name: &str,
    visit: &mut dyn FnMut(usize, usize, &Data) -> Result<()>,
) -> Result<()> {
    let Sheets::Xlsx(book) = book else {
        let range = book.worksheet_range(name)?;
        let (top, left) = range.start().unwrap_or_default();
        return range.used_cells().try_for_each(|(row, column, value)| {
            visit(top as usize + row, left as usize + column, value)
        });
    };
    let mut cells = match book.worksheet_cells_reader(name) {
        Err(XlsxError::NotAWorksheet(_)) => return Ok(()),
        other => other?,
    };
    while let Some(cell) = cells.next_cell()? {
        let ((row, column), value) = (cell.get_position(), Data::from(cell.get_value().clone()));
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
