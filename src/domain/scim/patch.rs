//! PATCH, on a resource's stored attributes.

use std::collections::HashSet;

use serde_json::{Map, Value, json};

use super::{
    Attribute, Cause, Error, Kind, Mode, Mutability, Path, Result, Type, document,
    filter::{Filter, Operator},
    member,
    parse::{self, Target},
};
use crate::fhir::items;

const MOST_OPERATIONS: usize = 1_000;

#[derive(Clone, Copy, PartialEq)]
enum Verb {
    Add,
    Replace,
    Remove,
}

struct Operation<'a> {
    verb: Verb,
    target: Target,
    value: &'a Value,
    mode: Mode,
}

pub fn apply(
    kind: Kind,
    attributes: Map<String, Value>,
    request: &Value,
    mode: Mode,
) -> Result<Map<String, Value>> {
    let (operations, mut resource) = (
        items(member(request, "Operations")),
        Value::from(attributes),
    );
    if !(1..=MOST_OPERATIONS).contains(&operations.len()) {
        return Err(Cause::InvalidSyntax.because(format!(
            "Operations must have 1 to {MOST_OPERATIONS} entries"
        )));
    }
    for (at, operation) in operations.iter().enumerate() {
        one(kind, &mut resource, operation, mode)
            .map_err(|error| error.at(&format!("Operations[{at}]")))?;
    }
    Ok(resource
        .as_object_mut()
        .map(std::mem::take)
        .unwrap_or_default())
}

impl Error {
    pub(super) fn at(self, place: &str) -> Self {
        match self {
            Self::Refused(cause, detail) => cause.because(format!("{place}: {detail}")),
            other => other,
        }
    }
}

fn one(kind: Kind, resource: &mut Value, operation: &Value, mode: Mode) -> Result<()> {
    let verb = match member(operation, "op")
        .as_str()
        .unwrap_or_default()
        .to_ascii_lowercase()
        .as_str()
    {
        "add" => Verb::Add,
        "replace" => Verb::Replace,
        "remove" => Verb::Remove,
        _ => return Err(Cause::InvalidSyntax.because("op must be add, replace or remove")),
    };
    let (path, value) = (member(operation, "path"), member(operation, "value"));
    let has_value = operation.as_object().is_some_and(|members| {
        members
            .keys()
            .any(|name| name.eq_ignore_ascii_case("value"))
    });
    let changes: Vec<_> = match (path, value, verb) {
        (_, _, Verb::Add | Verb::Replace) if !has_value => {
            return Err(Cause::InvalidValue.because("value is missing"));
        }
        (Value::String(path), ..) if !path.is_empty() => vec![(path, value)],
        (_, _, Verb::Remove) => return Err(Cause::NoTarget.because("remove needs a path")),
        (_, Value::Object(members), _) => members.iter().collect(),
        _ => return Err(Cause::InvalidValue.because("without a path, value must be an object")),
    };
    for (text, value) in changes {
        let target = match parse::target(kind, text) {
            // An identity provider stops at the first refusal, so an extension of its own must not cause one.
            Err(_)
                if mode.is_provisioning
                    && text.starts_with("urn:")
                    && Path::resolve(kind, text.rsplit_once(':').map_or("", |(urn, _)| urn))
                        .is_none()
                    && !text.starts_with(kind.urn()) =>
            {
                continue;
            }
            other => other?,
        };
        let is_read_only = target
            .path
            .0
            .iter()
            .any(|step| step.mutability == Mutability::ReadOnly);
        if is_read_only && !path.is_null() || verb == Verb::Remove && target.path.last().is_required
        {
            return Err(Cause::Mutability.because(format!(
                "{} is {}",
                target.path,
                if is_read_only {
                    "read-only"
                } else {
                    "required"
                }
            )));
        }
        if target.path.0.iter().all(|step| step.is_stored_as_sent()) {
            Operation {
                verb,
                target,
                value,
                mode,
            }
            .within(resource, 0)?;
        }
    }
    Ok(())
}

/// A null in `new` takes that part away.
pub(super) fn merge(old: &mut Value, new: Value) {
    match (old, new) {
        (Value::Object(old), Value::Object(new)) => new
            .into_iter()
            .for_each(|(name, value)| merge(old.entry(name).or_insert(Value::Null), value)),
        (old, new) => *old = new,
    }
}

/// What makes an element of a list the same as another.
fn identity(list: &Attribute, element: &Value) -> String {
    if list.is_references() {
        return element["value"].to_string();
    }
    let parts = list
        .parts
        .iter()
        .filter(|part| part.name != "primary" && part.name != "display");
    json!(
        parts
            .map(|part| part.comparable(&element[part.name]))
            .collect::<Vec<_>>()
    )
    .to_string()
}

