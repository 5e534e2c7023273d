//! How the values of a resource become index terms, and the patterns that find them again.

use std::sync::{Arc, LazyLock};

use serde_json::Value;
use xxhash_rust::xxh3::xxh3_64;

use super::{
    Restriction, geo,
    text::{self, fold},
};
use crate::{
    fhir::{
        self, Element, Parameter, ParameterKind, Resource, ResourceType, TimeRange, text as filled,
    },
    storage::{
        Result, StorageError,
        index::{Field, Fingerprint, Pattern, Terms},
        log::Space,
    },
};

/// Marks a resource of which the public may see nothing.
pub const HIDDEN: Field = Field::named("restriction.hidden");
/// Who a resource's Consents let see all of it.
pub const READER: Field = Field::named("restriction.reader");

// No UTF-8 text holds any of these bytes. The first ends a part of a term; the others start the terms that a field
// holds beside its plain values.
const END: &[u8] = &[0xff];
const SYSTEM_ONLY: &[u8] = &[0xfe];
const DISPLAY: &[u8] = &[0xfd];
const TYPED_IDENTIFIER: &[u8] = &[0xfc];
const REFERENCE_IDENTIFIER: &[u8] = &[0xfb];
/// A string's term ends with this and a hash of its exact spelling.
const SPELLING: &[u8] = &[0];
const SPELLING_BYTES: usize = 5;
/// Longer text is searched by this much of its start.
const LONGEST_TEXT: usize = 2_000;

static FIELDS: LazyLock<Vec<Vec<Field>>> = LazyLock::new(|| {
    let fields = |kind: &ResourceType| {
        kind.elements()
            .iter()
            .map(|element| Field::named(&element.name))
            .collect()
    };
    ResourceType::ALL.iter().map(fields).collect()
});

pub fn fields(parameter: &Parameter) -> impl Iterator<Item = Field> {
    parameter
        .elements
        .iter()
        .map(|&element| FIELDS[parameter.resource as usize][element])
}

pub fn stored_resource(json: &[u8]) -> Result<Resource> {
    Resource::new(serde_json::from_slice(json)?)
        .map_err(|error| StorageError::Damaged(error.to_string()))
}

/// A restricted resource is indexed twice: as the public sees it, and whole under fields that only a cleared
/// caller's queries name. So a hidden value cannot sway a match, a total or an order.
pub fn resource_terms(
    space: Space,
    resource: &Resource,
    restriction: Option<&Restriction>,
) -> Terms {
    let (mut terms, kind) = (Terms::new(space), resource.kind());
    let mut add_all = |json: &Value, layer: fn(Field) -> Field| {
        for (element, &field) in kind.elements().iter().zip(&FIELDS[kind as usize]) {
            element_terms(element, json, &mut |parts| {
                terms.add(layer(field), parts);
                if let (ParameterKind::Reference, [term]) = (element.kind, parts)
                    && let Some((kind, id)) = target_of(term)
                {
                    terms.refer(layer(field), Fingerprint::of(kind.name(), id));
                }
            });
        }
    };
    let Some(restriction) = restriction else {
        add_all(resource.json(), |field| field);
        return terms;
    };
    add_all(resource.json(), Field::unredacted);
    match &restriction.public {
        Some(public) => add_all(public, |field| field),
        None => terms.add(HIDDEN, &[]),
    }
    restriction
        .readers
        .iter()
        .for_each(|reader| terms.add(READER, &[reader.as_bytes()]));
    terms
}

type Add<'a> = &'a mut dyn FnMut(&[&[u8]]);

pub fn element_terms(element: &Element, json: &Value, add: Add) {
    element
        .path
        .select(json, &mut |value| add_value(element, value, add));
}

fn add_value(element: &Element, value: &Value, add: Add) {
    match (element.kind, filled(value)) {
        (ParameterKind::String, Some(text)) => add(&[&folded(text), SPELLING, &spelling(text)]),
        (ParameterKind::Uri, Some(uri)) => add(&[uri.as_bytes()]),
        (ParameterKind::Phonetic, Some(name)) => text::words(name)
            .iter()
            .for_each(|word| add(&[&text::soundex(word)])),
        (ParameterKind::Words, Some(text)) => {
            let words = if text.starts_with('<') {
                text::words(&text::without_tags(text))
            } else {
                text::indexed_words(text)
            };
            words.iter().for_each(|word| add(&[word.as_bytes()]));
        }
        (ParameterKind::Token, _) => add_token(element.implied_system, value, add),
        (ParameterKind::Reference, _) => {
            if let Some(reference) = filled(&value["reference"]) {
                add(&[&reference_term(reference)]);
            }
            add_code("", &value["identifier"], &mut |parts| {
                add(&[&[REFERENCE_IDENTIFIER], parts].concat())
            });
        }
        (ParameterKind::Date, _) => {
            TimeRange::of_element(value)
                .into_iter()
                .for_each(|range| add(&[&ordered(range.start), &ordered(range.end)]));
        }
        (ParameterKind::Position, _) => geo::Point::of_position(value)
            .into_iter()
            .for_each(|point| add(&[&point.term()])),
        (ParameterKind::Boundary, _) => geo::Boundary::of_attachment(value)
            .corners()
            .for_each(|[low, high]| add(&[&low.term(), &high.term()])),
        (ParameterKind::Composite, _) => {
            let [firsts, seconds] = [0, 1].map(|at| {
                let mut found = Vec::new();
                element_terms(&element.parts[at], value, &mut |parts| {
                    found.push(parts.concat())
                });
                found
            });
            for first in &firsts {
                seconds
                    .iter()
                    .for_each(|second| add(&[&(first.len() as u32).to_be_bytes(), first, second]));
            }
        }
        (_, None) => {}
    }
}

