//! Creating, changing and deleting Users and Groups. Every write goes through [`ScimEditor`].

use std::collections::BTreeSet;

use serde_json::{Map, Value, json};
use uuid::Uuid;

use super::{
    Result, ScimKind, ScimResource, document, member, patch, publish, resource::NPI_LISTS,
};
use crate::{
    domain::{
        access::{
            Caller, OrgId,
            audit::{self, AuditAction, AuditEvent},
        },
        directory::Change,
    },
    fhir::items,
    storage::ledger::{Record, Transaction},
};

/// The attributes that an identity provider's PUT keeps if it leaves them out. These are `active`,
/// and the H-SCIM attributes, which such a provider does not know.
const KEPT_WHEN_PROVISIONING: [&str; 10] = [
    "active",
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
/// The attributes from which the NPI lists of a resource's parent Groups are computed.
const NPI_ATTRIBUTES: [&str; 3] = ["npi", "npi1s", "npi2s"];

/// How strictly writes are checked.
#[derive(Clone, Copy)]
pub struct ScimMode {
    /// Whether to relax the rules for identity providers, such as Entra ID and Okta, that do not
    /// know H-SCIM.
    pub is_provisioning: bool,
    pub npi_check: NpiCheck,
}

/// Which faults in an NPI are refused. The others only give a [`ScimWarning`].
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum NpiCheck {
    /// Nothing is refused.
    Off,
    /// An NPI must be ten digits.
    Length,
    /// An NPI must be ten digits, and its check digit must be right.
    CheckDigit,
}

/// A warning about something that was accepted despite a fault.
#[derive(Debug, thiserror::Error)]
pub enum ScimWarning {
    #[error("the NPI {0} has a wrong check digit, so it matches no license")]
    BadNpi(String),
    #[error(
        "members[{0}] has the userName of another member, and was given its own id as its userName"
    )]
    Renamed(usize),
    #[error("{0}[{1}] is none of your Users or Groups, and was left out")]
    UnknownChild(&'static str, usize),
    #[error("the NPI {0} left with its member after this copy was read, and was left out")]
    Departed(String),
    #[error("an NPI is missing, or is not ten digits")]
    NoNpi,
    #[error("{0} is in no schema, and was left out")]
    UnknownAttribute(String),
}

/// Writes one organization's Users and Groups within a transaction, and audits each change.
///
/// A resource that is passed in is written to its own organization's space, unchecked. So it must
/// have been read from this editor's organization, as [`ScimResource::find`] does. After an error,
/// part of a nested document may be written, so the transaction must be rolled back.
pub struct ScimEditor<'a> {
    pub(super) transaction: &'a mut Transaction,
    caller: &'a Caller,
    pub(super) organization: OrgId,
    pub(super) mode: ScimMode,
    /// The warnings so far.
    pub notes: Vec<ScimWarning>,
    /// What happened to each resource that was sent, including nested ones.
    pub changes: Vec<Change>,
}

/// Where a resource stands in the document that was sent.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Nesting {
    TopLevel,
    InsideGroup,
}

/// How a whole document is applied to what is stored.
#[derive(Clone, Copy)]
pub(super) struct DocumentOptions {
    /// Whether a nested resource that is already stored is updated, instead of being new.
    pub updates_nested: bool,
    /// Whether the stored attributes that the document leaves out are kept.
    pub keeps_omitted: bool,
    pub nesting: Nesting,
}

