//! What the authorities have stated about providers: licenses, NPPES entries and exclusions, and the standing that
//! follows from them. Only `directory` writes these, since it publishes the result in the same commit.

mod action;
mod code;
mod decision;
mod document;
mod exclusion;
mod license;
mod license_types;
mod linking;
mod npi;
pub mod nppes;
pub mod nppes_search;
mod private_details;
mod provider;
mod source;
mod standing;
mod standing_change;
mod statement;
mod status;

pub use action::{ActionKind, BoardAction, OrderLink};
pub use code::LicenseCode;
pub use decision::{Decision, Question};
pub use document::Document;
pub use exclusion::{Exclusion, Reinstatement};
pub use license::{GraceDays, License, Link};
pub use license_types::{Grade, LicenseType, LicenseTypes};
pub use linking::{candidates, claimants, link};
pub use npi::{InvalidNpi, Npi};
pub use private_details::{Birth, PrivateDetails};
pub use provider::{Provider, Subject};
pub use source::{Source, SourceKind};
pub use standing::{Assessment, Audience, ExclusionList, Standing, name_matches};
pub use standing_change::StandingChange;
pub use statement::{FormerName, Statement};
pub use status::LicenseStatus;

use crate::storage::{index::Field, ledger::RecordKind};

/// Links each fact to the NPI or license code that it is about, so that one look-up finds all there is on a provider.
const ABOUT: Field = Field::named("registry.about");

/// A name or number as two sources would agree on it: letters and digits only, without case or accents.
pub fn plain(text: &str) -> String {
    crate::domain::fhir_search::fold(text)
        .chars()
        .filter(|letter| letter.is_alphanumeric())
        .collect()
}

/// The surname and the first given name, by which a person without an NPI is looked for.
fn name_key(last: &str, first: &str) -> Option<String> {
    let parts = [
        plain(last),
        plain(first.split_whitespace().next().unwrap_or_default()),
    ];
    parts
        .iter()
        .all(|part| !part.is_empty())
        .then(|| parts.join(" "))
}

/// The kinds of record that this module stores.
pub fn record_kinds() -> Vec<RecordKind> {
    vec![
        RecordKind::of::<License>(),
        RecordKind::of::<PrivateDetails>(),
        RecordKind::of::<nppes::NppesProvider>(),
        RecordKind::of::<nppes::Deactivation>(),
        RecordKind::of::<nppes::Attached>(),
        RecordKind::of::<nppes::Specialty>(),
        RecordKind::of::<Exclusion>(),
        RecordKind::of::<Reinstatement>(),
        RecordKind::of::<Decision>(),
        RecordKind::of::<Source>(),
        RecordKind::of::<StandingChange>(),
    ]
}
