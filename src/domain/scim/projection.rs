//! Cuts a resource down to the attributes that a client asked for.

use serde_json::Value;

use super::{Attribute, AttributePath, ScimKind, ScimResource};
use crate::fhir::items;

/// What a client wants to see of a resource. A name that no schema has selects nothing.
#[derive(Clone, Default)]
pub struct Projection {
    /// The names in `attributes`. If there are none, everything is wanted.
    pub wanted: Vec<String>,
    /// The names in `excludedAttributes`.
    pub unwanted: Vec<String>,
    /// Whether a Group shows its members' details. With `None`, it does if it was sent with them.
    pub embeds: Option<bool>,
}

/// What [`select`] does with the attributes that its paths lead to.
#[derive(Clone, Copy, PartialEq)]
enum PathEffect {
    Keep,
    Remove,
}

impl Projection {
    /// Tells whether this resource is shown with the details of its members and subgroups.
    pub fn embeds(&self, resource: &ScimResource) -> bool {
        resource.kind == ScimKind::Group && self.embeds.unwrap_or(resource.is_nested)
    }

    /// Tells whether any part of a top-level attribute is shown.
    pub(super) fn shows(&self, kind: ScimKind, name: &str) -> bool {
        let mut wanted = self
            .wanted
            .iter()
            .filter_map(|own| AttributePath::resolve(kind, own));
        let is_wanted = self.wanted.is_empty() || wanted.any(|path| path.first().name == name);
        let is_all_of_it = |path: &AttributePath| path.0.len() == 1 && path.first().name == name;
        is_wanted && !self.unwanted_paths(kind).iter().any(is_all_of_it)
    }

    /// Resolves the attributes to leave out. The `id` is always shown.
    pub(super) fn unwanted_paths(&self, kind: ScimKind) -> Vec<AttributePath> {
        self.unwanted
            .iter()
            .filter_map(|name| AttributePath::resolve(kind, name))
            .filter(|path| path.first().name != "id")
            .collect()
    }

    /// Keeps only the `id` and the wanted attributes, if the client named any.
    pub(super) fn keep_wanted(&self, kind: ScimKind, json: &mut Value) {
        if self.wanted.is_empty() {
            return;
        }
        let names = self.wanted.iter().map(String::as_str).chain(["id"]);
        let paths: Vec<_> = names
            .filter_map(|name| AttributePath::resolve(kind, name))
            .collect();
        let steps: Vec<_> = paths.iter().map(|path| &path.0[..]).collect();
        select(json, &steps, PathEffect::Keep);
    }
}

/// Removes the attributes that the paths lead to.
pub(super) fn remove_paths<'a>(
    json: &mut Value,
    paths: impl IntoIterator<Item = &'a AttributePath>,
) {
    let steps: Vec<_> = paths.into_iter().map(|path| &path.0[..]).collect();
    select(json, &steps, PathEffect::Remove);
}

/// Keeps only what the paths lead to, or removes just that. The paths start at `json`.
fn select(json: &mut Value, paths: &[&[&Attribute]], effect: PathEffect) {
    match json {
        Value::Array(elements) => {
            for element in elements {
                select(element, paths, effect);
            }
        }
        Value::Object(members) => members.retain(|name, value| {
            let paths_below: Vec<_> = paths
                .iter()
                .filter(|steps| steps[0].name == name)
                .map(|steps| &steps[1..])
                .collect();
            if paths_below.is_empty() {
                // No path names this member.
                return effect == PathEffect::Remove;
            }
            if paths_below.iter().any(|rest| rest.is_empty()) {
                // A path names all of it.
                return effect == PathEffect::Keep;
            }
            select(value, &paths_below, effect);
            !items(value).is_empty()
        }),
        _ => {}
    }
}
