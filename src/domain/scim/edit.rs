//! Every change to a User or Group.

use std::collections::{BTreeSet, HashSet};

use serde_json::{Map, Value, json};
use uuid::Uuid;

use super::{
    Cause, Kind, Resource, Result, document, member, patch, publish,
    resource::{CHILD_LISTS, NPI_LISTS},
    schemas::{CLINICIAN, FACILITY},
};
use crate::{
    domain::{
        access::{
            Caller, OrgId,
            audit::{self, Action, Event},
        },
        directory::Change,
        registry::{InvalidNpi, Npi},
    },
    fhir::{items, text},
    storage::ledger::{Record, Transaction},
};

/// What an identity provider does not know of, and so must not wipe by a PUT.
const H_SCIM: [&str; 9] = [
    "userType",
    "ial",
    "npi",
    "externalId",
    "organizationType",
    "domain",
    "tin",
    "tinType",
    "groups",
];
const MOST_ELEMENTS: usize = 100;
const MOST_CHILDREN: usize = 50_000;

#[derive(Clone, Copy)]
pub struct Mode {
    /// For Entra ID and Okta, which know nothing of H-SCIM.
    pub is_provisioning: bool,
    pub npi_check: NpiCheck,
}

/// What about an NPI is refused. The rest is noted.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum NpiCheck {
    Off,
    Length,
    CheckDigit,
}

/// Something that was let pass.
#[derive(Debug, thiserror::Error)]
pub enum Note {
    #[error("the NPI {0} has a wrong check digit, so it matches no license")]
    BadNpi(String),
    #[error(
        "members[{0}] has the userName of another member, and was given its own id as its userName"
    )]
    Renamed(usize),
    #[error("an NPI is missing, or is not ten digits")]
    NoNpi,
    #[error("{0} is in no schema, and was left out")]
    UnknownAttribute(String),
}

pub struct Editor<'a> {
    pub(super) transaction: &'a mut Transaction,
    caller: &'a Caller,
    pub(super) organization: OrgId,
    mode: Mode,
    pub notes: Vec<Note>,
    /// One for each resource that was sent, nested ones too.
    pub changes: Vec<Change>,
}

/// How a whole document is taken.
#[derive(Clone, Copy)]
pub(super) struct Intent {
    /// Whether nested resources that are on file already are updated, and not refused.
    pub updates: bool,
    /// Whether the attributes that it leaves out stay.
    pub keeps_rest: bool,
    pub is_top: bool,
}

impl<'a> Editor<'a> {
    pub fn new(
        transaction: &'a mut Transaction,
        caller: &'a Caller,
        organization: OrgId,
        mode: Mode,
    ) -> Self {
        Self {
            transaction,
            caller,
            organization,
            mode,
            notes: Vec::new(),
            changes: Vec::new(),
        }
    }

    pub fn create(&mut self, kind: Kind, document: &Value) -> Result<Resource> {
        self.take(
            kind,
            None,
            document,
            Intent {
                updates: false,
                keeps_rest: false,
                is_top: true,
            },
        )
    }

    pub fn replace(&mut self, earlier: Resource, document: &Value) -> Result<Resource> {
        self.take(
            earlier.kind,
            Some(earlier),
            document,
            Intent {
                updates: true,
                keeps_rest: false,
                is_top: true,
            },
        )
    }

    /// Creates it, or updates the User with its userName or the Group with its externalId. A file knows nothing of what an
    /// identity provider has set, such as `active`, so what it leaves out stays.
    pub fn import(&mut self, document: &Value) -> Result<Resource> {
        let kind = Kind::of(document);
        let earlier = self.on_file(kind, document, None)?;
        self.take(
            kind,
            earlier,
            document,
            Intent {
                updates: true,
                keeps_rest: true,
                is_top: true,
            },
        )
    }

