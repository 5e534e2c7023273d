//! A refused request, in a form that each protocol renders as its own.

use actix_web::{HttpResponse, http::StatusCode};
use serde_json::json;

use super::{ErrorCode, Protocol};
use crate::{
    domain::{
        self,
        access::{AuthError, Denied, manage::ManageError},
        directory::WriteError,
    },
    fhir::Issue,
    services::export::SubmitJobError,
    storage::StorageError,
};

/// For routes that belong to no standard with an error form.
pub static PLAIN_JSON: Protocol = Protocol {
    render_problem: |problem, _, _| {
        HttpResponse::build(problem.status)
            .json(json!({"error": problem.code, "reason": problem.message}))
    },
};

#[derive(Debug)]
pub struct Problem {
    pub status: StatusCode,
    /// A word for programs. Where OAuth has one for the case, it is OAuth's.
    pub code: ErrorCode,
    pub message: String,
    /// The faults of a resource, each with its element.
    pub issues: Vec<Issue>,
    pub retry_after_seconds: Option<u32>,
    /// Set when the caller lacked a right, which the gate then audits.
    pub denied: Option<Denied>,
}

impl Problem {
    pub fn new(status: StatusCode, code: ErrorCode, message: impl ToString) -> Self {
        Self {
            status,
            code,
            message: message.to_string(),
            issues: Vec::new(),
            retry_after_seconds: None,
            denied: None,
        }
    }

    pub fn bad_request(message: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, ErrorCode::InvalidRequest, message)
    }

    pub fn not_found(message: impl ToString) -> Self {
        Self::new(StatusCode::NOT_FOUND, ErrorCode::NotFound, message)
    }

    pub fn forbidden(message: impl ToString) -> Self {
        Self::new(StatusCode::FORBIDDEN, ErrorCode::AccessDenied, message)
    }

    pub fn busy(cause: &str) -> Self {
        let problem = Self::new(
            StatusCode::SERVICE_UNAVAILABLE,
            ErrorCode::TemporarilyUnavailable,
            format!("{cause}: try again in a moment"),
        );
        Self {
            retry_after_seconds: Some(1),
            ..problem
        }
    }

    /// For a FHIR OperationOutcome.
    pub fn issue_code(&self) -> &'static str {
        match (self.code, self.status.as_u16()) {
            (ErrorCode::NotSupported, _) => "not-supported",
            (ErrorCode::TooCostly, _) => "too-costly",
            (ErrorCode::MultipleMatches, _) => "multiple-matches",
            (_, 401) => "login",
            (_, 403) => "forbidden",
            (_, 404) => "not-found",
            (_, 409 | 412) => "conflict",
            (_, 410) => "deleted",
            (_, 413) => "too-long",
            (_, 429) => "throttled",
            (_, 503) => "transient",
            (_, 507) => "no-store",
            (_, 500..) => "exception",
            _ => "invalid",
        }
    }

    /// The cause goes to the log, since it may name paths on the server.
    pub fn internal(cause: impl std::fmt::Display) -> Self {
        tracing::error!("{cause}");
        Self::new(
            StatusCode::INTERNAL_SERVER_ERROR,
            ErrorCode::ServerError,
            "the server failed; its log says why",
        )
    }
}

impl From<StorageError> for Problem {
    fn from(error: StorageError) -> Self {
        match error {
            StorageError::DiskFull => Self::new(
                StatusCode::INSUFFICIENT_STORAGE,
                ErrorCode::ServerError,
                "the server's disk is full",
            ),
            StorageError::TooCostly => {
                Self::new(StatusCode::BAD_REQUEST, ErrorCode::TooCostly, error)
            }
            StorageError::Erased => Self::not_found(error),
            StorageError::Closed => Self::new(
                StatusCode::SERVICE_UNAVAILABLE,
                ErrorCode::TemporarilyUnavailable,
                error,
            ),
            StorageError::Failed(_) | StorageError::Damaged(_) => Self::internal(error),
        }
    }
}

impl From<anyhow::Error> for Problem {
    fn from(error: anyhow::Error) -> Self {
        let storage = error
            .downcast::<StorageError>()
            .or_else(|other| other.downcast::<std::io::Error>().map(Into::into));
        storage.map_or_else(
            |other| Self::internal(format_args!("{other:#}")),
            Into::into,
        )
    }
}

impl From<std::io::Error> for Problem {
    fn from(error: std::io::Error) -> Self {
        StorageError::from(error).into()
    }
}

impl From<serde_json::Error> for Problem {
    fn from(error: serde_json::Error) -> Self {
        Self::internal(error)
    }
}

impl From<Denied> for Problem {
    fn from(denied: Denied) -> Self {
        let problem = Self::new(StatusCode::FORBIDDEN, ErrorCode::InsufficientScope, &denied);
        Self {
            denied: Some(denied),
            ..problem
        }
    }
}

impl From<domain::error::DomainError> for Problem {
    fn from(refusal: domain::error::DomainError) -> Self {
        match refusal {
            domain::error::DomainError::Invalid(cause) => Self::bad_request(cause),
            domain::error::DomainError::Unprocessable(cause) => Self::new(
                StatusCode::UNPROCESSABLE_ENTITY,
                ErrorCode::InvalidRequest,
                cause,
            ),
            domain::error::DomainError::Forbidden(cause) => Self::forbidden(cause),
            domain::error::DomainError::Unknown(cause) => Self::not_found(cause),
            domain::error::DomainError::Conflict(cause) => {
                Self::new(StatusCode::CONFLICT, ErrorCode::Conflict, cause)
            }
            domain::error::DomainError::Storage(error) => error.into(),
        }
    }
}

impl From<WriteError> for Problem {
    fn from(error: WriteError) -> Self {
        match error {
            WriteError::Storage(error) => error.into(),
            _ => Self::new(StatusCode::CONFLICT, ErrorCode::Conflict, error),
        }
    }
}

impl From<ManageError> for Problem {
    fn from(error: ManageError) -> Self {
        match error {
            ManageError::Unknown(..) => Self::not_found(error),
            ManageError::Invalid(cause) => Self::bad_request(cause),
            ManageError::Storage(error) => error.into(),
        }
    }
}

impl From<AuthError> for Problem {
    fn from(refusal: AuthError) -> Self {
        match refusal {
            AuthError::BadCredentials(cause) => {
                Self::new(StatusCode::UNAUTHORIZED, ErrorCode::InvalidToken, cause)
            }
            AuthError::NoScope(_) => {
                Self::new(StatusCode::BAD_REQUEST, ErrorCode::InvalidScope, refusal)
            }
            AuthError::Throttled(seconds) | AuthError::Hurried(_, seconds) => Self {
                retry_after_seconds: Some(seconds),
                ..Self::new(StatusCode::TOO_MANY_REQUESTS, ErrorCode::SlowDown, refusal)
            },
            AuthError::Storage(error) => error.into(),
        }
    }
}

impl From<SubmitJobError> for Problem {
    fn from(refused: SubmitJobError) -> Self {
        match refused {
            SubmitJobError::Storage(error) => error.into(),
            SubmitJobError::TooMany(_) => Self {
                retry_after_seconds: Some(10),
                ..Self::new(StatusCode::TOO_MANY_REQUESTS, ErrorCode::SlowDown, refused)
            },
        }
    }
}
