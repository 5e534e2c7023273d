//! NPPES and the exclusion list.

mod import;
mod nppes_api;