    pub fn patch(&mut self, earlier: Resource, request: &Value) -> Result<Resource> {
        let attributes =
            patch::apply(earlier.kind, earlier.attributes.clone(), request, self.mode)?;
        self.save(
            Resource {
                attributes,
                ..earlier.clone()
            },
            Some(&earlier),
            true,
        )
    }

    pub fn delete(&mut self, resource: &Resource) -> Result<()> {
        resource.delete(self.transaction)?;
        publish::withdraw(self.transaction, resource)?;
        self.refresh_parents(resource)?;
        self.audit(Action::Delete, resource)
    }

    pub(super) fn take(
        &mut self,
        kind: Kind,
        earlier: Option<Resource>,
        document: &Value,
        intent: Intent,
    ) -> Result<Resource> {
        let (mut document, now) = (document.clone(), self.transaction.time());
        let mut resource = earlier.clone().unwrap_or_else(|| Resource {
            id: Uuid::new_v4(),
            organization: self.organization,
            kind,
            created: now,
            modified: now,
            attributes: Map::new(),
            stated: Default::default(),
            is_nested: false,
        });
        if kind == Kind::Group {
            resource.is_nested |= self.take_nested(&mut document, earlier.as_ref(), intent)?;
            self.take_stated(&mut resource, &document, intent)?;
        }
        let (sent, unknown) = document::read(kind, &document)?;
        self.notes
            .extend(unknown.into_iter().map(Note::UnknownAttribute));
        resource.attributes.retain(|name, _| {
            intent.keeps_rest
                || NPI_LISTS.contains(&name.as_str())
                || self.mode.is_provisioning
                    && (name == "active" || H_SCIM.contains(&name.as_str()))
        });
        sent.into_iter().for_each(|(name, value)| {
            patch::merge(
                resource.attributes.entry(name).or_insert(Value::Null),
                value,
            )
        });
        self.save(resource, earlier.as_ref(), intent.is_top)
    }

    /// An NPI that was only read back from us is not stated, or it would outlast its member.
    fn take_stated(
        &mut self,
        group: &mut Resource,
        document: &Value,
        intent: Intent,
    ) -> Result<()> {
        for (at, name) in NPI_LISTS.into_iter().enumerate() {
            let sent = member(document, name);
            if sent.is_null() && (intent.keeps_rest || self.mode.is_provisioning) {
                continue;
            }
            let (known, mut stated) = (BTreeSet::from_iter(group.npi_list(name)), BTreeSet::new());
            for npi in items(sent)
                .iter()
                .map(|npi| npi.as_str().unwrap_or_default())
            {
                if !known.contains(npi) {
                    self.check_npi(name, npi)?;
                }
                stated.extend(
                    (!known.contains(npi) || group.stated[at].contains(npi))
                        .then(|| npi.to_owned()),
                );
            }
            group.stated[at] = stated;
        }
        Ok(())
    }

    fn save(
        &mut self,
        mut resource: Resource,
        earlier: Option<&Resource>,
        is_top: bool,
    ) -> Result<Resource> {
        document::tidy(&mut resource.attributes);
        if self.mode.is_provisioning {
            let defaults = match resource.kind {
                Kind::User => vec![("userType", json!("Employee"))],
                Kind::Group => vec![
                    ("organizationType", json!("other-org")),
                    ("externalId", json!(resource.id)),
                ],
            };
            defaults
                .into_iter()
                .for_each(|(name, value)| _ = resource.attributes.entry(name).or_insert(value));
        }
        let is_new =
            |name: &str| earlier.is_none_or(|earlier| earlier.value(name) != resource.value(name));
        self.check(&resource, is_new)?;
        self.check_unique(&resource, is_new, is_top)?;
        if resource.kind == Kind::Group {
            self.link_children(&mut resource)?;
        }
        if earlier == Some(&resource) {
            self.changes.push(Change::Unchanged);
            return Ok(resource);
        }
        self.changes.push(if earlier.is_some() {
            Change::Changed
        } else {
            Change::Added
        });
        resource.modified = if earlier.is_some() {
            self.transaction.time()
        } else {
            resource.created
        };
        resource.put(self.transaction, None)?;
        publish::follow(self.transaction, &resource)?;
        if earlier.is_some_and(|earlier| {
            ["npi", "npi1s", "npi2s"]
                .iter()
                .any(|name| earlier.value(name) != resource.value(name))
        }) {
            self.refresh_parents(&resource)?;
        }
        self.audit(
            if earlier.is_some() {
                Action::Update
            } else {
                Action::Create
            },
            &resource,
        )
        .map(|()| resource)
    }

