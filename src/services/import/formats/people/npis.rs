//! The NPIs in a cell, however people and spreadsheets have written them.

use crate::{domain::registry::Npi, services::import::table::as_typed};

const NPI_LENGTH: usize = 10;
/// The standard puts this before an NPI on an identity card.
const CARD_PREFIX: &str = "80840";

/// Why something in a column of NPIs is none.
#[derive(Debug, thiserror::Error)]
pub enum NpiFault {
    #[error(
        "a spreadsheet has rounded the NPI {0:?}: format its column as text, and enter it again"
    )]
    Rounded(String),
    #[error("the NPI {0:?} has a wrong check digit")]
    CheckDigit(String),
    #[error("the NPI {0:?} is not ten digits")]
    Shape(String),
}

/// Reads a cell that is meant for NPIs. Words such as "N/A" and numbers of all zeros mean none.
pub fn read(cell: &str) -> Vec<Result<Npi, NpiFault>> {
    let cell = as_typed(cell);
    // A spreadsheet writes #REF! or ##### in place of a value that it has lost.
    if cell.starts_with('#') && cell.ends_with(['!', '?', '#']) && cell.len() > 1 {
        return vec![Err(NpiFault::Shape(cell.into()))];
    }
    if let Some((mantissa, exponent)) = cell.to_ascii_uppercase().split_once('E')
        && exponent.trim_start_matches(['+', '0']) == "9"
    {
        let digits = mantissa.replace(['.', ','], "");
        if digits.len() != NPI_LENGTH {
            return vec![Err(NpiFault::Rounded(cell.into()))];
        }
        return vec![checked(&digits)];
    }
    let without_decimals = cell.strip_suffix(".00").or(cell.strip_suffix(",00"));
    let ungrouped = without_decimals
        .unwrap_or(cell)
        .replace([',', '.', '-', ' ', '\u{a0}'], "");
    let ungrouped = match ungrouped.strip_prefix(CARD_PREFIX) {
        Some(rest) if rest.len() == NPI_LENGTH => rest,
        _ => &ungrouped,
    };
    let is_one =
        ungrouped.len() == NPI_LENGTH && ungrouped.bytes().all(|byte| byte.is_ascii_digit());
    let numbers: Vec<_> = if is_one {
        vec![ungrouped]
    } else {
        cell.split(|letter: char| !letter.is_ascii_digit())
            .collect()
    };
    numbers
        .into_iter()
        .filter(|digits| digits.bytes().any(|digit| digit != b'0'))
        .map(checked)
        .collect()
}

fn checked(digits: &str) -> Result<Npi, NpiFault> {
    if digits.len() != NPI_LENGTH {
        return Err(NpiFault::Shape(digits.into()));
    }
    digits
        .parse()
        .map_err(|_| NpiFault::CheckDigit(digits.into()))
}

/// The numbers of ten digits in a cell that holds other identifiers too.
pub fn ten_digit_numbers(cell: &str) -> impl Iterator<Item = &str> {
    as_typed(cell)
        .split(|letter: char| !letter.is_ascii_alphanumeric())
        .filter(|word| word.len() == NPI_LENGTH && word.bytes().all(|byte| byte.is_ascii_digit()))
}

/// Reads a number that may be anything. Only NPIs that start with 1 or 2 have been issued.
pub fn among_other_numbers(number: &str) -> Option<Npi> {
    if !number.starts_with(['1', '2']) {
        return None;
    }
    number.parse().ok()
}

/// One number in ten has the right check digit by chance, so most of a column's must have it.
pub fn looks_like_npis<'a>(numbers: impl Iterator<Item = &'a str>) -> bool {
    let (npis, others): (Vec<_>, Vec<_>) =
        numbers.partition(|number| among_other_numbers(number).is_some());
    npis.len() > others.len()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn npis_are_read_however_they_are_written() {
        for (cell, expected) in [
            ("2977000092", "2977000092"),
            ("'2977000092", "2977000092"),
            ("2977000092.0", "2977000092"),
            ("2,977,000,092.00", "2977000092"),
            ("297-700-0092", "2977000092"),
            ("2.977000092E+09", "2977000092"),
            ("808402977000092", "2977000092"),
            ("NPI 2977000050;\n2977000092", "2977000050 2977000092"),
            ("2977000050,2977000002", "2977000050 fault"),
            ("2.977E+09", "fault"),
            ("297700009", "fault"),
            ("#REF!", "fault"),
            ("N/A", ""),
            ("0000000000", ""),
        ] {
            let word = |npi: Result<Npi, _>| npi.map_or("fault".into(), String::from);
            let words: Vec<_> = read(cell).into_iter().map(word).collect();
            assert_eq!(words.join(" "), expected, "{cell}");
        }
    }
}
