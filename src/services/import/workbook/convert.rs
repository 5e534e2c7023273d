//! Writes a workbook's sheets as CSV, with the sheets' own line numbers. This runs in a process of
//! its own.

use std::{
    fs::{self, File},
    io::{self, Cursor},
    path::PathBuf,
};

use anyhow::{Context, Result, ensure};
use calamine::{Data, Reader, Sheet, SheetVisible, Sheets, XlsxError};
use serde::{Deserialize, Serialize};

use super::TOO_LARGE;
use crate::{services::import::unpack::Bounded, system};

const LARGEST_UNPACKED: u64 = 1 << 30;
const MOST_COLUMNS: usize = 16_384;
/// Any workbook may take this much memory, and more by its size, up to a limit.
const LEAST_MEMORY: u64 = 256 << 20;
const MEMORY_FOR_EACH_BYTE: u64 = 100;
const MOST_MEMORY: u64 = 1 << 30;

type Workbook<'a> = Sheets<Cursor<&'a [u8]>>;

/// The sheets in their order, or why they cannot be read.
pub type ConversionOutcome = Result<Vec<ConvertedSheet>, String>;

#[derive(Serialize, Deserialize)]
pub struct ConvertedSheet {
    pub name: String,
    pub is_visible: bool,
}

#[derive(clap::Args)]
pub struct ConversionRequest {
    /// The most bytes that the workbook may unpack to
    pub(super) most_unpacked: u64,
    /// The folder that holds the workbook, and gets the sheets
    pub(super) folder: PathBuf,
}

impl ConversionRequest {
    pub(super) fn workbook_path(&self) -> PathBuf {
        self.folder.join("workbook")
    }

    pub(super) fn sheet_path(&self, index: usize) -> PathBuf {
        self.folder.join(format!("{index}.csv"))
    }

    /// Converts the workbook. It ends this process if that takes too much memory.
    pub fn run(&self) -> ConversionOutcome {
        self.convert().map_err(|error| format!("{error:#}"))
    }

    fn convert(&self) -> Result<Vec<ConvertedSheet>> {
        let bytes = fs::read(self.workbook_path())?;
        let memory = LEAST_MEMORY + MEMORY_FOR_EACH_BYTE * bytes.len() as u64;
        system::memory::limit_this_process(memory.min(MOST_MEMORY));

        let mut bytes_left = self.most_unpacked;
        ensure!(
            unpacks_within(&bytes, bytes_left.min(LARGEST_UNPACKED)),
            TOO_LARGE
        );
        let mut book = calamine::open_workbook_auto_from_rs(Cursor::new(&bytes[..]))
            .ok()
            .context("this is no spreadsheet that can be read: save it as CSV")?;
        let mut sheets = Vec::new();
        for Sheet { name, visible, .. } in book.sheets_metadata().to_vec() {
            let file = File::create(self.sheet_path(sheets.len()))?;
            write_sheet(&mut book, &name, Bounded::new(&file, bytes_left))
                .with_context(|| format!("the sheet {name:?} cannot be read"))?;
            bytes_left -= file.metadata()?.len();
            sheets.push(ConvertedSheet {
                name,
                is_visible: visible == SheetVisible::Visible,
            });
        }
        Ok(sheets)
    }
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
