//! What a token that may only read is still allowed. The reference server's clients have no other.

use crate::{
    domain::{
        access::{OrgId, Permissions},
        prior_auth::PasEdition,
    },
    http::{api::fhir::context::FhirContext, support::Problem},
};

/// Returns the caller's organization, if the caller may submit requests and documents for it.
pub fn submitting(context: &FhirContext) -> Result<OrgId, Problem> {
    let caller = &context.common.caller;
    if context.common.app.config.strict_scopes {
        return Ok(caller.organization_with("Claim", Permissions::CREATE)?);
    }
    Ok(caller.organization_for("Claim", Permissions::CREATE)?)
}

/// Returns the caller's organization, if the caller may do `wanted`, which cancels or deletes one
/// of its requests.
pub fn undoing(context: &FhirContext, kind: &str, wanted: Permissions) -> Result<OrgId, Problem> {
    let config = &context.common.app.config;
    let caller = &context.common.caller;
    let is_lenient = (config.debug || config.read_scope_may_delete)
        && !config.strict_scopes
        && context.edition == PasEdition::Reference;
    if is_lenient {
        return Ok(caller.organization_for(kind, wanted)?);
    }
    Ok(caller.organization_with(kind, wanted)?)
}
