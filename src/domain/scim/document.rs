//! Reads what a client sent into the schema's own spellings and types.

use serde_json::{Map, Value};

use super::{Attribute, Cause, Kind, Mutability, Path, Result, Type, attribute::named};
use crate::fhir::items;

/// Below the length at which the index cuts a value.
const LONGEST_TEXT_BYTES: usize = 2_000;
const LONGEST_BINARY_BYTES: usize = 32_000;

/// SCIM's names are the same in any case.
pub fn member<'a>(object: &'a Value, name: &str) -> &'a Value {
    let found = object.as_object().and_then(|members| {
        members
            .iter()
            .find(|(own, _)| own.eq_ignore_ascii_case(name))
    });
    found.map_or(&Value::Null, |(_, value)| value)
}

impl Attribute {
    pub(super) fn is_references(&self) -> bool {
        self.is_list && self.parts.iter().any(|part| part.name == "$ref")
    }

    pub(super) fn is_stored_as_sent(&self) -> bool {
        !self.is_computed
            && matches!(
                self.mutability,
                Mutability::ReadWrite | Mutability::Immutable
            )
    }
}

/// Drops nulls, and the lists and objects that are then empty.
pub(super) fn tidy(members: &mut Map<String, Value>) {
    fn has_content(value: &mut Value) -> bool {
        match value {
            Value::Object(members) => {
                tidy(members);
                !members.is_empty()
            }
            Value::Array(elements) => {
                elements.retain_mut(has_content);
                !elements.is_empty()
            }
            other => !other.is_null(),
        }
    }
    members.retain(|_, value| has_content(value));
}

/// Gives the attributes, and the names of those that no schema has. A null is kept.
pub(super) fn read(kind: Kind, document: &Value) -> Result<(Map<String, Value>, Vec<String>)> {
    let (mut attributes, mut unknown) = (Map::new(), Vec::new());
    for (name, value) in document.as_object().ok_or_else(|| {
        Cause::InvalidSyntax.because(format!("a {} must be a JSON object", kind.name()))
    })? {
        match named(kind.attributes(), name) {
            Some(attribute) if attribute.is_stored_as_sent() => {
                let value = whole(&Path(vec![attribute]), value)?;
                if attributes
                    .insert(attribute.name.into(), value.clone())
                    .is_some_and(|other| other != value)
                {
                    return Err(Cause::InvalidSyntax.because(format!(
                        "{} is given twice, with different values",
                        attribute.name
                    )));
                }
            }
            Some(_) => {}
            None => unknown.push(name.clone()),
        }
    }
    Ok((attributes, unknown))
}

/// One element may stand for a list of one.
pub(super) fn whole(path: &Path, value: &Value) -> Result<Value> {
    if path.last().is_list {
        items(value).iter().map(|one| element(path, one)).collect()
    } else {
        element(path, value)
    }
}

pub(super) fn element(path: &Path, value: &Value) -> Result<Value> {
    let attribute = path.last();
    let wrong = |wanted: &str| Cause::InvalidValue.because(format!("{path} must be {wanted}"));
    let longest = if attribute.kind == Type::Binary {
        LONGEST_BINARY_BYTES
    } else {
        LONGEST_TEXT_BYTES
    };
    match (attribute.kind, value) {
        (_, Value::Null) => Ok(Value::Null),
        (Type::Boolean, _) => attribute
            .comparable(value)
            .map(|word| (word == "true").into())
            .ok_or_else(|| wrong("true or false")),
        (Type::Complex, Value::Object(_))
            if attribute.is_references() && member(value, "value").is_null() =>
        {
            Err(wrong("references, each with an id as its value"))
        }
        (Type::Complex, Value::Object(members)) => {
            let known = members.iter().filter_map(|(name, value)| {
                Some((
                    named(&attribute.parts, name).filter(|part| part.is_stored_as_sent())?,
                    value,
                ))
            });
            known
                .map(|(part, value)| Ok((part.name, whole(&path.with(part), value)?)))
                .collect()
        }
        // Entra ID sends a manager as a bare id, and clears one with an empty string.
        (Type::Complex, Value::String(id)) if attribute.name == "manager" => element(
            path,
            &if id.is_empty() {
                Value::Null
            } else {
                serde_json::json!({"value": id})
            },
        ),
        (Type::Complex, _) => Err(wrong("an object")),
        (_, Value::String(text)) if text.len() > longest => {
            Err(wrong(&format!("at most {longest} bytes long")))
        }
        (_, Value::String(_)) => {
            let is_same = |word: &&&str| {
                attribute.is_closed
                    && attribute.comparable(&(**word).into()) == attribute.comparable(value)
            };
            Ok(attribute
                .canonical
                .iter()
                .find(is_same)
                .map_or_else(|| value.clone(), |&word| word.into()))
        }
        _ => Err(wrong("a string")),
    }
}
