//! DPC's answers and errors, whether they are sent over HTTP or within a batch.

use actix_web::{
    HttpResponse,
    http::{StatusCode, header::HeaderName},
};
use serde_json::{Value, json};

use crate::{
    fhir,
    http::support::{Problem, Protocol},
};

const FHIR_JSON: &str = "application/fhir+json";

pub static PROTOCOL: Protocol = Protocol {
    render_problem: |problem, _, _| {
        HttpResponse::build(problem.status)
            .content_type(FHIR_JSON)
            .body(outcome(problem).to_string())
    },
};

/// Renders a problem as an OperationOutcome.
pub fn outcome(problem: &Problem) -> Value {
    let mut issue = fhir::outcome_issue("error", problem.issue_code(), &problem.message);
    if problem.status == StatusCode::UNAUTHORIZED {
        issue["details"]["coding"] = json!([{
            "system": "http://hl7.org/fhir/operation-outcome",
            "code": "MSG_AUTH_REQUIRED",
        }]);
    }
    fhir::outcome([issue])
}

pub struct DpcAnswer {
    pub status: StatusCode,
    /// The body, or null if there is none.
    pub body: Value,
    pub headers: Vec<(HeaderName, String)>,
}

impl DpcAnswer {
    pub fn ok(body: Value) -> Self {
        Self {
            status: StatusCode::OK,
            body,
            headers: Vec::new(),
        }
    }

    /// Makes a 200 with no body.
    pub fn empty() -> Self {
        Self::ok(Value::Null)
    }

    pub fn into_response(self) -> HttpResponse {
        let mut response = HttpResponse::build(self.status);
        for header in self.headers {
            response.insert_header(header);
        }
        if self.body.is_null() {
            return response.finish();
        }
        let is_fhir = self.body["resourceType"].is_string();
        let content_type = if is_fhir {
            FHIR_JSON
        } else {
            "application/json"
        };
        response
            .content_type(content_type)
            .body(self.body.to_string())
    }
}