impl<'a> ScimEditor<'a> {
    pub fn new(
        transaction: &'a mut Transaction,
        caller: &'a Caller,
        organization: OrgId,
        mode: ScimMode,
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

    /// Creates a resource, as POST does.
    pub fn create(&mut self, kind: ScimKind, document: &Value) -> Result<ScimResource> {
        let options = DocumentOptions {
            updates_nested: false,
            keeps_omitted: false,
            nesting: Nesting::TopLevel,
        };
        self.store_document(kind, None, document, options)
    }

    /// Replaces a resource's attributes, as PUT does.
    pub fn replace(&mut self, earlier: ScimResource, document: &Value) -> Result<ScimResource> {
        let options = DocumentOptions {
            updates_nested: true,
            keeps_omitted: false,
            nesting: Nesting::TopLevel,
        };
        self.store_document(earlier.kind, Some(earlier), document, options)
    }

    /// Creates a resource from a file, or updates the User with its `userName` or the Group with
    /// its `externalId`.
    ///
    /// Attributes that the document leaves out are kept, because a file knows nothing of what an
    /// identity provider has set, such as `active`.
    pub fn import(&mut self, document: &Value) -> Result<ScimResource> {
        let kind = ScimKind::of(document);
        let earlier = match kind {
            ScimKind::User => self.stored_user(document)?,
            ScimKind::Group => self.stored_group(document)?,
        };
        let options = DocumentOptions {
            updates_nested: true,
            keeps_omitted: true,
            nesting: Nesting::TopLevel,
        };
        self.store_document(kind, earlier, document, options)
    }

    /// Applies all the operations of a PATCH request, or none.
    pub fn patch(&mut self, earlier: ScimResource, request: &Value) -> Result<ScimResource> {
        if let Some(enlarged) = self.add_to_large_group(&earlier, request)? {
            self.changes.push(Change::Changed);
            self.audit(AuditAction::Update, &enlarged)?;
            return Ok(enlarged);
        }
        let earlier = earlier.with_all_pages(self.transaction)?;
        let attributes =
            patch::apply(earlier.kind, earlier.attributes.clone(), request, self.mode)?;
        let patched = ScimResource {
            attributes,
            ..earlier.clone()
        };
        self.save(patched, Some(&earlier), Nesting::TopLevel)
    }

    /// Deletes a resource, and takes it out of the directory and out of its Groups.
    pub fn delete(&mut self, resource: &ScimResource) -> Result<()> {
        resource.delete_with_pages(self.transaction)?;
        publish::withdraw(self.transaction, resource)?;
        self.refresh_ancestors(resource)?;
        self.audit(AuditAction::Delete, resource)
    }

    /// Stores a whole document as a new resource, or as the next version of `earlier`.
    pub(super) fn store_document(
        &mut self,
        kind: ScimKind,
        earlier: Option<ScimResource>,
        document: &Value,
        options: DocumentOptions,
    ) -> Result<ScimResource> {
        let mut document = document.clone();
        let earlier = earlier
            .map(|own| own.with_all_pages(self.transaction))
            .transpose()?;
        let mut resource = earlier.clone().unwrap_or_else(|| self.new_resource(kind));
        if kind == ScimKind::Group {
            resource.is_nested |= self.store_nested(&mut document, earlier.as_ref(), options)?;
            self.read_stated_npis(&mut resource, &document, options)?;
        }
        let sent = document::read(kind, &document)?;
        self.notes.extend(
            sent.unknown_names
                .into_iter()
                .map(ScimWarning::UnknownAttribute),
        );
        if !options.keeps_omitted {
            resource
                .attributes
                .retain(|name, _| self.survives_put(name));
        }
        for (name, value) in sent.attributes {
            let stored = resource.attributes.entry(name).or_insert(Value::Null);
            patch::merge(stored, value);
        }
        self.save(resource, earlier.as_ref(), options.nesting)
    }

    fn new_resource(&self, kind: ScimKind) -> ScimResource {
        let now = self.transaction.time();
        ScimResource {
            id: Uuid::new_v4(),
            organization: self.organization,
            kind,
            created: now,
            modified: now,
            attributes: Map::new(),
            stated: Default::default(),
            is_nested: false,
            pages: [0; 2],
            departed: Vec::new(),
        }
    }

    /// Tells whether an attribute is kept when a PUT leaves it out.
    fn survives_put(&self, name: &str) -> bool {
        NPI_LISTS.contains(&name)
            || (self.mode.is_provisioning && KEPT_WHEN_PROVISIONING.contains(&name))
    }

    /// Sets [`ScimResource::stated`] from the document's `npi1s` and `npi2s`.
    ///
    /// An NPI that the Group lists only because a member has it does not count as stated. Otherwise
    /// a client that sends back what it read would make that NPI outlast the member. Nor does one in
    /// a copy that was read before the member left.
    fn read_stated_npis(
        &mut self,
        group: &mut ScimResource,
        document: &Value,
        options: DocumentOptions,
    ) -> Result<()> {
        let read_at = member(member(document, "meta"), "lastModified").as_str();
        let is_copy = read_at.is_some() || *member(document, "id") == group.id();
        let is_fresh = read_at.and_then(|time| time.parse().ok()) == Some(group.modified);
        for (list, name) in NPI_LISTS.into_iter().enumerate() {
            let sent = member(document, name);
            if sent.is_null() && (options.keeps_omitted || self.mode.is_provisioning) {
                continue;
            }
            let listed: BTreeSet<_> = group.npi_list(name).collect();
            let mut stated = BTreeSet::new();
            for npi in items(sent) {
                let npi = npi.as_str().unwrap_or_default();
                let is_new = !listed.contains(npi);
                if is_new && is_copy && !is_fresh && group.departed.iter().any(|own| own == npi) {
                    self.notes.push(ScimWarning::Departed(npi.into()));
                    continue;
                }
                if is_new {
                    self.check_npi(name, npi)?;
                }
                if is_new || group.stated[list].contains(npi) {
                    stated.insert(npi.to_owned());
                }
            }
            group.stated[list] = stated;
        }
        Ok(())
    }

    /// Checks a resource and, if it differs from `earlier`, writes, publishes and audits it.
    fn save(
        &mut self,
        mut resource: ScimResource,
        earlier: Option<&ScimResource>,
        nesting: Nesting,
    ) -> Result<ScimResource> {
        document::remove_empty(&mut resource.attributes);
        if self.mode.is_provisioning {
            fill_in_defaults(&mut resource);
        }
        self.check_attributes(&resource, earlier)?;
        self.check_unique(&resource, earlier, nesting)?;
        if resource.kind == ScimKind::Group {
            self.link_children(&mut resource)?;
            if let Some(earlier) = earlier {
                resource.note_departures(earlier);
            }
        }

        let action = match earlier {
            Some(earlier) if *earlier == resource => {
                self.changes.push(Change::Unchanged);
                // The attributes may be in another order, which would give another version.
                return Ok(earlier.clone());
            }
            Some(_) => {
                self.changes.push(Change::Changed);
                resource.modified = self.transaction.time();
                AuditAction::Update
            }
            None => {
                self.changes.push(Change::Added);
                resource.modified = resource.created;
                AuditAction::Create
            }
        };
        resource.store(self.transaction)?;
        publish::update(self.transaction, &resource)?;
        let has_changed = |name: &&str| resource.has_changed(name, earlier);
        if earlier.is_some() && NPI_ATTRIBUTES.iter().any(has_changed) {
            self.refresh_ancestors(&resource)?;
        }
        self.audit(action, &resource)?;
        Ok(resource)
    }

    fn audit(&mut self, action: AuditAction, resource: &ScimResource) -> Result<()> {
        let event = AuditEvent::new(self.caller, action).on([resource.own_key().path()]);
        Ok(audit::record(self.transaction, &event)?)
    }
}

/// Fills in the attributes that H-SCIM requires and an identity provider may not send.
fn fill_in_defaults(resource: &mut ScimResource) {
    let attributes = &mut resource.attributes;
    match resource.kind {
        ScimKind::User => {
            attributes.entry("userType").or_insert(json!("Employee"));
        }
        ScimKind::Group => {
            attributes
                .entry("organizationType")
                .or_insert(json!("other-org"));
            attributes.entry("externalId").or_insert(json!(resource.id));
        }
    }
}
