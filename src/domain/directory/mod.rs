//! The provider directory: what is published from submitted resources and the boards' licenses.

mod admission;
pub mod attested;
mod due_dates;
mod enumerated;
pub mod facts;
mod licensed;
pub mod licenses;
mod publish;

pub use admission::{Standards, issues};
pub use due_dates::apply_due_dates;
pub use licensed::{standing_of, subjects_of};
pub use publish::{
    Change, WriteError, delete_resource, entry_terms, publish_holder, put_resource, put_vouched,
};
