//! H-SCIM's nested Groups, which hold whole Users and Groups in place of references, and how a
//! document is matched to the stored resource that it describes.

use std::collections::HashSet;

use serde_json::{Value, json};

use super::{
    Cause, Result, ScimEditor, ScimKind, ScimResource, ScimWarning,
    edit::{DocumentOptions, Nesting},
    member,
    resource::CHILD_LISTS,
};
use crate::{
    fhir::{items, text},
    storage::{self, ledger::Record},
};

impl ScimEditor<'_> {
    /// Stores each whole resource in a Group's lists, and leaves a reference in its place. Tells
    /// whether there was any.
    pub(super) fn store_nested(
        &mut self,
        group: &mut Value,
        earlier: Option<&ScimResource>,
        options: DocumentOptions,
    ) -> Result<bool> {
        let Some(attributes) = group.as_object_mut() else {
            return Ok(false);
        };
        let mut has_nested = false;
        for (name, value) in attributes {
            if let Some(list) = CHILD_LISTS
                .iter()
                .find(|list| list.eq_ignore_ascii_case(name))
                && let Some(elements) = value.as_array_mut()
            {
                has_nested |= self.store_nested_in(list, elements, earlier, options)?;
            }
        }
        Ok(has_nested)
    }

    /// Does what [`Self::store_nested`] does, for one list.
    fn store_nested_in(
        &mut self,
        list: &str,
        elements: &mut [Value],
        parent: Option<&ScimResource>,
        options: DocumentOptions,
    ) -> Result<bool> {
        self.make_user_names_distinct(elements)?;
        let nested_options = DocumentOptions {
            keeps_omitted: true,
            nesting: Nesting::InsideGroup,
            ..options
        };
        let mut stored_ids = Vec::new();
        for (index, element) in elements.iter_mut().enumerate() {
            if !is_whole_resource(element) {
                continue;
            }
            let kind = ScimKind::of(element);
            let earlier = match kind {
                _ if !options.updates_nested => None,
                ScimKind::User => self.stored_user(element)?,
                ScimKind::Group => self.stored_subgroup(element, parent, &stored_ids)?,
            };
            let id = self
                .store_document(kind, earlier, element, nested_options)
                .map_err(|error| error.at(&format!("{list}[{index}]")))?
                .id();
            *element = json!({"value": id});
            stored_ids.push(id);
        }
        Ok(!stored_ids.is_empty())
    }

    /// Refuses two nested Users with the same `userName`, except in one case that it repairs.
    ///
    /// The H-SCIM draft's own example gives one member's `id` as the `userName` of two. There, the
    /// other member gets its own `id` as its `userName`.
    fn make_user_names_distinct(&mut self, elements: &mut [Value]) -> Result<()> {
        let is_named_by_id = |element: &Value| member(element, "userName") == member(element, "id");
        let ids_used_as_names: HashSet<_> = elements
            .iter()
            .filter(|element| is_named_by_id(element))
            .filter_map(nested_user_name)
            .collect();
        let mut seen = HashSet::new();
        for (index, element) in elements.iter_mut().enumerate() {
            let is_named_by_other_id = !is_named_by_id(element)
                && nested_user_name(element).is_some_and(|name| ids_used_as_names.contains(&name));
            if is_named_by_other_id && member(element, "id").is_string() {
                let id = member(element, "id").clone();
                if let Some(attributes) = element.as_object_mut() {
                    attributes.retain(|name, _| !name.eq_ignore_ascii_case("userName"));
                }
                element["userName"] = id;
                self.notes.push(ScimWarning::Renamed(index));
            }
            if let Some(name) = nested_user_name(element)
                && !seen.insert(name)
            {
                let detail = format!("members[{index}] has the userName of an earlier member");
                return Err(Cause::Uniqueness.because(detail));
            }
        }
        Ok(())
    }

    /// Finds the stored User that a document describes, by its `userName`.
    pub(super) fn stored_user(&self, document: &Value) -> Result<Option<ScimResource>> {
        let name = member(document, "userName");
        Ok(self.find_with(ScimKind::User, "userName", name)?.pop())
    }

    /// Finds the stored Group that a top-level document describes, among those with its
    /// `externalId`. Failing a match by NPI or name, it is the one that heads the organization,
    /// unless the document is a facility.
    pub(super) fn stored_group(&self, document: &Value) -> Result<Option<ScimResource>> {
        let groups = self.find_with(
            ScimKind::Group,
            "externalId",
            member(document, "externalId"),
        )?;
        // The document's spelling is not normalized yet, so this can be `npi-2` or `NPI_2`.
        let is_facility = member(document, "organizationType")
            .as_str()
            .is_some_and(|word| word.ends_with('2'));
        let mut head = None;
        if !is_facility {
            for group in &groups {
                if self.heads_organization(group)? && head.is_none() {
                    head = Some(group);
                }
            }
        }
        Ok(best_match(&groups, document).or(head).cloned())
    }

    /// Finds the stored Group that a nested document describes, among the subgroups of `parent`.
    /// Those in `matched_ids` belong to earlier elements of the list, and are skipped.
    fn stored_subgroup(
        &self,
        document: &Value,
        parent: Option<&ScimResource>,
        matched_ids: &[String],
    ) -> Result<Option<ScimResource>> {
        let Some(parent) = parent else {
            return Ok(None);
        };
        let member_groups = items(parent.value("members"))
            .iter()
            .filter(|reference| reference["type"] == "Group");
        let subgroups = items(parent.value("groups"))
            .iter()
            .chain(member_groups)
            .filter_map(|reference| reference["value"].as_str())
            .filter(|id| matched_ids.iter().all(|matched| matched != id))
            .map(|id| ScimResource::find(self.transaction, self.organization, ScimKind::Group, id))
            .collect::<Result<Vec<_>>>()?;
        Ok(best_match(&subgroups, document).cloned())
    }

    /// Finds this organization's resources that have `value` as their attribute `name`.
    pub(super) fn find_with(
        &self,
        kind: ScimKind,
        name: &str,
        value: &Value,
    ) -> storage::Result<Vec<ScimResource>> {
        ScimResource::find_with(self.transaction, self.organization, kind, name, value)
    }
}

/// Tells whether an element is a whole resource. One with a `value` is always a reference.
fn is_whole_resource(element: &Value) -> bool {
    let has = |name| !member(element, name).is_null();
    !has("value") && (has("userName") || has("displayName"))
}

/// Returns an element's `userName` in lowercase, unless the element is a reference.
fn nested_user_name(element: &Value) -> Option<String> {
    if !member(element, "value").is_null() {
        return None;
    }
    text(member(element, "userName")).map(str::to_lowercase)
}

/// Picks the Group with the document's NPI, or else one with its name, unless both have NPIs.
fn best_match<'a>(groups: &'a [ScimResource], document: &Value) -> Option<&'a ScimResource> {
    let npi = text(member(document, "npi"));
    if npi.is_some()
        && let Some(group) = groups.iter().find(|group| group.npi() == npi)
    {
        return Some(group);
    }
    let name = member(document, "displayName");
    groups.iter().find(|group| {
        let both_have_npis = npi.is_some() && group.npi().is_some();
        group.value("displayName") == name && !both_have_npis
    })
}
