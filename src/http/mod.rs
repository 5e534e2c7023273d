//! Everything that speaks HTTP, from the top down:
//!
//! - [`server`] listens, finds a request's route and checks its credentials.
//! - [`console`] is the staff's pages, and [`pages`] the public's. [`api`] has the protocols for
//!   programs.
//! - [`support`] has what every route needs: the request, errors, bodies and downloads.
//!
//! A route parses, asks a lower layer and renders. It may hold no rule about the record, since the
//! other protocols would then lack it. This layer may import every layer but `cli`.

pub mod api;
mod console;
mod pages;
pub mod server;
pub mod support;
