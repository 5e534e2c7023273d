//! What the authorities have stated about providers: licenses, NPPES entries and exclusions, and
//! the standing that follows from them. Only `directory` writes these, since it publishes the
//! result in the same commit.
//!
//! An NPI (National Provider Identifier) names a provider nationwide, and NPPES is the federal list
//! of NPIs. A roster is a state board's list of licenses. An exclusion bars a provider from federal
//! health programs.

mod action;
mod assessment;
mod code;
mod decision;
mod document;
mod exclusion;
mod fields;
mod license;
mod license_types;
mod linking;
pub mod names;
mod npi;
pub mod nppes;
pub mod nppes_search;
mod nppes_terms;
mod private_details;
mod provider;
mod source;
mod standing;
mod standing_change;
mod statement;
mod status;
mod subject;

pub use action::{ActionKind, BoardAction, OrderLink};
pub use assessment::{Assessment, Audience, ExclusionList, name_matches};
pub use code::LicenseCode;
pub use decision::{Question, StaffDecision};
pub use document::MlvsDocument;
pub use exclusion::{Exclusion, Reinstatement};
pub use license::{GraceDays, License, Link};
pub use license_types::{Grade, LicenseType, LicenseTypes};
pub use linking::{candidates, claimants, link};
pub use names::plain;
pub use npi::{InvalidNpi, Npi};
pub use private_details::{Birth, PrivateDetails};
pub use provider::Provider;
pub use source::{Source, SourceKind};
pub use standing::Standing;
pub use standing_change::StandingChange;
pub use statement::{FormerName, Statement};
pub use status::LicenseStatus;
pub use subject::Subject;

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
        RecordKind::of::<Source>(),
        RecordKind::of::<StandingChange>(),
    ]
}
