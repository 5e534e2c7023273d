//! The provider directory: what is published from submitted resources and the boards' licenses.

mod licensed;
mod publish;

pub use publish::{Change, WriteError, entry_terms, put_license, put_resource};
