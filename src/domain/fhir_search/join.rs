//! Compiles a clause into an index query.
//!
//! The index cannot join. So a clause that reaches other resources is run here as a search of its
//! own, and its results become part of the outer query. Each inner search checks that the caller
//! may read its type and is limited to what they may see, or a chain would let them test hidden
//! values.

use std::{collections::BTreeSet, sync::Arc};

use foldhash::HashSet;

use super::{
    Lookup, Reader, SearchError,
    clause::{Clause, HierarchyDirection},
    geo::{Boundary, Point},
    keys::space,
    matches::Matches,
    parser::reference_parameter,
    terms::{self, has},
};
use crate::{
    fhir::{Parameter, ResourceType, items},
    storage::{
        self,
        index::{Pattern, Query},
    },
};

/// Reading a resource's id and looking it up costs about as much as checking this many candidates.
const LOOK_UP_COST: usize = 200;
/// The cost of reading a resource's references and looking them up, in the same unit.
const REFERENCE_LOOK_UP_COST: usize = 5 * LOOK_UP_COST;

impl Reader<'_> {
    /// Builds the query for a clause on resources of `kind`, and runs the joins in it.
    ///
    /// The query is **not yet** limited to that type, to one space, or to what the caller may see.
    /// Pass it to [`Self::matches`] or [`Self::visible_of_kind`].
    pub(super) fn compile(
        &self,
        kind: ResourceType,
        clause: &Clause,
    ) -> Result<Query, SearchError> {
        Ok(match clause {
            Clause::Indexed(query) => query.clone(),
            Clause::All(parts) if parts.is_empty() => Query::kind(kind.name()),
            Clause::All(parts) => Query::All(self.compile_each(kind, parts)?),
            Clause::Any(parts) => Query::Any(self.compile_each(kind, parts)?),
            Clause::Not(inner) => Query::kind(kind.name()).except(self.compile(kind, inner)?),
            Clause::Near(parameter, circle) => has(parameter, &circle.pattern()),
            Clause::Chain(parameter, branches) => {
                let mut queries = Vec::new();
                for (target, inner) in branches {
                    let targets = self.joined_matches(*target, inner)?;
                    queries.push(self.referring_to(&targets, parameter)?);
                }
                Query::Any(queries)
            }
            Clause::Has(parameter, inner) => {
                let sources = self.joined_matches(parameter.resource, inner)?;
                self.referred_to_by(&sources, parameter, kind)?
            }
            Clause::Hierarchy {
                parameter,
                kind: target,
                id,
                direction,
            } => {
                let ids = self.hierarchy_ids(*target, id, *direction)?;
                has(parameter, &references_to(*target, ids))
            }
            Clause::Contains(parameter, point) => {
                Query::records(kind.name(), self.ids_containing(parameter, *point)?)
            }
            Clause::InList(id) => Query::records(kind.name(), self.ids_in_list(id, kind)?),
            Clause::Words(words) => self.having_words(kind, words)?,
        })
    }

    fn compile_each(
        &self,
        kind: ResourceType,
        parts: &[Clause],
    ) -> Result<Vec<Query>, SearchError> {
        parts.iter().map(|part| self.compile(kind, part)).collect()
    }

    /// Runs the inner search of a join. Fails if the caller may not read its type.
    pub(super) fn joined_matches(
        &self,
        kind: ResourceType,
        clause: &Clause,
    ) -> Result<Matches, SearchError> {
        self.check_reach(kind)?;
        let query = self.compile(kind, clause)?;
        Ok(self.matches(kind, query)?)
    }

    /// Builds a query for the resources that refer to one of the targets by the parameter.
    fn referring_to(&self, targets: &Matches, parameter: &Parameter) -> storage::Result<Query> {
        // A few targets are each looked up. With many, every candidate's references are checked.
        if self.is_few(targets, LOOK_UP_COST, parameter.resource)? {
            let mut references = Vec::new();
            self.visit_ids(targets, &mut |_, id| {
                references.push(terms::target_term(targets.kind.name(), id))
            })?;
            return Ok(has(parameter, &terms::one_of(references)));
        }
        let mut fingerprints = HashSet::default();
        self.records.fingerprints(
            space(targets.kind),
            &targets.query,
            None,
            &mut |_, target| {
                fingerprints.insert(target);
            },
        )?;
        let fingerprints = Arc::new(fingerprints);
        let by_field =
            terms::fields(parameter).map(|field| Query::Refers(field, fingerprints.clone()));
        Ok(Query::Any(by_field.collect()))
    }

    /// Builds a query for the resources of `kind` that one of the sources refers to by the
    /// parameter. Like [`Self::compile`]'s, it must still be limited to what the caller may see.
    pub(super) fn referred_to_by(
        &self,
        sources: &Matches,
        parameter: &Parameter,
        kind: ResourceType,
    ) -> storage::Result<Query> {
        if self.is_few(sources, REFERENCE_LOOK_UP_COST, kind)? {
            let ids = self.target_ids(sources, parameter, kind)?;
            return Ok(Query::records(kind.name(), ids));
        }
        let mut fingerprints = HashSet::default();
        self.visit_targets(&sources.query, parameter, &mut |target| {
            fingerprints.insert(target);
        })?;
        Ok(Query::Among(fingerprints.into()))
    }

    /// Collects the ids of the resources of type `wanted` that the matches refer to.
    fn target_ids(
        &self,
        matches: &Matches,
        parameter: &Parameter,
        wanted: ResourceType,
    ) -> storage::Result<BTreeSet<String>> {
        let mut ids = BTreeSet::new();
        self.visit_terms(matches, parameter, &mut |_, _, term| {
            if let Some((kind, id)) = terms::target_of(term)
                && kind == wanted
            {
                ids.insert(id.to_owned());
            }
        })?;
        Ok(ids)
    }

    /// Collects `id` and the ids of all resources above or below it. It follows only references
    /// that the caller may see.
    fn hierarchy_ids(
        &self,
        kind: ResourceType,
        id: &str,
        direction: HierarchyDirection,
    ) -> Result<BTreeSet<String>, SearchError> {
        self.check_reach(kind)?;
        let part_of = reference_parameter(kind, "partof")?;
        let mut all = BTreeSet::new();
        let mut level = BTreeSet::from([id.to_owned()]);
        while !level.is_empty() {
            all.extend(level.iter().cloned());
            let next_level = match direction {
                HierarchyDirection::Below => {
                    let parts = self.matches(kind, has(part_of, &references_to(kind, level)))?;
                    let mut ids = BTreeSet::new();
                    self.visit_ids(&parts, &mut |_, id| {
                        ids.insert(id.to_owned());
                    })?;
                    ids
                }
                HierarchyDirection::Above => {
                    let parts = self.matches(kind, Query::records(kind.name(), level))?;
                    self.target_ids(&parts, part_of, kind)?
                }
            };
            // Leaving out what was seen before ends the loop even if the references form a circle.
            level = &next_level - &all;
        }
        Ok(all)
    }

    /// Collects the ids of the resources whose boundary contains the point. The index knows only
    /// bounding boxes, so each candidate's polygons are read.
    fn ids_containing(&self, parameter: &Parameter, point: Point) -> storage::Result<Vec<String>> {
        let in_box = has(parameter, &point.within_corners());
        let mut ids = Vec::new();
        for hit in self.matches(parameter.resource, in_box)?.hits {
            let Some(shown) = self.peek(self.records.entry(hit.seq)?)? else {
                continue;
            };
            let json = shown.json()?;
            let mut is_inside = false;
            for element in terms::elements(parameter) {
                element.path.select(&json, &mut |attachment| {
                    is_inside |= Boundary::of_attachment(attachment).contains(point)
                });
            }
            if is_inside {
                ids.push(shown.entry.header.key.id().to_owned());
            }
        }
        Ok(ids)
    }

    /// Collects the ids of the resources of `kind` that a List names. A hidden List gives the same
    /// error as one that does not exist.
    fn ids_in_list(&self, list: &str, kind: ResourceType) -> Result<Vec<String>, SearchError> {
        self.check_reach(ResourceType::List)?;
        let Lookup::Found(shown) = self.read(ResourceType::List, list)? else {
            return Err(SearchError::Invalid(format!(
                "_list: there is no List/{list}"
            )));
        };
        let json = shown.json()?;
        let references = items(&json["entry"])
            .iter()
            .filter(|entry| entry["deleted"] != true)
            .filter_map(|entry| entry["item"]["reference"].as_str());
        Ok(references
            .map(terms::split_reference)
            .filter(|(named, _)| *named == kind.name())
            .map(|(_, id)| id.to_owned())
            .collect())
    }
}

/// Builds a pattern that fits a reference to any of these resources.
fn references_to(kind: ResourceType, ids: BTreeSet<String>) -> Pattern {
    terms::one_of(ids.iter().map(|id| terms::target_term(kind.name(), id)))
}
