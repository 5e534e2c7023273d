//! Converts a resource from XML to JSON. Only R4's definitions can tell what is an array or a
//! number, so an unknown element is an error.

use serde_json::{Map, Value};

use super::{
    BadXml, FHIR_NAMESPACE, XHTML_NAMESPACE,
    narrative::standalone_xhtml,
    tree::{self, XmlElement, XmlNode},
};
use crate::fhir::{ElementType, KeyedMember, Structure, items};

/// Reads an XML document that holds one resource.
pub fn from_xml(xml: &str) -> Result<Value, BadXml> {
    let root = tree::parse(xml)?;
    read_resource(&root, &root.name)
}

/// Returns an error about the element at `path`.
fn fault<T>(path: &str, cause: impl std::fmt::Display) -> Result<T, BadXml> {
    Err(BadXml(format!("{path}: {cause}")))
}

fn read_resource(element: &XmlElement, path: &str) -> Result<Value, BadXml> {
    let Some(structure) = Structure::of_resource(&element.name) else {
        return fault(path, "is not a resource type of R4");
    };
    let mut members = Map::from_iter([("resourceType".into(), structure.name.into())]);
    read_members(&mut members, element, structure, path)?;
    Ok(members.into())
}

/// Returns an element's child elements, and fails if it also holds text.
fn child_elements<'e, 'a>(
    element: &'e XmlElement<'a>,
    path: &str,
) -> Result<Vec<&'e XmlElement<'a>>, BadXml> {
    let mut children = Vec::new();
    for node in &element.children {
        match node {
            XmlNode::Element(child) => children.push(child),
            XmlNode::Text(text) if text.trim().is_empty() => {}
            XmlNode::Text(_) => {
                return fault(path, "holds text, which belongs in a value attribute");
            }
        }
    }
    Ok(children)
}

/// Adds an element's attributes and children to `members`.
fn read_members(
    members: &mut Map<String, Value>,
    element: &XmlElement,
    structure: &Structure,
    path: &str,
) -> Result<(), BadXml> {
    if element.namespace != FHIR_NAMESPACE {
        return fault(
            path,
            format_args!("must be in the namespace {FHIR_NAMESPACE}"),
        );
    }
    read_attributes(members, element, structure, path)?;
    read_children(members, element, structure, path)
}

fn read_attributes(
    members: &mut Map<String, Value>,
    element: &XmlElement,
    structure: &Structure,
    path: &str,
) -> Result<(), BadXml> {
    for (name, value) in &element.attributes {
        // Attributes of other namespaces, such as schema hints, are ignored.
        if name.contains(':') {
            continue;
        }
        if structure
            .member(name)
            .is_some_and(|found| found.member.is_attribute)
        {
            members.insert(name.clone(), value.as_str().into());
            continue;
        }
        // `read_primitive` takes care of this one.
        let is_primitive_value =
            name == "value" && structure.id == Structure::of_primitive_extras().id;
        if !is_primitive_value {
            return fault(path, format_args!("has no attribute {name}"));
        }
    }
    Ok(())
}

fn read_children(
    members: &mut Map<String, Value>,
    element: &XmlElement,
    structure: &Structure,
    path: &str,
) -> Result<(), BadXml> {
    let mut array_keys = Vec::new();
    for child in child_elements(element, path)? {
        let key = &child.name;
        let extras_key = format!("_{key}");
        let found = structure
            .member(key)
            .filter(|found| !found.member.is_attribute);
        let Some(KeyedMember { member, kind, .. }) = found else {
            return fault(
                &format!("{path}.{key}"),
                format_args!("is not an element of {}", structure.name),
            );
        };
        if member.repeats {
            let at = members
                .get(key)
                .and_then(Value::as_array)
                .map_or(0, Vec::len);
            let read = read_value(child, kind, &format!("{path}.{key}[{at}]"))?;
            // Both arrays get an item, even a null, so that their positions match.
            for (key, item) in [(key.clone(), read.value), (extras_key, read.extras)] {
                if at == 0 {
                    array_keys.push(key.clone());
                }
                if let Value::Array(all) = members.entry(key).or_insert(Value::Array(Vec::new())) {
                    all.push(item);
                }
            }
        } else if members.contains_key(key) || members.contains_key(&extras_key) {
            return fault(&format!("{path}.{key}"), "may stand only once");
        } else {
            let read = read_value(child, kind, &format!("{path}.{key}"))?;
            if !read.value.is_null() {
                members.insert(key.clone(), read.value);
            }
            if !read.extras.is_null() {
                members.insert(extras_key, read.extras);
            }
        }
    }
    // An array that got nothing but nulls is left out.
    members
        .retain(|key, value| !array_keys.contains(key) || !items(value).iter().all(Value::is_null));
    Ok(())
}

/// The JSON for one element. Either part may be null.
struct ValueWithExtras {
    value: Value,
    /// A primitive's id and extensions, which JSON puts under `_name`.
    extras: Value,
}

fn read_value(
    element: &XmlElement,
    kind: ElementType,
    path: &str,
) -> Result<ValueWithExtras, BadXml> {
    let value = match kind {
        ElementType::Complex(id) => {
            let mut members = Map::new();
            read_members(&mut members, element, id.get(), path)?;
            members.into()
        }
        ElementType::Resource => match child_elements(element, path)?[..] {
            [only] => read_resource(only, path)?,
            _ => return fault(path, "must hold exactly one resource"),
        },
        ElementType::Primitive("xhtml") => {
            if element.namespace != XHTML_NAMESPACE {
                return fault(
                    path,
                    format_args!("must be in the namespace {XHTML_NAMESPACE}"),
                );
            }
            standalone_xhtml(element).into()
        }
        ElementType::Primitive(type_name) => return read_primitive(element, type_name, path),
    };
    Ok(ValueWithExtras {
        value,
        extras: Value::Null,
    })
}

fn read_primitive(
    element: &XmlElement,
    type_name: &str,
    path: &str,
) -> Result<ValueWithExtras, BadXml> {
    let mut extras = Map::new();
    read_members(&mut extras, element, Structure::of_primitive_extras(), path)?;
    let attribute = element.attributes.iter().find(|(name, _)| name == "value");
    let value = match attribute {
        Some((_, text)) => match parse_primitive(text, type_name) {
            Some(value) => value,
            None => return fault(path, format_args!("is not of type {type_name}")),
        },
        None if extras.is_empty() => return fault(path, "needs a value attribute or an extension"),
        None => Value::Null,
    };
    let extras = if extras.is_empty() {
        Value::Null
    } else {
        extras.into()
    };
    Ok(ValueWithExtras { value, extras })
}

fn parse_primitive(text: &str, type_name: &str) -> Option<Value> {
    match type_name {
        "boolean" => text.parse().ok().map(Value::Bool),
        "integer" | "unsignedInt" | "positiveInt" | "decimal" => {
            text.parse().ok().map(Value::Number)
        }
        _ => Some(text.into()),
    }
}
