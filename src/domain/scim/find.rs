//! Searching, sorting and paging one organization's Users and Groups.

use std::collections::{HashMap, HashSet};

use serde_json::Value;

use super::{
    AttributePath, Cause, Result, ScimKind, ScimRenderer, ScimResource,
    filter::{Operator, ScimFilter},
    pages::PagedList,
    parse,
    resource::{HAS_PAGES, NPI_LISTS},
    schemas::STANDING,
};
use crate::{
    fhir::items,
    storage::{
        self,
        index::{Hit, Pattern, Query},
        ledger::{Record, Records},
        log::{Seq, Space},
    },
};

/// What to search for, and which page of the results to return.
pub struct ScimSearch<'a> {
    pub kinds: &'a [ScimKind],
    pub filter: Option<&'a str>,
    pub sort_by: Option<&'a str>,
    pub is_descending: bool,
    pub skip: usize,
    pub count: usize,
}

/// One page of results, with the number of matches on all pages.
pub struct ScimResults {
    pub total: usize,
    pub page: Vec<ScimResource>,
}

/// A match with what it is sorted by. The order of the fields is the order of comparison.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct SortableHit {
    /// Puts resources without the attribute last.
    lacks_key: bool,
    key: Option<Vec<u8>>,
    hit: Hit,
}

impl ScimSearch<'_> {
    /// Runs the search in `space`, which must be that of the caller's own organization.
    ///
    /// Without `sort_by` the oldest comes first, so that no update moves a result to another page.
    pub fn run<R: Records>(&self, viewer: &ScimRenderer<R>, space: Space) -> Result<ScimResults> {
        let is_sorted = self.sort_by.is_some();
        if is_sorted
            && self
                .kinds
                .iter()
                .all(|&kind| self.sort_path(kind).is_none())
        {
            return Err(Cause::InvalidValue.because("sortBy must name a simple attribute"));
        }
        let mut total = 0;
        let mut matches = Vec::new();
        for &kind in self.kinds {
            total += self.add_matches(viewer, space, kind, &mut matches)?;
        }
        matches.sort_unstable();
        if is_sorted && self.is_descending {
            matches.reverse();
        }
        let page = matches
            .iter()
            .skip(self.skip)
            .take(self.count)
            .map(|found| read(viewer.records, &found.hit))
            .collect::<storage::Result<_>>()?;
        Ok(ScimResults { total, page })
    }

    /// Adds the matches of one kind that could be on the page, and returns the number of all.
    fn add_matches<R: Records>(
        &self,
        viewer: &ScimRenderer<R>,
        space: Space,
        kind: ScimKind,
        matches: &mut Vec<SortableHit>,
    ) -> Result<usize> {
        let records = viewer.records;
        let other_kind = self.kinds.iter().copied().find(|&other| other != kind);
        let filter = match self.filter {
            Some(text) => parse::filter(kind, other_kind, text)?,
            None => ScimFilter::All(Vec::new()),
        };
        // Narrowing only saves work, so the search goes on without it if it fails.
        let narrow = |test: &ScimFilter| possible_matches(records, space, test).ok().flatten();
        let candidates = filter.candidates(kind, &narrow);
        let limit = if candidates.are_exact && self.sort_by.is_none() {
            self.skip.saturating_add(self.count)
        } else {
            usize::MAX
        };
        let mut found = records.search(space, &candidates.query, 0, limit)?;
        if !candidates.are_exact {
            found.hits = keep_matching(viewer, &filter, found.hits)?;
            found.total = found.hits.len();
        }

        let mut keys = match self.sort_path(kind) {
            Some(path) if path.is_indexed() && path.0.iter().all(|step| !step.is_list) => {
                sort_keys_from_index(records, space, kind, &path, &candidates.query)?
            }
            Some(path) => sort_keys_from_resources(viewer, &path, &found.hits)?,
            None => HashMap::new(),
        };
        for hit in found.hits {
            let key = keys.remove(&hit.seq);
            matches.push(SortableHit {
                lacks_key: key.is_none(),
                key,
                hit,
            });
        }
        Ok(found.total)
    }

    /// Returns the attribute to sort by, if one was asked for and this kind has it.
    fn sort_path(&self, kind: ScimKind) -> Option<AttributePath> {
        AttributePath::resolve(kind, self.sort_by?)?.into_simple()
    }
}

