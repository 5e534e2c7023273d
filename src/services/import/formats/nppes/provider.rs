//! Reads a provider from a row of NPPES's main file.

use super::{ColumnGroup, NppesRow};
use crate::{
    domain::registry::{
        Npi,
        nppes::{Details, NppesProvider, OrganizationName, OtherIdentifier, Taxonomy},
    },
    services::import::{
        dates::DateOrder,
        table::{RowError, TableHeader, TableRow},
    },
};

const TAXONOMY_SLOTS: usize = 15;
const IDENTIFIER_SLOTS: usize = 50;
/// The Entity Type Code of a person.
const INDIVIDUAL: &str = "1";
/// The Entity Type Code of an organization.
const ORGANIZATION: &str = "2";

/// Where the columns of the main file are.
pub struct ProviderColumns {
    basics: ColumnGroup<8>,
    name: ColumnGroup<7>,
    other_name: ColumnGroup<7>,
    official: ColumnGroup<7>,
    mailing: ColumnGroup<8>,
    practice: ColumnGroup<8>,
    details: ColumnGroup<7>,
    taxonomies: Vec<ColumnGroup<5>>,
    identifiers: Vec<ColumnGroup<4>>,
}

impl ProviderColumns {
    pub fn find(header: &TableHeader) -> Self {
        let basics = [
            "Entity Type Code",
            "Provider Organization Name",
            "Provider Other Organization Name",
            "Provider Other Organization Name Type Code",
            "Provider Enumeration Date",
            "Last Update Date",
            "NPI Deactivation Date",
            "NPI Reactivation Date",
        ];
        let sex = if header.position("Provider Sex Code").is_some() {
            "Provider Sex Code"
        } else {
            "Provider Gender Code"
        };
        let details = [
            sex,
            "Is Sole Proprietor",
            "Is Organization Subpart",
            "Parent Organization LBN",
            "Authorized Official Title",
            "Authorized Official Telephone",
            "Certification Date",
        ];
        Self {
            basics: ColumnGroup::find(header, basics),
            name: name_columns(header, "Provider"),
            other_name: name_columns(header, "Provider Other"),
            official: name_columns(header, "Authorized Official"),
            mailing: address_columns(header, "Mailing"),
            practice: address_columns(header, "Practice Location"),
            details: ColumnGroup::find(header, details),
            taxonomies: (1..=TAXONOMY_SLOTS)
                .map(|slot| taxonomy_columns(header, slot))
                .collect(),
            identifiers: (1..=IDENTIFIER_SLOTS)
                .map(|slot| identifier_columns(header, slot))
                .collect(),
        }
    }

    pub(super) fn read(
        &self,
        npi: Npi,
        row: &TableRow,
        order: DateOrder,
    ) -> Result<NppesRow, RowError> {
        let [
            entity,
            organization,
            other_name,
            type_code,
            enumerated,
            updated,
            deactivated,
            reactivated,
        ] = self.basics.read(row);
        let deactivated_on = order.in_cell("NPI Deactivation Date", &deactivated)?;
        let organization = match entity.as_str() {
            INDIVIDUAL => None,
            ORGANIZATION => Some(organization),
            "" if deactivated_on.is_some() => {
                return Ok(NppesRow::Provider {
                    npi,
                    entry: None,
                    deactivated_on,
                });
            }
            other => {
                return Err(RowError::Invalid(format!(
                    "Entity Type Code is {other:?}, and must be 1 or 2"
                )));
            }
        };
        let [
            sex,
            sole_proprietor,
            subpart,
            parent_name,
            official_title,
            official_phone,
            certified,
        ] = self.details.read(row);
        let taxonomy = |[code, license, state, primary, group]: [String; 5]| Taxonomy {
            code,
            license,
            state,
            primary,
            group,
        };
        let identifier = |[identifier, type_code, state, issuer]: [String; 4]| OtherIdentifier {
            identifier,
            type_code,
            state,
            issuer,
        };
        let entry = NppesProvider {
            npi,
            name: self.name.name(row),
            other_name: self.other_name.name(row),
            other_organization: if other_name.is_empty() {
                OrganizationName::default()
            } else {
                OrganizationName {
                    name: other_name,
                    type_code,
                }
            },
            official: self.official.name(row),
            details: Details {
                sex,
                sole_proprietor,
                subpart,
                parent_name,
                official_title,
                official_phone,
            },
            mailing: self.mailing.address(row),
            practice: self.practice.address(row),
            taxonomies: self
                .taxonomies
                .iter()
                .map(|slot| taxonomy(slot.read(row)))
                .filter(|slot| *slot != Taxonomy::default())
                .collect(),
            identifiers: self
                .identifiers
                .iter()
                .map(|slot| identifier(slot.read(row)))
                .filter(|slot| !slot.identifier.is_empty())
                .collect(),
            enumerated_on: order.in_cell("Provider Enumeration Date", &enumerated)?,
            updated_on: order
                .in_cell("Last Update Date", &updated)?
                .ok_or(RowError::Missing("Last Update Date"))?,
            certified_on: order.in_cell("Certification Date", &certified)?,
            reactivated_on: order.in_cell("NPI Reactivation Date", &reactivated)?,
            organization,
        };
        let name = entry.organization.as_ref().unwrap_or(&entry.name.last);
        if name.is_empty() {
            return Err(RowError::Invalid("the provider has no name".into()));
        }
        Ok(NppesRow::Provider {
            npi,
            entry: Some(entry.into()),
            deactivated_on,
        })
    }
}

fn name_columns(header: &TableHeader, whose: &str) -> ColumnGroup<7> {
    let parts = [
        "Last Name",
        "First Name",
        "Middle Name",
        "Name Prefix",
        "Name Suffix",
        "Credential",
        "Last Name Type Code",
    ];
    ColumnGroup::find(header, parts.map(|part| format!("{whose} {part}")))
}

fn address_columns(header: &TableHeader, which: &str) -> ColumnGroup<8> {
    let line = |ordinal| format!("Provider {ordinal} Line Business {which} Address");
    let part = |part| format!("Provider Business {which} Address {part}");
    let headings = [
        line("First"),
        line("Second"),
        part("City"),
        part("State"),
        part("Postal"),
        part("Country"),
        part("Telephone"),
        part("Fax"),
    ];
    ColumnGroup::find(header, headings)
}

fn taxonomy_columns(header: &TableHeader, slot: usize) -> ColumnGroup<5> {
    let parts = [
        "Healthcare Provider Taxonomy Code",
        "Provider License Number",
        "Provider License Number State Code",
        "Healthcare Provider Primary Taxonomy Switch",
        "Healthcare Provider Taxonomy Group",
    ];
    ColumnGroup::find(header, parts.map(|part| format!("{part}_{slot}")))
}

fn identifier_columns(header: &TableHeader, slot: usize) -> ColumnGroup<4> {
    let parts = [
        "Identifier",
        "Identifier Type Code",
        "Identifier State",
        "Identifier Issuer",
    ];
    ColumnGroup::find(
        header,
        parts.map(|part| format!("Other Provider {part}_{slot}")),
    )
}
