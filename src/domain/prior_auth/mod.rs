//! Prior authorization: requests, the rules that decide them, and their review.
//!
//! An [`Authorization`] is a request with all of its updates, under one number. It is stored in the
//! space of the organization that asked, and its responses are made from it on demand.

mod attachment;
mod authorization;
mod decision;
mod erase;
mod examples;
mod follow_up;
mod inquire;
mod metrics;
mod request;
mod response;
mod review;
mod review_history;
mod rules;
mod screening;
mod strict;
mod submit;

pub use attachment::{Document, attach};
pub use authorization::{Authorization, Change, Identifier, Submission, Submitted};
pub use decision::{Decider, Disposition};
pub use erase::erase;
pub use examples::{example_request, store_examples, submit_example};
pub use inquire::inquire;
pub use metrics::Metrics;
pub use request::Request;
pub use response::{Edition, Response};
pub use review::{Case, Ruling, decide, release};
pub use review_history::ReviewHistory;
pub use rules::Rules;
pub use strict::strict_issues;
pub use submit::{Prepared, submit};

use crate::{
    domain::error::{DomainError, Result, invalid},
    storage::ledger::RecordKind,
};

/// The start of the PAS guide's extensions and profiles.
pub const PAS: &str = "http://hl7.org/fhir/us/davinci-pas/StructureDefinition";

/// The kinds of record that this module stores.
pub fn record_kinds() -> Vec<RecordKind> {
    vec![
        RecordKind::of::<Authorization>(),
        RecordKind::of::<authorization::Submitted>(),
        RecordKind::of::<attachment::Document>(),
        RecordKind::of::<ReviewHistory>(),
    ]
}
