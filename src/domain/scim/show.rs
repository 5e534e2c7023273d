//! A resource as a client reads it, with all that is computed.

use std::{
    cell::RefCell,
    collections::{HashMap, HashSet},
};

use serde_json::{Value, json};
use xxhash_rust::xxh3::xxh3_64;

use super::{
    Kind, Path, Resource, document,
    resource::{CHILD, CHILD_LISTS},
    schemas::{ENTERPRISE, STANDING},
};
use crate::{
    domain::registry::{Audience, ExclusionList, Provider, Subject},
    fhir::items,
    storage::{
        Result,
        ledger::{Record, Records},
        log::Seq,
    },
};

const DEEPEST_EMBEDDING: usize = 16;

pub struct Viewer<'a, R> {
    pub(super) records: &'a R,
    base: &'a str,
    /// Each Group's id and name by its entry, since a large one is slow to read for each of its members.
    groups: RefCell<HashMap<Seq, (String, Value)>>,
}

/// `attributes` and `excludedAttributes`. A name that no schema has selects nothing.
#[derive(Clone, Default)]
pub struct Projection {
    pub wanted: Vec<String>,
    pub unwanted: Vec<String>,
    /// Whether a Group shows its members' details. With `None`, one that was created with them does.
    pub embeds: Option<bool>,
}

impl<'a, R: Records> Viewer<'a, R> {
    pub fn new(records: &'a R, base: &'a str) -> Self {
        Self {
            records,
            base,
            groups: RefCell::default(),
        }
    }

    pub fn url(&self, kind: Kind, id: &str) -> String {
        format!("{}/{}s/{id}", self.base, kind.name())
    }

    /// With plain references. Its `meta.version` changes with what is computed too.
    pub fn whole(&self, resource: &Resource) -> Result<Value> {
        let (mut json, kind) = (resource.to_json(), resource.kind);
        if kind == Kind::User {
            (json["groups"], json[STANDING]) =
                (self.groups_of(resource)?.into(), self.standing(resource)?);
            if let Some(manager) = self.referred(resource, &json[ENTERPRISE]["manager"])? {
                json[ENTERPRISE]["manager"]["displayName"] = manager.value("displayName").clone();
            }
        }
        for subgroup in json["groups"]
            .as_array_mut()
            .filter(|_| kind == Kind::Group)
            .into_iter()
            .flatten()
        {
            subgroup["display"] = self
                .referred(resource, subgroup)?
                .map(|group| group.value("displayName").clone())
                .into();
        }
        json.as_object_mut().into_iter().for_each(document::tidy);
        let version = format!("W/\"{:016x}\"", xxh3_64(json.to_string().as_bytes()));
        for (pointer, usual) in [
            ("/members", Kind::User),
            ("/groups", Kind::Group),
            (&format!("/{ENTERPRISE}/manager"), Kind::User),
        ] {
            let references = match json.pointer_mut(pointer) {
                Some(Value::Array(all)) => &mut all[..],
                other => other.map_or(&mut [][..], std::slice::from_mut),
            };
            for reference in references {
                let kind = if reference["type"] == "Group" {
                    Kind::Group
                } else {
                    usual
                };
                reference["$ref"] = self
                    .url(kind, reference["value"].as_str().unwrap_or_default())
                    .into();
            }
        }
        (json["meta"]["location"], json["meta"]["version"]) =
            (self.url(kind, &resource.id()).into(), version.into());
        Ok(with_schemas(kind, json))
    }

    /// `whole` is what [`Self::whole`] gave.
    pub fn shaped(
        &self,
        resource: &Resource,
        mut whole: Value,
        projection: &Projection,
    ) -> Result<Value> {
        let paths = |names: &[String]| {
            Vec::from_iter(
                names
                    .iter()
                    .filter_map(|name| Path::resolve(resource.kind, name)),
            )
        };
        let unwanted: Vec<_> = paths(&projection.unwanted)
            .into_iter()
            .filter(|path| path.0[0].name != "id")
            .collect();
        select(
            &mut whole,
            &Vec::from_iter(
                unwanted
                    .iter()
                    .map(|path| &path.0[..])
                    .filter(|steps| steps.len() == 1),
            ),
            false,
        );
        if projection.embeds(resource) {
            self.embed(resource, &mut whole, &mut HashSet::new(), 0)?;
        }
        select(
            &mut whole,
            &Vec::from_iter(unwanted.iter().map(|path| &path.0[..])),
            false,
        );
        if !projection.wanted.is_empty() {
            let wanted = paths(&[&projection.wanted[..], &["id".into()]].concat());
            select(
                &mut whole,
                &Vec::from_iter(wanted.iter().map(|path| &path.0[..])),
                true,
            );
        }
        whole.as_object_mut().into_iter().for_each(document::tidy);
        Ok(with_schemas(resource.kind, whole))
    }

