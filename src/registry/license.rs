//! A license, as its board stated it.

use jiff::civil::Date;
use serde::{Deserialize, Serialize};

use super::{LicenseCode, Npi};

/// The statuses that MLVS can publish.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub enum Status {
    Active,
    ActiveWithRestrictions,
    Expired,
    Revoked,
    Deceased,
}

impl Status {
    /// Matches the whole value, ignoring case, spacing and dashes. "Inactive" must never pass for "active".
    pub fn from_board_word(word: &str) -> Option<Self> {
        let is_spacing =
            |letter: &char| letter.is_whitespace() || matches!(letter, '_' | '-' | '\u{2010}'..='\u{2015}');
        match &*word.chars().filter(|letter| !is_spacing(letter)).collect::<String>().to_ascii_lowercase() {
            "active" | "current" => Some(Self::Active),
            "activewithrestrictions" => Some(Self::ActiveWithRestrictions),
            "expired" => Some(Self::Expired),
            "revoked" => Some(Self::Revoked),
            "deceased" => Some(Self::Deceased),
            _ => None,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Active => "ACTIVE",
            Self::ActiveWithRestrictions => "ACTIVE_WITH_RESTRICTIONS",
            Self::Expired => "EXPIRED",
            Self::Revoked => "REVOKED",
            Self::Deceased => "DECEASED",
        }
    }
}

/// Why a license on file has no MLVS document.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Withheld {
    UnknownStatus,
    NoStatus,
    ConflictingRows,
    UnreadableRow,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Published(Status),
    Withheld(Withheld),
}

impl Verdict {
    pub fn of_board_word(word: &str) -> Self {
        match Status::from_board_word(word) {
            Some(status) => Self::Published(status),
            None if word.is_empty() => Self::Withheld(Withheld::NoStatus),
            None => Self::Withheld(Withheld::UnknownStatus),
        }
    }

    pub fn is_active(self) -> bool {
        matches!(self, Self::Published(Status::Active | Status::ActiveWithRestrictions))
    }
}

/// What a roster says of one license.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Statement {
    pub code: LicenseCode,
    pub first_name: String,
    pub last_name: String,
    pub credential: String,
    pub verdict: Verdict,
    /// The status in the board's own words.
    pub board_status: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub npi: Option<Npi>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub issued_by: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub date_issued: Option<Date>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub date_expires: Option<Date>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub created_at: Option<Date>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub updated_at: Option<Date>,
}

impl Statement {
    /// Says why the license has no MLVS document, if it has none.
    pub fn withheld_because(&self) -> Option<String> {
        let Verdict::Withheld(reason) = self.verdict else { return None };
        Some(match reason {
            Withheld::UnknownStatus => format!("the board's status {:?} has no MLVS equivalent", self.board_status),
            Withheld::NoStatus => "the roster gives no status".into(),
            Withheld::ConflictingRows => "the roster's rows for this license disagree".into(),
            Withheld::UnreadableRow => "the roster's row for this license could not be read".into(),
        })
    }
}

/// A statement, with the days on which this record first and last stored one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct License {
    pub stated: Statement,
    pub first_stored: Date,
    pub last_stored: Date,
}

impl License {
    pub fn created_at(&self) -> Date {
        self.stated.created_at.unwrap_or(self.first_stored.min(self.updated_at()))
    }

    pub fn updated_at(&self) -> Date {
        self.stated.updated_at.unwrap_or(self.last_stored)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_status_is_matched_whole_and_never_guessed() {
        assert_eq!(Status::from_board_word("Active – With Restrictions"), Some(Status::ActiveWithRestrictions));
        assert_eq!(Status::from_board_word("current"), Some(Status::Active));
        for word in ["Inactive", "Not Active", "Active On Probation", "Active?", "Active*", "Suspended", "A", ""] {
            assert_eq!(Status::from_board_word(word), None, "{word}");
        }
    }
}
