//! Reduces names to a form in which different sources can be compared.

pub mod vocabulary;

use crate::domain::fhir_search::fold;

/// Reduces a name or number to its letters and digits, without case or accents.
pub fn plain(text: &str) -> String {
    fold(text)
        .chars()
        .filter(|letter| letter.is_alphanumeric())
        .collect()
}

/// Joins the surname and the first given name into the key by which a person without an NPI is
/// looked for. Returns `None` if either is missing.
pub(super) fn name_key(last: &str, first: &str) -> Option<String> {
    let surname = plain(last);
    let given_name = plain(first.split_whitespace().next().unwrap_or_default());
    if surname.is_empty() || given_name.is_empty() {
        return None;
    }
    Some([surname, given_name].join(" "))
}
