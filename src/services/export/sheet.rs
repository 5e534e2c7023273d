//! CSV that a person will open in a spreadsheet.

/// Rows may differ in length.
pub fn spreadsheet<R: IntoIterator<Item = String>>(
    rows: impl IntoIterator<Item = R>,
) -> std::io::Result<Vec<u8>> {
    // Without this mark, Excel shows accents wrongly.
    let mut writer = csv::WriterBuilder::new()
        .flexible(true)
        .from_writer(Vec::from("\u{feff}"));
    rows.into_iter()
        .try_for_each(|row| writer.write_record(row.into_iter().map(as_text_cell)))?;
    writer.into_inner().map_err(|error| error.into_error())
}

/// A spreadsheet would run a cell that starts like a formula.
fn as_text_cell(cell: String) -> String {
    let is_formula =
        cell.trim_start().starts_with(['=', '+', '-', '@']) || cell.starts_with(['\t', '\r']);
    if is_formula { format!("'{cell}") } else { cell }
}
