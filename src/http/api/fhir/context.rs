//! What FHIR adds to the context of a request: its base URL and the caller's preferences.

use super::base;
use crate::{
    domain::{
        access::audit::{self, AuditAction},
        directory::Standards,
        fhir_search::SearchOptions,
        prior_auth::PasEdition,
    },
    http::support::{Call, RequestContext},
    storage::{self, ledger::Transaction},
};

/// What a write answers with, as chosen by `Prefer: return`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ReturnPreference {
    Minimal,
    Representation,
    Outcome,
}

/// What all the interactions of one HTTP request share.
#[derive(Clone)]
pub struct FhirContext {
    pub common: RequestContext,
    /// The absolute base URL, without a final slash.
    pub base: String,
    pub edition: PasEdition,
    /// Whether unknown parameters are ignored instead of refused (`Prefer: handling=lenient`).
    pub is_lenient: bool,
    pub returns: Option<ReturnPreference>,
}

impl FhirContext {
    pub fn of(call: &Call) -> Self {
        let returns = match preference(call, "return") {
            Some("minimal") => Some(ReturnPreference::Minimal),
            Some("representation") => Some(ReturnPreference::Representation),
            Some("OperationOutcome") => Some(ReturnPreference::Outcome),
            _ => None,
        };
        Self {
            common: call.context.clone(),
            base: base::base_url(call),
            edition: base::edition(call),
            is_lenient: preference(call, "handling") == Some("lenient"),
            returns,
        }
    }

    /// Says how this request's search parameters are to be read.
    pub fn handling(&self) -> SearchOptions<'_> {
        SearchOptions {
            base: &self.base,
            now: self.common.app.clock.now(),
            is_lenient: self.is_lenient,
        }
    }

    /// Says which faults get a submitted resource refused.
    pub fn standards(&self) -> Standards {
        Standards {
            forgives_untidy: false,
            is_strict: self.common.app.config.strict_profiles,
        }
    }

    /// Records in the audit trail that the caller acted on these `Type/id` paths, if there are any.
    pub fn audit(
        &self,
        transaction: &mut Transaction,
        action: AuditAction,
        paths: Vec<String>,
    ) -> storage::Result<()> {
        if paths.is_empty() {
            return Ok(());
        }
        let event = audit::AuditEvent::new(&self.common.caller, action).on(paths);
        audit::record(transaction, &event)
    }
}

/// Returns the value that the `Prefer` headers give to `name`.
fn preference<'a>(call: &'a Call, name: &str) -> Option<&'a str> {
    let headers = call.request.headers().get_all("prefer");
    let mut parts = headers.flat_map(|value| value.to_str().unwrap_or_default().split([',', ';']));
    let rest = parts.find_map(|part| part.trim().strip_prefix(name))?;
    Some(rest.trim_matches(['=', ' ', '"']))
}
