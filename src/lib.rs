//! Bonafide keeps a verified record of health-care providers. The library is the executable's inside, and has no
//! other interface than [`run`]. `docs/architecture.md` walks through it.

// From the top down: a module imports only those below it.
#[cfg(any(test, fuzzing))]
mod fuzzing;

mod cli;

mod demo;
mod server;

mod api;

mod chores;

mod commands;

mod appliance;

mod config;

mod screening;

mod sync;

mod export;
mod ingest;
mod notify;

mod attribution;
mod prior_auth;
mod staff;

mod directory;

mod access;

mod outbound;
mod registry;
mod resources;

mod refusal;

mod ledger;

mod search;

mod store;

mod clock;
mod cql;
mod fhir;
mod files;
mod load;
mod logging;
mod traffic;

pub use cli::run;
