//! H-SCIM's Groups that hold their members and subgroups whole.

use serde_json::{Value, json};

use super::{
    Cause, Editor, Kind, Note, Resource, Result, edit::Intent, member, resource::CHILD_LISTS,
};
use crate::{
    fhir::{items, text},
    storage::ledger::Record,
};

impl Editor<'_> {
    /// Stores each whole resource in a Group's lists, and leaves a reference in its place. Tells whether there was one.
    /// An element with a `value` is a reference, whatever else it has.
    pub(super) fn take_nested(
        &mut self,
        group: &mut Value,
        earlier: Option<&Resource>,
        intent: Intent,
    ) -> Result<bool> {
        let is_whole = |element: &Value| {
            member(element, "value").is_null()
                && ["userName", "displayName"]
                    .iter()
                    .any(|name| !member(element, name).is_null())
        };
        let mut has_any = false;
        for (name, list) in group.as_object_mut().into_iter().flatten() {
            let (Some(name), Some(elements)) = (
                CHILD_LISTS
                    .iter()
                    .find(|own| own.eq_ignore_ascii_case(name)),
                list.as_array_mut(),
            ) else {
                continue;
            };
            self.part_namesakes(elements)?;
            let mut taken = Vec::new();
            for (at, element) in elements
                .iter_mut()
                .enumerate()
                .filter(|(_, element)| is_whole(element))
            {
                let kind = Kind::of(element);
                let known = if intent.updates {
                    self.on_file(kind, element, Some((earlier, &taken)))?
                } else {
                    None
                };
                let stored = self.take(
                    kind,
                    known,
                    element,
                    Intent {
                        keeps_rest: true,
                        is_top: false,
                        ..intent
                    },
                );
                let id = stored
                    .map_err(|error| error.at(&format!("{name}[{at}]")))?
                    .id();
                (*element, has_any) = (json!({"value": id}), true);
                taken.push(id);
            }
        }
        Ok(has_any)
    }

    /// The draft's own example gives one member's id as the userName of two.
    fn part_namesakes(&mut self, elements: &mut [Value]) -> Result<()> {
        let name = |element: &Value| {
            text(member(element, "userName"))
                .filter(|_| member(element, "value").is_null())
                .map(str::to_lowercase)
        };
        let has_own = |element: &Value| member(element, "userName") == member(element, "id");
        let owned: std::collections::HashSet<_> = elements
            .iter()
            .filter(|element| has_own(element))
            .filter_map(name)
            .collect();
        let mut seen = std::collections::HashSet::new();
        for (at, element) in elements.iter_mut().enumerate() {
            if !has_own(element)
                && name(element).is_some_and(|name| owned.contains(&name))
                && member(element, "id").is_string()
            {
                let id = member(element, "id").clone();
                element.as_object_mut().into_iter().for_each(|members| {
                    members.retain(|own, _| !own.eq_ignore_ascii_case("userName"))
                });
                element["userName"] = id;
                self.notes.push(Note::Renamed(at));
            }
            if name(element).is_some_and(|name| !seen.insert(name)) {
                return Err(Cause::Uniqueness.because(format!(
                    "members[{at}] has the userName of an earlier member"
                )));
            }
        }
        Ok(())
    }

    /// The stored resource that a document is about. A subgroup is known by its NPI or else its name, among those of its
    /// parent that are not taken yet.
    pub(super) fn on_file(
        &self,
        kind: Kind,
        document: &Value,
        within: Option<(Option<&Resource>, &[String])>,
    ) -> Result<Option<Resource>> {
        let same = |name| {
            Resource::with_same(
                self.transaction,
                (self.organization, kind),
                name,
                member(document, name),
            )
        };
        match (kind, within) {
            (Kind::User, _) => Ok(same("userName")?.pop()),
            (Kind::Group, Some((parent, taken))) => {
                let subgroups = parent.into_iter().flat_map(|parent| {
                    items(parent.value("groups")).iter().chain(
                        items(parent.value("members"))
                            .iter()
                            .filter(|one| one["type"] == "Group"),
                    )
                });
                let free = subgroups
                    .filter_map(|one| one["value"].as_str())
                    .filter(|id| taken.iter().all(|other| other != id));
                let found = free
                    .map(|id| Resource::find(self.transaction, self.organization, kind, id))
                    .collect::<Result<Vec<_>>>()?;
                Ok(most_like(&found, document).cloned())
            }
            (Kind::Group, None) => {
                let (tagged, is_facility) = (
                    same("externalId")?,
                    member(document, "organizationType")
                        .as_str()
                        .is_some_and(|word| word.ends_with('2')),
                );
                let mut head = None;
                for group in tagged.iter().filter(|_| !is_facility) {
                    head = head.or(self.heads_organization(group)?.then_some(group));
                }
                Ok(most_like(&tagged, document).or(head).cloned())
            }
        }
    }
}

/// By its NPI, or else by its name unless both have NPIs.
fn most_like<'a>(groups: &'a [Resource], document: &Value) -> Option<&'a Resource> {
    let (npi, name) = (
        text(member(document, "npi")),
        member(document, "displayName"),
    );
    let by_name = || {
        groups
            .iter()
            .find(|group| group.value("displayName") == name && group.npi().and(npi).is_none())
    };
    groups
        .iter()
        .find(|group| npi.is_some() && group.npi() == npi)
        .or_else(by_name)
}
