//! A stored User or Group, and how it is found.

use std::collections::BTreeSet;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use uuid::Uuid;

use super::{Attribute, AttributePath, Cause, Result, attribute::find_attribute, member, schemas};
use crate::{
    domain::access::OrgId,
    fhir::items,
    storage::{
        self,
        index::{Field, Pattern, Query, Terms},
        ledger::{Record, Records},
        log::Space,
    },
};

/// The two types of SCIM resource.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ScimKind {
    User,
    Group,
}

/// A User or Group as it is stored, in its organization's space.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct ScimResource {
    pub id: Uuid,
    pub organization: OrgId,
    pub kind: ScimKind,
    pub created: Timestamp,
    pub modified: Timestamp,
    /// The attributes under the schema's own spellings, without nulls, empty lists, or anything
    /// that is computed on reading.
    pub attributes: Map<String, Value>,
    /// For each of [`NPI_LISTS`], the NPIs that a document stated and no member or subgroup has.
    pub stated: [BTreeSet<String>; 2],
    /// Whether this Group was sent with its members' details, and so is shown with them.
    pub is_nested: bool,
    /// How many pages of its members, and of their NPIs, are not in `attributes`. See `pages.rs`.
    #[serde(default)]
    pub pages: [usize; 2],
    /// The NPIs that have lately left with their members, oldest first. An old copy of the Group
    /// that is sent back still lists them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub departed: Vec<String>,
}

/// Marks the Groups that have pages, whose elements are not indexed.
pub(super) const HAS_PAGES: Field = Field::named("scim.has-pages");

/// Links a Group to each of its members and subgroups.
pub(super) const CHILD: Field = Field::named("scim.child");
/// A Group's lists of the NPIs of the people and of the Groups within it.
pub(super) const NPI_LISTS: [&str; 2] = ["npi1s", "npi2s"];
/// The lists in which a Group refers to the resources that it contains.
pub(super) const CHILD_LISTS: [&str; 2] = ["members", "groups"];
/// The attributes that are indexed as links, which are cheap to look up on every write.
const LINKED_ATTRIBUTES: [&str; 3] = ["userName", "externalId", "displayName"];

impl ScimKind {
    pub const ALL: [Self; 2] = [Self::User, Self::Group];

    pub fn name(self) -> &'static str {
        match self {
            Self::User => "User",
            Self::Group => "Group",
        }
    }

    /// Returns the URN of the core schema.
    pub fn urn(self) -> &'static str {
        match self {
            Self::User => "urn:ietf:params:scim:schemas:core:2.0:User",
            Self::Group => "urn:ietf:params:scim:schemas:core:2.0:Group",
        }
    }

    pub fn attributes(self) -> &'static [Attribute] {
        match self {
            Self::User => &schemas::USER,
            Self::Group => &schemas::GROUP,
        }
    }

    /// Lists the schema extensions, each as a complex attribute.
    pub fn extensions(self) -> impl Iterator<Item = &'static Attribute> {
        self.attributes()
            .iter()
            .filter(|attribute| attribute.is_extension())
    }

    /// Tells a document's kind by its `schemas`, or else by whether it has a `userName`.
    pub fn of(document: &Value) -> Self {
        let is_user = items(member(document, "schemas"))
            .iter()
            .any(|urn| urn == Self::User.urn());
        if is_user || !member(document, "userName").is_null() {
            Self::User
        } else {
            Self::Group
        }
    }

    /// Returns the index field of the attribute at `path`.
    pub(super) fn field(self, path: impl std::fmt::Display) -> Field {
        Field::named(&format!("scim.{}.{path}", self.name()))
    }

    /// Returns a query for all resources of this kind.
    pub(super) fn all(self) -> Query {
        Query::Has(self.field("meta.resourceType"), Pattern::ANY)
    }
}

impl Record for ScimResource {
    const KIND: &str = "scim";

    fn id(&self) -> String {
        self.id.to_string()
    }

    fn space(&self) -> Space {
        self.organization.into()
    }

