//! How the values of a resource become index terms, and how a searched value finds them again.

use std::sync::{Arc, LazyLock};

use serde_json::Value;
use unicode_normalization::{UnicodeNormalization, char::is_combining_mark};

use crate::{
    fhir::{self, Element, ParameterKind, Resource, ResourceType, TimeRange},
    search::{Field, Query, Terms},
    store::{Result, Space, StorageError},
};

/// Ends the part of a term that is matched whole. No UTF-8 text holds this byte.
const END: &[u8] = &[0xff];
/// Starts a term that records only a token's system.
const SYSTEM_ONLY: &[u8] = &[0xfe];

static FIELDS: LazyLock<Vec<Vec<Field>>> = LazyLock::new(|| {
    let fields = |kind: &ResourceType| kind.elements().iter().map(|element| Field::named(&element.name)).collect();
    ResourceType::ALL.iter().map(fields).collect()
});

pub(super) fn field(kind: ResourceType, element: usize) -> Field {
    FIELDS[kind as usize][element]
}

pub fn stored_resource(json: &[u8]) -> Result<Resource> {
    Resource::new(serde_json::from_slice(json)?).map_err(|error| StorageError::Damaged(error.to_string()))
}

pub fn resource_terms(space: Space, resource: &Resource) -> Terms {
    let mut terms = Terms::new(space);
    for (element, &field) in resource.kind().elements().iter().zip(&FIELDS[resource.kind() as usize]) {
        element.path.select(resource.json(), &mut |value| add_value(&mut terms, field, element, value));
    }
    terms
}

fn add_value(terms: &mut Terms, field: Field, element: &Element, value: &Value) {
    match element.kind {
        ParameterKind::String => {
            if let Some(text) = value.as_str() {
                terms.add(field, &[fold(text).as_bytes()]);
            }
        }
        ParameterKind::Token => add_token(terms, field, element.implied_system, value),
        ParameterKind::Reference => {
            if let Some(reference) = value["reference"].as_str().filter(|reference| !reference.starts_with('#')) {
                let (kind, id) = split_reference(reference);
                terms.add(field, &[id.as_bytes(), END, kind.as_bytes()]);
            }
        }
        ParameterKind::Date => {
            if let Some(range) = TimeRange::of_element(value) {
                terms.add(field, &[&range.start.to_be_bytes(), &range.end.to_be_bytes()]);
            }
        }
    }
}

fn add_token(terms: &mut Terms, field: Field, implied_system: &str, value: &Value) {
    let (system, code) = match value {
        Value::String(code) => (implied_system, code.as_str()),
        Value::Bool(flag) => ("", if *flag { "true" } else { "false" }),
        _ if !value["coding"].is_null() => {
            return fhir::items(&value["coding"]).iter().for_each(|coding| add_token(terms, field, "", coding));
        }
        _ => {
            // A ContactPoint's `system` is "phone" or the like, not the URI of a code system.
            let system = value["system"].as_str().filter(|system| system.contains([':', '.'])).unwrap_or("");
            let Some(code) = value["code"].as_str().or(value["value"].as_str()) else { return };
            (system, code)
        }
    };
    if system.is_empty() {
        terms.add(field, &[code.as_bytes(), END]);
    } else {
        let system = system_tag(system);
        terms.add(field, &[code.as_bytes(), END, &system]);
        terms.add(field, &[SYSTEM_ONLY, &system]);
    }
}

/// Stands for a system's long URI in each of its many terms.
fn system_tag(system: &str) -> [u8; 6] {
    let system = if fhir::is_npi_system(system) { fhir::NPI_SYSTEM } else { system };
    let [tag @ .., _, _] = xxhash_rust::xxh3::xxh3_64(system.as_bytes()).to_le_bytes();
    tag
}

/// The type and id of a relative reference, without its version. Any other reference is an id with no type.
fn split_reference(reference: &str) -> (&str, &str) {
    let unversioned = reference.split_once("/_history/").map_or(reference, |(start, _)| start);
    match unversioned.split_once('/') {
        Some((kind, id)) if kind.bytes().all(|byte| byte.is_ascii_alphabetic()) && !id.contains('/') => (kind, id),
        _ => ("", unversioned),
    }
}

/// Removes case and accents, and evens out spacing and apostrophes.
pub(super) fn fold(text: &str) -> String {
    let text = text.trim();
    if text.is_ascii() && !text.contains("  ") && !text.contains(['\t', '\n', '\r']) {
        return text.to_ascii_lowercase();
    }
    let mut folded = String::with_capacity(text.len());
    for letter in text.nfkd().filter(|&letter| !is_combining_mark(letter)).flat_map(char::to_lowercase) {
        // Unicode does not decompose these, yet people type them without their strokes.
        match letter {
            'ß' => folded.push_str("ss"),
            'æ' => folded.push_str("ae"),
            'œ' => folded.push_str("oe"),
            'ø' => folded.push('o'),
            'ł' => folded.push('l'),
            'đ' | 'ð' => folded.push('d'),
            'ı' => folded.push('i'),
            '‘' | '’' | 'ʼ' => folded.push('\''),
            space if space.is_whitespace() => folded.extend((!folded.ends_with(' ')).then_some(' ')),
            other => folded.push(other),
        }
    }
    folded
}

pub(super) fn string_query(field: Field, start: &str) -> Query {
    Query::Prefix(field, fold(start).into())
}

/// `system` is `None` for any system and empty for none; an empty `code` means any code of the system.
pub(super) fn token_query(field: Field, system: Option<&str>, code: &str) -> Query {
    match system {
        None => Query::Prefix(field, [code.as_bytes(), END].concat()),
        Some("") => Query::Equal(field, [code.as_bytes(), END].concat()),
        Some(system) if code.is_empty() => Query::Equal(field, [SYSTEM_ONLY, &system_tag(system)].concat()),
        Some(system) => Query::Equal(field, [code.as_bytes(), END, &system_tag(system)].concat()),
    }
}

pub(super) fn reference_query(field: Field, reference: &str) -> Query {
    match split_reference(reference) {
        ("", id) => Query::Prefix(field, [id.as_bytes(), END].concat()),
        (kind, id) => Query::Equal(field, [id.as_bytes(), END, kind.as_bytes()].concat()),
    }
}

pub(super) fn date_query(field: Field, test: impl Fn(TimeRange) -> bool + Send + Sync + 'static) -> Query {
    let passes = move |term: &[u8]| match term.as_chunks() {
        ([start, end], []) => test(TimeRange { start: i64::from_be_bytes(*start), end: i64::from_be_bytes(*end) }),
        _ => false,
    };
    Query::Passing(field, Arc::new(passes))
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn the_tables_load_with_distinct_fields_and_codes() {
        let fields: Vec<_> = FIELDS.iter().flatten().collect();
        assert_eq!(fields.iter().collect::<HashSet<_>>().len(), fields.len());
        for kind in ResourceType::ALL {
            assert!(kind.parameters().windows(2).all(|pair| pair[0].code != pair[1].code), "{kind}");
        }
    }

    #[test]
    fn folding_ignores_case_accents_and_spacing() {
        assert_eq!(fold(" Bénédicte  O’Søren\u{a0}Straße "), "benedicte o'soren strasse");
        assert_eq!(fold("Be\u{301}ne\u{301}dicte"), "benedicte");
    }
}
