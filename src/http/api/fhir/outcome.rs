//! OperationOutcomes, which are how FHIR reports a problem or a result that has no resource.

use actix_web::{
    HttpRequest, HttpResponse,
    http::{StatusCode, header},
};
use serde_json::{Value, json};

use super::format::WireFormat;
pub use crate::fhir::{outcome as of_issues, outcome_issue as issue};
use crate::{
    domain::{access::Denied, fhir_search::SearchError},
    fhir::{Issue, IssueKind},
    http::support::{ErrorCode, Problem, Protocol},
};

pub static PROTOCOL: Protocol = Protocol {
    render_problem: |problem, request, _| render(problem, request),
};

fn render(problem: &Problem, request: &HttpRequest) -> HttpResponse {
    let format = WireFormat::wanted(request).unwrap_or(WireFormat::Json);
    let body = format
        .render(of_problem(problem).to_string().into())
        .unwrap_or_default();
    HttpResponse::build(problem.status)
        .content_type(format.content_type())
        .body(body)
}

pub fn of_problem(problem: &Problem) -> Value {
    if !problem.issues.is_empty() {
        return of_issues(
            problem
                .issues
                .iter()
                .map(|issue| about_element("error", issue)),
        );
    }
    match problem.code {
        ErrorCode::Unparsable => of_issues([issue("fatal", "structure", &problem.message)]),
        _ => of_issues([issue("error", problem.issue_code(), &problem.message)]),
    }
}

/// Makes an issue that points at the element at fault.
pub fn about_element(severity: &str, fault: &Issue) -> Value {
    let code = if fault.kind == IssueKind::Profile {
        "invariant"
    } else {
        "structure"
    };
    let mut issue = issue(severity, code, &fault.to_string());
    issue["expression"] = json!([fault.path]);
    issue
}

/// Makes an outcome that only informs.
pub fn information(message: &str) -> Value {
    of_issues([issue("information", "informational", message)])
}

/// Makes a 202 response, with the URL at which the work's progress can be followed.
pub fn accepted(location: Option<String>, message: &str) -> HttpResponse {
    let mut response = HttpResponse::Accepted();
    if let Some(url) = location {
        response.insert_header((header::CONTENT_LOCATION, url));
    }
    response
        .content_type(WireFormat::Json.content_type())
        .body(information(message).to_string())
}

/// Reports a deletion as the prior-authorization reference server does, which is with status 200
/// whether or not anything was found.
pub fn of_deletion(was_found: bool) -> Value {
    let issue = if was_found {
        issue(
            "information",
            "deleted",
            "it was deleted, with all that is related to it",
        )
    } else {
        issue(
            "error",
            "incomplete",
            "nothing was deleted, since your organization has no such record",
        )
    };
    of_issues([issue])
}

impl From<Vec<Issue>> for Problem {
    fn from(issues: Vec<Issue>) -> Self {
        let breaks_only_profiles = issues.iter().all(|issue| issue.kind == IssueKind::Profile);
        let status = if breaks_only_profiles {
            StatusCode::UNPROCESSABLE_ENTITY
        } else {
            StatusCode::BAD_REQUEST
        };
        let first = issues.first().map(Issue::to_string).unwrap_or_default();
        Self {
            issues,
            ..Self::new(status, ErrorCode::InvalidRequest, first)
        }
    }
}

impl From<SearchError> for Problem {
    fn from(error: SearchError) -> Self {
        match error {
            SearchError::Unknown(_) => {
                Self::new(StatusCode::BAD_REQUEST, ErrorCode::NotSupported, error)
            }
            SearchError::Invalid(_) => Self::bad_request(error),
            SearchError::TooCostly(_) => {
                Self::new(StatusCode::BAD_REQUEST, ErrorCode::TooCostly, error)
            }
            SearchError::OutOfScope(kind) => Denied::setup(kind).into(),
            SearchError::Storage(error) => error.into(),
        }
    }
}
