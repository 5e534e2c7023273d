//! Applies the operations of a PATCH request to a resource's stored attributes.

use std::{
    collections::{HashMap, HashSet},
    mem,
};

use serde_json::{Map, Value, json};

use super::{
    Attribute, AttributePath, AttributeType, Cause, Mutability, Result, ScimKind, ScimMode,
    document,
    filter::{Operator, ScimFilter},
    member,
    parse::{self, PatchTarget},
};
use crate::fhir::items;

const MAX_OPERATIONS: usize = 1_000;

#[derive(Clone, Copy, PartialEq)]
enum PatchVerb {
    Add,
    Replace,
    Remove,
}

/// One change to one attribute. An operation without a path makes one for each member of its value.
struct AttributeChange<'a> {
    verb: PatchVerb,
    target: PatchTarget,
    value: &'a Value,
    mode: ScimMode,
}

/// Returns the attributes as they are after all the request's operations. A removed value is left
/// as a null or an empty list.
pub fn apply(
    kind: ScimKind,
    attributes: Map<String, Value>,
    request: &Value,
    mode: ScimMode,
) -> Result<Map<String, Value>> {
    let operations = items(member(request, "Operations"));
    if !(1..=MAX_OPERATIONS).contains(&operations.len()) {
        let detail = format!("Operations must have 1 to {MAX_OPERATIONS} entries");
        return Err(Cause::InvalidSyntax.because(detail));
    }
    let mut resource = Value::from(attributes);
    for (index, operation) in operations.iter().enumerate() {
        apply_operation(kind, &mut resource, operation, mode)
            .map_err(|error| error.at(&format!("Operations[{index}]")))?;
    }
    Ok(resource.as_object_mut().map(mem::take).unwrap_or_default())
}

/// Returns the references that a request adds to `members`, if that is all that it does.
pub(super) fn added_members(request: &Value, mode: ScimMode) -> Option<Vec<Value>> {
    for operation in items(member(request, "Operations")) {
        let verb = PatchVerb::of(operation).ok()?;
        let changes = paths_and_values(operation, verb).ok()?;
        if verb != PatchVerb::Add
            || changes
                .iter()
                .any(|(path, _)| !path.eq_ignore_ascii_case("members"))
        {
            return None;
        }
    }
    let mut attributes = apply(ScimKind::Group, Map::new(), request, mode).ok()?;
    document::remove_empty(&mut attributes);
    attributes.get_mut("members").map(take_elements)
}

fn apply_operation(
    kind: ScimKind,
    resource: &mut Value,
    operation: &Value,
    mode: ScimMode,
) -> Result<()> {
    let verb = PatchVerb::of(operation)?;
    let has_path = !member(operation, "path").is_null();
    for (path, value) in paths_and_values(operation, verb)? {
        let target = match parse::target(kind, path) {
            Ok(target) => target,
            // An identity provider stops at the first refusal, so an extension of its own must not
            // cause one.
            Err(_) if mode.is_provisioning && is_in_unknown_extension(kind, path) => continue,
            Err(error) => return Err(error),
        };
        let steps = &target.path.0;
        let is_read_only = steps
            .iter()
            .any(|step| step.mutability == Mutability::ReadOnly);
        let removes_required = verb == PatchVerb::Remove && target.path.last().is_required;
        // Without a path, read-only attributes are skipped, as they are in a PUT.
        if (is_read_only && has_path) || removes_required {
            let reason = if is_read_only {
                "read-only"
            } else {
                "required"
            };
            return Err(Cause::Mutability.because(format!("{} is {reason}", target.path)));
        }
        if steps.iter().all(|step| step.is_stored_as_sent()) {
            let change = AttributeChange {
                verb,
                target,
                value,
                mode,
            };
            change.apply(resource, 0)?;
        }
    }
    Ok(())
}

impl PatchVerb {
    fn of(operation: &Value) -> Result<Self> {
        let name = member(operation, "op").as_str().unwrap_or_default();
        match name.to_ascii_lowercase().as_str() {
            "add" => Ok(Self::Add),
            "replace" => Ok(Self::Replace),
            "remove" => Ok(Self::Remove),
            _ => Err(Cause::InvalidSyntax.because("op must be add, replace or remove")),
        }
    }
}

