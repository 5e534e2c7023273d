//! How the values of a resource become index terms, and the patterns that find them again.
//!
//! A term is a string of bytes in a field, and each searchable element of a type has a field of its
//! own. The forms of the terms are stored in the index, so the code that writes one and the pattern
//! that finds it must agree.

use std::sync::{Arc, LazyLock};

use serde_json::Value;
use xxhash_rust::xxh3::xxh3_64;

use super::{
    Restriction, geo,
    text::{self, fold},
};
use crate::{
    fhir::{
        self, Parameter, ParameterKind, Resource, ResourceType, SearchElement, TimeRange,
        text as nonblank,
    },
    storage::{
        Result, StorageError,
        index::{Field, Fingerprint, Pattern, Query, Terms},
        log::Space,
    },
};

/// Marks a resource of which the public may see nothing.
pub const HIDDEN: Field = Field::named("restriction.hidden");
/// Holds the names of those whom a resource's Consents permit to see all of it.
pub const READER: Field = Field::named("restriction.reader");

// No UTF-8 text holds any of the next five bytes, so no value can be mistaken for one of them.

/// Ends the first part of a term, such as a code before its system.
const END: &[u8] = &[0xff];
/// Starts a term that holds a token's system alone.
const SYSTEM_ONLY: &[u8] = &[0xfe];
/// Starts a term that holds a token's text for people.
const DISPLAY: &[u8] = &[0xfd];
/// Starts a term that holds an identifier's type and value.
const TYPED_IDENTIFIER: &[u8] = &[0xfc];
/// Starts a term that holds a reference's identifier. It is the lowest of these bytes.
const REFERENCE_IDENTIFIER: &[u8] = &[0xfb];

/// A string's term is its folded text, this byte, and a hash of its exact spelling.
const SPELLING: &[u8] = &[0];
/// The length of [`SPELLING`] and the hash together.
const SPELLING_BYTES: usize = 5;
/// A date's term is the start and the end of its range, each of this length.
const INSTANT_BYTES: usize = 8;
/// Only this many bytes at the start of a text are indexed and searched.
const LONGEST_TEXT: usize = 2_000;

/// The public field of each element, by resource type and then by the element's position.
static FIELDS: LazyLock<Vec<Vec<Field>>> = LazyLock::new(|| {
    let fields = |kind: &ResourceType| {
        kind.elements()
            .iter()
            .map(|element| Field::named(&element.name))
            .collect()
    };
    ResourceType::ALL.iter().map(fields).collect()
});

/// Lists the public fields that a parameter searches.
pub fn fields(parameter: &Parameter) -> impl Iterator<Item = Field> {
    parameter
        .elements
        .iter()
        .map(|&element| FIELDS[parameter.resource as usize][element])
}

/// Lists the elements that a parameter searches, in the same order as [`fields`].
pub fn elements(parameter: &Parameter) -> impl Iterator<Item = &'static SearchElement> {
    parameter
        .elements
        .iter()
        .map(|&position| &parameter.resource.elements()[position])
}

/// Builds a query for the resources that have a term for the parameter that fits the pattern. It
/// names the public fields, and `Reader::limit_to_visible` adds the others for a caller who is
/// cleared.
pub fn has(parameter: &Parameter, pattern: &Pattern) -> Query {
    let by_field = fields(parameter).map(|field| Query::Has(field, pattern.clone()));
    Query::Any(by_field.collect())
}

/// Parses a resource from the log, where one that cannot be parsed means damage.
pub fn stored_resource(json: &[u8]) -> Result<Resource> {
    Resource::new(serde_json::from_slice(json)?)
        .map_err(|error| StorageError::Damaged(error.to_string()))
}

/// Computes a resource's index terms.
///
/// A restricted resource is indexed twice: as the public sees it, and whole under fields that only
/// a cleared caller's queries name. So a hidden value cannot affect a match, a total or an order.
/// **If `restriction` is `None`, every value can be searched by anyone who may search the type.**
pub fn resource_terms(
    space: Space,
    resource: &Resource,
    restriction: Option<&Restriction>,
) -> Terms {
    let mut terms = Terms::new(space);
    let kind = resource.kind();
    let Some(restriction) = restriction else {
        add_resource(&mut terms, kind, resource.json(), FieldSet::Public);
        return terms;
    };
    add_resource(&mut terms, kind, resource.json(), FieldSet::Unredacted);
    match &restriction.public {
        Some(public) => add_resource(&mut terms, kind, public, FieldSet::Public),
        None => terms.add(HIDDEN, &[]),
    }
    for reader in &restriction.readers {
        terms.add(READER, &[reader.as_bytes()]);
    }
    terms
}

/// Which of an element's two fields a term goes into.
#[derive(Clone, Copy)]
enum FieldSet {
    /// The fields that every caller's queries test. No restricted value may go into them.
    Public,
    /// The fields that only a cleared caller's queries test.
    Unredacted,
}

