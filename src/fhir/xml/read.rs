//! XML to JSON. Only the definitions can tell what is an array or a number, so an unknown element is an error.

use serde_json::{Map, Value};

use super::{
    BadXml, FHIR_NAMESPACE, XHTML_NAMESPACE,
    tree::{self, Element, Node},
    write::xhtml,
};
use crate::fhir::{Structure, Type};

pub fn from_xml(xml: &str) -> Result<Value, BadXml> {
    let root = tree::parse(xml)?;
    resource(&root, &root.name)
}

fn fault<T>(path: &str, cause: impl std::fmt::Display) -> Result<T, BadXml> {
    Err(BadXml(format!("{path}: {cause}")))
}

fn resource(element: &Element, path: &str) -> Result<Value, BadXml> {
    let Some(structure) = Structure::of_resource(&element.name) else {
        return fault(path, "is not a resource type of R4");
    };
    let mut members = Map::from_iter([("resourceType".into(), structure.name.into())]);
    fill(&mut members, element, structure, path)?;
    Ok(members.into())
}

fn child_elements<'e, 'a>(
    element: &'e Element<'a>,
    path: &str,
) -> Result<Vec<&'e Element<'a>>, BadXml> {
    let mut children = Vec::new();
    for node in &element.children {
        match node {
            Node::Element(child) => children.push(child),
            Node::Text(text) if text.trim().is_empty() => {}
            Node::Text(_) => return fault(path, "holds text, which belongs in a value attribute"),
        }
    }
    Ok(children)
}

fn fill(
    members: &mut Map<String, Value>,
    element: &Element,
    structure: &Structure,
    path: &str,
) -> Result<(), BadXml> {
    if element.namespace != FHIR_NAMESPACE {
        return fault(
            path,
            format_args!("must be in the namespace {FHIR_NAMESPACE}"),
        );
    }
    for (name, value) in element
        .attributes
        .iter()
        .filter(|(name, _)| !name.contains(':'))
    {
        if structure
            .member(name)
            .is_some_and(|(_, member, _)| member.is_attribute)
        {
            members.insert(name.clone(), value.as_str().into());
        } else if name != "value" || structure.id != Structure::of_primitive_extras().id {
            return fault(path, format_args!("has no attribute {name}"));
        }
    }
    let mut repeated = Vec::new();
    for child in child_elements(element, path)? {
        let (key, extras_key) = (&child.name, format!("_{}", child.name));
        let Some((_, member, kind)) = structure
            .member(key)
            .filter(|(_, member, _)| !member.is_attribute)
        else {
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
            let (value, extras) = value(child, kind, &format!("{path}.{key}[{at}]"))?;
            for (key, item) in [(key.clone(), value), (extras_key, extras)] {
                repeated.extend((at == 0).then(|| key.clone()));
                if let Value::Array(all) = members.entry(key).or_insert(Value::Array(Vec::new())) {
                    all.push(item);
                }
            }
        } else if members.contains_key(key) || members.contains_key(&extras_key) {
            return fault(&format!("{path}.{key}"), "may stand only once");
        } else {
            let (value, extras) = value(child, kind, &format!("{path}.{key}"))?;
            members.extend(
                [(key.clone(), value), (extras_key, extras)]
                    .into_iter()
                    .filter(|(_, item)| !item.is_null()),
            );
        }
    }
    members.retain(|key, value| {
        !repeated.contains(key) || !crate::fhir::items(value).iter().all(Value::is_null)
    });
    Ok(())
}

/// The value, and a primitive's id and extensions. Either may be null.
fn value(element: &Element, kind: Type, path: &str) -> Result<(Value, Value), BadXml> {
    let mut members = Map::new();
    match kind {
        Type::Complex(id) => {
            fill(&mut members, element, id.get(), path).map(|()| (members.into(), Value::Null))
        }
        Type::Resource => match child_elements(element, path)?[..] {
            [only] => Ok((resource(only, path)?, Value::Null)),
            _ => fault(path, "must hold exactly one resource"),
        },
        Type::Primitive("xhtml") if element.namespace == XHTML_NAMESPACE => {
            Ok((xhtml(element).into(), Value::Null))
        }
        Type::Primitive("xhtml") => fault(
            path,
            format_args!("must be in the namespace {XHTML_NAMESPACE}"),
        ),
        Type::Primitive(name) => {
            fill(
                &mut members,
                element,
                Structure::of_primitive_extras(),
                path,
            )?;
            let value = match element
                .attributes
                .iter()
                .find(|(attribute, _)| attribute == "value")
            {
                Some((_, text)) => primitive(text, name)
                    .map_or_else(|| fault(path, format_args!("is not of type {name}")), Ok)?,
                None if members.is_empty() => {
                    return fault(path, "needs a value attribute or an extension");
                }
                None => Value::Null,
            };
            Ok((
                value,
                if members.is_empty() {
                    Value::Null
                } else {
                    members.into()
                },
            ))
        }
    }
}

fn primitive(text: &str, name: &str) -> Option<Value> {
    match name {
        "boolean" => text.parse().ok().map(Value::Bool),
        "integer" | "unsignedInt" | "positiveInt" | "decimal" => {
            text.parse().ok().map(Value::Number)
        }
        _ => Some(text.into()),
    }
}