    fn check(&mut self, resource: &Resource, is_new: impl Fn(&str) -> bool) -> Result<()> {
        for attribute in resource
            .kind
            .attributes()
            .iter()
            .filter(|attribute| attribute.is_stored_as_sent())
        {
            let (name, value) = (attribute.name, resource.value(attribute.name));
            let most = if CHILD_LISTS.contains(&name) {
                MOST_CHILDREN
            } else {
                MOST_ELEMENTS
            };
            // An identity provider has user types of its own.
            let is_free = !attribute.is_closed
                || !is_new(name)
                || self.mode.is_provisioning && name == "userType";
            let fault = match text(value).filter(|text| !text.trim().is_empty()) {
                None if attribute.is_required => "is required".into(),
                Some(word) if !is_free && !attribute.canonical.contains(&word) => {
                    format!("must be one of {}", attribute.canonical.join(", "))
                }
                _ if items(value).len() > most => format!("may have {most} elements"),
                _ if items(value)
                    .iter()
                    .filter(|element| element["primary"] == true)
                    .count()
                    > 1 =>
                {
                    "may have one primary element".into()
                }
                _ => continue,
            };
            return Err(Cause::InvalidValue.because(format!("{name} {fault}")));
        }
        match resource.npi() {
            Some(npi) if is_new("npi") => self.check_npi("npi", npi),
            None if resource.value("userType") == CLINICIAN
                && self.mode.npi_check == NpiCheck::Off =>
            {
                self.check_npi("npi", "")
            }
            None if resource.value("userType") == CLINICIAN => {
                Err(Cause::InvalidValue.because("npi is required when userType is NPI-1"))
            }
            _ => Ok(()),
        }
    }

    fn check_npi(&mut self, name: &str, npi: &str) -> Result<()> {
        match npi.parse::<Npi>() {
            Err(InvalidNpi::CheckDigit) if self.mode.npi_check != NpiCheck::CheckDigit => {
                let is_noted = self
                    .notes
                    .iter()
                    .any(|note| matches!(note, Note::BadNpi(noted) if noted == npi));
                self.notes
                    .extend((!is_noted).then(|| Note::BadNpi(npi.into())));
                Ok(())
            }
            Err(_) if self.mode.npi_check == NpiCheck::Off => {
                self.notes.push(Note::NoNpi);
                Ok(())
            }
            checked => checked
                .map(drop)
                .map_err(|fault| Cause::InvalidValue.because(format!("{name}: an NPI {fault}"))),
        }
    }

    /// In H-SCIM an externalId tags a whole organization, so it is unique only among the Groups that head one.
    pub(super) fn heads_organization(&self, group: &Resource) -> Result<bool> {
        Ok(group.value("organizationType") != FACILITY
            && group.parents(self.transaction)?.is_empty())
    }

    fn check_unique(
        &self,
        resource: &Resource,
        is_new: impl Fn(&str) -> bool,
        is_top: bool,
    ) -> Result<()> {
        let names: &[_] = match resource.kind {
            Kind::User => &["userName"],
            // Entra ID finds a Group by its name.
            Kind::Group if self.mode.is_provisioning && is_top => &["externalId", "displayName"],
            Kind::Group if is_top => &["externalId"],
            Kind::Group => &[],
        };
        for &name in names.iter().filter(|name| is_new(name)) {
            for other in Resource::with_same(
                self.transaction,
                (self.organization, resource.kind),
                name,
                resource.value(name),
            )? {
                let is_own_part =
                    name == "externalId" && resource.children().any(|id| id == other.id());
                if other.id != resource.id
                    && !is_own_part
                    && (name != "externalId"
                        || self.heads_organization(&other)? && self.heads_organization(resource)?)
                {
                    return Err(Cause::Uniqueness.because(format!(
                        "the {} {} has this {name}",
                        other.kind.name(),
                        other.id
                    )));
                }
            }
        }
        Ok(())
    }

