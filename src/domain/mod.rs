//! The record and its rules: who holds which license, who may see what, and what may be granted or
//! released.
//!
//! A rule is written once, here, and every protocol asks it. Nothing here may know of routes,
//! commands or settings files, or start work of its own. This layer may import `storage`, `fhir`
//! and `system`.

pub mod access;
pub mod directory;
pub mod error;
pub mod fhir_search;
pub mod patient_rosters;
pub mod prior_auth;
pub mod registry;
pub mod scim;
