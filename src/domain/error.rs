//! The error with which the domain's rules refuse an organization's request.

use crate::storage::StorageError;

/// Why a request was refused. Messages can be logged, so none may quote anything about a patient.
#[derive(Debug, thiserror::Error)]
pub enum DomainError {
    /// The request is malformed.
    #[error("{0}")]
    Invalid(String),
    /// The request is well formed, but breaks a profile's rules.
    #[error("{0}")]
    Unprocessable(String),
    /// The organization may not do this.
    #[error("{0}")]
    Forbidden(String),
    /// The request names something that does not exist.
    #[error("{0}")]
    Unknown(String),
    /// The request contradicts what is stored.
    #[error("{0}")]
    Conflict(String),
    #[error(transparent)]
    Storage(#[from] StorageError),
}

pub type Result<T> = std::result::Result<T, DomainError>;

/// Makes a [`DomainError::Invalid`] from any message or error.
pub fn invalid(cause: impl ToString) -> DomainError {
    DomainError::Invalid(cause.to_string())
}
