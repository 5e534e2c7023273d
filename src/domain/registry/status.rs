//! The statuses that a license can have. They are the boards' own, and each protocol shows the part
//! that it can.

use std::{fmt, str::FromStr};

use serde::{
    Deserialize, Deserializer, Serialize, Serializer,
    de::{self, MapAccess, Visitor, value::MapAccessDeserializer},
};

use super::Standing;

/// The gravest comes first, so `min` picks the status that counts when a license has two.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LicenseStatus {
    Deceased,
    Revoked,
    Suspended,
    Surrendered,
    /// The board, or the operator, says that the license is in question.
    UnderReview,
    /// The roster's words for the status, or a remark on it, were not understood.
    UnknownWord,
    /// The roster leaves the status empty.
    Missing,
    ConflictingRows,
    UnreadableRow,
    /// No license was issued. Nothing about an applicant is public.
    Applicant,
    Retired,
    Canceled,
    Expired,
    Inactive,
    Probation,
    Restricted,
    Active,
}

impl LicenseStatus {
    /// The statuses that a person may choose, in the order in which they are offered.
    pub const CHOICES: [Self; 13] = [
        Self::Active,
        Self::Restricted,
        Self::Probation,
        Self::Expired,
        Self::Inactive,
        Self::Retired,
        Self::Canceled,
        Self::Suspended,
        Self::Surrendered,
        Self::Revoked,
        Self::Deceased,
        Self::Applicant,
        Self::UnderReview,
    ];
    const UNCLEAR: [Self; 4] = [
        Self::UnknownWord,
        Self::Missing,
        Self::ConflictingRows,
        Self::UnreadableRow,
    ];

    /// Its name in the log, in mapping files and in reports for programs. A released name never
    /// changes.
    pub fn code(self) -> &'static str {
        match self {
            Self::Deceased => "DECEASED",
            Self::Revoked => "REVOKED",
            Self::Suspended => "SUSPENDED",
            Self::Surrendered => "SURRENDERED",
            Self::UnderReview => "REVIEW",
            Self::UnknownWord => "UNKNOWN_WORD",
            Self::Missing => "MISSING",
            Self::ConflictingRows => "CONFLICTING_ROWS",
            Self::UnreadableRow => "UNREADABLE_ROW",
            Self::Applicant => "APPLICANT",
            Self::Retired => "RETIRED",
            Self::Canceled => "CANCELED",
            Self::Expired => "EXPIRED",
            Self::Inactive => "INACTIVE",
            Self::Probation => "PROBATION",
            Self::Restricted => "ACTIVE_WITH_RESTRICTIONS",
            Self::Active => "ACTIVE",
        }
    }

    /// What people are shown.
    pub fn label(self) -> &'static str {
        match self {
            Self::Deceased => "Deceased",
            Self::Revoked => "Revoked",
            Self::Suspended => "Suspended",
            Self::Surrendered => "Surrendered",
            Self::UnderReview => "Under review",
            Self::UnknownWord | Self::Missing | Self::ConflictingRows | Self::UnreadableRow => {
                "Not verified"
            }
            Self::Applicant => "Applicant",
            Self::Retired => "Retired",
            Self::Canceled => "Canceled",
            Self::Expired => "Expired",
            Self::Inactive => "Inactive",
            Self::Probation => "On probation",
            Self::Restricted => "Active, with restrictions",
            Self::Active => "Active",
        }
    }

    /// The standing of someone whose only license has this status.
    pub fn standing(self) -> Standing {
        match self {
            Self::Deceased | Self::Revoked => Standing::Barred,
            Self::Suspended | Self::Surrendered | Self::UnderReview => Standing::Review,
            Self::UnknownWord | Self::Missing | Self::ConflictingRows | Self::UnreadableRow => {
                Standing::Review
            }
            Self::Retired | Self::Canceled | Self::Expired | Self::Inactive => Standing::Lapsed,
            Self::Probation | Self::Restricted => Standing::Restricted,
            Self::Active => Standing::Good,
            Self::Applicant => Standing::Unknown,
        }
    }

    /// Whether the holder may practice, with or without restrictions.
    pub fn is_active(self) -> bool {
        matches!(self, Self::Active | Self::Restricted | Self::Probation)
    }

    /// Whether it stands for a row that was not understood, and not for anything that the board
    /// said.
    pub fn is_unclear(self) -> bool {
        Self::UNCLEAR.contains(&self)
    }

    /// Whether the board has stopped the holder from practicing, or the holder has died.
    pub fn is_grave(self) -> bool {
        self <= Self::Surrendered
    }

    /// Whether it leaves the holder in better standing than the other does.
    pub fn allows_more_than(self, other: Self) -> bool {
        let rank = |status: Self| {
            if status == Self::Applicant {
                Standing::Lapsed
            } else {
                status.standing()
            }
        };
        rank(self) > rank(other)
    }
}

#[derive(Debug, thiserror::Error)]
#[error(
    "{0:?} is not a status: use active, restricted, probation, expired, inactive, retired, \
     canceled, suspended, surrendered, revoked, deceased, applicant or review"
)]
pub struct NotAStatus(String);

impl FromStr for LicenseStatus {
    type Err = NotAStatus;

    /// Reads one of [`Self::CHOICES`], in any case.
    fn from_str(text: &str) -> Result<Self, NotAStatus> {
        match text.to_ascii_uppercase().as_str() {
            "RESTRICTED" => Ok(Self::Restricted),
            "CANCELLED" => Ok(Self::Canceled),
            code => Self::CHOICES
                .into_iter()
                .find(|own| own.code() == code)
                .ok_or_else(|| NotAStatus(text.into())),
        }
    }
}

impl Serialize for LicenseStatus {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.code())
    }
}

impl<'de> Deserialize<'de> for LicenseStatus {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(StatusVisitor)
    }
}

/// Reads a code, or the object that format 1 stored. Old versions of a license stay in the log, so
/// both always occur.
struct StatusVisitor;

impl<'de> Visitor<'de> for StatusVisitor {
    type Value = LicenseStatus;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a license status")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<LicenseStatus, E> {
        let mut all = LicenseStatus::CHOICES
            .into_iter()
            .chain(LicenseStatus::UNCLEAR);
        match all.find(|status| status.code() == text) {
            Some(status) => Ok(status),
            None => text.parse().map_err(E::custom),
        }
    }

    fn visit_map<A: MapAccess<'de>>(self, members: A) -> Result<LicenseStatus, A::Error> {
        Ok(
            match Format1Status::deserialize(MapAccessDeserializer::new(members))? {
                Format1Status::Published(status) => status,
                Format1Status::Withheld(Format1Cause::UnknownStatus) => LicenseStatus::UnknownWord,
                Format1Status::Withheld(Format1Cause::NotActive) => LicenseStatus::Inactive,
                Format1Status::Withheld(Format1Cause::NoStatus) => LicenseStatus::Missing,
                Format1Status::Withheld(Format1Cause::ConflictingRows) => {
                    LicenseStatus::ConflictingRows
                }
                Format1Status::Withheld(Format1Cause::UnreadableRow) => {
                    LicenseStatus::UnreadableRow
                }
            },
        )
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Format1Status {
    Published(LicenseStatus),
    Withheld(Format1Cause),
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Format1Cause {
    UnknownStatus,
    NotActive,
    NoStatus,
    ConflictingRows,
    UnreadableRow,
}
