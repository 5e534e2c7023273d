//! OperationOutcomes, and the statuses of what can go wrong below.

use actix_web::{HttpRequest, HttpResponse, http::StatusCode};
use serde_json::{Value, json};

use super::{Format, Problem};
pub use crate::fhir::{outcome as of_issues, outcome_issue as issue};
use crate::{
    domain::fhir_search::SearchError,
    fhir::{Issue, IssueKind},
    http::support::ErrorCode,
};

pub fn render(problem: &Problem, request: &HttpRequest) -> HttpResponse {
    let format = Format::wanted(request).unwrap_or(Format::Json);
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

pub fn about_element(severity: &str, found: &Issue) -> Value {
    let mut issue = issue(
        severity,
        if found.kind == IssueKind::Profile {
            "invariant"
        } else {
            "structure"
        },
        &found.to_string(),
    );
    issue["expression"] = json!([found.path]);
    issue
}

impl From<Vec<Issue>> for Problem {
    fn from(issues: Vec<Issue>) -> Self {
        let is_readable = issues.iter().all(|issue| issue.kind == IssueKind::Profile);
        let status = if is_readable {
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
            SearchError::OutOfScope(kind) => crate::domain::access::Denied::reading(kind).into(),
            SearchError::Storage(error) => error.into(),
        }
    }
}
