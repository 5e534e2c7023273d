//! Prior authorization, after the Da Vinci Prior Authorization Support guide (PAS): requests, the
//! rules that decide them, and their review.
//!
//! An [`Authorization`] is a request with all of its updates, under one number. Its responses are
//! not stored, but made from it on demand.
//!
//! # What keeps organizations apart
//!
//! An authorization, its Bundles and its documents are stored in the space of the organization that
//! asked. [`submit()`], [`inquire()`], [`attach`] and [`Authorization::find`] look only in the
//! space of the organization that they are given, so another's number or patient finds nothing.
//! They trust that argument: it must be the organization that the caller acts for, never one taken
//! from a request's body.
//!
//! The payer's side crosses organizations on purpose. [`ReviewHistory`], [`Case`], [`decide`] and
//! [`release`] reach any organization's request by its number alone, and check no rights. The code
//! that calls them must have checked that the caller may review.

mod attachment;
mod authorization;
mod decision;
mod erase;
mod examples;
mod follow_up;
mod grounds;
mod identity;
mod inquire;
mod metrics;
mod precedents;
mod recall;
mod request;
mod response;
mod review;
mod review_history;
mod rules;
mod screening;
mod strict;
mod submit;

pub use attachment::{AttachedDocument, attach};
pub use authorization::{
    Authorization, AuthorizationChange, Identifier, Submission, SubmittedBundle,
};
pub use decision::{Decider, Disposition, ItemDecision, QuantityUnit, Service};
pub use erase::{delete, erase, erase_patient, erase_remnants};
pub use examples::{example_request, store_examples, submit_example};
pub use inquire::inquire;
pub use metrics::Metrics;
pub use recall::recall_approvals;
pub use request::PasRequest;
pub use response::{PasEdition, PasResponse};
pub use review::{Case, Ruling, decide, release};
pub use review_history::ReviewHistory;
pub use rules::PriorAuthRules;
pub use screening::ScreenedProvider;
pub use strict::strict_issues;
pub use submit::{PreparedRequest, Submitter, submit};

use crate::{
    domain::error::{DomainError, Result, invalid},
    storage::ledger::RecordKind,
};

/// The start of the URLs of the PAS guide's extensions and profiles.
pub const PAS: &str = "http://hl7.org/fhir/us/davinci-pas/StructureDefinition";

/// The kinds of record that this module stores.
pub fn record_kinds() -> Vec<RecordKind> {
    vec![
        RecordKind::of::<Authorization>(),
        RecordKind::of::<authorization::SubmittedBundle>(),
        RecordKind::of::<attachment::AttachedDocument>(),
        RecordKind::of::<precedents::Precedents>(),
        RecordKind::of::<ReviewHistory>(),
    ]
}
