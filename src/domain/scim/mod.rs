//! An organization's Users and Groups: SCIM 2.0, with the attributes of H-SCIM.
//!
//! Their attributes are JSON, since one table of [`Attribute`]s drives reading, patching, filtering and `/Schemas`.

mod attribute;
mod document;
mod edit;
mod filter;
mod find;
mod nested;
pub mod parse;
mod patch;
mod publish;
mod resource;
mod schemas;
mod show;

pub use attribute::{Attribute, Mutability, Path, Type};
pub use document::member;
pub use edit::{Editor, Mode, Note, NpiCheck};
pub use find::{Found, Search};
pub use publish::republish;
pub use resource::{Kind, Resource};
pub use schemas::STANDING;
pub use show::{Projection, Viewer};

use crate::storage::{StorageError, ledger::RecordKind};

/// SCIM's reasons for a refusal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    InvalidFilter,
    InvalidPath,
    InvalidSyntax,
    InvalidValue,
    Mutability,
    NoTarget,
    Uniqueness,
    Unknown,
}

/// No message quotes a value, since it may be an e-mail address or a tax number, and messages can be logged.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{1}")]
    Refused(Cause, String),
    #[error(transparent)]
    Storage(#[from] StorageError),
}

pub type Result<T> = std::result::Result<T, Error>;

impl Cause {
    pub fn because(self, detail: impl ToString) -> Error {
        Error::Refused(self, detail.to_string())
    }
}

/// The kinds of record that this module stores.
pub fn record_kinds() -> Vec<RecordKind> {
    vec![RecordKind::of::<Resource>()]
}
