//! Patient rosters, and the imported claims that they give access to, as in CMS's Data at the Point
//! of Care (DPC).
//!
//! # What keeps organizations apart
//!
//! Patients, practitioners and rosters are stored in the space of the organization that sent them,
//! and every look-up names that space. So another organization's id finds nothing. The functions
//! here trust the organization that they are given: it must be the one that the caller acts for,
//! never one taken from a request's body.
//!
//! Claims and opt-outs are different. They are stored once for everyone, in `Space::Claims`, so
//! storage does not separate them. Claims may be read for an organization only after
//! [`may_have_claims`], and only through a [`Release`] for an active member of one of its own
//! rosters.

mod attestation;
mod claim_facts;
pub mod claims;
mod opt_out;
mod people;
mod receipt;
mod release;
pub mod removal;
mod roster;
mod self_description;
mod source;

pub use attestation::Attestation;
use jiff::SignedDuration;
pub use opt_out::SharingChoice;
pub use people::{BENE_ID_SYSTEM, MBI_SYSTEM, Patient, PatientId, Person, Practitioner};
pub use receipt::ClaimsReceipt;
pub use release::{Release, Withheld, may_have_claims};
pub use roster::{PatientRoster, RosterChange, SubmittedGroup};
pub use self_description::SelfDescription;
pub use source::ClaimsSource;

use crate::storage::ledger::RecordKind;

/// The start of the canonical URLs of DPC's profiles.
pub const PROFILES: &str = "https://dpc.cms.gov/api/v1/StructureDefinition";

/// The operator's settings for rosters and claims.
#[derive(Clone, Copy)]
pub struct Policy {
    /// Whether DPC's present rules apply, and not the looser ones of its 2019 documentation.
    pub is_strict: bool,
    /// How long a patient stays active on a roster after an attestation.
    pub membership: SignedDuration,
    /// The most active patients that one roster may have.
    pub most_patients: usize,
    /// A patient's claims are given only if one of this many past months names the provider or the
    /// organization. 0 turns that check off.
    pub look_back_months: u8,
    /// Whether a roster patient's surname and birth date must agree with the imported Patient's.
    pub checks_identity: bool,
    /// Whether a provider whose license has merely lapsed is given claims.
    pub allows_lapsed: bool,
}

/// The kinds of record that this module stores.
pub fn record_kinds() -> Vec<RecordKind> {
    let mut kinds = vec![
        RecordKind::of::<Patient>(),
        RecordKind::of::<Practitioner>(),
        RecordKind::of::<PatientRoster>(),
        RecordKind::of::<SharingChoice>(),
        RecordKind::of::<SelfDescription>(),
        RecordKind::of::<claims::ContestedPatientId>(),
        RecordKind::of::<removal::ClaimsWithdrawal>(),
    ];
    kinds.extend(claims::record_kinds());
    kinds
}
