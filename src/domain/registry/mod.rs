//! What the authorities have stated about providers: licenses, NPPES entries and exclusions, and
//! the standing that follows from them. Only `directory` writes these, since it publishes the
//! result in the same commit.
//!
//! An NPI (National Provider Identifier) names a provider nationwide, and NPPES is the federal list
//! of NPIs. A roster is a state board's list of licenses. An exclusion bars a provider from federal
//! or state health programs.

mod action;
mod assessment;
mod code;
mod coverage;
mod day_terms;
mod decision;
mod document;
mod evidence;
mod exclusion;
mod fields;
mod license;
mod license_types;
mod linking;
mod list_id;
mod matching;
pub mod names;
mod npi;
pub mod nppes;
pub mod nppes_search;
mod nppes_terms;
mod private_details;
mod provider;
mod reasons;
mod reliance;
mod shortfall;
mod source;
mod standing;
mod standing_change;
mod statement;
pub mod states;
mod status;
mod subject;
mod synced;

pub use action::{ActionKind, BoardAction, OrderLink};
pub use assessment::{AskedParty, Assessment, Audience};
pub use code::LicenseCode;
pub use coverage::{Footing, ListCoverage};
pub use decision::{Question, ShownMatches, StaffDecision, name_key};
pub use document::MlvsDocument;
pub use evidence::{Evidence, MatchGrounds};
pub use exclusion::{Exclusion, Reinstatement};
pub use license::{GraceDays, License, Link};
pub use license_types::{Grade, LicenseType, LicenseTypes};
pub use linking::{candidates, claimants, link};
pub use list_id::ListId;
pub use matching::{MatchGrade, NameMatch, Party};
pub use names::plain;
pub use npi::{InvalidNpi, Npi};
pub use private_details::{Birth, BirthAgreement, PrivateDetails};
pub use provider::Provider;
pub use reasons::{Ground, StandingReason};
pub use reliance::Reliance;
pub use shortfall::{BegunImport, Reach, Shortfall, ShortfallCause};
pub use source::{Source, SourceKind};
pub use standing::Standing;
pub use standing_change::StandingChange;
pub use statement::{FormerName, Statement};
pub use status::LicenseStatus;
pub use subject::Subject;
pub use synced::SyncedFacts;

use crate::storage::ledger::RecordKind;

/// The kinds of record that this module stores.
pub fn record_kinds() -> Vec<RecordKind> {
    vec![
        RecordKind::of::<License>(),
        RecordKind::of::<PrivateDetails>(),
        RecordKind::of::<nppes::NppesProvider>(),
        RecordKind::of::<nppes::Deactivation>(),
        RecordKind::of::<nppes::SideFileRecord>(),
        RecordKind::of::<nppes::Specialty>(),
        RecordKind::of::<Exclusion>(),
        RecordKind::of::<Reinstatement>(),
        RecordKind::of::<StaffDecision>(),
        RecordKind::of::<ShownMatches>(),
        RecordKind::of::<Shortfall>(),
        RecordKind::of::<Source>(),
        RecordKind::of::<StandingChange>(),
    ]
}