fn add_resource(terms: &mut Terms, kind: ResourceType, json: &Value, set: FieldSet) {
    for (element, &field) in kind.elements().iter().zip(&FIELDS[kind as usize]) {
        let field = match set {
            FieldSet::Public => field,
            FieldSet::Unredacted => field.unredacted(),
        };
        element_terms(element, json, &mut |parts| {
            terms.add(field, parts);
            if element.kind == ParameterKind::Reference
                && let [term] = parts
                && let Some((target, id)) = target_of(term)
            {
                terms.refer(field, Fingerprint::of(target.name(), id));
            }
        });
    }
}

/// Takes one term, as parts that are to be joined.
type AddTerm<'a> = &'a mut dyn FnMut(&[&[u8]]);

/// Calls `add` with each term for the values that one element has in `json`.
pub fn element_terms(element: &SearchElement, json: &Value, add: AddTerm) {
    element
        .path
        .select(json, &mut |value| add_value(element, value, add));
}

fn add_value(element: &SearchElement, value: &Value, add: AddTerm) {
    match (element.kind, nonblank(value)) {
        (ParameterKind::String, Some(text)) => add(&[&folded(text), SPELLING, &spelling(text)]),
        (ParameterKind::Uri, Some(uri)) => add(&[uri.as_bytes()]),
        (ParameterKind::Phonetic, Some(name)) => {
            for word in text::words(name) {
                add(&[&text::soundex(&word)]);
            }
        }
        (ParameterKind::Words, Some(text)) => {
            let words = if text.starts_with('<') {
                text::words(&text::without_tags(text))
            } else {
                text::indexed_words(text)
            };
            for word in words {
                add(&[word.as_bytes()]);
            }
        }
        (ParameterKind::Token, _) => add_token(element.implied_system, value, add),
        (ParameterKind::Reference, _) => {
            if let Some(reference) = nonblank(&value["reference"]) {
                add(&[&reference_term(reference)]);
            }
            add_code("", &value["identifier"], &mut |parts| {
                add(&[&[REFERENCE_IDENTIFIER], parts].concat())
            });
        }
        (ParameterKind::Date, _) => {
            if let Some(range) = TimeRange::of_element(value) {
                add(&[&ordered(range.start), &ordered(range.end)]);
            }
        }
        (ParameterKind::Position, _) => {
            if let Some(point) = geo::Point::of_position(value) {
                add(&[&point.term()]);
            }
        }
        (ParameterKind::Boundary, _) => {
            for [low, high] in geo::Boundary::of_attachment(value).corners() {
                add(&[&low.term(), &high.term()]);
            }
        }
        (ParameterKind::Composite, _) => add_composite(element, value, add),
        (_, None) => {}
    }
}

/// Adds a term for each pair of the two components' terms. It starts with the length of the first.
fn add_composite(element: &SearchElement, value: &Value, add: AddTerm) {
    let terms_of = |component: &SearchElement| {
        let mut found = Vec::new();
        element_terms(component, value, &mut |parts| found.push(parts.concat()));
        found
    };
    let firsts = terms_of(&element.parts[0]);
    let seconds = terms_of(&element.parts[1]);
    for first in &firsts {
        let length = (first.len() as u32).to_be_bytes();
        for second in &seconds {
            add(&[&length, first, second]);
        }
    }
}

/// Adds the terms of a token: its codes, its texts for people, and an identifier's type.
fn add_token(implied_system: &str, value: &Value, add: AddTerm) {
    add_code(implied_system, value, add);
    if !value.is_object() {
        return;
    }
    let codings = fhir::items(&value["coding"]);
    for coding in codings {
        add_code("", coding, add);
    }
    let displays = codings.iter().map(|coding| &coding["display"]);
    let other_texts = [&value["text"], &value["display"], &value["type"]["text"]];
    for text in displays.chain(other_texts).filter_map(nonblank) {
        add(&[DISPLAY, &folded(text)]);
    }
    for coding in fhir::items(&value["type"]["coding"]) {
        if let Some(system) = nonblank(&coding["system"])
            && let Some(code) = nonblank(&coding["code"])
            && let Some(number) = nonblank(&value["value"])
        {
            add(&[&typed_identifier_term(system, code, number)]);
        }
    }
}

