//! National Provider Identifiers.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

/// A valid NPI: ten digits, of which the last is a correct check digit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Npi([u8; 10]);

/// Why a text is not an NPI. The message is meant to follow the text, as in "123 is not ten
/// digits".
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidNpi {
    #[error("is not ten digits")]
    Shape,
    #[error("has a wrong check digit")]
    CheckDigit,
}

impl Npi {
    /// Makes an NPI from the last nine digits of `body` and their check digit.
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

    /// Finds the NPIs in a text that pads them, spaces them out or runs them into other digits.
    pub fn all_hidden_in(text: &str) -> Vec<Self> {
        let is_separator = |letter: char| letter.is_whitespace() || "-.".contains(letter);
        let joined: String = text
            .chars()
            .filter(|&letter| !is_separator(letter))
            .collect();
        let mut npis = Vec::new();
        for written in [text, &joined] {
            for digits in written.split(|letter: char| !letter.is_ascii_digit()) {
                let windows = (10..=digits.len()).map(|end| &digits[end - 10..end]);
                let issued =
                    windows.filter(|window| window.starts_with(['1', '2']) || digits.len() == 10);
                npis.extend(issued.filter_map(|window| window.parse::<Self>().ok()));
            }
        }
        npis.sort();
        npis.dedup();
        npis
    }

    /// Adds to [`Self::all_hidden_in`] the NPIs that are one slip away from the text.
    pub fn all_meant_by(text: &str) -> Vec<Self> {
        let mut npis = Self::all_hidden_in(text);
        let digits: Vec<_> = text.chars().filter(char::is_ascii_digit).collect();
        let mut consider =
            |written: Vec<char>| npis.extend(String::from_iter(written).parse::<Self>());
        for at in 0..=digits.len().min(11) {
            let (before, from) = digits.split_at(at);
            let after = from.get(1..).unwrap_or_default();
            consider([before, after].concat());
            for digit in '0'..='9' {
                consider([before, &[digit], from].concat());
                consider([before, &[digit], after].concat());
            }
            if let [first, second, rest @ ..] = from {
                consider([before, &[*second, *first], rest].concat());
            }
        }
        npis.sort();
        npis.dedup();
        npis
    }

    pub fn as_str(&self) -> &str {
        std::str::from_utf8(&self.0).unwrap_or_default()
    }
}

/// What the prefix 80840, which the standard puts before every NPI, adds to the Luhn sum.
const PREFIX_SUM: u8 = 24;

/// Computes the Luhn check digit of nine ASCII digits, as an ASCII digit.
fn check_digit(body: &[u8]) -> u8 {
    let mut sum = PREFIX_SUM;
    for (position, digit) in body.iter().enumerate() {
        let value = digit - b'0';
        if position % 2 == 0 {
            let doubled = value * 2;
            sum += doubled / 10 + doubled % 10;
        } else {
            sum += value;
        }
    }
    b'0' + (10 - sum % 10) % 10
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
