//! A provider's standing: the one answer that every protocol gives about whether they may practice.

use std::fmt;

use serde::{Deserialize, Serialize};

/// The worst standing comes first, so `min` picks the one that counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Standing {
    /// Excluded from federal programs, deceased, or with a revoked license or a deactivated NPI.
    Barred,
    /// A person should look, as at a suspended license or one whose status is unclear.
    Review,
    /// No license is active, as after expiry or retirement.
    Lapsed,
    /// A license is active with restrictions, or on probation.
    Restricted,
    Good,
    /// No license is on file, and nothing speaks against the provider.
    Unknown,
}

impl fmt::Display for Standing {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&format!("{self:?}").to_lowercase())
    }
}
