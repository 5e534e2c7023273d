//! Renders an authorization in the edition, and with the base URL, that the caller used.

use crate::{
    domain::prior_auth::{Authorization, PasEdition, PasRequest, PasResponse, Submission},
    http::api::fhir::{answer::FhirAnswer, context::FhirContext},
};

/// Gathers what is needed to render one submission of an authorization.
pub fn response<'a>(
    context: &'a FhirContext,
    authorization: &'a Authorization,
    submission: &'a Submission,
    request: &'a PasRequest,
) -> PasResponse<'a> {
    PasResponse {
        authorization,
        submission,
        request,
        edition: context.edition,
        base: &context.base,
    }
}

/// Answers with the response to the newest submission, as `$submit` and a poll do.
pub fn current_answer(
    context: &FhirContext,
    authorization: &Authorization,
    request: &PasRequest,
) -> FhirAnswer {
    let response = response(context, authorization, authorization.current(), request);
    let is_bare = context.common.app.config.prior_auth_bare_response
        && context.edition == PasEdition::Reference;
    let body = if is_bare {
        response.claim_response()
    } else {
        response.bundle()
    };
    FhirAnswer::of_json(&body)
}
