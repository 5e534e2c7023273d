//! Works out how far each match is from the center of a `near`, which may lie at the end of a
//! chain.

use std::hash::Hash;

use foldhash::HashMap;

use super::{Reader, SearchError, clause::Clause, geo::Distance, matches::Matches, terms};
use crate::storage::log::Seq;

impl Reader<'_> {
    /// Finds each match's least distance from the center of a `near` in the clause, directly or
    /// through references. It uses only positions and references that the caller may see.
    pub(super) fn distances(
        &self,
        matches: &Matches,
        clause: &Clause,
    ) -> Result<Nearest<Seq>, SearchError> {
        let mut nearest = Nearest::default();
        if !clause.has_near() {
            return Ok(nearest);
        }
        match clause {
            Clause::Near(parameter, circle) => {
                self.visit_terms(matches, parameter, &mut |seq, _, term| {
                    nearest.offer(seq, circle.distance(term))
                })?;
            }
            Clause::All(parts) | Clause::Any(parts) => {
                for part in parts {
                    for (seq, distance) in self.distances(matches, part)?.0 {
                        nearest.offer(seq, Some(distance));
                    }
                }
            }
            // A match is as near as the nearest resource that it refers to.
            Clause::Chain(parameter, branches) => {
                let mut by_reference = Nearest::default();
                for (kind, inner) in branches {
                    let targets = self.joined_matches(*kind, inner)?;
                    let of_targets = self.distances(&targets, inner)?;
                    self.visit_ids(&targets, &mut |seq, id| {
                        let reference = terms::target_term(kind.name(), id);
                        by_reference.offer(reference, of_targets.get(&seq));
                    })?;
                }
                self.visit_terms(matches, parameter, &mut |seq, _, reference| {
                    nearest.offer(seq, by_reference.0.get(reference).copied());
                })?;
            }
            // A match is as near as the nearest resource that refers to it.
            Clause::Has(parameter, inner) => {
                let sources = self.joined_matches(parameter.resource, inner)?;
                let of_sources = self.distances(&sources, inner)?;
                let mut by_reference = Nearest::default();
                self.visit_terms(&sources, parameter, &mut |seq, _, reference| {
                    by_reference.offer(reference.to_vec(), of_sources.get(&seq));
                })?;
                self.visit_ids(matches, &mut |seq, id| {
                    let reference = terms::target_term(matches.kind.name(), id);
                    nearest.offer(seq, by_reference.get(&reference));
                })?;
            }
            _ => {}
        }
        Ok(nearest)
    }
}

/// Keeps the least distance that was offered for each key.
pub struct Nearest<K>(HashMap<K, Distance>);

impl<K> Default for Nearest<K> {
    fn default() -> Self {
        Self(HashMap::default())
    }
}

impl<K: Hash + Eq> Nearest<K> {
    pub fn get(&self, key: &K) -> Option<Distance> {
        self.0.get(key).copied()
    }

    fn offer(&mut self, key: K, distance: Option<Distance>) {
        if let Some(distance) = distance
            && self.get(&key).is_none_or(|known| distance.km < known.km)
        {
            self.0.insert(key, distance);
        }
    }
}
