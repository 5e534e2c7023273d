//! The two ways to name a provider: by NPI, or by the code of a license.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use super::{InvalidNpi, LicenseCode, Npi, code::InvalidCode};

/// Names the provider that a fact or a question is about.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Subject {
    Npi(Npi),
    License(LicenseCode),
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidSubject {
    #[error("the NPI {text:?} {fault}")]
    Npi { text: String, fault: InvalidNpi },
    #[error("{text:?} is neither an NPI nor a license code: {fault}")]
    License { text: String, fault: InvalidCode },
}

impl FromStr for Subject {
    type Err = InvalidSubject;

    /// Reads a text of digits alone as an NPI, and any other as a license code.
    fn from_str(text: &str) -> Result<Self, InvalidSubject> {
        if text.bytes().all(|byte| byte.is_ascii_digit()) {
            let npi = text.parse().map_err(|fault| InvalidSubject::Npi {
                text: text.into(),
                fault,
            })?;
            Ok(Self::Npi(npi))
        } else {
            let code = text.parse().map_err(|fault| InvalidSubject::License {
                text: text.into(),
                fault,
            })?;
            Ok(Self::License(code))
        }
    }
}

impl TryFrom<String> for Subject {
    type Error = InvalidSubject;

    fn try_from(text: String) -> Result<Self, InvalidSubject> {
        text.parse()
    }
}

impl From<Subject> for String {
    fn from(subject: Subject) -> Self {
        subject.to_string()
    }
}

impl fmt::Display for Subject {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Npi(npi) => npi.fmt(formatter),
            Self::License(code) => code.fmt(formatter),
        }
    }
}
