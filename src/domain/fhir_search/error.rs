//! Why a search could not be parsed or run.

use crate::{fhir::ResourceType, storage::StorageError};

#[derive(Debug, thiserror::Error)]
pub enum SearchError {
    /// A parameter, modifier or type is not supported. This is the only error that lenient handling
    /// ignores.
    #[error("{0}")]
    Unknown(String),
    /// A value is malformed, or parameters do not go together.
    #[error("{0}")]
    Invalid(String),
    /// The search exceeds one of the limits on its size.
    #[error("{0}")]
    TooCostly(String),
    #[error("this reaches {0}, which the token may not read")]
    OutOfScope(ResourceType),
    #[error(transparent)]
    Storage(#[from] StorageError),
}

impl SearchError {
    /// Puts a parameter's name before the message of an `Unknown` or `Invalid` error.
    pub fn in_parameter(self, name: &str) -> Self {
        match self {
            Self::Unknown(cause) => Self::Unknown(format!("{name}: {cause}")),
            Self::Invalid(cause) => Self::Invalid(format!("{name}: {cause}")),
            other => other,
        }
    }

    /// Reports a value that does not have the expected form.
    pub(super) fn expected(what: &str, found: &str) -> Self {
        Self::Invalid(format!("expected {what}, and found {found:?}"))
    }
}
