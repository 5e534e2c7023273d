//! The formats of file that can be imported.
//!
//! To add one, write a file in this folder with a type that implements
//! [`FileFormat`](super::format::FileFormat), and add that type to [`FORMATS`]. `taxonomy.rs` is
//! the smallest example.

mod exclusions;
pub mod json;
mod nppes;
pub mod people;
pub mod roster;
mod taxonomy;

use anyhow::Result;

use super::{detect::Detector, second_pass::SecondPass};

/// Every format. When two would recognize a file in the same step of detection, the earlier one
/// gets it. The `FileFormat` trait describes the steps.
pub const FORMATS: &[Detector] = &[
    Detector::of::<json::FhirFile>(),
    Detector::of::<nppes::NppesFile>(),
    Detector::of::<exclusions::ExclusionFile>(),
    Detector::of::<taxonomy::TaxonomyFile>(),
    Detector::of::<roster::RosterFile>(),
];

/// What the files of one import must know about each other. Only a format whose files bear on one
/// another needs a field here, and no format touches another's.
#[derive(Default)]
pub struct CrossFileState {
    rosters: roster::AcrossRosters,
    nppes: nppes::AcrossNppesFiles,
    exclusions: exclusions::AcrossLists,
    claims: json::AcrossClaimsFiles,
}

/// Hands on the items that had to wait until every file was read.
pub fn finish_second_pass(pass: &mut SecondPass) -> Result<()> {
    roster::hand_on_aftermaths(pass)
}
