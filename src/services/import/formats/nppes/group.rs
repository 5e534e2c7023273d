//! Groups of columns that together hold one value, such as a name or an address.

use crate::{
    domain::registry::nppes::{Address, Endpoint, OrganizationName, PersonName},
    services::import::table::{RowError, TableHeader, TableRow, as_typed},
};

/// What NPPES writes for a value that it does not have.
const UNAVAILABLE: &str = "<UNAVAIL>";

/// The positions of `N` columns, of which any may be absent.
pub struct ColumnGroup<const N: usize> {
    pub(super) positions: [Option<usize>; N],
}

impl<const N: usize> ColumnGroup<N> {
    /// Finds each column by its heading, or by the start of its heading.
    pub fn find(header: &TableHeader, headings: [impl AsRef<str>; N]) -> Self {
        Self {
            positions: headings.map(|heading| header.position_starting(heading.as_ref())),
        }
    }

    pub fn has_all(&self) -> bool {
        self.positions.iter().all(Option::is_some)
    }

    /// Returns the row's cells in the group's order. That of an absent column is empty.
    pub fn read(&self, row: &TableRow) -> [String; N] {
        self.positions.map(
            |position| match position.map(|position| as_typed(row.cell(position))) {
                None | Some(UNAVAILABLE) => String::new(),
                Some(cell) => cell.into(),
            },
        )
    }
}

impl ColumnGroup<2> {
    pub fn organization_name(&self, row: &TableRow) -> OrganizationName {
        let [name, type_code] = self.read(row);
        OrganizationName { name, type_code }
    }
}

impl ColumnGroup<7> {
    pub fn name(&self, row: &TableRow) -> PersonName {
        let [last, first, middle, prefix, suffix, credential, type_code] = self.read(row);
        PersonName {
            last,
            first,
            middle,
            prefix,
            suffix,
            credential,
            type_code,
        }
    }
}

impl ColumnGroup<8> {
    pub fn address(&self, row: &TableRow) -> Address {
        let [
            line_1,
            line_2,
            city,
            state,
            mut postal_code,
            country,
            phone,
            fax,
        ] = self.read(row);
        // A spreadsheet drops a ZIP code's leading zeros.
        if ["US", ""].contains(&&*country)
            && postal_code.bytes().all(|byte| byte.is_ascii_digit())
            && matches!(postal_code.len(), 3 | 4 | 7 | 8)
        {
            postal_code = format!(
                "{postal_code:0>width$}",
                width = if postal_code.len() < 5 { 5 } else { 9 }
            );
        }
        Address {
            line_1,
            line_2,
            city,
            state,
            postal_code,
            country,
            phone,
            fax,
        }
    }
}

impl ColumnGroup<10> {
    pub fn endpoint(&self, row: &TableRow) -> Result<Endpoint, RowError> {
        let [
            kind,
            kind_description,
            address,
            description,
            affiliation,
            affiliation_name,
            use_code,
            use_description,
            content_type,
            content_description,
        ] = self.read(row);
        if address.is_empty() || kind.is_empty() {
            return Err(RowError::Missing("endpoint, or no endpoint type"));
        }
        let endpoint = Endpoint {
            kind,
            kind_description,
            address,
            description,
            affiliation,
            affiliation_name,
            use_code,
            use_description,
            content_type,
            content_description,
        };
        Ok(endpoint)
    }
}
