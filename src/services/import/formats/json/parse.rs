//! FHIR files: NDJSON, single resources, arrays and Bundles, all read one resource at a time.

use std::{borrow::Cow, fmt, io::BufRead};

use anyhow::Result;
use serde::{
    Deserialize,
    de::{self, DeserializeSeed, IgnoredAny, MapAccess, SeqAccess, Visitor},
};
use serde_json::{Map, Value};

use crate::{
    fhir,
    services::import::{Place, text::Lines},
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Layout {
    /// One resource on each line, so that a broken line spoils no other.
    Lines,
    Document,
}

#[derive(Deserialize)]
struct Names<'a> {
    #[serde(rename = "resourceType", borrow)]
    kind: Cow<'a, str>,
    #[serde(borrow)]
    id: Option<Cow<'a, str>>,
}

impl Layout {
    /// Gives `None` if the file's start is not JSON.
    pub fn detect(start: &[u8]) -> Option<Self> {
        let mut lines = start
            .split(|byte| b"\r\n".contains(byte))
            .filter(|line| !line.trim_ascii().is_empty());
        let first = lines.next()?.trim_ascii();
        let is_resource =
            |line: &[u8]| line.starts_with(b"{") && serde_json::from_slice::<Names>(line).is_ok();
        match first[0] {
            b'[' => Some(Self::Document),
            b'{' if serde_json::from_slice::<IgnoredAny>(first).is_ok() => Some(Self::Lines),
            _ if first != b"{" && lines.take(5).any(is_resource) => Some(Self::Lines),
            b'{' => Some(Self::Document),
            _ => None,
        }
    }
}

pub enum Found<'a> {
    /// Only the type and id, when they were all that was asked for.
    Named(&'a str, &'a str),
    Resource(Submitted),
    Refused(String),
}

pub struct Submitted {
    pub json: Value,
    /// The `urn:` by which other entries of its Bundle refer to it.
    pub urn: Option<String>,
    /// Whether it had no id, and got one made from its content.
    pub id_was_made: bool,
}

impl Submitted {
    fn new(mut json: Value, full_url: Option<&str>) -> Self {
        let uuid = full_url
            .and_then(|url| url.strip_prefix("urn:uuid:"))
            .filter(|uuid| fhir::is_valid_id(uuid));
        let lacks_id = json["resourceType"].is_string() && json["id"].is_null();
        if lacks_id {
            // The same content gets the same id, so importing it again adds nothing.
            let from_content = || {
                format!(
                    "{:032x}",
                    xxhash_rust::xxh3::xxh3_128(json.to_string().as_bytes())
                )
            };
            json["id"] = uuid.map_or_else(from_content, str::to_owned).into();
        }
        let urn = full_url
            .filter(|url| url.starts_with("urn:"))
            .map(str::to_owned);
        Self {
            json,
            urn,
            id_was_made: lacks_id && uuid.is_none(),
        }
    }

    pub fn names(&self) -> Option<(&str, &str)> {
        Some((
            self.json["resourceType"].as_str()?,
            self.json["id"].as_str()?,
        ))
    }
}

/// Calls `visit` for each resource. With `names_only`, parsing is skipped where the type and id are plain to see.
pub fn read(
    reader: impl BufRead,
    layout: Layout,
    file: &str,
    names_only: bool,
    visit: &mut dyn FnMut(Place, Found) -> Result<()>,
) -> Result<()> {
    if layout == Layout::Document {
        return read_document(reader, file, visit);
    }
    let mut lines = Lines::new(reader);
    while let Some((number, line)) = lines.next()? {
        if line.trim_ascii().is_empty() {
            continue;
        }
        let place = Place::row(file, number);
        if names_only
            && line.trim_ascii_start().starts_with(b"{")
            && let Ok(Names { kind, id: Some(id) }) = serde_json::from_slice(line)
            && kind != "Bundle"
        {
            visit(place, Found::Named(&kind, &id))?;
            continue;
        }
        match serde_json::from_slice::<Value>(line) {
            Ok(json) if json["resourceType"] == "Bundle" => {
                let mut entry = 0;
                unpack(json, None, &mut |found| {
                    entry += 1;
                    visit(
                        Place {
                            entry: Some(entry),
                            ..place.clone()
                        },
                        found,
                    )
                })?;
            }
            Ok(json) => visit(place, Found::Resource(Submitted::new(json, None)))?,
            Err(error) => {
                // The first pass counted this copy, if it could make out the names.
                if let Ok(Names { kind, id: Some(id) }) = serde_json::from_slice(line) {
                    visit(place.clone(), Found::Named(&kind, &id))?;
                }
                visit(place, Found::Refused(why_unreadable(line, &error)))?;
            }
        }
    }
    Ok(())
}

