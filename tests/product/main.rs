//! Drives the built executable as its users do: through its commands and over HTTP.

mod audit;
mod board_files;
mod credentials;
mod demo;
mod directory;
mod durability;
mod fhir_files;
mod harness;
mod licenses;
mod listener;
mod national_files;
mod nppes_api;
mod open_mode;
mod restricted;
mod rosters;
mod search;
mod search_joins;
mod search_model;
mod serving;
mod signer;
mod standing;
mod static_tree;
mod tokens;
mod transactions;
mod writes;
