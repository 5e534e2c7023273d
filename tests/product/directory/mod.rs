//! The FHIR directory: its files, writes, restrictions and search.

mod files;
mod licenses;
mod restricted;
mod search;
mod search_joins;
mod search_model;
mod search_results;
mod transactions;
mod writes;
