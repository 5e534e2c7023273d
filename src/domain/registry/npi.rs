//! National Provider Identifiers.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

/// Ten digits, the last a correct check digit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Npi([u8; 10]);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidNpi {
    #[error("is not ten digits")]
    Shape,
    #[error("has a wrong check digit")]
    CheckDigit,
}

impl Npi {
    /// Completes the last nine digits of `body`.
    pub fn with_check_digit(body: u32) -> Self {
        let mut digits = [b'0'; 10];
        digits[..9].copy_from_slice(format!("{:09}", body % 1_000_000_000).as_bytes());
        digits[9] = check_digit(&digits[..9]);
        Self(digits)
    }

    /// Reads a file's cell, where all zeros is the usual way to write "none".
    pub fn in_cell(cell: &str) -> Result<Option<Self>, InvalidNpi> {
        if cell.bytes().all(|digit| digit == b'0') {
            Ok(None)
        } else {
            cell.parse().map(Some)
        }
    }

    pub fn as_str(&self) -> &str {
        std::str::from_utf8(&self.0).unwrap_or_default()
    }
}

/// Luhn's check digit, after the card-issuer prefix 80840, which always adds 24.
fn check_digit(body: &[u8]) -> u8 {
    let weigh = |(at, digit): (usize, &u8)| match digit - b'0' {
        value if at % 2 == 0 => value * 2 % 10 + value / 5,
        value => value,
    };
    b'0' + (10 - (24 + body.iter().enumerate().map(weigh).sum::<u8>()) % 10) % 10
}

impl FromStr for Npi {
    type Err = InvalidNpi;

    fn from_str(text: &str) -> Result<Self, InvalidNpi> {
        match <[u8; 10]>::try_from(text.as_bytes()) {
            Ok(digits) if !digits.iter().all(u8::is_ascii_digit) => Err(InvalidNpi::Shape),
            Ok(digits) if digits[9] == check_digit(&digits[..9]) => Ok(Self(digits)),
            Ok(_) => Err(InvalidNpi::CheckDigit),
            Err(_) => Err(InvalidNpi::Shape),
        }
    }
}

impl TryFrom<String> for Npi {
    type Error = InvalidNpi;

    fn try_from(text: String) -> Result<Self, InvalidNpi> {
        text.parse()
    }
}

impl From<Npi> for String {
    fn from(npi: Npi) -> Self {
        npi.as_str().into()
    }
}

impl fmt::Display for Npi {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.as_str())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_ten_digits_with_the_right_check_digit_pass() {
        assert_eq!("1234567893".parse(), Ok(Npi::with_check_digit(123_456_789)));
        assert_eq!("1234567890".parse::<Npi>(), Err(InvalidNpi::CheckDigit));
        assert_eq!("0000000000".parse::<Npi>(), Err(InvalidNpi::CheckDigit));
        assert_eq!("123456789".parse::<Npi>(), Err(InvalidNpi::Shape));
        assert_eq!("12345678x3".parse::<Npi>(), Err(InvalidNpi::Shape));
    }
}
