//! Renders a stored User or Group as a client reads it, with all its computed attributes.

use std::{
    cell::RefCell,
    collections::{HashMap, HashSet, hash_map::Entry},
};

use serde_json::{Value, json};
use uuid::Uuid;
use xxhash_rust::xxh3::xxh3_64;

use super::{
    Projection, ScimKind, ScimResource, document,
    pages::PagedList,
    projection::remove_paths,
    resource::{CHILD, CHILD_LISTS},
    schemas::{ENTERPRISE, STANDING},
};
use crate::{
    domain::registry::{Audience, Provider, Subject},
    storage::{
        Result,
        ledger::{Record, Records},
        log::Seq,
    },
};

const MAX_EMBEDDING_DEPTH: usize = 16;

/// Renders resources as JSON. It follows references only within the resource's own organization.
pub struct ScimRenderer<'a, R> {
    pub(super) records: &'a R,
    /// The URL of the SCIM API, which starts every location and `$ref`.
    base: &'a str,
    /// The Groups read so far, since a large one is too slow to read again for each member.
    groups: RefCell<HashMap<Seq, GroupLabel>>,
}

/// What a User shows of a Group that they are in.
struct GroupLabel {
    id: String,
    display_name: Value,
    npi: Value,
}

impl<'a, R: Records> ScimRenderer<'a, R> {
    pub fn new(records: &'a R, base: &'a str) -> Self {
        Self {
            records,
            base,
            groups: RefCell::default(),
        }
    }

    fn url(&self, kind: ScimKind, id: &str) -> String {
        format!("{}/{}s/{id}", self.base, kind.name())
    }

    /// Renders all of a resource, with its members and subgroups as plain references.
    ///
    /// Its `meta.version` also changes when a computed attribute does, such as the standing.
    pub fn whole(&self, resource: &ScimResource) -> Result<Value> {
        self.render(resource, &PagedList::ALL)
    }

    /// Renders as much of a resource as a projection needs, which must then be applied to it.
    pub fn enough_for(&self, resource: &ScimResource, projection: &Projection) -> Result<Value> {
        let mut lists = PagedList::ALL.to_vec();
        lists.retain(|list| projection.shows(resource.kind, list.name()));
        self.render(resource, &lists)
    }

    /// Renders only a resource's `meta`.
    pub fn meta(&self, resource: &ScimResource) -> Result<Value> {
        Ok(self.render(resource, &[])?["meta"].take())
    }

    fn render(&self, resource: &ScimResource, whole_lists: &[PagedList]) -> Result<Value> {
        let mut json = resource
            .clone()
            .with_pages(self.records, whole_lists)?
            .to_json();
        match resource.kind {
            ScimKind::User => self.add_computed_to_user(resource, &mut json)?,
            ScimKind::Group => self.add_subgroup_names(resource, &mut json)?,
        }
        remove_empty(&mut json);
        // The version is taken before URLs are added, so that it is the same under any host name.
        let version = version_of(resource, &json);
        self.add_urls(&mut json, "/members", ScimKind::User);
        self.add_urls(&mut json, "/groups", ScimKind::Group);
        self.add_urls(&mut json, &format!("/{ENTERPRISE}/manager"), ScimKind::User);
        json["meta"]["location"] = self.url(resource.kind, &resource.id()).into();
        json["meta"]["version"] = version.into();
        Ok(with_schemas(resource.kind, json))
    }

    /// Applies a projection to `json`, which [`Self::whole`] rendered from `resource`.
    pub fn project(
        &self,
        resource: &ScimResource,
        mut json: Value,
        projection: &Projection,
    ) -> Result<Value> {
        let unwanted = projection.unwanted_paths(resource.kind);
        // Whole attributes go first, so that no members are read only to be thrown away. Their
        // parts must wait, because embedding needs each member's `value`.
        remove_paths(&mut json, unwanted.iter().filter(|path| path.0.len() == 1));
        if projection.embeds(resource) {
            self.embed(resource, &mut json, &mut HashSet::new(), 0)?;
        }
        remove_paths(&mut json, &unwanted);
        projection.keep_wanted(resource.kind, &mut json);
        remove_empty(&mut json);
        Ok(with_schemas(resource.kind, json))
    }

