//! Converts what a client sent into the schema's own spellings and types.

use serde_json::{Map, Value, json};

use super::{
    AttributePath, AttributeType, Cause, Result, ScimError, ScimKind, attribute::find_attribute,
};
use crate::fhir::items;

/// The limit on a text, which is below the length at which the index cuts a value.
const MAX_TEXT_BYTES: usize = 2_000;
const MAX_BINARY_BYTES: usize = 32_000;

/// What was read from a whole User or Group.
#[derive(Default)]
pub(super) struct SentAttributes {
    /// The attributes that a client may write. Nulls are kept, since they clear stored values.
    pub attributes: Map<String, Value>,
    /// The names that no schema has.
    pub unknown_names: Vec<String>,
}

/// Returns an object's member by its name in any letter case, as SCIM requires, or else null.
pub fn member<'a>(object: &'a Value, name: &str) -> &'a Value {
    let Some(members) = object.as_object() else {
        return &Value::Null;
    };
    members
        .iter()
        .find(|(own, _)| own.eq_ignore_ascii_case(name))
        .map_or(&Value::Null, |(_, value)| value)
}

/// Removes nulls at any depth, and then the lists and objects that are empty.
pub(super) fn remove_empty(members: &mut Map<String, Value>) {
    members.retain(|_, value| remove_empty_within(value));
}

/// Removes what is empty within a value, and tells whether anything is left.
fn remove_empty_within(value: &mut Value) -> bool {
    match value {
        Value::Object(members) => {
            remove_empty(members);
            !members.is_empty()
        }
        Value::Array(elements) => {
            elements.retain_mut(remove_empty_within);
            !elements.is_empty()
        }
        other => !other.is_null(),
    }
}

/// Reads a whole User or Group. Attributes that a client cannot write are skipped silently.
pub(super) fn read(kind: ScimKind, document: &Value) -> Result<SentAttributes> {
    let Some(members) = document.as_object() else {
        let detail = format!("a {} must be a JSON object", kind.name());
        return Err(Cause::InvalidSyntax.because(detail));
    };
    let mut sent = SentAttributes::default();
    for (name, value) in members {
        let Some(attribute) = find_attribute(kind.attributes(), name) else {
            sent.unknown_names.push(name.clone());
            continue;
        };
        if !attribute.is_stored_as_sent() {
            continue;
        }
        let value = read_value(&AttributePath(vec![attribute]), value)?;
        let under_other_spelling = sent.attributes.insert(attribute.name.into(), value.clone());
        if under_other_spelling.is_some_and(|other| other != value) {
            let detail = format!("{} is given twice, with different values", attribute.name);
            return Err(Cause::InvalidSyntax.because(detail));
        }
    }
    Ok(sent)
}

/// Reads the whole value of an attribute. For a list, a single element stands for a list of one.
pub(super) fn read_value(path: &AttributePath, value: &Value) -> Result<Value> {
    if path.last().is_list {
        items(value)
            .iter()
            .map(|element| read_element(path, element))
            .collect()
    } else {
        read_element(path, value)
    }
}

/// Reads one element of a list, or the value of an attribute that is not a list.
pub(super) fn read_element(path: &AttributePath, value: &Value) -> Result<Value> {
    if value.is_null() {
        return Ok(Value::Null);
    }
    match path.last().kind {
        AttributeType::Boolean => match path.last().comparable(value) {
            Some(word) => Ok(Value::Bool(word == "true")),
            None => Err(must_be(path, "true or false")),
        },
        AttributeType::Complex => read_complex(path, value),
        AttributeType::Binary => read_text(path, value, MAX_BINARY_BYTES),
        AttributeType::String | AttributeType::DateTime | AttributeType::Reference => {
            read_text(path, value, MAX_TEXT_BYTES)
        }
    }
}

fn read_complex(path: &AttributePath, value: &Value) -> Result<Value> {
    let attribute = path.last();
    let members = match value {
        Value::Object(members) => members,
        // Entra ID sends a manager as a bare id, and clears one with an empty string.
        Value::String(id) if attribute.name == "manager" => {
            if id.is_empty() {
                return Ok(Value::Null);
            }
            return read_complex(path, &json!({"value": id}));
        }
        _ => return Err(must_be(path, "an object")),
    };
    if attribute.is_reference_list() && member(value, "value").is_null() {
        return Err(must_be(path, "references, each with an id as its value"));
    }
    let mut parts = Map::new();
    for (name, value) in members {
        if let Some(part) = find_attribute(&attribute.parts, name)
            && part.is_stored_as_sent()
        {
            parts.insert(part.name.into(), read_value(&path.with(part), value)?);
        }
    }
    Ok(parts.into())
}

/// Reads a string. If the attribute has a closed set of values, it gets the canonical spelling.
fn read_text(path: &AttributePath, value: &Value, max_bytes: usize) -> Result<Value> {
    let attribute = path.last();
    let text = value.as_str().ok_or_else(|| must_be(path, "a string"))?;
    if text.len() > max_bytes {
        return Err(must_be(path, &format!("at most {max_bytes} bytes long")));
    }
    if attribute.is_closed {
        let given = attribute.comparable(value);
        for &word in attribute.canonical {
            let canonical = Value::from(word);
            if attribute.comparable(&canonical) == given {
                return Ok(canonical);
            }
        }
    }
    Ok(value.clone())
}

fn must_be(path: &AttributePath, wanted: &str) -> ScimError {
    Cause::InvalidValue.because(format!("{path} must be {wanted}"))
}
