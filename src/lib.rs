//! Bonafide keeps a verified record of health-care providers. The library is the executable's
//! inside, and has no other interface than [`run`] and its [`Allocator`]. `docs/architecture.md`
//! walks through it.
//!
//! The layers, from the top down, are `cli`, `http`, `app`, `services`, `domain`, `storage`, `fhir`
//! and `system`. Each imports only those below it, which `tests/product/layers.rs` checks.

mod app;
mod cli;
mod domain;
mod fhir;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod http;
mod services;
mod storage;
mod system;

pub use cli::run;
pub use system::memory::Allocator;
