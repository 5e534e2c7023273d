//! What a roster says of a licensee that only staff may see.
//!
//! It is a record of its own, in the operator's space, so that no code that publishes, exports or
//! copies a license can carry it along. These types have no `Debug`, which keeps them out of logs.

use std::fmt;

use jiff::civil::Date;
use serde::{Deserialize, Serialize};

use super::LicenseCode;
use crate::storage::{ledger::Record, log::Space};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Birth {
    Year(i16),
    Date(Date),
}

impl fmt::Display for Birth {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Year(year) => year.fmt(formatter),
            Self::Date(date) => date.fmt(formatter),
        }
    }
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct PrivateDetails {
    pub license: LicenseCode,
    pub birth: Option<Birth>,
    /// The roster's comments and notes. They can change the status, but may say things that are not
    /// for the public.
    pub remarks: Vec<String>,
}

impl PrivateDetails {
    pub fn is_empty(&self) -> bool {
        self.birth.is_none() && self.remarks.is_empty()
    }
}

impl Record for PrivateDetails {
    const KIND: &str = "license-private-details";
    const SPACE: Space = Space::Operator;

    fn id(&self) -> String {
        self.license.to_string()
    }
}