    fn add_computed_to_user(&self, user: &ScimResource, json: &mut Value) -> Result<()> {
        json["groups"] = self.groups_of(user)?.into();
        json[STANDING] = self.standing(user)?;
        if let Some(manager) = self.follow(user, &json[ENTERPRISE]["manager"])? {
            json[ENTERPRISE]["manager"]["displayName"] = manager.value("displayName").clone();
        }
        Ok(())
    }

    fn add_subgroup_names(&self, group: &ScimResource, json: &mut Value) -> Result<()> {
        let Some(references) = json["groups"].as_array_mut() else {
            return Ok(());
        };
        for reference in references {
            if let Some(subgroup) = self.follow(group, reference)? {
                reference["display"] = subgroup.value("displayName").clone();
                reference["npi"] = subgroup.value("npi").clone();
            }
        }
        Ok(())
    }

    /// Adds each member's NPI to a rendered Group. That reads them all, so only a filter asks.
    pub(super) fn add_members_npis(&self, group: &ScimResource, json: &mut Value) -> Result<()> {
        for reference in json["members"].as_array_mut().into_iter().flatten() {
            if let Some(member) = self.follow(group, reference)? {
                reference["npi"] = member.value("npi").clone();
            }
        }
        Ok(())
    }

    /// Adds a `$ref` to the reference or references at a JSON pointer. Each refers to a resource of
    /// `usual_kind`, unless its `type` says Group.
    fn add_urls(&self, json: &mut Value, pointer: &str, usual_kind: ScimKind) {
        let references = match json.pointer_mut(pointer) {
            Some(Value::Array(references)) => references.as_mut_slice(),
            Some(reference) => std::slice::from_mut(reference),
            None => return,
        };
        for reference in references {
            let kind = if reference["type"] == "Group" {
                ScimKind::Group
            } else {
                usual_kind
            };
            let id = reference["value"].as_str().unwrap_or_default();
            reference["$ref"] = self.url(kind, id).into();
        }
    }

    /// Adds the details of each member and subgroup to its reference, recursively.
    ///
    /// `expanded` collects the subgroups whose own members were embedded. That happens only the
    /// first time each is reached, which bounds the size of the result.
    fn embed(
        &self,
        group: &ScimResource,
        json: &mut Value,
        expanded: &mut HashSet<Uuid>,
        depth: usize,
    ) -> Result<()> {
        let plain = Projection {
            embeds: Some(false),
            ..Projection::default()
        };
        for list in CHILD_LISTS {
            let Some(Value::Array(references)) = json.get_mut(list) else {
                continue;
            };
            for reference in references {
                let Some(child) = self.follow(group, reference)? else {
                    continue;
                };
                let mut details = self.project(&child, self.whole(&child)?, &plain)?;
                if child.kind == ScimKind::Group
                    && depth < MAX_EMBEDDING_DEPTH
                    && expanded.insert(child.id)
                {
                    self.embed(&child, &mut details, expanded, depth + 1)?;
                }
                if let Some(reference) = reference.as_object_mut()
                    && let Some(details) = details.as_object_mut()
                {
                    reference.append(details);
                }
            }
        }
        Ok(())
    }

    /// Reads the resource that a reference names, from the same organization as `from`.
    fn follow(&self, from: &ScimResource, reference: &Value) -> Result<Option<ScimResource>> {
        match reference["value"].as_str() {
            Some(id) => ScimResource::get_in(self.records, from.space(), id),
            None => Ok(None),
        }
    }