fn add_token(implied_system: &str, value: &Value, add: Add) {
    add_code(implied_system, value, add);
    if !value.is_object() {
        return;
    }
    let codings = fhir::items(&value["coding"]);
    codings.iter().for_each(|coding| add_code("", coding, add));
    let texts = codings.iter().map(|coding| &coding["display"]).chain([
        &value["text"],
        &value["display"],
        &value["type"]["text"],
    ]);
    texts
        .filter_map(filled)
        .for_each(|text| add(&[DISPLAY, &folded(text)]));
    for coding in fhir::items(&value["type"]["coding"]) {
        if let [Some(system), Some(code), Some(number)] =
            [&coding["system"], &coding["code"], &value["value"]].map(filled)
        {
            add(&[&typed_identifier_term(system, code, number)]);
        }
    }
}

/// For a code, boolean, Coding, Identifier or ContactPoint.
fn add_code(implied_system: &str, value: &Value, add: Add) {
    let (system, code) = match value {
        Value::String(_) => (implied_system, filled(value)),
        Value::Bool(flag) => ("", Some(if *flag { "true" } else { "false" })),
        Value::Object(_) => {
            let system = value["system"]
                .as_str()
                .filter(|system| !CONTACT_SYSTEMS.contains(system))
                .unwrap_or("");
            (system, filled(&value["code"]).or(filled(&value["value"])))
        }
        _ => return,
    };
    match code {
        Some(code) if system.is_empty() => add(&[code.as_bytes(), END]),
        Some(code) => {
            let system = system_tag(system);
            add(&[code.as_bytes(), END, &system]);
            add(&[SYSTEM_ONLY, &system]);
        }
        None => {}
    }
}

/// A ContactPoint's `system` is one of these, and no code system.
const CONTACT_SYSTEMS: [&str; 7] = ["phone", "fax", "email", "pager", "url", "sms", "other"];

/// Stands for a system's long URI in each of its many terms.
fn system_tag(system: &str) -> [u8; 6] {
    let system = if fhir::is_npi_system(system) {
        fhir::NPI_SYSTEM
    } else {
        system
    };
    let [tag @ .., _, _] = xxh3_64(system.as_bytes()).to_le_bytes();
    tag
}

fn folded(text: &str) -> Vec<u8> {
    let mut bytes = fold(text).into_bytes();
    bytes.truncate(LONGEST_TEXT);
    bytes
}

fn spelling(text: &str) -> [u8; SPELLING_BYTES - 1] {
    (xxh3_64(text.as_bytes()) as u32).to_le_bytes()
}

/// Bytes that sort as the numbers do.
fn ordered(number: i64) -> [u8; 8] {
    (number ^ i64::MIN).to_be_bytes()
}

fn typed_identifier_term(system: &str, code: &str, number: &str) -> Vec<u8> {
    [
        TYPED_IDENTIFIER,
        code.as_bytes(),
        END,
        &system_tag(system),
        number.as_bytes(),
    ]
    .concat()
}

/// The type and id of a relative reference, without its version. Any other reference is an id with no type.
pub fn split_reference(reference: &str) -> (&str, &str) {
    let unversioned = reference
        .split_once("/_history/")
        .map_or(reference, |(start, _)| start);
    match unversioned.split_once('/') {
        Some((kind, id))
            if kind.bytes().all(|byte| byte.is_ascii_alphabetic()) && !id.contains('/') =>
        {
            (kind, id)
        }
        _ => ("", unversioned),
    }
}

fn reference_term(reference: &str) -> Vec<u8> {
    let (kind, id) = split_reference(reference);
    target_term(kind, id)
}

pub fn target_term(kind: &str, id: &str) -> Vec<u8> {
    [id.as_bytes(), END, kind.as_bytes()].concat()
}

