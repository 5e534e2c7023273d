//! The words by which programs tell one refusal from another.

use std::fmt;

use serde::Serialize;

/// The kind of a refusal. Where OAuth has a word for the case, the serialized name is OAuth's.
/// Clients depend on these names, so never change one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum ErrorCode {
    AccessDenied,
    Conflict,
    Deleted,
    Expired,
    InsufficientScope,
    InvalidClient,
    InvalidClientMetadata,
    InvalidRequest,
    InvalidScope,
    InvalidToken,
    MultipleMatches,
    NotFound,
    NotSupported,
    ServerError,
    SlowDown,
    TemporarilyUnavailable,
    TooCostly,
    Unauthorized,
    Unavailable,
    Unparsable,
    UnsupportedGrantType,
    Withheld,
    // The rest are SCIM's values for `scimType`.
    #[serde(rename = "invalidFilter")]
    InvalidFilter,
    #[serde(rename = "invalidPath")]
    InvalidPath,
    #[serde(rename = "invalidSyntax")]
    InvalidSyntax,
    #[serde(rename = "invalidValue")]
    InvalidValue,
    Mutability,
    #[serde(rename = "noTarget")]
    NoTarget,
    Uniqueness,
}

impl fmt::Display for ErrorCode {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(formatter)
    }
}
