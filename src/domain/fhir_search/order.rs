//! Sorts a search's matches, and takes one page of them.
//!
//! A record that changes between pages keeps the sort key that it had at the first page, so it is
//! met exactly once. Keys are made only from values that the caller may see, since both the order
//! and the cursor reveal them.

use foldhash::HashMap;

use super::{
    Reader,
    clause::Clause,
    content::Scores,
    cursor::{SearchCursor, SortPosition},
    distances::Nearest,
    matches::Matches,
    sort::{MISSING, Sort, SortBy},
    terms,
};
use crate::storage::{
    Result,
    index::{Hit, cost},
    log::{Entry, Seq},
};

/// What is needed to put a search's matches in order.
pub struct Ranking<'a> {
    pub sorts: &'a [Sort],
    pub clause: &'a Clause,
    pub scores: &'a Scores,
    /// The distances of the matches, if one of the sorts is by distance.
    pub distances: Option<&'a Nearest<Seq>>,
}

/// A match with its whole sort key. The order of the fields is the order of the results.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct KeyedHit {
    key: Vec<u8>,
    hit: Hit,
}

/// One of a match's values for a sort. The least counts, and an earlier element of the parameter
/// comes before any value of a later one, so that `name` sorts by family name.
#[derive(PartialEq, PartialOrd)]
struct SortValue {
    element: usize,
    encoded: Vec<u8>,
}

/// Maps each match that has changed since the first page to the version that it had then.
type EarlierVersions = HashMap<Seq, Entry>;