/// The resource here that a reference's term points to.
pub fn target_of(term: &[u8]) -> Option<(ResourceType, &str)> {
    let at = term.iter().position(|byte| END.contains(byte))?;
    Some((
        ResourceType::from_name(std::str::from_utf8(&term[at + 1..]).ok()?)?,
        std::str::from_utf8(&term[..at]).ok()?,
    ))
}

/// The part of a term by which it sorts, if it is a plain value.
pub fn sort_value(kind: ParameterKind, term: &[u8], is_descending: bool) -> Option<&[u8]> {
    match kind {
        ParameterKind::Date => term
            .split_at_checked(8)
            .map(|(start, end)| if is_descending { end } else { start }),
        ParameterKind::String => Some(folded_part(term)),
        _ if term >= REFERENCE_IDENTIFIER => None,
        _ => term.split(|byte| END.contains(byte)).next(),
    }
}

fn folded_part(term: &[u8]) -> &[u8] {
    &term[..term.len().saturating_sub(SPELLING_BYTES)]
}

pub fn starting_with(text: &str) -> Pattern {
    Pattern::Prefix(folded(text))
}

pub fn equal_but_for_case(text: &str) -> Pattern {
    Pattern::Prefix([&folded(text), SPELLING].concat())
}

pub fn exactly(text: &str) -> Pattern {
    Pattern::Equal([&folded(text), SPELLING, &spelling(text)].concat())
}

/// `test` is given the folded value and the folded text.
pub fn string_passing(text: &str, test: fn(&[u8], &[u8]) -> bool) -> Pattern {
    let text = folded(text);
    Pattern::passing(move |term| test(folded_part(term), &text))
}

/// `system` is `None` for any system and empty for none; an empty `code` means any code of the system.
pub fn token(system: Option<&str>, code: &str) -> Pattern {
    match system {
        None => Pattern::Prefix([code.as_bytes(), END].concat()),
        Some("") => Pattern::Equal([code.as_bytes(), END].concat()),
        Some(system) if code.is_empty() => {
            Pattern::Equal([SYSTEM_ONLY, &system_tag(system)].concat())
        }
        Some(system) => Pattern::Equal([code.as_bytes(), END, &system_tag(system)].concat()),
    }
}

pub fn token_text(text: &str) -> Pattern {
    Pattern::Prefix([DISPLAY, &folded(text)].concat())
}

pub fn typed_identifier(system: &str, code: &str, number: &str) -> Pattern {
    Pattern::Equal(typed_identifier_term(system, code, number))
}

pub fn reference(reference: &str) -> Pattern {
    match split_reference(reference) {
        ("", id) => Pattern::Prefix([id.as_bytes(), END].concat()),
        (kind, id) => Pattern::Equal(target_term(kind, id)),
    }
}

/// Turns a [`token`] pattern into one for a reference's identifier.
pub fn reference_identifier(token: Pattern) -> Pattern {
    match token {
        Pattern::Equal(term) => Pattern::Equal([REFERENCE_IDENTIFIER, &term].concat()),
        Pattern::Prefix(start) => Pattern::Prefix([REFERENCE_IDENTIFIER, &start].concat()),
        other => other,
    }
}

pub fn date(test: impl Fn(TimeRange) -> bool + Send + Sync + 'static) -> Pattern {
    let number = |bytes: &[u8; 8]| i64::from_be_bytes(*bytes) ^ i64::MIN;
    Pattern::passing(
        move |term| matches!(term.as_chunks(), ([start, end], []) if test(TimeRange { start: number(start), end: number(end) })),
    )
}

/// Each part fits one of its patterns.
pub fn composite(firsts: Vec<Pattern>, seconds: Vec<Pattern>) -> Pattern {
    let fits = move |term: &[u8]| {
        let (length, both) = term.split_first_chunk()?;
        let (first, second) = both.split_at_checked(u32::from_be_bytes(*length) as usize)?;
        Some(
            firsts.iter().any(|pattern| pattern.fits(first))
                && seconds.iter().any(|pattern| pattern.fits(second)),
        )
    };
    Pattern::passing(move |term| fits(term) == Some(true))
}

pub fn one_of(values: impl IntoIterator<Item = Vec<u8>>) -> Pattern {
    Pattern::OneOf(Arc::from_iter(values))
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn the_tables_load_with_distinct_fields_and_codes() {
        let fields: Vec<_> = FIELDS
            .iter()
            .flatten()
            .flat_map(|field| [*field, field.unredacted()])
            .collect();
        assert_eq!(fields.iter().collect::<HashSet<_>>().len(), fields.len());
        for kind in ResourceType::ALL {
            assert!(
                kind.parameters()
                    .windows(2)
                    .all(|pair| pair[0].code != pair[1].code),
                "{kind}"
            );
        }
    }
}
