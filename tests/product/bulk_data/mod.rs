//! Exports, `$import` and following another directory.

mod export;
mod files;
mod import;
mod inferno;
mod scheduled_export;
mod sync;
mod sync_foreign;
