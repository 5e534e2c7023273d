//! Parses a FHIR JSON file one resource at a time, so that a file of any size fits in memory.

use std::{
    borrow::Cow,
    fmt,
    io::{BufRead, BufReader, Read},
};

use anyhow::Result;
use serde::{
    Deserialize,
    de::{self, DeserializeSeed, IgnoredAny, MapAccess, SeqAccess, Visitor},
};
use serde_json::{Map, Value};

use super::allowance::Allowance;
use crate::{
    fhir::{self, size::ResourceTooLarge},
    services::import::{PlaceInFile, text::Lines},
};

/// A file whose first line is broken is still NDJSON, if one of this many after it is a resource.
const LINES_TO_TRY: usize = 5;

/// How the resources are laid out in a file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum JsonLayout {
    /// One resource on each line, so that a broken line spoils no other.
    Lines,
    /// A resource, a Bundle or an array, which may span many lines.
    Document,
}

#[derive(Deserialize)]
struct KindAndId<'a> {
    #[serde(rename = "resourceType", borrow)]
    kind: Cow<'a, str>,
    #[serde(borrow)]
    id: Option<Cow<'a, str>>,
}

impl JsonLayout {
    /// Gives `None` if the file's start is not JSON.
    pub fn detect(start: &[u8]) -> Option<Self> {
        let mut lines = start
            .split(|byte| b"\r\n".contains(byte))
            .filter(|line| !line.trim_ascii().is_empty());
        let first = lines.next()?.trim_ascii();
        let is_resource = |line: &[u8]| {
            line.starts_with(b"{") && serde_json::from_slice::<KindAndId>(line).is_ok()
        };
        match first[0] {
            b'[' => Some(Self::Document),
            b'{' if serde_json::from_slice::<IgnoredAny>(first).is_ok() => Some(Self::Lines),
            _ if first != b"{" && lines.take(LINES_TO_TRY).any(is_resource) => Some(Self::Lines),
            b'{' => Some(Self::Document),
            _ => None,
        }
    }
}

/// One thing that was read from a file.
pub enum JsonPiece<'a> {
    /// A resource's type and id alone: all that was asked for, or all that could be made out.
    Named {
        kind: &'a str,
        id: &'a str,
    },
    Resource(ResourceInFile),
    Refused(NoResource),
}

/// How much of each resource a reader wants.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ParseDepth {
    /// The type and id are enough, wherever they can be had without parsing the rest. A Patient is
    /// always parsed, since two with one id must be told apart before any claim is stored.
    NamesOnly,
    Whole,
}

/// Why a piece of a file gives no resource.
#[derive(Debug, thiserror::Error)]
pub enum NoResource {
    #[error(transparent)]
    Line(UnreadableLine),
    #[error("not valid JSON, so reading stopped: {0}")]
    BrokenDocument(serde_json::Error),
    #[error("{0}, so reading stopped")]
    TooLarge(ResourceTooLarge),
    #[error("Bundle.entry must be an array")]
    EntriesNotAnArray,
    #[error("an import does not delete")]
    Deletion,
    #[error("the Bundle entry has no resource")]
    EmptyEntry,
}

/// Why a line of NDJSON cannot be parsed.
#[derive(Debug, thiserror::Error)]
pub enum UnreadableLine {
    // The parser saw only this line, so its "line 1" would mislead.
    #[error("not valid JSON: {}", .0.to_string().replace(" line 1 column", " column"))]
    NotJson(serde_json::Error),
    #[error("not UTF-8 text, which FHIR requires: save the file as UTF-8")]
    NotUtf8,
    #[error(transparent)]
    TooLarge(#[from] ResourceTooLarge),
}

impl UnreadableLine {
    pub fn of(line: &[u8], error: serde_json::Error) -> Self {
        match std::str::from_utf8(line) {
            Ok(_) => Self::NotJson(error),
            Err(_) => Self::NotUtf8,
        }
    }
}

/// A resource as the file has it, before it is validated.
pub struct ResourceInFile {
    pub json: Value,
    /// The `urn:` by which other entries of its Bundle refer to it.
    pub urn: Option<String>,
    /// Whether it had no id, and got one made from its content.
    pub id_was_made: bool,
}

impl ResourceInFile {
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

