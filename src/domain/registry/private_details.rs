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

/// How two statements of a birth agree.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum BirthAgreement {
    SameDate,
    /// One could be a slip for the other.
    NearDate,
    /// One of them is only a year.
    SameYear,
    NearYear,
    Different,
}

impl Birth {
    pub fn year(self) -> i16 {
        match self {
            Self::Year(year) => year,
            Self::Date(date) => date.year(),
        }
    }

    pub fn date(self) -> Option<Date> {
        match self {
            Self::Year(_) => None,
            Self::Date(date) => Some(date),
        }
    }

    pub fn compare(self, other: Self) -> BirthAgreement {
        let years_apart = self.year().abs_diff(other.year());
        let (Self::Date(own), Self::Date(other)) = (self, other) else {
            return match years_apart {
                0 => BirthAgreement::SameYear,
                1 => BirthAgreement::NearYear,
                _ => BirthAgreement::Different,
            };
        };
        let same_month = own.month() == other.month();
        let same_day = own.day() == other.day();
        let is_swapped = own.month() == other.day() && own.day() == other.month();
        // A year of two digits can be put in the wrong century.
        let is_near_year = years_apart == 1 || years_apart == 100;
        let is_near = years_apart == 0 && (same_month || same_day || is_swapped)
            || is_near_year && same_month && same_day;
        if own == other {
            BirthAgreement::SameDate
        } else if is_near {
            BirthAgreement::NearDate
        } else {
            BirthAgreement::Different
        }
    }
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
