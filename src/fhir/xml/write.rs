//! Converts a resource from JSON to XML. Empty values, and elements that R4 lacks, have no XML form
//! and are left out.

use serde_json::Value;

use super::{
    FHIR_NAMESPACE, XHTML_NAMESPACE,
    escape::{write_attribute, write_text},
    narrative::checked_xhtml,
};
use crate::fhir::{ElementType, KeyedMember, Structure, items};

/// Returns a resource as an XML document. For JSON that is not an R4 resource, the document has no
/// root element.
pub fn to_xml(resource: &Value) -> String {
    let mut out = String::from(r#"<?xml version="1.0" encoding="UTF-8"?>"#);
    write_resource(&mut out, resource, Some(("xmlns", FHIR_NAMESPACE)));
    out
}

fn write_resource(out: &mut String, resource: &Value, extra_attribute: Option<(&str, &str)>) {
    if let Some(structure) = resource["resourceType"]
        .as_str()
        .and_then(Structure::of_resource)
    {
        write_element(out, structure.name, resource, structure, extra_attribute);
    }
}

/// Writes a JSON object as an element, or nothing if it turns out empty and is not a resource.
/// `extra_attribute` is a name and a value to write after the object's own attributes.
fn write_element(
    out: &mut String,
    name: &str,
    object: &Value,
    structure: &Structure,
    extra_attribute: Option<(&str, &str)>,
) {
    let element_start = out.len();
    out.extend(["<", name]);
    let attributes_start = out.len();
    for member in &structure.members {
        if member.is_attribute
            && let Some(text) = object[member.name].as_str()
        {
            write_attribute(out, member.name, text);
        }
    }
    if let Some((name, text)) = extra_attribute {
        write_attribute(out, name, text);
    }
    let attributes_end = out.len();
    out.push('>');

    let children_start = out.len();
    write_children(out, object, structure);

    if out.len() > children_start {
        out.extend(["</", name, ">"]);
    } else if attributes_end > attributes_start || structure.is_resource {
        out.replace_range(attributes_end.., "/>");
    } else {
        out.truncate(element_start);
    }
}

fn write_children(out: &mut String, object: &Value, structure: &Structure) {
    for (key, found) in child_members(object, structure) {
        let values = items(&object[key]);
        let extras = items(&object[format!("_{key}")]);
        for at in 0..values.len().max(extras.len()) {
            let value = values.get(at).unwrap_or(&Value::Null);
            let extras = extras.get(at).unwrap_or(&Value::Null);
            write_member(out, key, found.kind, value, extras);
        }
    }
}

/// Returns the object's members that become child elements, with their keys, in R4's order. `name`
/// and `_name` count as one.
fn child_members<'a>(
    object: &'a Value,
    structure: &'a Structure,
) -> Vec<(&'a str, KeyedMember<'a>)> {
    let mut children = Vec::new();
    for (key, _) in object.as_object().into_iter().flatten() {
        let key = key.strip_prefix('_').unwrap_or(key);
        if let Some(found) = structure.member(key)
            && !found.member.is_attribute
        {
            children.push((key, found));
        }
    }
    children.sort_by_key(|&(key, found)| (found.position, key));
    children.dedup_by_key(|&mut (key, _)| key);
    children
}

/// Writes one item of a member. `extras` is a primitive's id and extensions, or null.
fn write_member(out: &mut String, name: &str, kind: ElementType, value: &Value, extras: &Value) {
    match (kind, value) {
        (ElementType::Complex(id), _) => write_element(out, name, value, id.get(), None),
        (ElementType::Resource, Value::Object(_)) => {
            out.extend(["<", name, ">"]);
            write_resource(out, value, None);
            out.extend(["</", name, ">"]);
        }
        (ElementType::Primitive("xhtml"), Value::String(div)) => write_narrative(out, div),
        (ElementType::Resource | ElementType::Primitive("xhtml"), _) => {}
        (ElementType::Primitive(_), _) => write_primitive(out, name, value, extras),
    }
}

/// Writes a narrative. One that is malformed or active is written as escaped text, so that it can
/// neither break the document nor run.
fn write_narrative(out: &mut String, div: &str) {
    match checked_xhtml(div) {
        Ok(xhtml) => out.push_str(&xhtml),
        Err(_) => {
            out.extend([r#"<div xmlns=""#, XHTML_NAMESPACE, r#"">"#]);
            write_text(out, div);
            out.push_str("</div>");
        }
    }
}

fn write_primitive(out: &mut String, name: &str, value: &Value, extras: &Value) {
    let text = match value {
        Value::String(text) => text.clone(),
        Value::Bool(_) | Value::Number(_) => value.to_string(),
        _ => String::new(),
    };
    let attribute = if text.is_empty() {
        None
    } else {
        Some(("value", text.as_str()))
    };
    write_element(
        out,
        name,
        extras,
        Structure::of_primitive_extras(),
        attribute,
    );
}
