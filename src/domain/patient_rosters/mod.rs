//! Patient rosters, and the imported claims that only they reach: CMS's Data at the Point of Care.

mod attestation;
pub mod claims;
mod opt_out;
mod people;
mod release;
mod roster;
mod self_description;

pub use attestation::Attestation;
use jiff::SignedDuration;
pub use opt_out::Choice;
pub use people::{BENE_ID_SYSTEM, MBI_SYSTEM, Patient, PatientId, Person, Practitioner};
pub use release::{Release, Withheld, may_have_claims};
pub use roster::{Group, Roster, RosterChange};
pub use self_description::SelfDescription;

use crate::storage::ledger::RecordKind;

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

/// The kinds of record that this module stores.
pub fn record_kinds() -> Vec<RecordKind> {
    let mut kinds = vec![
        RecordKind::of::<Patient>(),
        RecordKind::of::<Practitioner>(),
        RecordKind::of::<Roster>(),
        RecordKind::of::<Choice>(),
        RecordKind::of::<SelfDescription>(),
    ];
    kinds.extend(claims::record_kinds());
    kinds
}
