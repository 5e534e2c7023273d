//! The public pages and the staff's console.

mod console;
mod console_licenses;
mod public;
