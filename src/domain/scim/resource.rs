//! A stored User or Group, and how it is found.

use std::collections::BTreeSet;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use uuid::Uuid;

use super::{Attribute, Cause, Path, Result, schemas};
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

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    User,
    Group,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Resource {
    pub id: Uuid,
    pub organization: OrgId,
    pub kind: Kind,
    pub created: Timestamp,
    pub modified: Timestamp,
    /// Under the schema's own spellings, without nulls, empty lists or anything that is computed.
    pub attributes: Map<String, Value>,
    /// Those of `npi1s` and of `npi2s` that a document stated, and that no member or subgroup has.
    pub stated: [BTreeSet<String>; 2],
    /// A Group that came with its members' details is shown with them.
    pub is_nested: bool,
}

/// From a Group to each of its members and subgroups.
pub(super) const CHILD: Field = Field::named("scim.child");
pub(super) const NPI_LISTS: [&str; 2] = ["npi1s", "npi2s"];
pub(super) const CHILD_LISTS: [&str; 2] = ["members", "groups"];
/// These are looked up on every write, which a link makes cheap.
const LOOKED_UP: [&str; 3] = ["userName", "externalId", "displayName"];

impl Kind {
    pub const ALL: [Self; 2] = [Self::User, Self::Group];

    pub fn name(self) -> &'static str {
        match self {
            Self::User => "User",
            Self::Group => "Group",
        }
    }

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

    /// By its `schemas`, or else by the one attribute that only a User has.
    pub fn of(document: &Value) -> Self {
        let is_user = items(super::member(document, "schemas"))
            .iter()
            .any(|urn| urn == Self::User.urn());
        if is_user || !super::member(document, "userName").is_null() {
            Self::User
        } else {
            Self::Group
        }
    }

    pub(super) fn field(self, path: impl std::fmt::Display) -> Field {
        Field::named(&format!("scim.{}.{path}", self.name()))
    }

    pub(super) fn all(self) -> Query {
        Query::Has(self.field("meta.resourceType"), Pattern::ANY)
    }
}

impl Record for Resource {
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
            .map(|attribute| Path(vec![attribute]))
            .collect();
        while let Some(path) = waiting.pop() {
            waiting.extend(
                path.last()
                    .parts
                    .iter()
                    .map(|part| path.with(part))
                    .filter(Path::is_indexed),
            );
            let (field, is_link) = (self.kind.field(&path), LOOKED_UP.contains(&path.0[0].name));
            for value in BTreeSet::from_iter(
                path.values(&json, 0)
                    .into_iter()
                    .filter_map(|value| path.last().comparable(value)),
            ) {
                if is_link {
                    terms.link(field, &value)
                } else {
                    terms.add(field, &[value.as_bytes()])
                }
            }
        }
        BTreeSet::from_iter(self.children())
            .into_iter()
            .for_each(|id| terms.link(CHILD, id));
    }
}

impl Resource {
    pub fn find(records: &impl Records, organization: OrgId, kind: Kind, id: &str) -> Result<Self> {
        let found =
            Self::get_in(records, organization.into(), id)?.filter(|found| found.kind == kind);
        found.ok_or_else(|| {
            Cause::Unknown.because(format!("your organization has no such {}", kind.name()))
        })
    }

    /// `name` is one of [`LOOKED_UP`].
    pub(super) fn with_same(
        records: &impl Records,
        (organization, kind): (OrgId, Kind),
        name: &str,
        value: &Value,
    ) -> storage::Result<Vec<Self>> {
        let value = super::attribute::named(kind.attributes(), name)
            .and_then(|attribute| attribute.comparable(value));
        value.map_or(Ok(Vec::new()), |value| {
            Self::linked_in(records, organization.into(), kind.field(name), &value)
        })
    }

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

    /// The ids of its members and subgroups.
    pub(super) fn children(&self) -> impl Iterator<Item = &str> {
        CHILD_LISTS
            .iter()
            .flat_map(|list| items(self.value(list)))
            .filter_map(|child| child["value"].as_str())
    }

    pub(super) fn parents(&self, records: &impl Records) -> storage::Result<Vec<Self>> {
        Self::linked_in(records, self.space(), CHILD, &self.id())
    }

    /// All that is stored.
    pub(super) fn to_json(&self) -> Value {
        let mut json = Map::from_iter([
            ("schemas".into(), Value::Null),
            ("id".into(), json!(self.id)),
        ]);
        json.extend(self.attributes.clone());
        let [created, modified] = [self.created, self.modified].map(|time| format!("{time:.6}"));
        json.insert(
            "meta".into(),
            json!({"resourceType": self.kind, "created": created, "lastModified": modified}),
        );
        json.into()
    }
}
