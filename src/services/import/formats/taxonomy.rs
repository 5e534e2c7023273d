//! NUCC's provider taxonomy, which names the specialty codes that NPPES uses.

use super::nppes::ColumnGroup;
use crate::{
    domain::registry::nppes::Specialty,
    services::import::{
        Fact, ImportItem, PlaceInFile,
        detect::{CandidateTable, MissingColumn},
        format::FileFormat,
        table::{RowError, TableHeader, TableRow},
    },
};

const CODE_LENGTH: usize = 10;

pub struct TaxonomyFile {
    columns: ColumnGroup<3>,
}

impl FileFormat for TaxonomyFile {
    fn detect_by_header(table: &CandidateTable) -> Result<Option<Self>, MissingColumn> {
        let headings = ["Code", "Classification", "Specialization"];
        let columns = ColumnGroup::find(table.header, headings);
        if columns.has_all() && table.header.position("Grouping").is_some() {
            Ok(Some(Self { columns }))
        } else {
            Ok(None)
        }
    }

    fn title(&self) -> &'static str {
        "NUCC taxonomy"
    }

    /// Providers' resources carry the names of their specialties.
    fn is_read_first(&self) -> bool {
        true
    }

    fn read_row(
        &self,
        _: &TableHeader,
        row: &TableRow,
        _: &PlaceInFile,
    ) -> Result<ImportItem, RowError> {
        let [code, classification, specialization] = self.columns.read(row);
        if code.len() != CODE_LENGTH || !code.bytes().all(|byte| byte.is_ascii_alphanumeric()) {
            return Err(RowError::Missing("ten-character taxonomy code"));
        }
        // This is how CMS's registry API spells the name.
        let name = if specialization.is_empty() {
            classification
        } else {
            format!("{classification}, {specialization}")
        };
        Ok(Fact::Specialty(Specialty { code, name }).into())
    }
}