fn read(records: &impl Records, hit: &Hit) -> storage::Result<ScimResource> {
    records.entry(hit.seq)?.parse()
}

/// Reads each candidate, and keeps those that match the filter.
fn keep_matching<R: Records>(
    viewer: &ScimRenderer<R>,
    filter: &ScimFilter,
    candidates: Vec<Hit>,
) -> storage::Result<Vec<Hit>> {
    let needs_members_npis = filter.tests("members.npi");
    let mut matching = Vec::new();
    for hit in candidates {
        let resource = read(viewer.records, &hit)?;
        let mut json = viewer.whole(&resource)?;
        if needs_members_npis {
            viewer.add_members_npis(&resource, &mut json)?;
        }
        if filter.matches(&json, 0) {
            matching.push(hit);
        }
    }
    Ok(matching)
}

fn sort_keys_from_index(
    records: &impl Records,
    space: Space,
    kind: ScimKind,
    path: &AttributePath,
    query: &Query,
) -> storage::Result<HashMap<Seq, Vec<u8>>> {
    let mut keys = HashMap::new();
    records.values(
        space,
        query,
        (kind.field(path), &Pattern::ANY),
        &mut |seq, key| {
            keys.insert(seq, key.to_vec());
        },
    )?;
    Ok(keys)
}

fn sort_keys_from_resources<R: Records>(
    viewer: &ScimRenderer<R>,
    path: &AttributePath,
    hits: &[Hit],
) -> storage::Result<HashMap<Seq, Vec<u8>>> {
    let mut keys = HashMap::new();
    for hit in hits {
        let json = viewer.whole(&read(viewer.records, hit)?)?;
        if let Some(key) = sort_key(path, &json) {
            keys.insert(hit.seq, key.into());
        }
    }
    Ok(keys)
}

/// Returns the value that a resource is sorted by. In a list, that is the primary element's value,
/// or else the first element's.
fn sort_key(path: &AttributePath, resource: &Value) -> Option<String> {
    let mut value = resource;
    for step in &path.0 {
        let elements = items(&value[step.name]);
        let primary = elements.iter().find(|element| element["primary"] == true);
        value = primary.or(elements.first())?;
    }
    path.last().comparable(value)
}

/// Returns a query for the only resources that a test of a computed attribute can be true of.
fn possible_matches(
    records: &impl Records,
    space: Space,
    test: &ScimFilter,
) -> storage::Result<Option<Query>> {
    match test {
        ScimFilter::Present(path) | ScimFilter::Compare(path, ..)
            if path.first().name == STANDING =>
        {
            Ok(Some(Query::Has(ScimKind::User.field("npi"), Pattern::ANY)))
        }
        ScimFilter::Compare(path, Operator::Equal, group_id)
            if path.first().is_computed && path.to_string() == "groups.value" =>
        {
            let ids = descendant_ids(records, space, group_id)?;
            let pattern = Pattern::OneOf(ids.into_iter().map(Into::into).collect());
            Ok(Some(Query::Has(ScimKind::User.field("id"), pattern)))
        }
        ScimFilter::Compare(path, Operator::Equal, npi) if path.to_string() == "members.npi" => {
            let has_npi = |list| {
                Query::Has(
                    ScimKind::Group.field(list),
                    Pattern::Equal(npi.clone().into()),
                )
            };
            let mut queries = Vec::from(NPI_LISTS.map(has_npi));
            queries.push(Query::Has(HAS_PAGES, Pattern::ANY));
            Ok(Some(Query::Any(queries)))
        }
        _ => Ok(None),
    }
}

/// Collects the ids of a Group's members and subgroups, at any depth.
fn descendant_ids(
    records: &impl Records,
    space: Space,
    group_id: &str,
) -> storage::Result<HashSet<String>> {
    let mut ids = HashSet::new();
    let mut waiting = vec![group_id.to_owned()];
    while let Some(id) = waiting.pop() {
        let Some(resource) = ScimResource::get_in(records, space, &id)? else {
            continue;
        };
        for child in resource
            .with_pages(records, &[PagedList::Members])?
            .children()
        {
            if ids.insert(child.to_owned()) {
                waiting.push(child.to_owned());
            }
        }
    }
    Ok(ids)
}
