//! A refused request, in a form that each protocol renders as its own.

use actix_web::{HttpResponse, http::StatusCode};
use serde_json::json;

use super::Protocol;
use crate::{
    access::{Denied, Refusal},
    fhir::Issue,
    prior_auth,
    store::StorageError,
};

/// For routes that belong to no standard with an error form.
pub static PLAIN_JSON: Protocol = Protocol {
    render_problem: |problem, _| {
        HttpResponse::build(problem.status).json(json!({"error": problem.code, "reason": problem.message}))
    },
};

#[derive(Debug)]
pub struct Problem {
    pub status: StatusCode,
    /// A word for programs. Where OAuth has one for the case, it is OAuth's.
    pub code: &'static str,
    pub message: String,
    /// The faults of a resource, each with its element.
    pub issues: Vec<Issue>,
    pub retry_after_seconds: Option<u32>,
    /// Set when the caller lacked a right, which the gate then audits.
    pub denied: Option<Denied>,
}

impl Problem {
    pub fn new(status: StatusCode, code: &'static str, message: impl ToString) -> Self {
        Self { status, code, message: message.to_string(), issues: Vec::new(), retry_after_seconds: None, denied: None }
    }

    pub fn bad_request(message: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "invalid_request", message)
    }

    pub fn not_found(message: impl ToString) -> Self {
        Self::new(StatusCode::NOT_FOUND, "not_found", message)
    }

    pub fn forbidden(message: impl ToString) -> Self {
        Self::new(StatusCode::FORBIDDEN, "access_denied", message)
    }

    /// The cause goes to the log, since it may name paths on the server.
    pub fn internal(cause: impl std::fmt::Display) -> Self {
        tracing::error!("{cause}");
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, "server_error", "the server failed; its log says why")
    }
}

impl From<StorageError> for Problem {
    fn from(error: StorageError) -> Self {
        match error {
            StorageError::DiskFull => {
                Self::new(StatusCode::INSUFFICIENT_STORAGE, "server_error", "the server's disk is full")
            }
            StorageError::Erased => Self::not_found(error),
            StorageError::Closed => Self::new(StatusCode::SERVICE_UNAVAILABLE, "temporarily_unavailable", error),
            StorageError::Failed(_) | StorageError::Damaged(_) => Self::internal(error),
        }
    }
}

impl From<serde_json::Error> for Problem {
    fn from(error: serde_json::Error) -> Self {
        Self::internal(error)
    }
}

impl From<Denied> for Problem {
    fn from(denied: Denied) -> Self {
        let problem = Self::new(StatusCode::FORBIDDEN, "insufficient_scope", &denied);
        Self { denied: Some(denied), ..problem }
    }
}

impl From<prior_auth::Refusal> for Problem {
    fn from(refusal: prior_auth::Refusal) -> Self {
        match refusal {
            prior_auth::Refusal::Invalid(cause) => Self::bad_request(cause),
            prior_auth::Refusal::Unknown(cause) => Self::not_found(cause),
            prior_auth::Refusal::Conflict(cause) => Self::new(StatusCode::CONFLICT, "conflict", cause),
            prior_auth::Refusal::Storage(error) => error.into(),
        }
    }
}

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::BadCredentials(cause) => Self::new(StatusCode::UNAUTHORIZED, "invalid_token", cause),
            Refusal::NoScope(_) => Self::new(StatusCode::BAD_REQUEST, "invalid_scope", refusal),
            Refusal::Throttled(seconds) => Self {
                retry_after_seconds: Some(seconds),
                ..Self::new(StatusCode::TOO_MANY_REQUESTS, "slow_down", refusal)
            },
            Refusal::Storage(error) => error.into(),
        }
    }
}