    pub fn kind_and_id(&self) -> Option<(&str, &str)> {
        Some((
            self.json["resourceType"].as_str()?,
            self.json["id"].as_str()?,
        ))
    }
}

/// Calls `visit` for each resource, taking Bundles apart. An error from `visit` stops the reading.
pub fn read(
    reader: impl BufRead,
    layout: JsonLayout,
    file: &str,
    depth: ParseDepth,
    visit: &mut dyn FnMut(PlaceInFile, JsonPiece) -> Result<()>,
) -> Result<()> {
    if layout == JsonLayout::Document {
        let mut row = 0;
        return read_document(reader, &mut |piece| {
            row += 1;
            visit(PlaceInFile::row(file, row), piece)
        });
    }
    let mut lines = Lines::new(reader);
    while let Some((number, line)) = lines.next()? {
        if line.trim_ascii().is_empty() {
            continue;
        }
        let place = PlaceInFile::row(file, number);
        if ResourceTooLarge::check(line).is_err() {
            read_large_line(line, &place, visit)?;
            continue;
        }
        if depth == ParseDepth::NamesOnly
            && line.trim_ascii_start().starts_with(b"{")
            && let Ok(KindAndId { kind, id: Some(id) }) = serde_json::from_slice(line)
            && kind != "Bundle"
            && kind != "Patient"
        {
            visit(
                place,
                JsonPiece::Named {
                    kind: &kind,
                    id: &id,
                },
            )?;
            continue;
        }
        match serde_json::from_slice::<Value>(line) {
            Ok(json) if json["resourceType"] == "Bundle" => {
                let mut entry = 0;
                unpack(json, None, &mut |piece| {
                    entry += 1;
                    visit(
                        PlaceInFile {
                            entry: Some(entry),
                            ..place.clone()
                        },
                        piece,
                    )
                })?;
            }
            Ok(json) => visit(place, JsonPiece::Resource(ResourceInFile::new(json, None)))?,
            Err(error) => {
                // The first pass counted this copy, if it could make out the names.
                if let Ok(KindAndId { kind, id: Some(id) }) = serde_json::from_slice(line) {
                    visit(
                        place.clone(),
                        JsonPiece::Named {
                            kind: &kind,
                            id: &id,
                        },
                    )?;
                }
                let cause = NoResource::Line(UnreadableLine::of(line, error));
                visit(place, JsonPiece::Refused(cause))?;
            }
        }
    }
    Ok(())
}

type OnPiece<'a> = &'a mut dyn FnMut(JsonPiece) -> Result<()>;

/// Emits a resource, or each resource in a Bundle.
fn unpack(mut json: Value, full_url: Option<&str>, emit: OnPiece) -> Result<()> {
    if json["resourceType"] != "Bundle" {
        return emit(JsonPiece::Resource(ResourceInFile::new(json, full_url)));
    }
    match json["entry"].take() {
        Value::Array(entries) => {
            for entry in entries {
                unpack_entry(entry, emit)?;
            }
            Ok(())
        }
        Value::Null => Ok(()),
        _ => emit(JsonPiece::Refused(NoResource::EntriesNotAnArray)),
    }
}

fn unpack_entry(mut entry: Value, emit: OnPiece) -> Result<()> {
    if entry["search"]["mode"] == "outcome" {
        return Ok(());
    }
    if entry["request"]["method"] == "DELETE" {
        return emit(JsonPiece::Refused(NoResource::Deletion));
    }
    match entry.get_mut("resource").map(Value::take) {
        Some(resource) => unpack(resource, entry["fullUrl"].as_str(), emit),
        None => emit(JsonPiece::Refused(NoResource::EmptyEntry)),
    }
}

/// Reads a line that is too large for one resource. A Bundle may be, and is read entry by entry.
fn read_large_line(
    line: &[u8],
    place: &PlaceInFile,
    visit: &mut dyn FnMut(PlaceInFile, JsonPiece) -> Result<()>,
) -> Result<()> {
    if !serde_json::from_slice::<KindAndId>(line).is_ok_and(|found| found.kind == "Bundle") {
        let cause = NoResource::Line(ResourceTooLarge.into());
        return visit(place.clone(), JsonPiece::Refused(cause));
    }
    let mut entry = 0;
    read_document(line, &mut |piece| {
        entry += 1;
        let place = PlaceInFile {
            entry: Some(entry),
            ..place.clone()
        };
        visit(place, piece)
    })
}

fn read_document(reader: impl Read, on_piece: OnPiece) -> Result<()> {
    let allowance = Allowance::default();
    let mut emit = |piece: JsonPiece| {
        allowance.renew();
        on_piece(piece)
    };
    let mut parser = serde_json::Deserializer::from_reader(BufReader::new(allowance.limit(reader)));
    let mut failure = None;
    // A file may hold several documents, one after another.
    while parser.end().is_err() {
        let parsed = ResourceStream {
            emit: &mut emit,
            failure: &mut failure,
            held_entries: None,
        }
        .deserialize(&mut parser);
        if let Some(failure) = failure.take() {
            return Err(failure);
        }
        match parsed {
            Ok(()) => {}
            Err(_) if allowance.is_used_up() => {
                return emit(JsonPiece::Refused(NoResource::TooLarge(ResourceTooLarge)));
            }
            Err(error) if error.is_io() => return Err(error.into()),
            Err(error) => return emit(JsonPiece::Refused(NoResource::BrokenDocument(error))),
        }
    }
    Ok(())
}

/// Parses a resource or an array of them, and hands on each Bundle entry as soon as it has been
/// read.
struct ResourceStream<'a> {
    emit: OnPiece<'a>,
    /// Where an error from `emit` is kept, since serde can carry only its own out of a visitor.
    failure: &'a mut Option<anyhow::Error>,
    /// Set while reading an `entry` array. A List has one too, and `resourceType` may come last, so
    /// entries without a resource wait here until the type is known.
    held_entries: Option<&'a mut Vec<Value>>,
}

impl ResourceStream<'_> {
    fn stash_failure<E: de::Error>(&mut self, outcome: Result<()>) -> Result<(), E> {
        outcome.map_err(|error| E::custom(self.failure.insert(error)))
    }
}

impl<'de> DeserializeSeed<'de> for ResourceStream<'_> {
    type Value = ();

    fn deserialize<D: de::Deserializer<'de>>(self, parser: D) -> Result<(), D::Error> {
        if self.held_entries.is_some() {
            parser.deserialize_seq(self)
        } else {
            parser.deserialize_any(self)
        }
    }
}

impl<'de> Visitor<'de> for ResourceStream<'_> {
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
            self.stash_failure(outcome)?;
        }
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut members: A) -> Result<(), A::Error> {
        let mut resource = Map::new();
        while let Some(name) = members.next_key::<String>()? {
            let value = if name == "entry" {
                let mut held = Vec::new();
                members.next_value_seed(ResourceStream {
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
        self.stash_failure(outcome)
    }
}