impl Reader<'_> {
    /// Returns the page of hits after `cursor`, and the cursor for the next page if there is one.
    pub(super) fn sorted_page(
        &self,
        matches: &Matches,
        ranking: &Ranking,
        cursor: &SearchCursor,
        size: usize,
    ) -> Result<(Vec<Hit>, Option<SearchCursor>)> {
        cost::spend(cost::RANK * matches.hits.len())?;
        let began = match &cursor.sorted {
            Some(position) => position.began,
            None => self.records.end(),
        };
        let mut keyed = self.keyed_hits(matches, ranking, began)?;
        if let Some(position) = &cursor.sorted {
            let last = (&position.last_key, cursor.first);
            keyed.retain(|KeyedHit { key, hit }| (key, hit.first) > last);
        }
        let has_more = keyed.len() > size;
        if has_more {
            keyed.select_nth_unstable(size);
            keyed.truncate(size);
        }
        keyed.sort_unstable();
        let next = match keyed.last() {
            Some(last) if has_more => Some(SearchCursor {
                first: last.hit.first,
                sorted: Some(SortPosition {
                    began,
                    last_key: last.key.clone(),
                }),
            }),
            _ => None,
        };
        Ok((keyed.into_iter().map(|keyed| keyed.hit).collect(), next))
    }

    /// Gives each match the sort key that it had when the log ended at `began`.
    fn keyed_hits(
        &self,
        matches: &Matches,
        ranking: &Ranking,
        began: Seq,
    ) -> Result<Vec<KeyedHit>> {
        let mut earlier = EarlierVersions::default();
        for hit in &matches.hits {
            if hit.seq > began && hit.seq != hit.first {
                earlier.insert(hit.seq, self.version_at(hit.seq, began)?);
            }
        }
        let mut keyed: Vec<_> = matches
            .hits
            .iter()
            .map(|&hit| KeyedHit {
                key: Vec::new(),
                hit,
            })
            .collect();
        for &sort in ranking.sorts {
            let values = self.sort_values(matches, sort, &earlier)?;
            for KeyedHit { key, hit } in &mut keyed {
                let part = match sort.by {
                    SortBy::LastUpdated => {
                        let written = earlier.get(&hit.seq).map_or(hit.seq, |entry| entry.seq);
                        Some(sort.encode(&written.to_be_bytes()))
                    }
                    SortBy::Score => {
                        let scored = ranking.scores.get(&hit.seq);
                        scored.map(|scored| sort.encode_number(scored.score))
                    }
                    SortBy::Distance => {
                        let km = self.km_for_sorting(hit.seq, ranking, &earlier)?;
                        km.map(|km| sort.encode_number(km))
                    }
                    SortBy::Id | SortBy::Value(_) => {
                        values.get(&hit.seq).map(|value| value.encoded.clone())
                    }
                };
                match part {
                    Some(part) => key.extend(part),
                    None => key.push(MISSING),
                }
            }
        }
        Ok(keyed)
    }

    /// Finds the value by which each match sorts. It finds none unless the sort is by id or by a
    /// parameter.
    fn sort_values(
        &self,
        matches: &Matches,
        sort: Sort,
        earlier: &EarlierVersions,
    ) -> Result<HashMap<Seq, SortValue>> {
        let mut least = HashMap::<Seq, SortValue>::default();
        let mut offer = |seq: Seq, element: usize, value: &[u8]| {
            let offered = SortValue {
                element,
                encoded: sort.encode(value),
            };
            if least.get(&seq).is_none_or(|known| offered < *known) {
                least.insert(seq, offered);
            }
        };
        match sort.by {
            SortBy::Id => self.visit_ids(matches, &mut |seq, id| offer(seq, 0, id.as_bytes()))?,
            SortBy::Value(parameter) => {
                let mut offer_term = |seq, element, term: &[u8]| {
                    let value = terms::sort_value(parameter.kind, term, sort.is_descending);
                    if let Some(value) = value {
                        offer(seq, element, value);
                    }
                };
                self.visit_terms(matches, parameter, &mut |seq, element, term| {
                    if !earlier.contains_key(&seq) {
                        offer_term(seq, element, term);
                    }
                })?;
                for (&seq, entry) in earlier {
                    self.visit_entry_terms(entry.clone(), parameter, &mut |element, term| {
                        offer_term(seq, element, term)
                    })?;
                }
            }
            SortBy::LastUpdated | SortBy::Score | SortBy::Distance => {}
        }
        Ok(least)
    }

    /// Reads the version that a record had when the log ended at `end`, or else the oldest that the
    /// caller may see.
    ///
    /// `end` comes from the caller's cursor. Going back no further than history does keeps a forged
    /// cursor from sorting by a value that has since been restricted.
    fn version_at(&self, current: Seq, end: Seq) -> Result<Entry> {
        let mut found = self.records.entry(current)?;
        for version in self.versions(found.clone()) {
            found = version?.entry;
            if found.seq <= end {
                break;
            }
        }
        Ok(found)
    }

    /// Returns the distance that a match had at the first page if that can be told, and else its
    /// distance now.
    fn km_for_sorting(
        &self,
        seq: Seq,
        ranking: &Ranking,
        earlier: &EarlierVersions,
    ) -> Result<Option<f64>> {
        if let Some(entry) = earlier.get(&seq)
            && let Some(km) = self.km_by_own_position(entry, ranking.clause)?
        {
            return Ok(Some(km));
        }
        let distance = ranking.distances.and_then(|distances| distances.get(&seq));
        Ok(distance.map(|distance| distance.km))
    }

    /// Measures a version's distance by its own position. A `near` that goes through a reference is
    /// ignored.
    fn km_by_own_position(&self, entry: &Entry, clause: &Clause) -> Result<Option<f64>> {
        let mut distances = Vec::new();
        match clause {
            Clause::Near(parameter, circle) => {
                self.visit_entry_terms(entry.clone(), parameter, &mut |_, term| {
                    distances.extend(circle.distance(term).map(|distance| distance.km));
                })?;
            }
            Clause::All(parts) | Clause::Any(parts) => {
                for part in parts {
                    distances.extend(self.km_by_own_position(entry, part)?);
                }
            }
            _ => {}
        }
        Ok(distances.into_iter().reduce(f64::min))
    }
}
