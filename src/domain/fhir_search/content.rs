//! Runs `_content`, the search behind a single search box. Every word must be found, typos are
//! forgiven, and better matches score higher.
//!
//! A Practitioner is also found through its roles and their Locations, but only if the caller may
//! read those types, and only by what the caller may see of them.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::{
    Reader, SearchError,
    clause::Clause,
    keys::space,
    parser::reference_parameter,
    words::{NAME, PLACE, SPECIALTY, ScoredQuery, SearchWord},
};
use crate::{
    fhir::{Parameter, ResourceType},
    storage::{
        self,
        index::{Fingerprint, Hit, Query},
        log::Seq,
    },
};

/// A match, with a score from 0 to 1.
pub struct ScoredHit {
    pub hit: Hit,
    pub score: f64,
}

/// The matches for all the words, by their position in the log.
pub type Scores = HashMap<Seq, ScoredHit>;

/// A resource that has every word so far.
#[derive(Default)]
struct WordMatch {
    /// This is `None` while the resource has been found only through its roles. Until then it may
    /// be hidden from the caller, or not exist.
    hit: Option<Hit>,
    score: f64,
}

type WordMatches = HashMap<Fingerprint, WordMatch>;

impl Reader<'_> {
    /// Finds the resources that the caller may see and that have every word. Each gets the mean of
    /// its best scores for the words.
    pub(super) fn score(
        &self,
        kind: ResourceType,
        words: &[SearchWord],
    ) -> Result<Scores, SearchError> {
        let mut so_far: Option<WordMatches> = None;
        // A name usually ends with its rarest word, which leaves the fewest candidates.
        for word in words.iter().rev() {
            let mut found = self.score_word(kind, word, so_far.as_ref())?;
            for (resource, current) in &mut found {
                current.score /= words.len() as f64;
                if let Some(earlier) = so_far.as_ref().and_then(|so_far| so_far.get(resource)) {
                    current.hit = current.hit.or(earlier.hit);
                    current.score += earlier.score;
                }
            }
            so_far = Some(found);
        }
        let mut found = so_far.unwrap_or_default();
        self.look_up_missing_hits(kind, &mut found)?;
        let visible = found.into_values().filter_map(|WordMatch { hit, score }| {
            let hit = hit?;
            Some((hit.seq, ScoredHit { hit, score }))
        });
        Ok(visible.collect())
    }

    /// Looks up the resources that were found only through their roles. One that the caller may not
    /// see is left without a hit, which keeps it out of the results.
    fn look_up_missing_hits(
        &self,
        kind: ResourceType,
        found: &mut WordMatches,
    ) -> storage::Result<()> {
        let missing: HashSet<_> = found
            .iter()
            .filter(|(_, found)| found.hit.is_none())
            .map(|(resource, _)| *resource)
            .collect();
        if missing.is_empty() {
            return Ok(());
        }
        let query = self.visible_of_kind(kind, Query::Among(missing.into()))?;
        self.records
            .fingerprints(space(kind), &query, None, &mut |hit, resource| {
                if let Some(found) = found.get_mut(&resource) {
                    found.hit = hit;
                }
            })
    }

    /// Builds a query for what [`Self::score`] finds. It must still be limited to what the caller
    /// may see.
    pub(super) fn having_words(
        &self,
        kind: ResourceType,
        words: &[SearchWord],
    ) -> Result<Query, SearchError> {
        let mut all = Vec::new();
        for word in words {
            let in_roles = without_scores(self.role_queries(kind, word)?);
            let practitioner = role_practitioner()?;
            let roles = self.matches(practitioner.resource, Query::Any(in_roles))?;
            let mut any = without_scores(word.queries(kind, &[NAME, SPECIALTY, PLACE]));
            any.push(self.referred_to_by(&roles, practitioner, kind)?);
            all.push(Query::Any(any));
        }
        Ok(Query::All(all))
    }

    /// Lists the queries for PractitionerRoles that have the word, since a Practitioner's specialty
    /// and workplace are usually there. There are none unless `kind` is Practitioner.
    fn role_queries(
        &self,
        kind: ResourceType,
        word: &SearchWord,
    ) -> Result<Vec<ScoredQuery>, SearchError> {
        use ResourceType::{Location, Practitioner, PractitionerRole};
        if kind != Practitioner || !self.may_reach(PractitionerRole) {
            return Ok(Vec::new());
        }
        let mut queries = word.queries(PractitionerRole, &[SPECIALTY, PLACE]);
        if !self.may_reach(Location) {
            return Ok(queries);
        }
        // Following a Location to its roles is costly, so each is followed only for its best
        // spelling.
        let mut better_spellings = Vec::new();
        for ScoredQuery { query, score } in word.queries(Location, &[PLACE]) {
            let locations = query.clone().except(Query::Any(better_spellings.clone()));
            let at_locations = Clause::Chain(
                reference_parameter(PractitionerRole, "location")?,
                vec![(Location, Clause::Indexed(locations))],
            );
            queries.push(ScoredQuery {
                query: self.compile(PractitionerRole, &at_locations)?,
                score,
            });
            better_spellings.push(query);
        }
        Ok(queries)
    }

    /// Finds the resources that have one word, each with its best score for it. `candidates` are
    /// the resources that had the words scored before, if there were any.
    fn score_word(
        &self,
        kind: ResourceType,
        word: &SearchWord,
        candidates: Option<&WordMatches>,
    ) -> Result<WordMatches, SearchError> {
        let role_queries = self.role_queries(kind, word)?;
        let practitioner = role_practitioner()?;
        let mut found = WordMatches::default();
        let mut offer = |resource, hit: Option<Hit>, score: f64| {
            let best = found.entry(resource).or_default();
            best.hit = best.hit.or(hit);
            best.score = best.score.max(score);
        };
        let among_candidates = candidates
            .map(|candidates| Query::Among(Arc::new(candidates.keys().copied().collect())));
        for ScoredQuery { query, score } in word.queries(kind, &[NAME, SPECIALTY, PLACE]) {
            let parts = [query].into_iter().chain(among_candidates.clone());
            // No other type has these fields, so the query needs no test of the type.
            let query = self.limit_to_visible(Query::All(parts.collect()))?;
            self.records
                .fingerprints(space(kind), &query, None, &mut |hit, resource| {
                    offer(resource, hit, score)
                })?;
        }
        for ScoredQuery { query, score } in role_queries {
            let roles = self.visible_of_kind(practitioner.resource, query)?;
            self.visit_targets(&roles, practitioner, &mut |target| {
                if candidates.is_none_or(|candidates| candidates.contains_key(&target)) {
                    offer(target, None, score);
                }
            })?;
        }
        Ok(found)
    }
}

fn without_scores(queries: Vec<ScoredQuery>) -> Vec<Query> {
    queries.into_iter().map(|scored| scored.query).collect()
}

/// Returns the parameter by which a PractitionerRole refers to its Practitioner.
fn role_practitioner() -> Result<&'static Parameter, SearchError> {
    reference_parameter(ResourceType::PractitionerRole, "practitioner")
}
