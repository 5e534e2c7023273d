//! Clauses that reach other resources. Each runs as a search of its own, in the caller's sight, and its results
//! become terms of the next.

use std::{collections::BTreeSet, sync::Arc};

use foldhash::{HashMap, HashSet};

use super::{
    Lookup, Reader, SearchError,
    clause::{Clause, has},
    geo::{Boundary, Distance, Point},
    reader::{self, Matches},
    terms,
};
use crate::{
    fhir::{Parameter, ResourceType, items},
    storage::{index::Query, log::Seq},
};

/// Reading a resource's id and looking it up costs about as much as checking this many candidates.
const LOOK_UP_COST: usize = 200;

type Result<T> = std::result::Result<T, SearchError>;

impl Reader<'_> {
    pub(super) fn compile(&self, kind: ResourceType, clause: &Clause) -> Result<Query> {
        let each = |parts: &[Clause]| {
            parts
                .iter()
                .map(|part| self.compile(kind, part))
                .collect::<Result<Vec<_>>>()
        };
        Ok(match clause {
            Clause::Indexed(query) => query.clone(),
            Clause::All(parts) if parts.is_empty() => Query::kind(kind.name()),
            Clause::All(parts) => Query::All(each(parts)?),
            Clause::Any(parts) => Query::Any(each(parts)?),
            Clause::Not(inner) => Query::kind(kind.name()).except(self.compile(kind, inner)?),
            Clause::Near(parameter, circle) => has(parameter, &circle.pattern()),
            Clause::Chain(parameter, branches) => {
                let branch = |(target, inner): &(_, _)| {
                    self.referring_to(&self.reach(*target, inner)?, parameter)
                };
                Query::Any(branches.iter().map(branch).collect::<Result<_>>()?)
            }
            Clause::Has(parameter, inner) => {
                self.referred_to_by(&self.reach(parameter.resource, inner)?, parameter, kind)?
            }
            Clause::Hierarchy {
                parameter,
                kind: target,
                id,
                below,
            } => has(
                parameter,
                &references_to(*target, self.relatives(*target, id, *below)?),
            ),
            Clause::Contains(parameter, point) => {
                Query::records(kind.name(), self.containing(parameter, *point)?)
            }
            Clause::InList(id) => Query::records(kind.name(), self.listed(id, kind)?),
            Clause::Words(words) => self.having_words(kind, words)?,
        })
    }

    fn reach(&self, kind: ResourceType, clause: &Clause) -> Result<Matches> {
        self.check_reach(kind)?;
        Ok(self.matches(kind, self.compile(kind, clause)?)?)
    }

    /// A few targets are each looked up. For many, every candidate's references are checked instead.
    fn referring_to(&self, targets: &Matches, parameter: &Parameter) -> Result<Query> {
        if self.is_few(targets, LOOK_UP_COST, parameter.resource)? {
            let mut found = Vec::new();
            self.ids(targets, &mut |_, id| {
                found.push(terms::target_term(targets.kind.name(), id))
            })?;
            return Ok(has(parameter, &terms::one_of(found)));
        }
        let mut found = HashSet::default();
        self.records.fingerprints(
            reader::space(targets.kind),
            &targets.query,
            None,
            &mut |_, own| found.extend([own]),
        )?;
        let found = Arc::new(found);
        Ok(Query::Any(
            terms::fields(parameter)
                .map(|field| Query::Refers(field, found.clone()))
                .collect(),
        ))
    }

    pub(super) fn referred_to_by(
        &self,
        sources: &Matches,
        parameter: &Parameter,
        kind: ResourceType,
    ) -> Result<Query> {
        if self.is_few(sources, 5 * LOOK_UP_COST, kind)? {
            return Ok(Query::records(
                kind.name(),
                self.targets(sources, parameter, kind)?,
            ));
        }
        let mut found = HashSet::default();
        self.referred(&sources.query, parameter, &mut |target| {
            found.extend([target])
        })?;
        Ok(Query::Among(found.into()))
    }

    /// The ids of the resources of type `wanted` that the matches refer to.
    fn targets(
        &self,
        matches: &Matches,
        parameter: &Parameter,
        wanted: ResourceType,
    ) -> Result<BTreeSet<String>> {
        let mut ids = BTreeSet::new();
        self.values(matches, parameter, &mut |_, _, term| {
            ids.extend(
                terms::target_of(term)
                    .filter(|(kind, _)| *kind == wanted)
                    .map(|(_, id)| id.to_owned()),
            );
        })?;
        Ok(ids)
    }

    /// The resource, and all that are part of it or that it is part of.
    fn relatives(&self, kind: ResourceType, id: &str, below: bool) -> Result<BTreeSet<String>> {
        self.check_reach(kind)?;
        let part_of = super::clause::reference_parameter(kind, "partof")?;
        let (mut all, mut newest) = (BTreeSet::new(), BTreeSet::from([id.to_owned()]));
        while !newest.is_empty() {
            all.extend(newest.iter().cloned());
            let mut found = BTreeSet::new();
            if below {
                self.ids(
                    &self.matches(kind, has(part_of, &references_to(kind, newest)))?,
                    &mut |_, id| found.extend([id.to_owned()]),
                )?;
            } else {
                found = self.targets(
                    &self.matches(kind, Query::records(kind.name(), newest))?,
                    part_of,
                    kind,
                )?;
            }
            newest = &found - &all;
        }
        Ok(all)
    }

    /// The index knows only bounding boxes, so each candidate's polygons are read.
    fn containing(&self, parameter: &Parameter, point: Point) -> Result<Vec<String>> {
        let mut ids = Vec::new();
        for hit in self
            .matches(parameter.resource, has(parameter, &point.within_corners()))?
            .hits
        {
            let Some(shown) = self.peek(self.records.entry(hit.seq)?)? else {
                continue;
            };
            let (json, mut is_inside) = (shown.json()?, false);
            for element in reader::elements(parameter) {
                element.path.select(&json, &mut |attachment| {
                    is_inside |= Boundary::of_attachment(attachment).contains(point)
                });
            }
            ids.extend(is_inside.then(|| shown.entry.header.key.id().to_owned()));
        }
        Ok(ids)
    }

    fn listed(&self, list: &str, kind: ResourceType) -> Result<Vec<String>> {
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

    /// How far each match is from the nearest center of a `near` in the clause, directly or through references.
    pub(super) fn distances(&self, matches: &Matches, clause: &Clause) -> Result<Nearest<Seq>> {
        let mut nearest = Nearest::default();
        match clause {
            _ if !clause.has_near() => {}
            Clause::Near(parameter, circle) => {
                self.values(matches, parameter, &mut |seq, _, term| {
                    nearest.offer(seq, circle.distance(term))
                })?
            }
            Clause::All(parts) | Clause::Any(parts) => {
                for part in parts {
                    self.distances(matches, part)?
                        .0
                        .into_iter()
                        .for_each(|(seq, distance)| nearest.offer(seq, Some(distance)));
                }
            }
            Clause::Chain(parameter, branches) => {
                let mut by_term = Nearest::default();
                for (target, inner) in branches {
                    let places = self.reach(*target, inner)?;
                    let known = self.distances(&places, inner)?;
                    self.ids(&places, &mut |seq, id| {
                        by_term.offer(terms::target_term(target.name(), id), known.get(&seq))
                    })?;
                }
                self.values(matches, parameter, &mut |seq, _, term| {
                    nearest.offer(seq, by_term.0.get(term).copied())
                })?;
            }
            Clause::Has(parameter, inner) => {
                let (sources, mut by_term) =
                    (self.reach(parameter.resource, inner)?, Nearest::default());
                let known = self.distances(&sources, inner)?;
                self.values(&sources, parameter, &mut |seq, _, term| {
                    by_term.offer(term.to_vec(), known.get(&seq))
                })?;
                self.ids(matches, &mut |seq, id| {
                    nearest.offer(
                        seq,
                        by_term.get(&terms::target_term(matches.kind.name(), id)),
                    )
                })?;
            }
            _ => {}
        }
        Ok(nearest)
    }
}