    /// Lists the Groups that a User is in, directly or through subgroups, the direct ones first.
    fn groups_of(&self, user: &ScimResource) -> Result<Vec<Value>> {
        let mut labels = self.groups.borrow_mut();
        let (index, open) = self.records.index();
        let mut groups = Vec::new();
        // This is a breadth-first search upward, in which `ids` is both queue and visited set.
        let mut ids = vec![user.id()];
        let mut next = 0;
        while next < ids.len() {
            let membership = if next == 0 { "direct" } else { "indirect" };
            for seq in index.linked(user.space(), CHILD, &ids[next], open)? {
                let label = match labels.entry(seq) {
                    Entry::Occupied(known) => known.into_mut(),
                    Entry::Vacant(vacant) => vacant.insert(self.read_label(seq)?),
                };
                if !ids.contains(&label.id) {
                    groups.push(json!({
                        "value": label.id,
                        "display": label.display_name,
                        "type": membership,
                        "npi": label.npi,
                    }));
                    ids.push(label.id.clone());
                }
            }
            next += 1;
        }
        // The index orders Groups by their last write, which must not change the User's version.
        groups.sort_by_cached_key(|group| (group["type"] != "direct", group["value"].to_string()));
        Ok(groups)
    }

    fn read_label(&self, seq: Seq) -> Result<GroupLabel> {
        let group = ScimResource::holding(self.records, &self.records.entry(seq)?)?;
        Ok(GroupLabel {
            id: group.id(),
            display_name: group.value("displayName").clone(),
            npi: group.value("npi").clone(),
        })
    }

    /// Builds the standing extension from public facts only. It is null for a User without an NPI.
    fn standing(&self, user: &ScimResource) -> Result<Value> {
        let npi = match user.npi().map(str::parse) {
            None => return Ok(Value::Null),
            Some(Ok(npi)) => npi,
            Some(Err(fault)) => {
                return Ok(json!({
                    "standing": "unknown",
                    "reasons": [format!("the NPI {fault}")],
                    "exclusionsChecked": false,
                }));
            }
        };
        let provider = Provider::gather(self.records, &[Subject::Npi(npi)])?;
        let assessment = provider.assess(self.records, Audience::Public, &Default::default())?;
        let reasons = assessment.reasons.iter().map(|reason| &reason.text);
        let licenses = assessment.licenses.iter().map(|license| {
            json!({
                "value": license.code,
                "active": license.is_active,
                "status": license.status,
                "boardStatus": license.board_status,
                "expires": license.expires,
            })
        });
        Ok(json!({
            "standing": assessment.standing,
            "reasons": reasons.collect::<Vec<_>>(),
            "exclusionsChecked": assessment.coverage.has_current_federal_list(),
            "licenses": licenses.collect::<Vec<_>>(),
        }))
    }
}

/// A large Group's version leaves out its long lists, which need not have been read. A change to
/// them shows in `lastModified`.
fn version_of(resource: &ScimResource, json: &Value) -> String {
    let text = if resource.is_large() {
        let mut counted = json.as_object().cloned().unwrap_or_default();
        counted.retain(|name, _| PagedList::ALL.iter().all(|list| list.name() != name));
        Value::from(counted).to_string()
    } else {
        json.to_string()
    };
    format!("W/\"{:016x}\"", xxh3_64(text.as_bytes()))
}

fn remove_empty(json: &mut Value) {
    if let Some(members) = json.as_object_mut() {
        document::remove_empty(members);
    }
}

/// Puts `schemas` first, listing the core schema and each extension that has a value.
fn with_schemas(kind: ScimKind, mut json: Value) -> Value {
    let mut urns = vec![kind.urn()];
    for extension in kind.extensions() {
        if !json[extension.name].is_null() {
            urns.push(extension.name);
        }
    }
    if let Some(members) = json.as_object_mut() {
        members.shift_insert(0, "schemas".into(), urns.into());
    }
    json
}
