//! FHIR R4 at `/fhir`, and the part of it that PAS 2.2 wants under a base of its own.
//!
//! Start at `rest`, which serves the directory. `bulk`, `scheduled`, `subscriptions` and
//! `prior_auth` each add routes of their own. The other modules are what those share.

mod answer;
mod apply;
mod base;
mod batch;
mod body;
mod bulk;
mod bundle;
mod capabilities;
mod context;
mod format;
mod history;
mod interaction;
mod operation;
mod outcome;
mod parameters;
mod prior_auth;
mod read;
mod rest;
mod scheduled;
mod standing;
pub mod subscriptions;
mod validate;
mod write;

pub use base::CONTROL_BASE;
pub use outcome::PROTOCOL;

use crate::http::support::Route;

pub fn routes() -> Vec<Route> {
    let groups = [
        rest::system_routes(),
        bulk::routes(),
        scheduled::routes(),
        subscriptions::routes(),
        prior_auth::routes(),
        rest::type_routes(),
    ];
    groups.into_iter().flatten().collect()
}
