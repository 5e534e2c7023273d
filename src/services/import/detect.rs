//! Tells which format a file has. Only its content counts, and never its extension.

use anyhow::Result;
use serde_json::Value;

use super::{
    ImportContext, ImportOptions, Undecided,
    cause::RefusalCause,
    dates::DateOrder,
    format::FileFormat,
    formats::FORMATS,
    table::{TableHeader, TableRow},
    text,
    unpack::TextFile,
};

/// The cause for a file that no format recognizes.
pub const NO_KNOWN_FORMAT: &str =
    "neither FHIR JSON nor a roster, an NPPES file or an exclusion list";

pub const PDF_ADVICE: &str = "this is a PDF, whose table cannot be read reliably. Ask its \
    publisher for a spreadsheet or CSV, or open it in Excel (Data, Get Data, From PDF), check that \
    no row is missing, and save that";

/// What a file turned out to be.
pub enum Detected {
    Usable {
        format: Box<dyn FileFormat>,
        /// The header, if the file is a table.
        header: Option<TableHeader>,
    },
    /// The file lists the other files of a directory's release or export, by name.
    Manifest(Vec<String>),
    /// The file looks like a known format, but cannot be read as it is. It is always refused.
    Unusable(RefusalCause, Option<Box<Undecided>>),
    /// The file has no known format. It is refused if the user named it, and otherwise skipped.
    Unknown(String, Option<Box<Undecided>>),
}

impl Detected {
    fn unknown(cause: &str) -> Self {
        Self::Unknown(cause.into(), None)
    }
}

/// A table is of a known format, but lacks a column that it cannot be read without.
#[derive(Debug, thiserror::Error)]
#[error("this {format} has no {column} column")]
pub struct MissingColumn {
    /// What people call such a file, such as "exclusion list".
    pub format: &'static str,
    pub column: &'static str,
}

/// The start of a file that may be a table.
pub struct FileStart<'a> {
    pub name: &'a str,
    /// The name of the sheet, if it is one.
    pub sheet: Option<&'a str>,
    pub options: &'a ImportOptions,
    bytes: &'a [u8],
    /// Every row that could be the header, under every delimiter.
    pub headers: Vec<TableHeader>,
}

impl<'a> FileStart<'a> {
    pub fn new(part: &'a TextFile, bytes: &'a [u8], options: &'a ImportOptions) -> Self {
        Self {
            name: &part.name,
            sheet: part.sheet.as_deref(),
            options,
            bytes,
            headers: TableHeader::candidates(bytes),
        }
    }

    /// Returns the rows below `header`, as far as the start of the file goes.
    pub fn rows_below(&self, header: &TableHeader) -> Vec<TableRow> {
        header
            .rows(self.bytes)
            .map_while(Result::ok)
            .map(|(_, row)| row)
            .collect()
    }
}

/// The start of a file, with one of its rows taken for the header.
pub struct CandidateTable<'a> {
    pub file: &'a FileStart<'a>,
    pub header: &'a TableHeader,
}

impl CandidateTable<'_> {
    /// Returns the order of dates in a federal file. The month comes first, unless the first rows
    /// show that someone has saved the file the other way.
    pub fn federal_date_order(&self) -> DateOrder {
        const LONGEST_DATE: usize = "12/31/2026".len();
        let mut order = DateOrder::default();
        for row in self.file.rows_below(self.header) {
            for cell in &row.cells {
                if cell.len() <= LONGEST_DATE && cell.contains(['/', '.', '-']) {
                    order.observe(cell);
                }
            }
        }
        order.or_month_first()
    }
}

type MaybeFormat = Option<Box<dyn FileFormat>>;

/// One format's detection functions, in a form that a list can hold.
pub struct Detector {
    by_content: fn(&[u8]) -> MaybeFormat,
    by_header: fn(&CandidateTable) -> Result<MaybeFormat, MissingColumn>,
    by_guessing: fn(&FileStart, ImportContext) -> Result<Option<Detected>>,
}

impl Detector {
    pub const fn of<F: FileFormat + 'static>() -> Self {
        Self {
            by_content: |start| F::detect_by_content(start).map(boxed),
            by_header: |table| Ok(F::detect_by_header(table)?.map(boxed)),
            by_guessing: F::detect_by_guessing,
        }
    }
}

fn boxed(format: impl FileFormat + 'static) -> Box<dyn FileFormat> {
    Box::new(format)
}

/// Tells what `part` is, from its start.
pub fn detect(part: &TextFile, context: ImportContext) -> Result<Detected> {
    if let Some(cause) = &part.skip_because {
        return Ok(Detected::unknown(cause));
    }
    let start = text::start(part)?;
    if let Some(names) = names_in_manifest(&start) {
        return Ok(Detected::Manifest(names));
    }
    let trimmed = start.trim_ascii_start();
    if trimmed.is_empty() {
        return Ok(Detected::unknown("the file is empty"));
    }
    for detector in FORMATS {
        if let Some(format) = (detector.by_content)(&start) {
            return Ok(Detected::Usable {
                format,
                header: None,
            });
        }
    }
    if trimmed.starts_with(b"{") {
        return Ok(Detected::unknown(
            "this is JSON, but not FHIR: it has no resourceType",
        ));
    }
    if trimmed.starts_with(b"%PDF") {
        return Ok(Detected::unknown(PDF_ADVICE));
    }
    if context.options.takes_only_fhir {
        return Ok(Detected::unknown("this is not FHIR JSON"));
    }
    detect_table(&FileStart::new(part, &start, context.options), context)
}

fn detect_table(file: &FileStart, context: ImportContext) -> Result<Detected> {
    for header in &file.headers {
        let table = CandidateTable { file, header };
        for detector in FORMATS {
            match (detector.by_header)(&table) {
                Ok(None) => {}
                Ok(Some(format)) => {
                    let header = Some(header.clone());
                    return Ok(Detected::Usable { format, header });
                }
                Err(missing) => return Ok(Detected::Unusable(RefusalCause::plain(missing), None)),
            }
        }
    }
    for detector in FORMATS {
        if let Some(detected) = (detector.by_guessing)(file, context)? {
            return Ok(detected);
        }
    }
    Ok(Detected::unknown(NO_KNOWN_FORMAT))
}

/// Returns the names of the files that a manifest lists, or `None` if this is no manifest.
fn names_in_manifest(start: &[u8]) -> Option<Vec<String>> {
    let json: Value = serde_json::from_slice(start).ok()?;
    if !json["resourceType"].is_null() {
        return None;
    }
    // CMS's national directory keys its files by name.
    if let Some(files) = json["files"].as_object() {
        return Some(files.keys().cloned().collect());
    }
    // In a Bulk Data manifest, only a URL that is a plain name can mean a file beside it.
    let names = json["output"]
        .as_array()?
        .iter()
        .filter_map(|file| file["url"].as_str())
        .filter(|url| !url.contains('/'))
        .map(str::to_owned);
    Some(names.collect())
}