/// Lists what an operation changes: its own path or, without one, each member of its value.
fn paths_and_values(operation: &Value, verb: PatchVerb) -> Result<Vec<(&String, &Value)>> {
    // An explicit null counts as a value.
    let has_value = operation.as_object().is_some_and(|members| {
        members
            .keys()
            .any(|name| name.eq_ignore_ascii_case("value"))
    });
    if verb != PatchVerb::Remove && !has_value {
        return Err(Cause::InvalidValue.because("value is missing"));
    }
    match (member(operation, "path"), member(operation, "value")) {
        (Value::String(path), value) if !path.is_empty() => Ok(vec![(path, value)]),
        _ if verb == PatchVerb::Remove => Err(Cause::NoTarget.because("remove needs a path")),
        (_, Value::Object(members)) => Ok(members.iter().collect()),
        _ => Err(Cause::InvalidValue.because("without a path, value must be an object")),
    }
}

fn is_in_unknown_extension(kind: ScimKind, path: &str) -> bool {
    let urn = path.rsplit_once(':').map_or("", |(urn, _)| urn);
    path.starts_with("urn:")
        && AttributePath::resolve(kind, urn).is_none()
        && !path.starts_with(kind.urn())
}

/// Writes `new` over `old`. Objects are merged member by member, so a null clears only its member.
pub(super) fn merge(old: &mut Value, new: Value) {
    match (old, new) {
        (Value::Object(old), Value::Object(new)) => {
            for (name, value) in new {
                merge(old.entry(name).or_insert(Value::Null), value);
            }
        }
        (old, new) => *old = new,
    }
}

/// Returns a text that is equal for two elements of a list exactly when they count as the same.
fn identity(list: &Attribute, element: &Value) -> String {
    if list.is_reference_list() {
        return element["value"].to_string();
    }
    let values: Vec<_> = list
        .parts
        .iter()
        .filter(|part| part.name != "primary" && part.name != "display")
        .map(|part| part.comparable(&element[part.name]))
        .collect();
    json!(values).to_string()
}

/// Builds the element that a filter describes, if the filter is only `eq` tests joined by `and`.
fn element_described_by(filter: &ScimFilter) -> Option<Map<String, Value>> {
    let mut element = Map::new();
    match filter {
        ScimFilter::Compare(path, Operator::Equal, wanted) => {
            let value = document::read_element(path, &json!(wanted)).ok()?;
            element.insert(path.last().name.into(), value);
        }
        ScimFilter::All(parts) => {
            for part in parts {
                element.extend(element_described_by(part)?);
            }
        }
        _ => return None,
    }
    Some(element)
}

/// Takes an array's elements out of it. Any other value has none.
fn take_elements(list: &mut Value) -> Vec<Value> {
    list.as_array_mut().map(mem::take).unwrap_or_default()
}

/// If one of the elements just written is primary, makes all the unwritten ones not primary.
fn demote_other_primaries(elements: &mut [Value], written: &[usize]) {
    if !written
        .iter()
        .any(|&index| elements[index]["primary"] == true)
    {
        return;
    }
    for (index, element) in elements.iter_mut().enumerate() {
        if !written.contains(&index) && element["primary"] == true {
            element["primary"] = false.into();
        }
    }
}

/// Removes the elements that have the same `value` as one in `unwanted`. In a list whose elements
/// have no `value`, they are compared by their [`identity`].
fn remove_elements(list: &Attribute, elements: &mut Vec<Value>, unwanted: &[Value]) {
    let key = |element: &Value| {
        let first_part = &list.parts[0];
        if first_part.name == "value" {
            first_part.comparable(&element["value"])
        } else {
            Some(identity(list, element))
        }
    };
    let unwanted: HashSet<_> = unwanted.iter().filter_map(key).collect();
    elements.retain(|element| key(element).is_none_or(|key| !unwanted.contains(&key)));
}

/// Merges each new element into the same one in the list, or else appends it. Returns their places.
fn add_elements(list: &Attribute, elements: &mut Vec<Value>, added: Vec<Value>) -> Vec<usize> {
    let mut indexes: HashMap<String, usize> = elements
        .iter()
        .enumerate()
        .map(|(index, element)| (identity(list, element), index))
        .collect();
    let mut written = Vec::new();
    for new in added {
        let index = *indexes
            .entry(identity(list, &new))
            .or_insert(elements.len());
        match elements.get_mut(index) {
            Some(same) => merge(same, new),
            None => elements.push(new),
        }
        written.push(index);
    }
    written
}

