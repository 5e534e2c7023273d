//! What a roster, or a member of staff, says of one license. All of it may be shown to the public.

use std::fmt;

use jiff::civil::Date;
use serde::{Deserialize, Deserializer, Serialize};

use super::{BoardAction, LicenseCode, LicenseStatus, Npi};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Statement {
    pub code: LicenseCode,
    pub first_name: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub middle_name: Option<String>,
    pub last_name: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub suffix: Option<String>,
    #[serde(default, alias = "former_last_name", deserialize_with = "former_names")]
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub former_names: Vec<FormerName>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub town: Option<String>,
    pub credential: String,
    /// The status apart from any board action. `License::status` gives the one in force.
    #[serde(alias = "verdict")]
    pub status: LicenseStatus,
    /// The status in the board's own words. Empty if the roster has none.
    pub board_status: String,
    /// The roster has no status column, and the operator gave one status for all of its rows.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_status_assumed: bool,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub actions: Vec<BoardAction>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub npi: Option<Npi>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub issued_by: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub date_issued: Option<Date>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub date_expires: Option<Date>,
    /// About when it expires, if the roster's date could not be read exactly, as with "2020" or
    /// 03/04/2020. It is not published as a date, but it keeps a license that expired long ago from
    /// passing for good.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rough_expiry: Option<Date>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub created_at: Option<Date>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub updated_at: Option<Date>,
}

impl Statement {
    /// A statement that gives a license's status and nothing else.
    pub fn new(code: LicenseCode, credential: String, status: LicenseStatus) -> Self {
        Self {
            code,
            first_name: String::new(),
            middle_name: None,
            last_name: String::new(),
            suffix: None,
            former_names: Vec::new(),
            town: None,
            credential,
            status,
            board_status: String::new(),
            is_status_assumed: false,
            actions: Vec::new(),
            npi: None,
            issued_by: None,
            date_issued: None,
            date_expires: None,
            rough_expiry: None,
            created_at: None,
            updated_at: None,
        }
    }

    pub fn full_name(&self) -> String {
        let parts = [
            Some(&self.first_name),
            self.middle_name.as_ref(),
            Some(&self.last_name),
            self.suffix.as_ref(),
        ];
        let filled: Vec<_> = parts
            .into_iter()
            .flatten()
            .filter(|part| !part.is_empty())
            .map(String::as_str)
            .collect();
        filled.join(" ")
    }

    /// Each surname with its first name, the current ones first.
    pub fn names(&self) -> impl Iterator<Item = (&str, &str)> {
        let former = self
            .former_names
            .iter()
            .map(|name| (&name.last, name.first.as_ref().unwrap_or(&self.first_name)));
        let current = (&self.last_name, &self.first_name);
        [current]
            .into_iter()
            .chain(former)
            .map(|(last, first)| (last.as_str(), first.as_str()))
    }

    /// Says why the status is not known, if it is not.
    pub fn doubt(&self) -> Option<String> {
        match self.status {
            LicenseStatus::UnknownWord => Some(format!(
                "the roster's status {:?}, or a remark on it, is not understood",
                self.board_status
            )),
            LicenseStatus::Missing => Some("the roster gives no status".into()),
            LicenseStatus::ConflictingRows => {
                Some("the roster's rows for this license disagree".into())
            }
            LicenseStatus::UnreadableRow => {
                Some("the roster's row for this license could not be read".into())
            }
            _ => None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct FormerName {
    /// Absent when only the surname has changed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub first: Option<String>,
    pub last: String,
}

impl fmt::Display for FormerName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.first {
            Some(first) => write!(formatter, "{first} {}", self.last),
            None => formatter.write_str(&self.last),
        }
    }
}

/// Reads a list of names, or the one former surname that format 1 stored.
fn former_names<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<FormerName>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged)]
    enum Stored {
        Names(Vec<FormerName>),
        Surname(String),
    }
    Ok(match Stored::deserialize(deserializer)? {
        Stored::Names(names) => names,
        Stored::Surname(last) => vec![FormerName { first: None, last }],
    })
}
