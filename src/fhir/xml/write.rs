//! JSON to XML. Empty values and elements that R4 lacks have no XML form, and are left out.

use serde_json::Value;

use super::{
    FHIR_NAMESPACE, XHTML_NAMESPACE,
    tree::{self, Element, Node},
};
use crate::fhir::{Structure, Type, items};

/// What R4 bars from a narrative, since a client may show one as it is.
const ACTIVE_ELEMENTS: [&str; 12] = [
    "script", "form", "base", "link", "frame", "iframe", "object", "embed", "applet", "meta",
    "style", "input",
];

pub fn to_xml(resource: &Value) -> String {
    let mut out = String::from(r#"<?xml version="1.0" encoding="UTF-8"?>"#);
    write_resource(&mut out, resource, Some(("xmlns", FHIR_NAMESPACE)));
    out
}

fn write_resource(out: &mut String, resource: &Value, namespace: Option<(&str, &str)>) {
    if let Some(structure) = resource["resourceType"]
        .as_str()
        .and_then(Structure::of_resource)
    {
        write_element(out, structure.name, resource, structure, namespace);
    }
}

fn write_element(
    out: &mut String,
    name: &str,
    value: &Value,
    structure: &Structure,
    last_attribute: Option<(&str, &str)>,
) {
    let start = out.len();
    out.extend(["<", name]);
    let own = structure
        .members
        .iter()
        .filter(|member| member.is_attribute);
    for (name, text) in own
        .filter_map(|member| Some((member.name, value[member.name].as_str()?)))
        .chain(last_attribute)
    {
        write_attribute(out, name, text);
    }
    let (has_attributes, tag_end) = (out.len() > start + 1 + name.len(), out.len());
    out.push('>');

    let keys = value
        .as_object()
        .into_iter()
        .flatten()
        .map(|(key, _)| key.strip_prefix('_').unwrap_or(key));
    let mut present: Vec<_> = keys
        .filter_map(|key| {
            structure
                .member(key)
                .map(|(at, member, kind)| (at, key, member.is_attribute, kind))
        })
        .collect();
    present.sort_by_key(|&(at, key, ..)| (at, key));
    present.dedup();
    for (_, key, _, kind) in present
        .into_iter()
        .filter(|(_, _, is_attribute, _)| !is_attribute)
    {
        let (values, extras) = (items(&value[key]), items(&value[format!("_{key}")]));
        for at in 0..values.len().max(extras.len()) {
            write_member(
                out,
                key,
                kind,
                values.get(at).unwrap_or(&Value::Null),
                extras.get(at).unwrap_or(&Value::Null),
            );
        }
    }

    if out.len() > tag_end + 1 {
        out.extend(["</", name, ">"]);
    } else if has_attributes || structure.is_resource {
        out.replace_range(tag_end.., "/>");
    } else {
        out.truncate(start);
    }
}

fn write_member(out: &mut String, name: &str, kind: Type, value: &Value, extras: &Value) {
    match (kind, value) {
        (Type::Complex(id), _) => write_element(out, name, value, id.get(), None),
        (Type::Resource, Value::Object(_)) => {
            out.extend(["<", name, ">"]);
            write_resource(out, value, None);
            out.extend(["</", name, ">"]);
        }
        (Type::Primitive("xhtml"), Value::String(div)) => match narrative(div) {
            Ok(plain) => out.push_str(&plain),
            Err(_) => {
                out.extend([r#"<div xmlns=""#, XHTML_NAMESPACE, r#"">"#]);
                write_text(out, div, false);
                out.push_str("</div>");
            }
        },
        (Type::Resource | Type::Primitive("xhtml"), _) => {}
        (Type::Primitive(_), _) => {
            let text = match value {
                Value::String(text) => text.clone(),
                Value::Bool(_) | Value::Number(_) => value.to_string(),
                _ => String::new(),
            };
            write_element(
                out,
                name,
                extras,
                Structure::of_primitive_extras(),
                (!text.is_empty()).then_some(("value", &text)),
            );
        }
    }
}

fn write_attribute(out: &mut String, name: &str, text: &str) {
    out.extend([" ", name, "=\""]);
    write_text(out, text, true);
    out.push('"');
}

fn write_text(out: &mut String, text: &str, is_attribute: bool) {
    for letter in text.chars() {
        match letter {
            '&' => out.push_str("&amp;"),
            '<' => out.push_str("&lt;"),
            '>' => out.push_str("&gt;"),
            '"' if is_attribute => out.push_str("&quot;"),
            // A reader would turn these into spaces.
            '\t' | '\n' | '\r' if is_attribute => out.push_str(&format!("&#{};", letter as u8)),
            _ if is_barred_from_xml(letter) => out.push(char::REPLACEMENT_CHARACTER),
            _ => out.push(letter),
        }
    }
}

fn is_barred_from_xml(letter: char) -> bool {
    letter < ' ' && !matches!(letter, '\t' | '\n' | '\r')
        || matches!(letter, '\u{fffe}' | '\u{ffff}')
}

pub fn check_narrative(div: &str) -> Result<(), String> {
    narrative(div).map(drop)
}

fn narrative(div: &str) -> Result<String, String> {
    let root = tree::parse(div).map_err(|error| error.to_string())?;
    if root.name != "div" {
        return Err("must be one div element".into());
    }
    check_passive(&root, &root.namespace).map(|()| xhtml(&root))
}

fn check_passive(element: &Element, namespace: &str) -> Result<(), String> {
    let is_script = |(name, value): &(String, String)| {
        let scheme: String = value
            .chars()
            .filter(|letter| *letter > ' ')
            .take(11)
            .collect();
        name.to_ascii_lowercase().starts_with("on") || scheme.eq_ignore_ascii_case("javascript:")
    };
    if element.namespace != namespace || !["", XHTML_NAMESPACE].contains(&namespace) {
        return Err(format!("must be in the namespace {XHTML_NAMESPACE}"));
    }
    if ACTIVE_ELEMENTS.contains(&&*element.name.to_ascii_lowercase())
        || element.attributes.iter().any(is_script)
    {
        return Err(format!(
            "may hold no active content, as its {} element does",
            element.name
        ));
    }
    element.children.iter().try_for_each(|node| {
        if let Node::Element(child) = node {
            check_passive(child, namespace)
        } else {
            Ok(())
        }
    })
}

/// A narrative that stands alone: as it was written where that is so, or else written anew.
pub(super) fn xhtml(div: &Element) -> String {
    fn write(out: &mut String, element: &Element, namespace: Option<&str>) {
        out.extend(["<", &element.name]);
        namespace
            .into_iter()
            .for_each(|namespace| write_attribute(out, "xmlns", namespace));
        let plain = element
            .attributes
            .iter()
            .filter(|(name, _)| !name.trim_start_matches("xml:").contains(':'));
        plain.for_each(|(name, text)| write_attribute(out, name, text));
        if element.children.is_empty() {
            return out.push_str("/>");
        }
        out.push('>');
        for node in &element.children {
            match node {
                Node::Element(child) => write(out, child, None),
                Node::Text(text) => write_text(out, text, false),
            }
        }
        out.extend(["</", &element.name, ">"]);
    }
    let is_fit = |source: &&str| {
        div.namespace == XHTML_NAMESPACE
            && !source.contains(is_barred_from_xml)
            && !source.contains("<?")
    };
    div.source
        .filter(is_fit)
        .map(str::to_owned)
        .unwrap_or_else(|| {
            let mut out = String::new();
            write(&mut out, div, Some(XHTML_NAMESPACE));
            out
        })
}
