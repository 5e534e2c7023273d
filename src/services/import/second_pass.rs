//! The second pass over the inputs, in which each format turns its rows into items.
//!
//! A format that counted its keys in the first pass hands on one item for each key. So a row that a
//! later one overrules is never published, not even for a moment.

use std::fmt::Display;

use anyhow::{Context as _, Result, ensure};

use super::{
    FirstPass, ImportContext, ImportItem, PlaceInFile, Report, Stage, WarningKind,
    first_pass::total_size,
    format::FileToRead,
    formats::{self, CrossFileState},
    progress::ProgressTicker,
    repeats::Repeats,
    table::TableRow,
};
use crate::domain::directory::Standards;

/// A function that takes each item, with the bytes of memory that it may take, and is responsible for
/// counting it in the report.
type ItemSink<'a> = &'a mut dyn FnMut(PlaceInFile, ImportItem, usize, &mut Report) -> Result<()>;

impl FirstPass<'_> {
    /// Makes the second pass, and gives each item to `sink`. An error from `sink` stops it.
    pub fn read(self, sink: ItemSink) -> Result<Report> {
        let Self {
            setup,
            files,
            report,
            repeats,
            across_files,
        } = self;
        let mut pass = SecondPass {
            context: setup.context,
            standards: Standards {
                forgives_untidy: true,
                is_strict: setup.is_strict,
            },
            repeats,
            across_files,
            report,
            progress: ProgressTicker::new(Stage::Storing, total_size(&files), setup.progress),
            sink,
            row_bytes: 0,
        };
        for (position, file) in files.iter().enumerate() {
            file.text
                .open(position, &pass.progress.meter)
                .and_then(|open| file.format.second_pass(open, &mut pass))
                .with_context(|| format!("stopped in {}", file.text.part.name))?;
        }
        ensure!(
            pass.repeats.all_were_read(),
            "a file changed while it was being read: import it again"
        );
        formats::finish_second_pass(&mut pass)?;
        Ok(pass.report)
    }
}

/// What a format works with during the second pass.
pub struct SecondPass<'a> {
    pub context: ImportContext<'a>,
    /// What a FHIR resource must meet to be stored.
    pub standards: Standards,
    /// The keys that the first pass counted more than once.
    pub repeats: Repeats,
    pub across_files: CrossFileState,
    pub report: Report,
    pub progress: ProgressTicker<'a>,
    sink: ItemSink<'a>,
    /// The size of the row that is being read.
    row_bytes: usize,
}

impl SecondPass<'_> {
    /// Calls `take` for each row below a table's header. It also tells the progress, and warns of
    /// rows that are not UTF-8.
    pub fn each_row(
        &mut self,
        file: FileToRead,
        mut take: impl FnMut(&mut Self, &TableRow, PlaceInFile) -> Result<()>,
    ) -> Result<()> {
        for row in file.table_header()?.rows(file.content) {
            let (number, row) = row?;
            let place = PlaceInFile::row_on_line(file.name, number, row.line);
            if row.is_legacy {
                self.report.warn(
                    WarningKind::LegacyEncoding,
                    &place,
                    "not UTF-8, so read as Windows-1252: check its accents",
                );
            }
            self.row_bytes = row.cells.iter().map(String::len).sum();
            take(self, &row, place)?;
            self.progress.tick()?;
        }
        Ok(())
    }

    /// Hands an item on to be stored and counted.
    pub fn hand_on(&mut self, place: PlaceInFile, item: impl Into<ImportItem>) -> Result<()> {
        let item = item.into();
        let bytes = item.memory().unwrap_or(self.row_bytes);
        (self.sink)(place, item, bytes, &mut self.report)
    }

    /// Counts a row as refused. It never fails, and returns a `Result` only to match `hand_on`.
    pub fn refuse(&mut self, place: PlaceInFile, cause: impl Display) -> Result<()> {
        self.report.refuse(place, cause);
        Ok(())
    }
}
