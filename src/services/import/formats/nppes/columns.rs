//! Tells NPPES's files apart by their headings. Columns are found by name, so every release of the
//! files reads alike.

use super::{ColumnGroup, provider::ProviderColumns};
use crate::services::import::table::TableHeader;

/// Which of NPPES's files a table is, and where its columns are.
pub enum NppesColumns {
    Main(Box<ProviderColumns>),
    Deactivations(ColumnGroup<1>),
    Names(ColumnGroup<2>),
    Places(ColumnGroup<8>),
    Endpoints(ColumnGroup<10>),
}

impl NppesColumns {
    /// Returns `None` if the header is not that of an NPPES file.
    pub fn find(header: &TableHeader) -> Option<Self> {
        let has = |heading| header.position_starting(heading).is_some();
        if has("Entity Type Code") {
            Some(Self::Main(ProviderColumns::find(header).into()))
        } else if has("NPPES Deactivation Date") {
            Some(Self::Deactivations(ColumnGroup::find(
                header,
                ["NPPES Deactivation Date"],
            )))
        } else if has("Provider Other Organization Name") {
            let headings = [
                "Provider Other Organization Name",
                "Provider Other Organization Name Type Code",
            ];
            Some(Self::Names(ColumnGroup::find(header, headings)))
        } else if has("Provider Secondary Practice Location Address") {
            Some(Self::Places(place_columns(header)))
        } else if has("Endpoint Type") {
            Some(Self::Endpoints(endpoint_columns(header)))
        } else {
            None
        }
    }
}

fn place_columns(header: &TableHeader) -> ColumnGroup<8> {
    let parts = [
        "Address Line 1",
        "Address Line 2",
        "City",
        "State",
        "Postal",
        "Country",
        "Telephone Number",
        "Fax",
    ];
    let headings = parts.map(|part| format!("Provider Secondary Practice Location Address {part}"));
    let mut group = ColumnGroup::find(header, headings);
    // The fax number's heading may lack the word "Secondary".
    let [.., fax] = &mut group.positions;
    *fax = fax.or(header.position("Provider Practice Location Address Fax Number"));
    group
}

fn endpoint_columns(header: &TableHeader) -> ColumnGroup<10> {
    let headings = [
        "Endpoint Type",
        "Endpoint Type Description",
        "Endpoint",
        "Endpoint Description",
        "Affiliation",
        "Affiliation Legal",
        "Use Code",
        "Use Description",
        "Content Type",
        "Content Description",
    ];
    ColumnGroup::find(header, headings)
}
