//! An organization's Users and Groups, by SCIM 2.0 with the attributes of H-SCIM, a draft that
//! extends SCIM for health care.
//!
//! Each resource is stored in its organization's own space. Its attributes are kept as JSON, since
//! one table of [`Attribute`]s drives reading, patching, filtering and `/Schemas`.

mod attribute;
mod document;
mod edit;
mod filter;
mod find;
mod membership;
mod nested;
mod pages;
pub mod parse;
mod patch;
mod projection;
mod publish;
mod resource;
mod schemas;
mod show;
mod validate;

pub use attribute::{Attribute, AttributePath, AttributeType, Mutability};
pub use document::member;
pub use edit::{NpiCheck, ScimEditor, ScimMode, ScimWarning};
pub use find::{ScimResults, ScimSearch};
pub use projection::Projection;
pub use publish::republish;
pub use resource::{ScimKind, ScimResource};
pub use schemas::STANDING;
pub use show::ScimRenderer;

use crate::storage::{StorageError, ledger::RecordKind};

/// The reason for a refusal. Each but `Unknown` is one of SCIM's `scimType`s.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    InvalidFilter,
    InvalidPath,
    InvalidSyntax,
    InvalidValue,
    Mutability,
    NoTarget,
    Uniqueness,
    /// The organization has no such resource.
    Unknown,
}

/// Why a SCIM request failed. Messages can be logged, so none may quote a value, which could be an
/// e-mail address or a tax number.
#[derive(Debug, thiserror::Error)]
pub enum ScimError {
    #[error("{1}")]
    Refused(Cause, String),
    #[error(transparent)]
    Storage(#[from] StorageError),
}

pub type Result<T> = std::result::Result<T, ScimError>;

impl ScimError {
    /// Prefixes a refusal's message with the place in the request that caused it.
    fn at(self, place: &str) -> Self {
        match self {
            Self::Refused(cause, detail) => cause.because(format!("{place}: {detail}")),
            other => other,
        }
    }
}

impl Cause {
    /// Makes a refusal with this cause and message.
    pub fn because(self, detail: impl ToString) -> ScimError {
        ScimError::Refused(self, detail.to_string())
    }
}

/// Lists the kinds of record that this module stores.
pub fn record_kinds() -> Vec<RecordKind> {
    vec![
        RecordKind::of::<ScimResource>(),
        RecordKind::of::<pages::GroupPage>(),
    ]
}