    /// Checks a Group's members and subgroups, and works out its NPI lists from them.
    fn link_children(&self, group: &mut Resource) -> Result<()> {
        let (mut above, mut waiting) = (HashSet::new(), vec![group.clone()]);
        while let Some(one) = waiting.pop() {
            if above.insert(one.id) {
                waiting.extend(one.parents(self.transaction)?);
            }
        }
        for list in CHILD_LISTS {
            let (mut seen, mut kept) = (HashSet::new(), Vec::new());
            for (at, mut element) in items(group.value(list)).iter().cloned().enumerate() {
                let found = Resource::get_in(
                    self.transaction,
                    group.space(),
                    element["value"].as_str().unwrap_or_default(),
                )?;
                let wrong =
                    |cause: &str| Cause::InvalidValue.because(format!("{list}[{at}] {cause}"));
                let child = found.filter(|child| list == "members" || child.kind == Kind::Group);
                let child = child.ok_or_else(|| {
                    wrong(if list == "members" {
                        "is none of your Users or Groups"
                    } else {
                        "is none of your Groups"
                    })
                })?;
                if above.contains(&child.id) {
                    return Err(wrong("would make the Group contain itself"));
                }
                if list == "members" {
                    element["type"] = json!(child.kind);
                }
                kept.extend(seen.insert(child.id).then_some(element));
            }
            group.attributes.insert(list.into(), kept.into());
        }
        self.gather(group)
    }

    /// Also drops the members and subgroups that are deleted.
    fn gather(&self, group: &mut Resource) -> Result<()> {
        let (mut npis, mut gone) = (<[BTreeSet<String>; 2]>::default(), Vec::new());
        for id in group.children() {
            let Some(child) = Resource::get_in(self.transaction, group.space(), id)? else {
                gone.push(id.to_owned());
                continue;
            };
            npis[usize::from(child.kind == Kind::Group)].extend(child.npi().map(str::to_owned));
            npis.iter_mut()
                .zip(NPI_LISTS)
                .for_each(|(all, name)| all.extend(child.npi_list(name)));
        }
        for (_, list) in group
            .attributes
            .iter_mut()
            .filter(|(name, _)| CHILD_LISTS.contains(&name.as_str()))
        {
            list.as_array_mut()
                .into_iter()
                .for_each(|list| list.retain(|child| gone.iter().all(|id| child["value"] != *id)));
        }
        for ((name, stated), found) in NPI_LISTS.into_iter().zip(&mut group.stated).zip(npis) {
            stated.retain(|npi| !found.contains(npi));
            group.attributes.insert(
                name.into(),
                found.union(stated).map(String::as_str).collect(),
            );
        }
        document::tidy(&mut group.attributes);
        Ok(())
    }

    fn refresh_parents(&mut self, changed: &Resource) -> Result<()> {
        let mut waiting = vec![changed.clone()];
        while let Some(child) = waiting.pop() {
            for earlier in child.parents(self.transaction)? {
                let mut group = earlier.clone();
                self.gather(&mut group)?;
                if group != earlier {
                    group.modified = self.transaction.time();
                    group.put(self.transaction, None)?;
                    waiting.push(group);
                }
            }
        }
        Ok(())
    }

    fn audit(&mut self, action: Action, resource: &Resource) -> Result<()> {
        Ok(audit::record(
            self.transaction,
            &Event::new(self.caller, action).on([resource.own_key().path()]),
        )?)
    }
}
