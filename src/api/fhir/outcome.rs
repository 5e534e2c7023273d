//! Refusals as OperationOutcomes.

use actix_web::HttpResponse;
use serde_json::json;

use super::{FHIR_JSON, Problem};

pub fn render(problem: &Problem) -> HttpResponse {
    let code = match problem.status.as_u16() {
        _ if problem.code == "not_supported" => "not-supported",
        401 => "login",
        403 => "forbidden",
        404 => "not-found",
        405 => "not-supported",
        410 => "deleted",
        413 => "too-long",
        429 => "throttled",
        500.. => "exception",
        _ => "invalid",
    };
    let issue = json!({"severity": "error", "code": code, "details": {"text": problem.message}, "diagnostics": problem.message});
    HttpResponse::build(problem.status)
        .content_type(FHIR_JSON)
        .body(json!({"resourceType": "OperationOutcome", "issue": [issue]}).to_string())
}
