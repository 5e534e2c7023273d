//! The provider directory: what is published from submitted resources and the boards' licenses.

mod admission;
mod licensed;
mod publish;

pub use admission::{Standards, issues};
pub use publish::{Change, WriteError, delete_resource, entry_terms, put_license, put_resource};
