//! The protocols. Each lists its routes, parses a request, calls the layers below, and renders the
//! answer.
//!
//! No protocol may import another. What two of them need belongs in `http::support`, or in a lower
//! layer.

pub mod admin;
pub mod debug;
pub mod dpc;
pub mod fhir;
pub mod mlvs;
pub mod nppes;
pub mod oauth;
pub mod review;
pub mod scim;
pub mod status;