    /// A subgroup that is reached twice has its own members' details only the first time.
    fn embed(
        &self,
        group: &Resource,
        json: &mut Value,
        opened: &mut HashSet<uuid::Uuid>,
        depth: usize,
    ) -> Result<()> {
        for list in CHILD_LISTS {
            for reference in json
                .get_mut(list)
                .and_then(Value::as_array_mut)
                .into_iter()
                .flatten()
            {
                let Some(child) = self.referred(group, reference)? else {
                    continue;
                };
                let mut details = self.shaped(
                    &child,
                    self.whole(&child)?,
                    &Projection {
                        embeds: Some(false),
                        ..Projection::default()
                    },
                )?;
                if child.kind == Kind::Group && depth < DEEPEST_EMBEDDING && opened.insert(child.id)
                {
                    self.embed(&child, &mut details, opened, depth + 1)?;
                }
                reference
                    .as_object_mut()
                    .into_iter()
                    .zip(details.as_object_mut())
                    .for_each(|(own, more)| own.append(more));
            }
        }
        Ok(())
    }

    fn referred(&self, from: &Resource, reference: &Value) -> Result<Option<Resource>> {
        reference["value"].as_str().map_or(Ok(None), |id| {
            Resource::get_in(self.records, from.space(), id)
        })
    }

    /// The direct ones first.
    fn groups_of(&self, user: &Resource) -> Result<Vec<Value>> {
        let (mut found, mut ids, mut cache) =
            (Vec::new(), vec![user.id()], self.groups.borrow_mut());
        let (index, open) = self.records.index();
        let mut at = 0;
        while at < ids.len() {
            for seq in index.linked(user.space(), CHILD, &ids[at], open)? {
                let (id, name) = match cache.entry(seq) {
                    std::collections::hash_map::Entry::Occupied(known) => known.into_mut(),
                    std::collections::hash_map::Entry::Vacant(place) => {
                        let group: Resource = self.records.entry(seq)?.parse()?;
                        place.insert((group.id(), group.value("displayName").clone()))
                    }
                };
                if !ids.contains(id) {
                    found.push(
                        json!({"value": id, "display": name, "type": if at == 0 { "direct" } else { "indirect" }}),
                    );
                    ids.push(id.clone());
                }
            }
            at += 1;
        }
        // The index gives them as they were last written, which must not change the version.
        found.sort_by_cached_key(|group| (group["type"] != "direct", group["value"].to_string()));
        Ok(found)
    }

    fn standing(&self, user: &Resource) -> Result<Value> {
        let npi = match user.npi().map(str::parse) {
            None => return Ok(Value::Null),
            Some(Err(fault)) => {
                return Ok(
                    json!({"standing": "unknown", "reasons": [format!("the NPI {fault}")], "exclusionsChecked": false}),
                );
            }
            Some(Ok(npi)) => npi,
        };
        let found = Provider::gather(self.records, &[Subject::Npi(npi)])?.assess(
            self.records,
            Audience::Public,
            &[],
        )?;
        let licenses = found.licenses.iter().map(|held| json!({"value": held.code, "active": held.is_active, "status": held.status, "boardStatus": held.board_status, "expires": held.expires}));
        Ok(json!({
            "standing": found.standing,
            "reasons": found.reasons.iter().map(|reason| &reason.text).collect::<Vec<_>>(),
            "exclusionsChecked": found.exclusion_list == ExclusionList::Loaded,
            "licenses": licenses.collect::<Vec<_>>(),
        }))
    }
}

impl Projection {
    pub fn embeds(&self, resource: &Resource) -> bool {
        resource.kind == Kind::Group && self.embeds.unwrap_or(resource.is_nested)
    }
}

fn with_schemas(kind: Kind, mut json: Value) -> Value {
    let used = kind
        .attributes()
        .iter()
        .filter(|attribute| attribute.is_extension() && !json[attribute.name].is_null());
    let urns: Value = [kind.urn()]
        .into_iter()
        .chain(used.map(|extension| extension.name))
        .collect();
    json.as_object_mut()
        .into_iter()
        .for_each(|members| _ = members.shift_insert(0, "schemas".into(), urns.clone()));
    json
}

/// Keeps only what the paths lead to, or all else.
fn select(json: &mut Value, paths: &[&[&super::Attribute]], keeps: bool) {
    match json {
        Value::Array(elements) => elements
            .iter_mut()
            .for_each(|element| select(element, paths, keeps)),
        Value::Object(members) => members.retain(|name, value| {
            let rests: Vec<_> = paths
                .iter()
                .filter(|steps| steps[0].name == name)
                .map(|steps| &steps[1..])
                .collect();
            if rests.is_empty() || rests.iter().any(|rest| rest.is_empty()) {
                return rests.is_empty() != keeps;
            }
            select(value, &rests, keeps);
            !items(value).is_empty()
        }),
        _ => {}
    }
}
