//! The provider directory: what is published from submitted resources and the boards' licenses.

mod admission;
pub mod attested;
mod enumerated;
pub mod facts;
mod licensed;
mod publish;

pub use admission::{Standards, issues};
pub use licensed::{standing_of, subjects_of};
pub use publish::{Change, WriteError, delete_resource, entry_terms, publish_holder, put_resource, put_vouched};
