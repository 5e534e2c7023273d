//! Drives the built executable as its users do: through its commands and over HTTP. Each folder is
//! one feature.

mod access;
mod bulk_data;
mod claims;
mod directory;
mod following;
mod layers;
mod licenses;
mod national_files;
mod operations;
mod pages;
mod prior_auth;
mod promise;
mod rosters;
mod scim;
mod screening;
mod subscriptions;
mod support;
