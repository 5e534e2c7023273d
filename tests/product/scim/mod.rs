//! Staff provisioning.

mod filters;
mod resources;
mod standing;
