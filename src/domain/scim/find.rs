//! Searching, sorting and paging.

use std::collections::{HashMap, HashSet};

use serde_json::Value;

use super::{
    Cause, Kind, Path, Resource, Result, Viewer,
    filter::{Filter, Operator},
    parse,
    schemas::STANDING,
};
use crate::{
    fhir::items,
    storage::{
        self,
        index::{Hit, Pattern, Query},
        ledger::{Record, Records},
        log::Space,
    },
};

pub struct Search<'a> {
    pub kinds: &'a [Kind],
    pub filter: Option<&'a str>,
    pub sort_by: Option<&'a str>,
    pub is_descending: bool,
    pub skip: usize,
    pub count: usize,
}

pub struct Found {
    pub total: usize,
    pub page: Vec<Resource>,
}

impl Search<'_> {
    /// Unless it is sorted, the oldest comes first, so that no update moves a resource to another page.
    pub fn run<R: Records>(&self, viewer: &Viewer<R>, space: Space) -> Result<Found> {
        let (records, mut total, mut keyed) = (viewer.records, 0, Vec::new());
        let order = |kind| {
            self.sort_by
                .and_then(|name| Path::resolve(kind, name)?.simple())
        };
        if self.sort_by.is_some() && self.kinds.iter().all(|&kind| order(kind).is_none()) {
            return Err(Cause::InvalidValue.because("sortBy must name a simple attribute"));
        }
        let read = |hit: &Hit| records.entry(hit.seq)?.parse::<Resource>();
        for &kind in self.kinds {
            let other = self.kinds.iter().copied().find(|&other| other != kind);
            let filter = self.filter.map_or(Ok(Filter::All(Vec::new())), |text| {
                parse::filter(kind, other, text)
            })?;
            let candidates =
                filter.candidates(kind, &|test| narrowed(records, space, test).ok().flatten());
            let limit = if candidates.are_exact && self.sort_by.is_none() {
                self.skip.saturating_add(self.count)
            } else {
                usize::MAX
            };
            let mut page = records.search(space, &candidates.query, 0, limit)?;
            if !candidates.are_exact {
                let checked = page.hits.into_iter().map(|hit| {
                    Ok(filter
                        .matches(&viewer.whole(&read(&hit)?)?, 0)
                        .then_some(hit))
                });
                page.hits = checked
                    .filter_map(storage::Result::transpose)
                    .collect::<storage::Result<_>>()?;
                page.total = page.hits.len();
            }
            total += page.total;
            let mut keys = HashMap::new();
            match order(kind) {
                Some(path) if path.is_indexed() && path.0.iter().all(|step| !step.is_list) => {
                    records.values(
                        space,
                        &candidates.query,
                        (kind.field(&path), &Pattern::ANY),
                        &mut |seq, key| _ = keys.insert(seq, key.to_vec()),
                    )?;
                }
                Some(path) => {
                    for hit in &page.hits {
                        keys.extend(
                            sort_key(&path, &viewer.whole(&read(hit)?)?)
                                .map(|key| (hit.seq, key.into())),
                        );
                    }
                }
                None => {}
            }
            keyed.extend(
                page.hits
                    .into_iter()
                    .map(|hit| (!keys.contains_key(&hit.seq), keys.remove(&hit.seq), hit)),
            );
        }
        keyed.sort_unstable();
        if self.is_descending && self.sort_by.is_some() {
            keyed.reverse();
        }
        Ok(Found {
            total,
            page: keyed
                .iter()
                .skip(self.skip)
                .take(self.count)
                .map(|(.., hit)| read(hit))
                .collect::<storage::Result<_>>()?,
        })
    }
}

/// Of a list, the primary element counts, or else the first.
fn sort_key(path: &Path, resource: &Value) -> Option<String> {
    let value = path.0.iter().try_fold(resource, |holder, step| {
        let all = items(&holder[step.name]);
        all.iter()
            .find(|element| element["primary"] == true)
            .or(all.first())
    });
    path.last().comparable(value?)
}

/// The only Users that a test of their standing or of their Groups can be true of.
fn narrowed(records: &impl Records, space: Space, test: &Filter) -> storage::Result<Option<Query>> {
    match test {
        Filter::Present(path) | Filter::Compare(path, ..) if path.0[0].name == STANDING => {
            Ok(Some(Query::Has(Kind::User.field("npi"), Pattern::ANY)))
        }
        Filter::Compare(path, Operator::Equal, id)
            if path.0[0].is_computed && path.to_string() == "groups.value" =>
        {
            let (mut below, mut waiting) = (HashSet::new(), vec![id.clone()]);
            while let Some(id) = waiting.pop() {
                let found = Resource::get_in(records, space, &id)?;
                waiting.extend(
                    found
                        .iter()
                        .flat_map(Resource::children)
                        .map(str::to_owned)
                        .filter(|id| below.insert(id.clone())),
                );
            }
            Ok(Some(Query::Has(
                Kind::User.field("id"),
                Pattern::OneOf(below.into_iter().map(Into::into).collect()),
            )))
        }
        _ => Ok(None),
    }
}
