//! The provider directory: what is published from submitted resources and the boards' licenses.
//!
//! A resource is either *submitted*, which means that someone sent it, or *derived* from the
//! registry's facts. What is published is computed from all that is on file, in the commit that
//! changes it. So the order in which statements arrive does not matter, and repeating one changes
//! nothing.

mod admission;
pub mod attested;
mod change;
pub mod decisions;
mod due_dates;
mod enumerated;
mod error;
pub mod facts;
mod holders;
mod licensed;
pub mod licenses;
mod publish;
mod role_links;
mod store;
mod submitted;
mod wrong_dates;

pub use admission::{Standards, issues};
pub use change::Change;
pub use due_dates::{TimeLimits, apply_due_dates};
pub use error::WriteError;
pub use facts::publish_all_again;
pub use holders::imported_practitioners;
pub use licensed::{hides_license, standing_of, subjects_of};
pub use publish::publish_holder;
pub use store::entry_terms;
pub use submitted::{check_carries_no_standing, delete_resource, put_resource, put_vouched};
