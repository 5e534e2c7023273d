//! Patient rosters, and the imported claims that only they reach: CMS's Data at the Point of Care.

mod attestation;
pub mod claims;
mod opt_out;
mod people;
mod release;
mod roster;

pub use attestation::Attestation;
use jiff::SignedDuration;
pub use opt_out::Choice;
pub use people::{BENE_ID_SYSTEM, MBI_SYSTEM, Patient, PatientId, Person, Practitioner};
pub use release::{Release, Withheld, may_have_claims};
pub use roster::{Group, Roster, RosterChange};

use crate::storage::{Result, index::Terms, ledger::Record, log::Entry};

/// Where DPC's profiles are, by their canonical URLs.
pub const PROFILES: &str = "https://dpc.cms.gov/api/v1/StructureDefinition";

#[derive(Clone, Copy)]
pub struct Policy {
    /// Today's rules, not those of DPC's 2019 documentation.
    pub is_strict: bool,
    pub membership: SignedDuration,
    pub most_patients: usize,
    /// 0 turns the look-back off.
    pub look_back_months: u8,
}

/// Gives `None` for an entry that is not one of these.
pub fn entry_terms(entry: &Entry) -> Option<Result<Terms>> {
    [
        Patient::terms_of,
        Practitioner::terms_of,
        Roster::terms_of,
        claims::terms_of,
    ]
    .iter()
    .find_map(|terms_of| terms_of(entry))
}
