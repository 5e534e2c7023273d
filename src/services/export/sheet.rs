//! CSV that a person will open in a spreadsheet.

/// Without this at the start of a file, Excel shows accents wrongly.
const BYTE_ORDER_MARK: &str = "\u{feff}";

/// Writes rows, which may differ in length, as CSV that is safe to open in a spreadsheet.
pub fn spreadsheet<R: IntoIterator<Item = String>>(
    rows: impl IntoIterator<Item = R>,
) -> std::io::Result<Vec<u8>> {
    let mut writer = csv::WriterBuilder::new()
        .flexible(true)
        .from_writer(Vec::from(BYTE_ORDER_MARK));
    for row in rows {
        writer.write_record(row.into_iter().map(as_text_cell))?;
    }
    writer.into_inner().map_err(|error| error.into_error())
}

/// Puts an apostrophe before a cell that starts like a formula, which a spreadsheet would run.
fn as_text_cell(cell: String) -> String {
    let is_formula =
        cell.trim_start().starts_with(['=', '+', '-', '@']) || cell.starts_with(['\t', '\r']);
    if is_formula { format!("'{cell}") } else { cell }
}
