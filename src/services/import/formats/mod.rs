//! The kinds of file that can be imported.

pub mod json;
pub mod leie;
pub mod nppes;
pub mod roster;
