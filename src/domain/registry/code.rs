//! License codes, which name a license by its state, type and number: `ST-TYP-NUMBER`.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

const LONGEST_NUMBER: usize = 40;

/// A license's code. It is in upper case, and its three parts are safe as segments of a URL or a
/// file path.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct LicenseCode(String);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidCode {
    #[error("a license code has the form ST-TYP-NUMBER")]
    Shape,
    #[error("the state {0:?} is not a two-letter code")]
    State(String),
    #[error("the license type {0:?} is not a three-letter code")]
    Type(String),
    #[error("there is no license number")]
    NoNumber,
    #[error(
        "the license number {0:?} cannot be part of a URL: use up to {LONGEST_NUMBER} letters, \
         digits, dashes, dots, underscores and spaces, starting with a letter or digit"
    )]
    Number(String),
}

/// Whether the text is exactly `length` ASCII letters.
pub fn is_letters(text: &str, length: usize) -> bool {
    text.len() == length && text.bytes().all(|byte| byte.is_ascii_alphabetic())
}

impl LicenseCode {
    pub fn new(state: &str, license_type: &str, number: &str) -> Result<Self, InvalidCode> {
        let is_safe = |byte: u8| byte.is_ascii_alphanumeric() || b"-._ ".contains(&byte);
        if !is_letters(state, 2) {
            Err(InvalidCode::State(state.into()))
        } else if !is_letters(license_type, 3) {
            Err(InvalidCode::Type(license_type.into()))
        } else if number.is_empty() {
            Err(InvalidCode::NoNumber)
        } else if number.len() > LONGEST_NUMBER
            || !number.as_bytes()[0].is_ascii_alphanumeric()
            || !number.bytes().all(is_safe)
        {
            Err(InvalidCode::Number(number.into()))
        } else {
            let mut code = [state, license_type, number].join("-");
            code.make_ascii_uppercase();
            Ok(Self(code))
        }
    }

    pub fn state(&self) -> &str {
        &self.0[..2]
    }

    pub fn license_type(&self) -> &str {
        &self.0[3..6]
    }

    pub fn number(&self) -> &str {
        &self.0[7..]
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Returns the key under which providers' own mentions of this license are found. See
    /// [`claim`].
    pub fn claim(&self) -> Option<String> {
        claim(self.state(), self.number())
    }

    /// Whether `typed` is this number as someone else might write it.
    pub fn has_number(&self, typed: &str) -> bool {
        let core = number_core(self.number());
        !core.is_empty() && core == number_core(typed)
    }
}

/// Builds the key that a board's license and a provider's own mention of it have in common. Returns
/// `None` if nothing is left of the number, as with a masked one.
pub(super) fn claim(state: &str, number: &str) -> Option<String> {
    let core = number_core(number);
    if core.is_empty() {
        return None;
    }
    Some(format!("{state}/{core}"))
}

/// Strips a license number of punctuation, letter prefix and zero padding, which people add and
/// drop freely.
pub(super) fn number_core(number: &str) -> String {
    let plain = number
        .chars()
        .filter(char::is_ascii_alphanumeric)
        .map(|letter| letter.to_ascii_uppercase());
    plain
        .skip_while(char::is_ascii_alphabetic)
        .skip_while(|&digit| digit == '0')
        .collect()
}

impl FromStr for LicenseCode {
    type Err = InvalidCode;

    /// Splits at the first two dashes, since real numbers hold more.
    fn from_str(text: &str) -> Result<Self, InvalidCode> {
        let (state, rest) = text.split_once('-').ok_or(InvalidCode::Shape)?;
        let (license_type, number) = rest.split_once('-').ok_or(InvalidCode::Shape)?;
        Self::new(state, license_type, number)
    }
}

impl TryFrom<String> for LicenseCode {
    type Error = InvalidCode;

    fn try_from(text: String) -> Result<Self, InvalidCode> {
        text.parse()
    }
}

impl From<LicenseCode> for String {
    fn from(code: LicenseCode) -> Self {
        code.0
    }
}

impl fmt::Display for LicenseCode {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_keep_their_dashes_dots_and_zeros() {
        let code: LicenseCode = "de-mdr-c1-00.24".parse().unwrap();
        assert_eq!(
            (code.state(), code.license_type(), code.number()),
            ("DE", "MDR", "C1-00.24")
        );
    }

    #[test]
    fn numbers_that_could_leave_a_folder_are_refused() {
        for number in [
            "../1",
            "..",
            ".hidden",
            "a/b",
            "a\\b",
            "1\0",
            "1%2F",
            "é",
            &"9".repeat(41),
        ] {
            assert_eq!(
                LicenseCode::new("WV", "MDR", number),
                Err(InvalidCode::Number(number.into()))
            );
        }
    }
}