impl Clause {
    pub fn has_near(&self) -> bool {
        match self {
            Self::Near(..) => true,
            Self::All(parts) | Self::Any(parts) => parts.iter().any(Self::has_near),
            Self::Chain(_, branches) => branches.iter().any(|(_, inner)| inner.has_near()),
            Self::Has(_, inner) => inner.has_near(),
            _ => false,
        }
    }
}

fn references_to(
    kind: ResourceType,
    ids: impl IntoIterator<Item = impl AsRef<str>>,
) -> crate::storage::index::Pattern {
    terms::one_of(
        ids.into_iter()
            .map(|id| terms::target_term(kind.name(), id.as_ref())),
    )
}

/// The least distance offered for each key.
pub struct Nearest<K>(HashMap<K, Distance>);

impl<K> Default for Nearest<K> {
    fn default() -> Self {
        Self(HashMap::default())
    }
}

impl<K: std::hash::Hash + Eq> Nearest<K> {
    pub fn get(&self, key: &K) -> Option<Distance> {
        self.0.get(key).copied()
    }

    fn offer(&mut self, key: K, distance: Option<Distance>) {
        if let Some(distance) =
            distance.filter(|new| self.get(&key).is_none_or(|known| new.km < known.km))
        {
            self.0.insert(key, distance);
        }
    }
}
