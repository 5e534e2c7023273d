//! Keeps a Group's members and subgroups valid, and its NPI lists in step with them.

use std::collections::{BTreeSet, HashSet};

use serde_json::{Value, json};
use uuid::Uuid;

use super::{
    Cause, Result, ScimEditor, ScimKind, ScimResource, ScimWarning, document,
    pages::PagedList,
    patch,
    resource::{CHILD_LISTS, NPI_LISTS},
    validate::MAX_CHILDREN,
};
use crate::{fhir::items, storage::ledger::Record};

impl ScimEditor<'_> {
    /// Checks a Group's members and subgroups, drops repeated ones, and computes its NPI lists.
    pub(super) fn link_children(&mut self, group: &mut ScimResource) -> Result<()> {
        let ancestors = self.ancestors_and_self(group)?;
        for list in CHILD_LISTS {
            let children = self.checked_children(group, list, &ancestors)?;
            group.attributes.insert(list.into(), children.into());
        }
        self.refresh(group)
    }

    /// Applies a PATCH that only adds new Users to a large Group, without reading its members.
    /// For any other request, or one with a fault, it writes nothing and returns `None`.
    pub(super) fn add_to_large_group(
        &mut self,
        stored: &ScimResource,
        request: &Value,
    ) -> Result<Option<ScimResource>> {
        if !stored.is_large() {
            return Ok(None);
        }
        let Some(mut references) = patch::added_members(request, self.mode) else {
            return Ok(None);
        };
        let count = stored.length_of(self.transaction, PagedList::Members)?;
        if count + references.len() > MAX_CHILDREN {
            return Ok(None);
        }
        let mut npis = Vec::new();
        for reference in &mut references {
            let id = reference["value"].as_str().unwrap_or_default();
            let found = ScimResource::get_in(self.transaction, stored.space(), id)?;
            let Some(user) = found.filter(|own| own.kind == ScimKind::User) else {
                return Ok(None);
            };
            if user
                .parents(self.transaction)?
                .iter()
                .any(|own| own.id == stored.id)
            {
                return Ok(None);
            }
            reference["type"] = json!(user.kind);
            npis.extend(user.npi().map(Value::from));
        }

        let mut group = stored.clone();
        group.append(self.transaction, PagedList::Members, &references)?;
        self.add_npis(&mut group, &npis)?;
        if !npis.is_empty() {
            for id in self.ancestors_and_self(stored)? {
                if id != stored.id {
                    let id = id.to_string();
                    let mut ancestor = ScimResource::find(
                        self.transaction,
                        self.organization,
                        ScimKind::Group,
                        &id,
                    )?;
                    self.add_npis(&mut ancestor, &npis)?;
                }
            }
        }
        Ok(Some(group))
    }

    /// Adds the NPIs of new members to a Group as it was read from storage, and writes it.
    fn add_npis(&mut self, group: &mut ScimResource, npis: &[Value]) -> Result<()> {
        let is_added = |npi: &String| npis.iter().any(|own| own == npi);
        group.append(self.transaction, PagedList::Npis, npis)?;
        group.stated[0].retain(|npi| !is_added(npi));
        group.departed.retain(|npi| !is_added(npi));
        group.modified = self.transaction.time();
        Ok(group.put(self.transaction, None)?)
    }

    /// Updates every Group above a resource whose NPIs changed, or that was deleted.
    pub(super) fn refresh_ancestors(&mut self, changed: &ScimResource) -> Result<()> {
        let mut waiting = vec![changed.clone()];
        while let Some(child) = waiting.pop() {
            for earlier in child.parents(self.transaction)? {
                let earlier = earlier.with_all_pages(self.transaction)?;
                let mut group = earlier.clone();
                self.refresh(&mut group)?;
                group.note_departures(&earlier);
                if group != earlier {
                    group.modified = self.transaction.time();
                    group.store(self.transaction)?;
                    waiting.push(group);
                }
            }
        }
        Ok(())
    }

    fn ancestors_and_self(&self, group: &ScimResource) -> Result<HashSet<Uuid>> {
        let mut ids = HashSet::new();
        let mut waiting = vec![group.clone()];
        while let Some(next) = waiting.pop() {
            if ids.insert(next.id) {
                waiting.extend(next.parents(self.transaction)?);
            }
        }
        Ok(ids)
    }

    /// Returns the distinct references in `list`, which is `members` or `groups`.
    ///
    /// Each is looked up in the Group's own space, so another organization's id is refused exactly
    /// like one that does not exist.
    fn checked_children(
        &mut self,
        group: &ScimResource,
        list: &'static str,
        ancestors: &HashSet<Uuid>,
    ) -> Result<Vec<Value>> {
        let is_members = list == "members";
        let mut seen = HashSet::new();
        let mut kept = Vec::new();
        for (index, mut reference) in items(group.value(list)).iter().cloned().enumerate() {
            let refuse =
                |fault: &str| Err(Cause::InvalidValue.because(format!("{list}[{index}] {fault}")));
            let id = reference["value"].as_str().unwrap_or_default();
            let child = match ScimResource::get_in(self.transaction, group.space(), id)? {
                Some(child) if is_members || child.kind == ScimKind::Group => child,
                // An identity provider sends a batch again and again if one deleted member fails it.
                None if self.mode.is_provisioning => {
                    self.notes.push(ScimWarning::UnknownChild(list, index));
                    continue;
                }
                _ if is_members => return refuse("is none of your Users or Groups"),
                _ => return refuse("is none of your Groups"),
            };
            if ancestors.contains(&child.id) {
                return refuse("would make the Group contain itself");
            }
            if is_members {
                reference["type"] = json!(child.kind);
            }
            if seen.insert(child.id) {
                kept.push(reference);
            }
        }
        Ok(kept)
    }

    /// Drops a Group's references to deleted resources, and computes its NPI lists from the rest.
    fn refresh(&self, group: &mut ScimResource) -> Result<()> {
        let mut npi1s = BTreeSet::new();
        let mut npi2s = BTreeSet::new();
        let mut deleted = Vec::new();
        for id in group.children() {
            let Some(child) = ScimResource::get_in(self.transaction, group.space(), id)? else {
                deleted.push(id.to_owned());
                continue;
            };
            if let Some(npi) = child.npi() {
                match child.kind {
                    ScimKind::User => npi1s.insert(npi.to_owned()),
                    ScimKind::Group => npi2s.insert(npi.to_owned()),
                };
            }
            let child = child.with_pages(self.transaction, &[PagedList::Npis])?;
            npi1s.extend(child.npi_list("npi1s"));
            npi2s.extend(child.npi_list("npi2s"));
        }

        for list in CHILD_LISTS {
            if let Some(Value::Array(references)) = group.attributes.get_mut(list) {
                references.retain(|reference| deleted.iter().all(|id| reference["value"] != *id));
            }
        }
        for (list, computed) in [npi1s, npi2s].into_iter().enumerate() {
            // Once a child has an NPI, it is no longer stated, and leaves when that child does.
            let stated = &mut group.stated[list];
            stated.retain(|npi| !computed.contains(npi));
            let all = computed.union(stated).map(String::as_str).collect();
            group.attributes.insert(NPI_LISTS[list].into(), all);
        }
        document::remove_empty(&mut group.attributes);
        Ok(())
    }
}