/// The element that a filter of equalities describes.
fn described(filter: &Filter) -> Option<Map<String, Value>> {
    match filter {
        Filter::Compare(path, Operator::Equal, wanted) => Some(Map::from_iter([(
            path.last().name.into(),
            document::element(path, &json!(wanted)).ok()?,
        )])),
        Filter::All(parts) => Some(
            parts
                .iter()
                .map(described)
                .collect::<Option<Vec<_>>>()?
                .into_iter()
                .flatten()
                .collect(),
        ),
        _ => None,
    }
}

impl Operation<'_> {
    /// `holder` has the attribute that is the path's step `at`.
    fn within(&self, holder: &mut Value, at: usize) -> Result<()> {
        let (path, step) = (&self.target.path, self.target.path.0[at]);
        let (own, is_last) = (&mut holder[step.name], at + 1 == path.0.len());
        if step.is_list {
            let mut elements = own.as_array_mut().map(std::mem::take).unwrap_or_default();
            let touched = if is_last && self.target.filter.is_none() {
                self.whole_list(&mut elements)?
            } else {
                self.elements(&mut elements, at)?
            };
            if touched
                .iter()
                .any(|&place| elements[place]["primary"] == true)
            {
                let others = elements
                    .iter_mut()
                    .enumerate()
                    .filter(|(place, other)| !touched.contains(place) && other["primary"] == true);
                others.for_each(|(_, other)| other["primary"] = false.into());
            }
            *own = elements.into();
            return Ok(());
        }
        if !is_last {
            return self.within(own, at + 1);
        }
        let new = if self.verb == Verb::Remove {
            Value::Null
        } else {
            document::element(path, self.value)?
        };
        if step.mutability == Mutability::Immutable && !own.is_null() && *own != new {
            return Err(Cause::Mutability.because(format!(
                "{path} cannot change: remove the element, and add another"
            )));
        }
        merge(own, new);
        Ok(())
    }

    /// Gives the places of the elements that it wrote.
    fn whole_list(&self, elements: &mut Vec<Value>) -> Result<Vec<usize>> {
        let (list, mut given) = (
            self.target.path.last(),
            document::whole(&self.target.path, self.value)?,
        );
        let given = given.as_array_mut().map(std::mem::take).unwrap_or_default();
        match self.verb {
            // Entra ID names the members to remove in the value, where the RFC would remove them all.
            Verb::Remove if !self.value.is_null() => {
                let key = |one: &Value| {
                    if list.parts[0].name == "value" {
                        list.parts[0].comparable(&one["value"])
                    } else {
                        Some(identity(list, one))
                    }
                };
                let unwanted: HashSet<_> = given.iter().filter_map(key).collect();
                elements.retain(|one| key(one).is_none_or(|own| !unwanted.contains(&own)));
                return Ok(Vec::new());
            }
            Verb::Remove | Verb::Replace => elements.clear(),
            Verb::Add => {}
        }
        let mut places: std::collections::HashMap<_, _> = elements
            .iter()
            .map(|one| identity(list, one))
            .zip(0..)
            .collect();
        let add = |new: Value| {
            let place = *places.entry(identity(list, &new)).or_insert(elements.len());
            elements.resize(elements.len().max(place + 1), Value::Null);
            merge(&mut elements[place], new);
            place
        };
        Ok(given.into_iter().map(add).collect())
    }

    /// For a path with a filter, or one that goes on into the elements. Gives the places of those that it wrote.
    fn elements(&self, elements: &mut Vec<Value>, at: usize) -> Result<Vec<usize>> {
        let Target { path, filter } = &self.target;
        let is_meant = |element: &Value| {
            filter
                .as_ref()
                .is_none_or(|filter| filter.matches(element, at + 1))
        };
        let is_last = at + 1 == path.0.len();
        if is_last && self.verb == Verb::Remove {
            elements.retain(|element| !is_meant(element));
            return Ok(Vec::new());
        }
        let mut places: Vec<_> = (0..elements.len())
            .filter(|&place| is_meant(&elements[place]))
            .collect();
        if places.is_empty() && self.verb != Verb::Remove {
            let may_create = path.0[at].kind == Type::Complex
                && (filter.is_none() || self.verb == Verb::Add || self.mode.is_provisioning);
            let new = filter
                .as_ref()
                .map_or(Some(Map::new()), described)
                .filter(|_| may_create);
            places.push(elements.len());
            elements.push(
                new.ok_or_else(|| {
                    Cause::NoTarget
                        .because(format!("no element of {} fits the filter", path.0[at].name))
                })?
                .into(),
            );
        }
        for &place in &places {
            match items(self.value) {
                _ if !is_last => self.within(&mut elements[place], at + 1)?,
                [one] if self.verb == Verb::Replace => {
                    elements[place] = document::element(path, one)?
                }
                [one] => merge(&mut elements[place], document::element(path, one)?),
                _ => {
                    return Err(
                        Cause::InvalidValue.because("with a filter, value must be one element")
                    );
                }
            }
        }
        Ok(places)
    }
}
