//! The exclusion list and its supplements, which share a header and are told apart by their dates.

use jiff::{ToSpan, civil::Date};

use crate::{
    domain::registry::{Exclusion, Npi, SourceKind},
    services::import::{
        Place,
        dates::DateOrder,
        table::{Header, Row, as_typed},
    },
};

const NEEDED: [&str; 7] = [
    "LASTNAME",
    "FIRSTNAME",
    "BUSNAME",
    "NPI",
    "EXCLTYPE",
    "EXCLDATE",
    "REINDATE",
];

pub struct LeieFile {
    pub header: Header,
    pub date_order: DateOrder,
    /// The dates of the exclusions in force, which the first pass gathers.
    dates: Vec<Date>,
    pub as_of: Option<Date>,
    pub kind: SourceKind,
}

pub struct LeieRow {
    pub exclusion: Exclusion,
    pub reinstated_on: Option<Date>,
    /// Why its NPI was left out.
    pub npi_fault: Option<String>,
}

impl LeieFile {
    /// Gives an error for one that lacks a column, since reading on would miss exclusions.
    pub fn detect(header: &Header) -> Option<Result<Self, String>> {
        header
            .position("EXCLDATE")
            .or(header.position("EXCLTYPE"))?;
        let file = Self {
            header: header.clone(),
            date_order: DateOrder::default(),
            dates: Vec::new(),
            as_of: None,
            kind: SourceKind::ExclusionSupplement,
        };
        Some(
            NEEDED
                .iter()
                .find(|name| header.position(name).is_none())
                .map_or(Ok(file), |name| {
                    Err(format!("this exclusion list has no {name} column"))
                }),
        )
    }

    pub fn observe(&mut self, row: &LeieRow) {
        self.dates.extend(
            row.reinstated_on
                .is_none()
                .then_some(row.exclusion.excluded_on),
        );
    }

    /// A supplement has one month's exclusions. The whole list has mostly those of earlier years.
    pub fn conclude(&mut self, today: Date) {
        let dates = std::mem::take(&mut self.dates);
        // A mistyped year must not make every later list look old.
        self.as_of = dates
            .iter()
            .copied()
            .filter(|&date| date <= today.saturating_add(2.months()))
            .max();
        let old = dates
            .iter()
            .filter(|&&date| {
                self.as_of
                    .is_some_and(|newest| date < newest.saturating_sub(6.months()))
            })
            .count();
        if 2 * old >= dates.len().max(1) {
            self.kind = SourceKind::ExclusionList;
        }
    }

    pub fn read(&self, row: &Row, place: &Place) -> Result<LeieRow, String> {
        self.header.check_width(row)?;
        let cell = |name: &str| {
            self.header
                .position(name)
                .map_or("", |at| as_typed(row.cell(at)))
        };
        let date = |name: &str| self.date_order.in_cell(name, cell(name));
        let (npi, excluded_on) = (
            Npi::in_cell(cell("NPI")),
            date("EXCLDATE")?.ok_or("there is no EXCLDATE")?,
        );
        if cell("LASTNAME").is_empty() && cell("BUSNAME").is_empty() {
            return Err("there is neither a LASTNAME nor a BUSNAME".into());
        }
        let exclusion = Exclusion {
            last_name: cell("LASTNAME").into(),
            first_name: cell("FIRSTNAME").into(),
            middle_name: cell("MIDNAME").into(),
            business_name: cell("BUSNAME").into(),
            // Neither is worth losing an exclusion over.
            born_on: date("DOB").unwrap_or_default(),
            waived_on: date("WAIVERDATE").unwrap_or_default(),
            npi: npi.as_ref().ok().copied().flatten(),
            state: cell("STATE").into(),
            authority: cell("EXCLTYPE").into(),
            excluded_on,
            listed_as_of: self.as_of.unwrap_or(excluded_on),
            origin: place.origin(),
        };
        let npi_fault = npi.err().map(|fault| {
            format!(
                "the NPI {:?} {fault}, so this exclusion can match only by name",
                cell("NPI")
            )
        });
        Ok(LeieRow {
            exclusion,
            reinstated_on: date("REINDATE")?,
            npi_fault,
        })
    }
}