impl AttributeChange<'_> {
    /// Makes the change within `holder`, the object that has the path's attribute at `depth`.
    fn apply(&self, holder: &mut Value, depth: usize) -> Result<()> {
        let path = &self.target.path;
        let attribute = path.0[depth];
        let stored = &mut holder[attribute.name];
        if attribute.is_list {
            let mut elements = take_elements(stored);
            let written = if self.ends_at(depth) && self.target.filter.is_none() {
                self.apply_to_whole_list(&mut elements)?
            } else {
                self.apply_to_elements(&mut elements, depth)?
            };
            demote_other_primaries(&mut elements, &written);
            *stored = elements.into();
            return Ok(());
        }
        if !self.ends_at(depth) {
            return self.apply(stored, depth + 1);
        }
        let new = match self.verb {
            PatchVerb::Remove => Value::Null,
            PatchVerb::Add | PatchVerb::Replace => document::read_element(path, self.value)?,
        };
        if attribute.mutability == Mutability::Immutable && !stored.is_null() && *stored != new {
            let detail = format!("{path} cannot change: remove the element, and add another");
            return Err(Cause::Mutability.because(detail));
        }
        merge(stored, new);
        Ok(())
    }

    fn ends_at(&self, depth: usize) -> bool {
        depth + 1 == self.target.path.0.len()
    }

    /// Changes a list that the path names without a filter. Returns the places that it wrote.
    fn apply_to_whole_list(&self, elements: &mut Vec<Value>) -> Result<Vec<usize>> {
        let list = self.target.path.last();
        let given = take_elements(&mut document::read_value(&self.target.path, self.value)?);
        match self.verb {
            // Entra ID names the members to remove in the value. The RFC would remove them all.
            PatchVerb::Remove if !self.value.is_null() => {
                remove_elements(list, elements, &given);
                return Ok(Vec::new());
            }
            PatchVerb::Remove | PatchVerb::Replace => elements.clear(),
            PatchVerb::Add => {}
        }
        Ok(add_elements(list, elements, given))
    }

    /// Changes the elements that the filter selects, or a part of each element. Returns the places
    /// that it wrote.
    fn apply_to_elements(&self, elements: &mut Vec<Value>, depth: usize) -> Result<Vec<usize>> {
        let PatchTarget { path, filter } = &self.target;
        let is_selected = |element: &Value| {
            filter
                .as_ref()
                .is_none_or(|filter| filter.matches(element, depth + 1))
        };
        if self.ends_at(depth) && self.verb == PatchVerb::Remove {
            elements.retain(|element| !is_selected(element));
            return Ok(Vec::new());
        }
        let mut selected: Vec<_> = (0..elements.len())
            .filter(|&index| is_selected(&elements[index]))
            .collect();
        if selected.is_empty() && self.verb != PatchVerb::Remove {
            let list = path.0[depth];
            let Some(new) = self.missing_element(list) else {
                let detail = format!("no element of {} fits the filter", list.name);
                return Err(Cause::NoTarget.because(detail));
            };
            selected.push(elements.len());
            elements.push(new.into());
        }
        for &index in &selected {
            let element = &mut elements[index];
            if !self.ends_at(depth) {
                self.apply(element, depth + 1)?;
                continue;
            }
            let [given] = items(self.value) else {
                return Err(Cause::InvalidValue.because("with a filter, value must be one element"));
            };
            let new = document::read_element(path, given)?;
            if self.verb == PatchVerb::Replace {
                *element = new;
            } else {
                merge(element, new);
            }
        }
        Ok(selected)
    }

    /// Returns the element to create when the path selects none, if one may be created.
    fn missing_element(&self, list: &Attribute) -> Option<Map<String, Value>> {
        if list.kind != AttributeType::Complex {
            return None;
        }
        match &self.target.filter {
            None => Some(Map::new()),
            Some(filter) if self.verb == PatchVerb::Add || self.mode.is_provisioning => {
                element_described_by(filter)
            }
            Some(_) => None,
        }
    }
}