pub fn why_unreadable(line: &[u8], error: &serde_json::Error) -> String {
    match std::str::from_utf8(line) {
        Ok(_) => format!(
            "not valid JSON: {}",
            error.to_string().replace(" line 1 column", " column")
        ),
        Err(_) => "not UTF-8 text, which FHIR requires: save the file as UTF-8".into(),
    }
}

type Emit<'a> = &'a mut dyn FnMut(Found) -> Result<()>;

fn unpack(mut json: Value, full_url: Option<&str>, emit: Emit) -> Result<()> {
    if json["resourceType"] != "Bundle" {
        return emit(Found::Resource(Submitted::new(json, full_url)));
    }
    match json["entry"].take() {
        Value::Array(entries) => entries
            .into_iter()
            .try_for_each(|entry| unpack_entry(entry, emit)),
        Value::Null => Ok(()),
        _ => emit(Found::Refused("Bundle.entry must be an array".into())),
    }
}

fn unpack_entry(mut entry: Value, emit: Emit) -> Result<()> {
    if entry["search"]["mode"] == "outcome" {
        return Ok(());
    }
    match entry.get_mut("resource").map(Value::take) {
        _ if entry["request"]["method"] == "DELETE" => {
            emit(Found::Refused("an import does not delete".into()))
        }
        Some(resource) => unpack(resource, entry["fullUrl"].as_str(), emit),
        None => emit(Found::Refused("the Bundle entry has no resource".into())),
    }
}

fn read_document(
    reader: impl BufRead,
    file: &str,
    visit: &mut dyn FnMut(Place, Found) -> Result<()>,
) -> Result<()> {
    let mut row = 0;
    let mut emit = |found: Found| {
        row += 1;
        visit(Place::row(file, row), found)
    };
    let (mut parser, mut failure) = (serde_json::Deserializer::from_reader(reader), None);
    while parser.end().is_err() {
        let parsed = Stream {
            emit: &mut emit,
            failure: &mut failure,
            held_entries: None,
        }
        .deserialize(&mut parser);
        match (parsed, failure.take()) {
            (_, Some(failure)) => return Err(failure),
            (Err(error), _) if error.is_io() => return Err(error.into()),
            (Err(error), _) => {
                return emit(Found::Refused(format!(
                    "not valid JSON, so reading stopped: {error}"
                )));
            }
            (Ok(()), _) => {}
        }
    }
    Ok(())
}

/// Parses a resource or an array of them, and hands on each Bundle entry as soon as it has been read.
struct Stream<'a> {
    emit: Emit<'a>,
    /// serde can carry only its own errors out of a visitor.
    failure: &'a mut Option<anyhow::Error>,
    /// Set while reading an `entry` array. A List has one too, and `resourceType` may come last, so entries
    /// without a resource wait here until the type is known.
    held_entries: Option<&'a mut Vec<Value>>,
}

impl Stream<'_> {
    fn pass<E: de::Error>(&mut self, outcome: Result<()>) -> Result<(), E> {
        outcome.map_err(|error| E::custom(self.failure.insert(error)))
    }
}

impl<'de> DeserializeSeed<'de> for Stream<'_> {
    type Value = ();

    fn deserialize<D: de::Deserializer<'de>>(self, parser: D) -> Result<(), D::Error> {
        if self.held_entries.is_some() {
            parser.deserialize_seq(self)
        } else {
            parser.deserialize_any(self)
        }
    }
}

impl<'de> Visitor<'de> for Stream<'_> {
    type Value = ();

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(if self.held_entries.is_some() {
            "an array of entries"
        } else {
            "a FHIR resource"
        })
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<(), A::Error> {
        while let Some(item) = items.next_element::<Value>()? {
            let outcome = match &mut self.held_entries {
                None => unpack(item, None, self.emit),
                Some(_) if item.get("resource").or(item.get("request")).is_some() => {
                    unpack_entry(item, self.emit)
                }
                Some(held) => {
                    held.push(item);
                    Ok(())
                }
            };
            self.pass(outcome)?;
        }
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut members: A) -> Result<(), A::Error> {
        let mut resource = Map::new();
        while let Some(name) = members.next_key::<String>()? {
            let value = if name == "entry" {
                let mut held = Vec::new();
                members.next_value_seed(Stream {
                    emit: self.emit,
                    failure: self.failure,
                    held_entries: Some(&mut held),
                })?;
                held.into()
            } else {
                members.next_value()?
            };
            resource.insert(name, value);
        }
        let outcome = unpack(resource.into(), None, self.emit);
        self.pass(outcome)
    }
}
