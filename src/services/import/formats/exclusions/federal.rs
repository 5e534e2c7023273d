//! The federal lists, whose headings are fixed.

use crate::{
    domain::registry::ListId,
    services::import::{
        detect::MissingColumn,
        formats::roster::{Column, RosterColumns},
        table::TableHeader,
    },
};

pub struct FederalLayout {
    pub list: ListId,
    /// A file with any of these headings is this list.
    telltales: &'static [&'static str],
    /// A file that lacks one of these is refused, since reading on would miss exclusions.
    needed: &'static [(Column, &'static str)],
    optional: &'static [(Column, &'static str)],
}

static LAYOUTS: [FederalLayout; 4] = [
    FederalLayout {
        list: ListId::Leie,
        telltales: &["EXCLDATE", "EXCLTYPE"],
        needed: &[
            (Column::LastName, "LASTNAME"),
            (Column::FirstName, "FIRSTNAME"),
            (Column::BusinessName, "BUSNAME"),
            (Column::Npi, "NPI"),
            (Column::ActionSummary, "EXCLTYPE"),
            (Column::ActionStart, "EXCLDATE"),
            (Column::ActionEnd, "REINDATE"),
        ],
        optional: &[
            (Column::MiddleName, "MIDNAME"),
            (Column::BirthDate, "DOB"),
            (Column::AddressState, "STATE"),
            (Column::WaiverDate, "WAIVERDATE"),
        ],
    },
    FederalLayout {
        list: ListId::Sam,
        telltales: &["SAM Number", "CT Code"],
        needed: &[
            (Column::BusinessName, "Name"),
            (Column::FirstName, "First"),
            (Column::LastName, "Last"),
            (Column::ActionStart, "Active Date"),
        ],
        optional: &[
            (Column::MiddleName, "Middle"),
            (Column::Suffix, "Suffix"),
            (Column::AddressState, "State / Province"),
            (Column::Action, "Exclusion Type"),
            (Column::ActionSummary, "Excluding Agency"),
            (Column::ActionEnd, "Termination Date"),
            (Column::Status, "Record Status"),
            (Column::FormerName, "Cross-Reference"),
            (Column::Npi, "NPI"),
            (Column::UpdatedAt, "Creation_Date"),
        ],
    },
    FederalLayout {
        list: ListId::MedicareRevoked,
        telltales: &["REVOCATION_EFCTV_DT", "REENROLLMENT_BAR_EXPRTN_DT"],
        needed: &[
            (Column::Npi, "NPI"),
            (Column::FirstName, "FIRST_NAME"),
            (Column::LastName, "LAST_NAME"),
            (Column::BusinessName, "ORG_NAME"),
        ],
        optional: &[
            (Column::MiddleName, "MDL_NAME"),
            (Column::AddressState, "STATE_CD"),
            (Column::ActionSummary, "REVOCATION_RSN"),
            (Column::ActionStart, "REVOCATION_EFCTV_DT"),
            (Column::ActionEnd, "REENROLLMENT_BAR_EXPRTN_DT"),
        ],
    },
    FederalLayout {
        list: ListId::MedicareOptOut,
        telltales: &["Optout Effective Date", "Optout End Date"],
        needed: &[(Column::Npi, "NPI")],
        optional: &[
            (Column::FirstName, "First Name"),
            (Column::LastName, "Last Name"),
            (Column::AddressState, "State Code"),
            (Column::ActionStart, "Optout Effective Date"),
            (Column::ActionEnd, "Optout End Date"),
            (Column::UpdatedAt, "Last updated"),
        ],
    },
];

impl FederalLayout {
    pub fn of(header: &TableHeader) -> Option<&'static Self> {
        let has = |heading: &&str| header.position(heading).is_some();
        LAYOUTS
            .iter()
            .find(|layout| layout.telltales.iter().any(has))
    }

    pub fn columns(&self, header: &TableHeader) -> Result<RosterColumns, MissingColumn> {
        let mut columns = RosterColumns::default();
        for &(column, heading) in self.needed {
            let position = header.position(heading).ok_or(MissingColumn {
                format: "exclusion list",
                column: heading,
            })?;
            columns.add(column, position);
        }
        for &(column, heading) in self.optional {
            if let Some(position) = header.position(heading) {
                columns.add(column, position);
            }
        }
        Ok(columns)
    }
}
