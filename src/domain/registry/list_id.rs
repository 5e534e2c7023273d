//! The lists that exclusions come from.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use super::states;

/// One publisher's list. Its text form is stored, and is also the id of its source.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum ListId {
    /// The List of Excluded Individuals and Entities, of the federal Office of Inspector General.
    #[default]
    Leie,
    /// The exclusions of the federal System for Award Management.
    Sam,
    /// Those whose Medicare enrollment was revoked.
    MedicareRevoked,
    /// Those who chose not to bill Medicare, which is no sanction.
    MedicareOptOut,
    /// A state's Medicaid list, by the state's postal code.
    Medicaid(String),
}

impl ListId {
    pub fn is_leie(&self) -> bool {
        *self == Self::Leie
    }

    pub fn is_sanction(&self) -> bool {
        *self != Self::MedicareOptOut
    }

    pub fn state(&self) -> Option<&str> {
        match self {
            Self::Medicaid(state) => Some(state),
            _ => None,
        }
    }

    /// What people call the list, as it stands inside a sentence.
    pub fn title(&self) -> String {
        match self {
            Self::Leie => "the federal exclusion list (LEIE)".into(),
            Self::Sam => "SAM.gov's exclusions".into(),
            Self::MedicareRevoked => "Medicare's list of revoked providers".into(),
            Self::MedicareOptOut => "Medicare's list of opt-outs".into(),
            Self::Medicaid(state) => format!("the Medicaid list of {}", state_name(state)),
        }
    }

    /// What being on the list means, such as "Excluded from Medicaid in Ohio".
    pub fn cause(&self) -> String {
        match self {
            Self::Leie => "Excluded from federal programs".into(),
            Self::Sam => "Excluded from federal contracts and awards".into(),
            Self::MedicareRevoked => "Revoked from Medicare".into(),
            Self::MedicareOptOut => "Opted out of Medicare".into(),
            Self::Medicaid(state) => format!("Excluded from Medicaid in {}", state_name(state)),
        }
    }
}

fn state_name(code: &str) -> &str {
    states::name_of(code).unwrap_or(code)
}

impl fmt::Display for ListId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Leie => formatter.write_str("LEIE"),
            Self::Sam => formatter.write_str("SAM.gov"),
            Self::MedicareRevoked => formatter.write_str("Medicare revocations"),
            Self::MedicareOptOut => formatter.write_str("Medicare opt-outs"),
            Self::Medicaid(state) => write!(formatter, "Medicaid {state}"),
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{0:?} names no exclusion list")]
pub struct UnknownList(String);

impl FromStr for ListId {
    type Err = UnknownList;

    fn from_str(text: &str) -> Result<Self, UnknownList> {
        if let Some(state) = text.strip_prefix("Medicaid ") {
            return Ok(Self::Medicaid(state.into()));
        }
        [
            Self::Leie,
            Self::Sam,
            Self::MedicareRevoked,
            Self::MedicareOptOut,
        ]
        .into_iter()
        .find(|list| list.to_string() == text)
        .ok_or_else(|| UnknownList(text.into()))
    }
}

impl TryFrom<String> for ListId {
    type Error = UnknownList;

    fn try_from(text: String) -> Result<Self, UnknownList> {
        text.parse()
    }
}

impl From<ListId> for String {
    fn from(list: ListId) -> Self {
        list.to_string()
    }
}
