//! Runs a parsed search, and returns one page of its results.

use super::{
    Reader, Search, SearchError, VisibleVersion, content::Scores, cursor::SearchCursor,
    distances::Nearest, geo::Distance, keys::space, matches::Matches, order::Ranking,
};
use crate::storage::{
    self,
    index::{Hit, Query},
    log::Seq,
};

/// A resource that a search matched.
pub struct SearchMatch {
    pub shown: VisibleVersion,
    /// How well it fits the words of `_content`, from 0 to 1.
    pub score: Option<f64>,
    /// How far it is from the center of a `near`.
    pub distance: Option<Distance>,
}

/// One page of a search's results.
pub struct SearchResults {
    pub matches: Vec<SearchMatch>,
    pub included: Vec<VisibleVersion>,
    /// The number of matches on all pages. It counts nothing that is hidden from the caller.
    pub total: usize,
    /// The `_after` of the next page, if there is one.
    pub next: Option<String>,
}

/// The hits on one page, before their resources are read.
struct ChosenHits {
    hits: Vec<Hit>,
    total: usize,
    next: Option<SearchCursor>,
    scores: Scores,
    /// The distances of all matches, if the order needed them.
    distances: Option<Nearest<Seq>>,
}

impl Reader<'_> {
    /// Runs a search as far as the caller may see.
    ///
    /// It checks the types that chains and includes reach, but **not** `search.kind`. Check that
    /// the caller may search that type first.
    pub fn search(&self, search: &Search) -> Result<SearchResults, SearchError> {
        let query = self.compile(search.kind, &search.clause)?;
        let chosen = if search.sorts.is_empty() {
            self.choose_unsorted(search, query)?
        } else {
            self.choose_sorted(search, query)?
        };

        let mut page = Vec::with_capacity(chosen.hits.len());
        for hit in &chosen.hits {
            page.extend(self.show(self.records.entry(hit.seq)?)?);
        }
        let mut distances = chosen.distances;
        if distances.is_none() && search.clause.has_near() {
            let ids = page.iter().map(|shown| shown.entry.header.key.id());
            let on_page = self.matches(search.kind, Query::records(search.kind.name(), ids))?;
            distances = Some(self.distances(&on_page, &search.clause)?);
        }
        let included = self.included(&page, &search.includes)?;
        let to_match = |shown: VisibleVersion| {
            let seq = shown.entry.seq;
            SearchMatch {
                shown,
                score: chosen.scores.get(&seq).map(|scored| scored.score),
                distance: distances.as_ref().and_then(|known| known.get(&seq)),
            }
        };
        Ok(SearchResults {
            matches: page.into_iter().map(to_match).collect(),
            included,
            total: chosen.total,
            next: chosen.next.map(|cursor| cursor.to_string()),
        })
    }

    /// Takes a page straight from the index, in the order in which the records were first written.
    fn choose_unsorted(&self, search: &Search, query: Query) -> storage::Result<ChosenHits> {
        let query = self.visible_of_kind(search.kind, query)?;
        let after = search.cursor.first;
        let page = self
            .records
            .search(space(search.kind), &query, after, search.page_size)?;
        let has_more = page.remaining > page.hits.len();
        let next = match page.hits.last() {
            Some(&last) if has_more => Some(SearchCursor::after(last)),
            _ => None,
        };
        Ok(ChosenHits {
            hits: page.hits,
            total: page.total,
            next,
            scores: Scores::default(),
            distances: None,
        })
    }

    /// Finds and ranks all the matches, and takes a page of them.
    fn choose_sorted(&self, search: &Search, query: Query) -> Result<ChosenHits, SearchError> {
        let mut scores = Scores::default();
        let matches = if search.words.is_empty() {
            self.matches(search.kind, query)?
        } else {
            scores = self.score(search.kind, &search.words)?;
            self.scored_matches(search, query, &scores)?
        };
        let mut distances = None;
        if search.sorts_by_distance() {
            distances = Some(self.distances(&matches, &search.clause)?);
        }
        let ranking = Ranking {
            sorts: &search.sorts,
            clause: &search.clause,
            scores: &scores,
            distances: distances.as_ref(),
        };
        let (hits, next) =
            self.sorted_page(&matches, &ranking, &search.cursor, search.page_size)?;
        Ok(ChosenHits {
            hits,
            total: matches.hits.len(),
            next,
            scores,
            distances,
        })
    }

    /// Finds the scored resources that the rest of the search matches too. The result's query
    /// leaves out the words, so it may match more than the result's hits.
    fn scored_matches(
        &self,
        search: &Search,
        query: Query,
        scores: &Scores,
    ) -> storage::Result<Matches> {
        if search.clause.is_everything() {
            // Scores are given only to resources that the caller may see.
            return Ok(Matches {
                kind: search.kind,
                query: self.limit_to_visible(query)?,
                hits: scores.values().map(|scored| scored.hit).collect(),
            });
        }
        let mut matches = self.matches(search.kind, query)?;
        matches.hits.retain(|hit| scores.contains_key(&hit.seq));
        Ok(matches)
    }
}
