//! `_summary` and `_elements`: a part of a resource, tagged as such.

use serde_json::{Map, Value, json};

use super::{Member, Structure, Type, items};

#[derive(Clone, Debug)]
pub enum Subset {
    Summary,
    Text,
    Data,
    /// Top-level names, alone or as `Type.name`.
    Elements(Vec<String>),
}

impl Subset {
    pub fn apply(&self, resource: &mut Value) {
        let Some(structure) = resource["resourceType"]
            .as_str()
            .and_then(Structure::of_resource)
        else {
            return;
        };
        let is_listed = |names: &[String], member: &Member| {
            let mut own = names.iter().map(|name| {
                name.strip_prefix(structure.name)
                    .and_then(|rest| rest.strip_prefix('.'))
                    .unwrap_or(name)
            });
            own.any(|name| {
                name == member.name || member.spellings.iter().any(|(key, _)| key == name)
            })
        };
        let Some(members) = resource.as_object_mut() else {
            return;
        };
        members.retain(
            |key, _| match (self, structure.member(key.trim_start_matches('_'))) {
                (Self::Data, _) => key != "text",
                (_, None) => key == "resourceType",
                // Leaving out a modifier extension would change what the rest means.
                (_, Some((_, member, _)))
                    if member.is_required
                        || ["id", "meta", "modifierExtension"].contains(&member.name) =>
                {
                    true
                }
                (Self::Summary, Some((_, member, _))) => member.is_summary,
                (Self::Text, _) => key == "text",
                (Self::Elements(names), Some((_, member, _))) => is_listed(names, member),
            },
        );
        if matches!(self, Self::Summary) {
            summarize_nested(members, structure);
        }
        add_label(resource, "tag", "SUBSETTED");
    }
}

/// A data type is kept whole, but for an attachment's data; a resource's own nested parts mark their members.
fn summarize_nested(members: &mut Map<String, Value>, structure: &Structure) {
    members.retain(|key, value| {
        let Some((_, _, Type::Complex(id))) = structure.member(key) else {
            return true;
        };
        let inner = id.get();
        if !inner.name.contains('.') && inner.name != "Attachment" {
            return true;
        }
        let summarize = |item: &mut Value| {
            let Some(members) = item.as_object_mut() else {
                return false;
            };
            members.retain(|key, _| {
                inner
                    .member(key.trim_start_matches('_'))
                    .is_some_and(|(_, m, _)| m.is_summary || m.is_required)
            });
            summarize_nested(members, inner);
            !members.is_empty()
        };
        let Value::Array(items) = value else {
            return summarize(value);
        };
        items.retain_mut(summarize);
        !items.is_empty()
    });
}

/// Adds one of HL7's observation values to `meta.tag` or `meta.security`.
pub fn add_label(resource: &mut Value, list: &str, code: &str) {
    let label = json!({"system": "http://terminology.hl7.org/CodeSystem/v3-ObservationValue", "code": code});
    if let Some(meta) = resource.get_mut("meta").filter(|meta| meta.is_object()) {
        meta[list] = items(&meta[list])
            .iter()
            .filter(|own| **own != label)
            .chain([&label])
            .cloned()
            .collect();
    }
}

pub fn has_label(resource: &Value, list: &str, code: &str) -> bool {
    items(&resource["meta"][list])
        .iter()
        .any(|label| label["code"] == code)
}
