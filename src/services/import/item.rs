//! What the formats make of their rows. `store.rs` stores each kind of item.

use jiff::civil::Date;

use crate::{
    domain::{
        directory::licenses::Listing,
        patient_rosters::claims,
        registry::{
            Exclusion, LicenseCode, Npi, Reinstatement,
            nppes::{NppesProvider, SideFileRecord, Specialty},
        },
    },
    fhir::{Resource, size},
};

/// One thing to store.
pub enum ImportItem {
    License {
        listing: Box<Listing>,
        /// The headings and cells of the columns that are not MLVS's. Only csv2mlvs gets any.
        extra: Vec<(String, String)>,
        /// Whether its rows are already in the report, as refused.
        is_counted: bool,
    },
    /// A license on file that is now listed under another code. It is already in the report.
    Withdrawal(LicenseCode),
    Fact(Fact),
}

/// Any item that is not about a license.
pub enum Fact {
    /// A FHIR resource of the provider directory.
    Resource(Resource),
    /// A FHIR resource of a patient's claims.
    Claims(claims::ClaimsResource),
    /// What NPPES says of one NPI: its provider, its deactivation, or both.
    Enumeration {
        npi: Npi,
        entry: Option<Box<NppesProvider>>,
        deactivated_on: Option<Date>,
        /// Whether the provider is outside the wanted state, and so is stored only if on file.
        only_if_known: bool,
    },
    /// A provider's rows in one of NPPES's side files.
    Attached {
        side: SideFileRecord,
        /// Whether the provider is outside the wanted state, and so matters only if on file.
        only_if_known: bool,
    },
    Specialty(Specialty),
    Exclusion(Box<Exclusion>),
    Reinstatement(Box<Reinstatement>),
}

impl ImportItem {
    /// Estimates the memory of a resource. An item that was made from a table's row gives `None`.
    pub fn memory(&self) -> Option<usize> {
        match self {
            Self::Fact(Fact::Resource(resource)) => Some(size::memory_of(resource.json())),
            Self::Fact(Fact::Claims(resource)) => Some(size::memory_of(resource.json())),
            _ => None,
        }
    }
}

impl From<Fact> for ImportItem {
    fn from(fact: Fact) -> Self {
        Self::Fact(fact)
    }
}