/// Adds the terms of a code, boolean, Coding, Identifier or ContactPoint.
fn add_code(implied_system: &str, value: &Value, add: AddTerm) {
    let (system, code) = match value {
        Value::String(_) => (implied_system, nonblank(value)),
        Value::Bool(flag) => ("", Some(if *flag { "true" } else { "false" })),
        Value::Object(_) => {
            let system = value["system"]
                .as_str()
                .filter(|system| !CONTACT_SYSTEMS.contains(system))
                .unwrap_or("");
            (
                system,
                nonblank(&value["code"]).or(nonblank(&value["value"])),
            )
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

/// The values of a ContactPoint's `system`, which is not a code system.
const CONTACT_SYSTEMS: [&str; 7] = ["phone", "fax", "email", "pager", "url", "sms", "other"];

/// Hashes a system's long URI to a few bytes, which stand for it in each of its many terms. All the
/// URIs for the NPI get the same tag.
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

/// Hashes a text with its case and accents, for `:exact`.
fn spelling(text: &str) -> [u8; SPELLING_BYTES - 1] {
    (xxh3_64(text.as_bytes()) as u32).to_le_bytes()
}

/// Encodes a number as bytes that sort as the numbers do.
fn ordered(number: i64) -> [u8; INSTANT_BYTES] {
    (number ^ i64::MIN).to_be_bytes()
}

/// Undoes [`ordered`].
fn from_ordered(bytes: [u8; INSTANT_BYTES]) -> i64 {
    i64::from_be_bytes(bytes) ^ i64::MIN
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

/// Splits a relative reference into its type and id, and drops its version. Any other reference is
/// returned as an id with an empty type.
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

/// Builds the term of a reference. The id comes first, so that an id without a type can be found by
/// prefix.
pub fn target_term(kind: &str, id: &str) -> Vec<u8> {
    [id.as_bytes(), END, kind.as_bytes()].concat()
}

/// Reads the type and id from a reference's term. Returns `None` unless the type is served here.
pub fn target_of(term: &[u8]) -> Option<(ResourceType, &str)> {
    let id_end = term.iter().position(|byte| END.contains(byte))?;
    let type_name = std::str::from_utf8(&term[id_end + 1..]).ok()?;
    let kind = ResourceType::from_name(type_name)?;
    let id = std::str::from_utf8(&term[..id_end]).ok()?;
    Some((kind, id))
}

/// Returns the part of a term by which it sorts, or `None` if the term is not a plain value.
pub fn sort_value(kind: ParameterKind, term: &[u8], is_descending: bool) -> Option<&[u8]> {
    match kind {
        ParameterKind::Date => term
            .split_at_checked(INSTANT_BYTES)
            .map(|(start, end)| if is_descending { end } else { start }),
        ParameterKind::String => Some(folded_part(term)),
        // These are the terms that start with one of the marker bytes.
        _ if term >= REFERENCE_IDENTIFIER => None,
        _ => term.split(|byte| END.contains(byte)).next(),
    }
}

fn folded_part(term: &[u8]) -> &[u8] {
    &term[..term.len().saturating_sub(SPELLING_BYTES)]
}

/// Fits a string that starts with the text, ignoring case and accents.
pub fn starting_with(text: &str) -> Pattern {
    Pattern::Prefix(folded(text))
}

/// Fits a string that equals the text, ignoring case and accents.
pub fn equal_but_for_case(text: &str) -> Pattern {
    Pattern::Prefix([&folded(text), SPELLING].concat())
}

/// Fits a string that equals the text, with its case and accents.
pub fn exactly(text: &str) -> Pattern {
    Pattern::Equal([&folded(text), SPELLING, &spelling(text)].concat())
}

/// Fits a string that contains the text, ignoring case and accents.
pub fn containing(text: &str) -> Pattern {
    string_passing(text, |value, part| {
        memchr::memmem::find(value, part).is_some()
    })
}

/// Fits a string that passes `test`, which is given the folded string and then the folded text.
pub fn string_passing(text: &str, test: fn(&[u8], &[u8]) -> bool) -> Pattern {
    let text = folded(text);
    Pattern::passing(move |term| test(folded_part(term), &text))
}

/// Fits a code. A `system` of `None` means any system, and an empty one means no system. An empty
/// `code` means any code of the system.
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

/// Fits a token whose text for people starts with this text.
pub fn token_text(text: &str) -> Pattern {
    Pattern::Prefix([DISPLAY, &folded(text)].concat())
}

/// Fits an identifier with this number, whose type has this system and code.
pub fn typed_identifier(system: &str, code: &str, number: &str) -> Pattern {
    Pattern::Equal(typed_identifier_term(system, code, number))
}

/// Fits a reference. A bare id fits a reference to any type.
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

/// Fits a date whose range passes the test.
pub fn date(test: impl Fn(TimeRange) -> bool + Send + Sync + 'static) -> Pattern {
    Pattern::passing(move |term| match term.as_chunks() {
        ([start, end], []) => test(TimeRange {
            start: from_ordered(*start),
            end: from_ordered(*end),
        }),
        _ => false,
    })
}

/// Fits a composite whose first component fits one of `firsts`, and whose second fits one of
/// `seconds`.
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
