//! A refused request, in a form that each protocol renders as its own.

use actix_web::{HttpResponse, http::StatusCode};
use serde_json::json;

use super::{ErrorCode, Protocol};
use crate::{
    domain::{
        access::{AuthError, Denied, manage::ManageError},
        directory::WriteError,
        error::DomainError,
    },
    fhir::Issue,
    services::export::SubmitJobError,
    storage::StorageError,
};

/// How long a caller with too many jobs is told to wait.
const JOB_RETRY_SECONDS: u32 = 10;

/// The error form of routes whose standard, if they have one, defines none.
pub static PLAIN_JSON: Protocol = Protocol {
    render_problem: |problem, _, _| {
        HttpResponse::build(problem.status)
            .json(json!({"error": problem.code, "reason": problem.message}))
    },
};

/// Why a request failed. The message is sent to the caller, so it must hold no secret.
#[derive(Debug)]
pub struct Problem {
    pub status: StatusCode,
    /// The word by which programs tell this problem from others.
    pub code: ErrorCode,
    pub message: String,
    /// The faults of a submitted resource, each with the element at fault.
    pub issues: Vec<Issue>,
    pub retry_after_seconds: Option<u32>,
    /// The right that the caller lacked, if that is the cause. The gate audits it.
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

    /// Makes a 503 that tells the caller to try again in a second.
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

    /// Returns the code of this problem's issue in a FHIR OperationOutcome.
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

    /// Logs the cause and makes a 500 without it, since it may name paths on the server.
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
            StorageError::Failed(_) | StorageError::Damaged(_) | StorageError::BeyondMending(_) => {
                Self::internal(error)
            }
        }
    }
}

/// Imports, backups and commands in the lower layers return `anyhow` errors, which hide their type.
/// Only a downcast finds the two kinds that have a status of their own, such as 507 for a full disk
/// or 503 for a closed store. A typed error needs no downcast: give it a `From` of its own.
impl From<anyhow::Error> for Problem {
    fn from(error: anyhow::Error) -> Self {
        let error = match error.downcast::<StorageError>() {
            Ok(storage) => return storage.into(),
            Err(other) => other,
        };
        match error.downcast::<std::io::Error>() {
            Ok(io) => io.into(),
            Err(other) => Self::internal(format_args!("{other:#}")),
        }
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

impl From<DomainError> for Problem {
    fn from(error: DomainError) -> Self {
        match error {
            DomainError::Invalid(cause) => Self::bad_request(cause),
            DomainError::Unprocessable(cause) => Self::new(
                StatusCode::UNPROCESSABLE_ENTITY,
                ErrorCode::InvalidRequest,
                cause,
            ),
            DomainError::Forbidden(cause) => Self::forbidden(cause),
            DomainError::Unknown(cause) => Self::not_found(cause),
            DomainError::Conflict(cause) => {
                Self::new(StatusCode::CONFLICT, ErrorCode::Conflict, cause)
            }
            DomainError::Storage(error) => error.into(),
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
    fn from(error: AuthError) -> Self {
        match error {
            AuthError::BadCredentials(cause) => {
                Self::new(StatusCode::UNAUTHORIZED, ErrorCode::InvalidToken, cause)
            }
            AuthError::NoScope(_) => {
                Self::new(StatusCode::BAD_REQUEST, ErrorCode::InvalidScope, error)
            }
            AuthError::Throttled(seconds) | AuthError::RateLimited(_, seconds) => Self {
                retry_after_seconds: Some(seconds),
                ..Self::new(StatusCode::TOO_MANY_REQUESTS, ErrorCode::SlowDown, error)
            },
            AuthError::Storage(error) => error.into(),
        }
    }
}

impl From<SubmitJobError> for Problem {
    fn from(error: SubmitJobError) -> Self {
        match error {
            SubmitJobError::Storage(error) => error.into(),
            SubmitJobError::TooMany(_) => Self {
                retry_after_seconds: Some(JOB_RETRY_SECONDS),
                ..Self::new(StatusCode::TOO_MANY_REQUESTS, ErrorCode::SlowDown, error)
            },
        }
    }
}