    fn describe(&self, terms: &mut Terms) {
        let json = self.to_json();
        let mut waiting: Vec<_> = self
            .kind
            .attributes()
            .iter()
            .filter(|attribute| !json[attribute.name].is_null())
            .map(|attribute| AttributePath(vec![attribute]))
            .collect();
        while let Some(path) = waiting.pop() {
            waiting.extend(
                path.last()
                    .parts
                    .iter()
                    .map(|part| path.with(part))
                    .filter(AttributePath::is_indexed),
            );
            let field = self.kind.field(&path);
            let is_link = LINKED_ATTRIBUTES.contains(&path.first().name);
            let values: BTreeSet<_> = path
                .values(&json, 0)
                .into_iter()
                .filter_map(|value| path.last().comparable(value))
                .collect();
            for value in values {
                if is_link {
                    terms.link(field, &value);
                } else {
                    terms.add(field, &[value.as_bytes()]);
                }
            }
        }
        for id in BTreeSet::from_iter(self.children()) {
            terms.link(CHILD, id);
        }
        if self.pages != [0; 2] {
            terms.add(HAS_PAGES, &[b"yes"]);
        }
    }
}

impl ScimResource {
    /// Reads one of an organization's resources. An id that belongs to another organization gives
    /// the same error as one that does not exist.
    pub fn find(
        records: &impl Records,
        organization: OrgId,
        kind: ScimKind,
        id: &str,
    ) -> Result<Self> {
        let found =
            Self::get_in(records, organization.into(), id)?.filter(|found| found.kind == kind);
        found.ok_or_else(|| {
            Cause::Unknown.because(format!("your organization has no such {}", kind.name()))
        })
    }

    /// Finds the organization's resources that have `value` as their attribute `name`, which must
    /// be one of [`LINKED_ATTRIBUTES`].
    pub(super) fn find_with(
        records: &impl Records,
        organization: OrgId,
        kind: ScimKind,
        name: &str,
        value: &Value,
    ) -> storage::Result<Vec<Self>> {
        let attribute = find_attribute(kind.attributes(), name);
        match attribute.and_then(|attribute| attribute.comparable(value)) {
            Some(value) => Self::linked_in(records, organization.into(), kind.field(name), &value),
            None => Ok(Vec::new()),
        }
    }

    /// Tells whether an attribute differs from the earlier version. In a new resource, all do.
    pub(super) fn has_changed(&self, name: &str, earlier: Option<&Self>) -> bool {
        earlier.is_none_or(|earlier| earlier.value(name) != self.value(name))
    }

    /// Returns a stored attribute by its exact name, or null.
    pub(super) fn value(&self, name: &str) -> &Value {
        self.attributes.get(name).unwrap_or(&Value::Null)
    }

    pub(super) fn npi(&self) -> Option<&str> {
        crate::fhir::text(self.value("npi"))
    }

    pub(super) fn npi_list(&self, name: &str) -> impl Iterator<Item = String> {
        items(self.value(name))
            .iter()
            .filter_map(Value::as_str)
            .map(str::to_owned)
    }

    /// Remembers the NPIs that the earlier version had from its members, and this one lacks.
    pub(super) fn note_departures(&mut self, earlier: &Self) {
        const MOST_REMEMBERED: usize = 1_000;
        for (list, name) in NPI_LISTS.into_iter().enumerate() {
            let kept: BTreeSet<_> = self.npi_list(name).collect();
            let has_left =
                |npi: &String| !kept.contains(npi) && !earlier.stated[list].contains(npi);
            self.departed.retain(|npi| !kept.contains(npi));
            self.departed
                .extend(earlier.npi_list(name).filter(has_left));
        }
        self.departed
            .drain(..self.departed.len().saturating_sub(MOST_REMEMBERED));
    }

    /// Lists the ids of a Group's members and subgroups.
    pub(super) fn children(&self) -> impl Iterator<Item = &str> {
        CHILD_LISTS
            .iter()
            .flat_map(|list| items(self.value(list)))
            .filter_map(|child| child["value"].as_str())
    }

    /// Finds the Groups that directly contain this resource.
    pub(super) fn parents(&self, records: &impl Records) -> storage::Result<Vec<Self>> {
        let entries = records.linked(self.space(), CHILD, &self.id())?;
        entries
            .iter()
            .map(|entry| Self::holding(records, entry))
            .collect()
    }

    /// Renders what is stored, without computed attributes. `schemas` is a null placeholder.
    pub(super) fn to_json(&self) -> Value {
        let mut json = Map::from_iter([
            ("schemas".into(), Value::Null),
            ("id".into(), json!(self.id)),
        ]);
        json.extend(self.attributes.clone());
        let meta = json!({
            "resourceType": self.kind,
            "created": format!("{:.6}", self.created),
            "lastModified": format!("{:.6}", self.modified),
        });
        json.insert("meta".into(), meta);
        json.into()
    }
}
