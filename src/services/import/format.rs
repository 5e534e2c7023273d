//! The trait that every file format implements.

use std::io::BufReader;

use anyhow::Result;

use super::{
    FileReading, ImportContext, ImportItem, PlaceInFile,
    detect::{CandidateTable, Detected, FileStart, MissingColumn},
    first_pass::FirstPassContext,
    plan::Planner,
    second_pass::SecondPass,
    table::{RowError, TableHeader, TableRow},
};

/// A format of file that can be imported. A value of the type stands for one file of that format.
///
/// A simple table needs only [`detect_by_header`](Self::detect_by_header), [`title`](Self::title)
/// and [`read_row`](Self::read_row).
///
/// An import takes these steps, each for all of its files before the next:
///
/// 1. Detection. Every format is asked to detect the file by its content, then by its header, and
///    then by guessing. The first that answers has the file.
/// 2. [`first_pass`](Self::first_pass), which looks ahead.
/// 3. [`plan`](Self::plan), which decides what is stored after the rows.
/// 4. [`second_pass`](Self::second_pass), which yields the items to store.
///
/// A format never writes to the ledger itself. That is what makes a dry run safe.
pub trait FileFormat {
    /// Recognizes a file that is not a table, from its first megabyte.
    ///
    /// This is the only step in an import that takes only FHIR, so a format that answers here is
    /// let into such an import too. It must implement [`second_pass`](Self::second_pass).
    fn detect_by_content(_start: &[u8]) -> Option<Self>
    where
        Self: Sized,
    {
        None
    }

    /// Recognizes a table by its headings, or returns `Ok(None)` if they are not this format's.
    ///
    /// It is called for each of the first rows, under each delimiter, so it also sees titles and
    /// data. Insist on headings that no other format has, or this takes that format's files. An
    /// error means that the file is of this format but cannot be read, and refuses all of it.
    fn detect_by_header(_table: &CandidateTable) -> Result<Option<Self>, MissingColumn>
    where
        Self: Sized,
    {
        Ok(None)
    }

    /// Judges a file that no format knew by its content or header. It is for formats without fixed
    /// headings. `Ok(None)` leaves the file to the next format, and an error stops the import.
    fn detect_by_guessing(_start: &FileStart, _context: ImportContext) -> Result<Option<Detected>>
    where
        Self: Sized,
    {
        Ok(None)
    }

    /// Says what the file is, for the report. It is asked after the file's first pass.
    fn title(&self) -> &'static str;

    /// Adds to the report's account of how the file was read, which already has its name, title and
    /// header line. It is called after the file's first pass.
    fn describe(&self, _reading: &mut FileReading) {}

    /// Tells whether both passes take this file before those that say no. Otherwise files keep
    /// their order. Say yes if other files' resources are built from this one's items, so that each
    /// resource is written only once.
    fn is_read_first(&self) -> bool {
        false
    }

    /// Reads the file before anything is stored. By default it reads nothing.
    ///
    /// This is the place to count keys that may repeat, with `tally.census`. The second pass must
    /// then give `Repeats::another_follows` each counted key exactly as often, or the import fails
    /// as if the file had changed. Bad rows are passed over here, and reported by the second pass.
    /// An error stops the import.
    fn first_pass(&mut self, _file: FileToRead, _tally: &mut FirstPassContext) -> Result<()> {
        Ok(())
    }

    /// Decides what to store once all rows are stored: the file's source, and the withdrawal of
    /// whatever a whole file no longer lists. By default there is neither.
    ///
    /// Every withdrawal must be put to [`Planner::check_share`], so that a wrong file cannot empty
    /// the registry. This step is skipped when there is no data folder, as in `csv2mlvs`.
    fn plan(&mut self, _file_name: &str, _planner: &mut Planner) -> Result<()> {
        Ok(())
    }

    /// Reads the file again, and hands on its items. By default it calls
    /// [`read_row`](Self::read_row) for each row below the header.
    ///
    /// Each row must be accounted for once: handed on, or counted in the report as refused,
    /// repeated or skipped. An error stops the import, and the batches before it stay stored.
    fn second_pass(&self, file: FileToRead, pass: &mut SecondPass) -> Result<()> {
        let header = file.table_header()?;
        pass.each_row(file, |pass, row, place| {
            match self.read_row(header, row, &place) {
                Ok(item) => pass.hand_on(place, item),
                Err(cause) => pass.refuse(place, cause),
            }
        })
    }

    /// Turns one row into one item. An error refuses that row alone, with the error as its cause.
    ///
    /// Call [`TableHeader::check_width`] first, unless a row with shifted cells can do no harm.
    /// Only the default [`second_pass`](Self::second_pass) calls this, so implement one or the
    /// other.
    fn read_row(
        &self,
        _header: &TableHeader,
        _row: &TableRow,
        _place: &PlaceInFile,
    ) -> Result<ImportItem, RowError> {
        Err(RowError::Invalid(
            "this format implements neither read_row nor second_pass".into(),
        ))
    }
}

/// One file, opened at its start for one pass.
pub struct FileToRead<'a> {
    pub name: &'a str,
    /// The file's position among those of the import, which is the same in both passes.
    pub position: usize,
    /// The header by which the file was detected, if it is a table.
    pub header: Option<&'a TableHeader>,
    /// The text, unpacked and without a byte-order mark.
    pub content: BufReader<Box<dyn std::io::Read>>,
}

impl<'a> FileToRead<'a> {
    /// Returns the header, or fails if the file was not detected as a table.
    pub fn table_header(&self) -> Result<&'a TableHeader> {
        self.header
            .ok_or_else(|| anyhow::anyhow!("this file is not a table"))
    }
}
