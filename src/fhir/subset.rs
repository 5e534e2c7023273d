//! Cuts a resource down to the part that `_summary` or `_elements` asks for, and tags it as
//! incomplete.

use serde_json::{Map, Value, json};

use super::{ElementType, KeyedMember, Structure, StructureMember, items};

/// The members that every subset keeps. Without its modifier extensions, the rest of a resource
/// could mean something else.
const ALWAYS_KEPT: [&str; 3] = ["id", "meta", "modifierExtension"];
const LABEL_SYSTEM: &str = "http://terminology.hl7.org/CodeSystem/v3-ObservationValue";

/// Which part of a resource to keep. Required members are always kept.
#[derive(Clone, Debug)]
pub enum Subset {
    /// The members that R4 marks as part of a summary.
    Summary,
    /// The narrative.
    Text,
    /// Everything but the narrative.
    Data,
    /// These top-level members, each named alone or as `Type.name`.
    Elements(Vec<String>),
}

impl Subset {
    /// Removes the members that are not in the subset, and adds the tag `SUBSETTED`. JSON that is
    /// not an R4 resource is left as it is.
    pub fn apply(&self, resource: &mut Value) {
        let Some(structure) = resource["resourceType"]
            .as_str()
            .and_then(Structure::of_resource)
        else {
            return;
        };
        let Some(members) = resource.as_object_mut() else {
            return;
        };
        members.retain(|key, _| self.keeps(structure, key));
        if matches!(self, Self::Summary) {
            summarize_nested(members, structure);
        }
        add_label(resource, "tag", "SUBSETTED");
    }

    /// Tells whether the subset has the top-level member with this JSON key.
    fn keeps(&self, structure: &Structure, key: &str) -> bool {
        let member = member_or_extras(structure, key);
        match (self, member) {
            (Self::Data, _) => key != "text",
            (_, None) => key == "resourceType",
            (_, Some(member)) if member.is_required || ALWAYS_KEPT.contains(&member.name) => true,
            (Self::Summary, Some(member)) => member.is_summary,
            (Self::Text, Some(_)) => key == "text",
            (Self::Elements(names), Some(member)) => names
                .iter()
                .any(|name| names_member(name, structure, member)),
        }
    }
}

/// Returns the member for a key such as `name`, or for the `_name` that holds its extensions.
fn member_or_extras<'a>(structure: &'a Structure, key: &str) -> Option<&'a StructureMember> {
    Some(structure.member(key.trim_start_matches('_'))?.member)
}

/// Tells whether a name given in `_elements` means this member.
fn names_member(name: &str, structure: &Structure, member: &StructureMember) -> bool {
    let name = name
        .strip_prefix(structure.name)
        .and_then(|rest| rest.strip_prefix('.'))
        .unwrap_or(name);
    name == member.name || member.spellings.iter().any(|(key, _)| key == name)
}

/// Summarizes the resource's own nested parts and its attachments, and removes those that become
/// empty. Other data types are kept whole.
fn summarize_nested(members: &mut Map<String, Value>, structure: &Structure) {
    members.retain(|key, value| {
        let Some(KeyedMember {
            kind: ElementType::Complex(id),
            ..
        }) = structure.member(key)
        else {
            return true;
        };
        let inner = id.get();
        let is_nested_part = inner.name.contains('.');
        if !is_nested_part && inner.name != "Attachment" {
            return true;
        }
        let Value::Array(items) = value else {
            return summarize_item(value, inner);
        };
        items.retain_mut(|item| summarize_item(item, inner));
        !items.is_empty()
    });
}

/// Summarizes one nested object, and tells whether anything is left of it.
fn summarize_item(item: &mut Value, structure: &Structure) -> bool {
    let Some(members) = item.as_object_mut() else {
        return false;
    };
    members.retain(|key, _| {
        member_or_extras(structure, key)
            .is_some_and(|member| member.is_summary || member.is_required)
    });
    summarize_nested(members, structure);
    !members.is_empty()
}

/// Adds one of HL7's observation values to a list in `meta`, which is `"tag"` or `"security"`. It
/// does nothing if the resource has no `meta`.
pub fn add_label(resource: &mut Value, list: &str, code: &str) {
    let label = json!({"system": LABEL_SYSTEM, "code": code});
    if let Some(meta) = resource.get_mut("meta").filter(|meta| meta.is_object()) {
        meta[list] = items(&meta[list])
            .iter()
            .filter(|own| **own != label)
            .chain([&label])
            .cloned()
            .collect();
    }
}

/// Tells whether a list in `meta` has a label with this code, of any system.
pub fn has_label(resource: &Value, list: &str, code: &str) -> bool {
    items(&resource["meta"][list])
        .iter()
        .any(|label| label["code"] == code)
}
