//! Why a rule refused an organization's request. No message quotes anything about a patient.

use crate::storage::StorageError;

#[derive(Debug, thiserror::Error)]
pub enum DomainError {
    #[error("{0}")]
    Invalid(String),
    /// Well formed, but against a profile.
    #[error("{0}")]
    Unprocessable(String),
    #[error("{0}")]
    Forbidden(String),
    #[error("{0}")]
    Unknown(String),
    #[error("{0}")]
    Conflict(String),
    #[error(transparent)]
    Storage(#[from] StorageError),
}

pub type Result<T> = std::result::Result<T, DomainError>;

pub fn invalid(cause: impl ToString) -> DomainError {
    DomainError::Invalid(cause.to_string())
}
