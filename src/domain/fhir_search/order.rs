//! `_sort`, and where the next page starts.
//!
//! A page starts after the last match of the one before, by its sort key and then by when its record was first
//! written. A record that changes meanwhile keeps the key it had at the first page, so it is met exactly once.

use std::{fmt, str::FromStr};

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use foldhash::HashMap;

use super::{
    Reader, SearchError,
    clause::{self, Clause, Subject},
    content::Scores,
    join::Nearest,
    reader::Matches,
    terms,
};
use crate::{
    fhir::{Parameter, ParameterKind, ResourceType},
    storage::{
        self,
        index::{Hit, cost},
        log::{Entry, Seq},
    },
};

/// Values that agree for this many bytes tie.
const KEY_WIDTH: usize = 64;
const MISSING: u8 = 2;

#[derive(Clone, Copy)]
pub enum SortBy {
    Id,
    LastUpdated,
    Score,
    Distance,
    Value(&'static Parameter),
}

#[derive(Clone, Copy)]
pub struct Sort {
    pub by: SortBy,
    pub is_descending: bool,
}

impl Sort {
    pub const RELEVANCE: Self = Self {
        by: SortBy::Score,
        is_descending: true,
    };

    pub fn parse(kind: ResourceType, text: &str) -> Result<Self, SearchError> {
        let (name, is_descending) = text
            .strip_prefix('-')
            .map_or((text, false), |name| (name, true));
        let by = match name {
            // The best match comes first either way.
            "_score" => return Ok(Self::RELEVANCE),
            _ if name.rsplit(['.', ':']).next() == Some("near") => SortBy::Distance,
            _ => match clause::subject(kind, name)? {
                Subject::Id(_) => SortBy::Id,
                Subject::LastUpdated => SortBy::LastUpdated,
                Subject::Defined(parameter)
                    if !matches!(
                        parameter.kind,
                        ParameterKind::Composite | ParameterKind::Boundary
                    ) =>
                {
                    SortBy::Value(parameter)
                }
                _ => {
                    return Err(SearchError::Unknown(format!(
                        "results cannot be sorted by {name}"
                    )));
                }
            },
        };
        Ok(Self { by, is_descending })
    }

    /// Bytes that compare as the values should, and can be followed by the next sort's.
    fn encode(self, value: &[u8]) -> Vec<u8> {
        let flip = if self.is_descending { 0xff } else { 0 };
        let body = value.iter().take(KEY_WIDTH).map(|byte| byte ^ flip);
        match self.by {
            SortBy::LastUpdated | SortBy::Score | SortBy::Distance => {
                [1].into_iter().chain(body).collect()
            }
            SortBy::Value(Parameter {
                kind: ParameterKind::Date,
                ..
            }) => [1].into_iter().chain(body).collect(),
            // Text holds no zero byte, so this end puts "lee" before "leeds".
            SortBy::Id | SortBy::Value(_) => [1].into_iter().chain(body).chain([flip]).collect(),
        }
    }
}

/// The `_after` of a next link.
#[derive(Clone, Default)]
pub struct Cursor {
    pub first: Seq,
    /// For a sorted search: the end of the log at its first page, and the last sort key.
    sorted: Option<(Seq, Vec<u8>)>,
}

impl Cursor {
    pub fn after(hit: Hit) -> Self {
        Self {
            first: hit.first,
            sorted: None,
        }
    }
}

impl fmt::Display for Cursor {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}", self.first)?;
        self.sorted.as_ref().map_or(Ok(()), |(began, key)| {
            write!(formatter, ".{began}.{}", URL_SAFE_NO_PAD.encode(key))
        })
    }
}

impl FromStr for Cursor {
    type Err = SearchError;

    fn from_str(text: &str) -> Result<Self, SearchError> {
        let parse = || match text.split('.').collect::<Vec<_>>()[..] {
            [first] => Some(Self {
                first: first.parse().ok()?,
                sorted: None,
            }),
            [first, began, key] => Some(Self {
                first: first.parse().ok()?,
                sorted: Some((began.parse().ok()?, URL_SAFE_NO_PAD.decode(key).ok()?)),
            }),
            _ => None,
        };
        parse().ok_or_else(|| SearchError::Invalid("expected the value from a next link".into()))
    }
}

/// What a search has worked out about its matches.
pub struct Ranking<'a> {
    pub sorts: &'a [Sort],
    pub clause: &'a Clause,
    pub scores: &'a Scores,
    pub distances: &'a Nearest<Seq>,
}

impl Reader<'_> {
    /// The page after `cursor`, and the cursor after it if more follow.
    pub(super) fn sorted_page(
        &self,
        matches: &Matches,
        ranking: &Ranking,
        cursor: &Cursor,
        size: usize,
    ) -> storage::Result<(Vec<Hit>, Option<Cursor>)> {
        cost::spend(cost::RANK * matches.hits.len())?;
        let began = cursor
            .sorted
            .as_ref()
            .map_or(self.records.end(), |(began, _)| *began);
        let mut earlier = HashMap::default();
        for hit in matches
            .hits
            .iter()
            .filter(|hit| hit.seq > began && hit.seq != hit.first)
        {
            earlier.insert(hit.seq, self.version_at(hit.seq, began)?);
        }
        let mut keyed: Vec<_> = matches.hits.iter().map(|&hit| (Vec::new(), hit)).collect();
        for &sort in ranking.sorts {
            let stored = self.stored_keys(matches, sort, &earlier)?;
            for (key, hit) in &mut keyed {
                let number = |number: f64| sort.encode(&number.to_be_bytes());
                let part = match (sort.by, earlier.get(&hit.seq)) {
                    (SortBy::LastUpdated, version) => {
                        Some(sort.encode(&version.map_or(hit.seq, |entry| entry.seq).to_be_bytes()))
                    }
                    (SortBy::Score, _) => ranking
                        .scores
                        .get(&hit.seq)
                        .map(|(_, score)| number(*score)),
                    (SortBy::Distance, version) => {
                        let then = version
                            .map(|entry| self.own_distance(entry, ranking.clause))
                            .transpose()?
                            .flatten();
                        then.or(ranking.distances.get(&hit.seq).map(|distance| distance.km))
                            .map(number)
                    }
                    (SortBy::Id | SortBy::Value(_), _) => {
                        stored.get(&hit.seq).map(|(_, part)| part.clone())
                    }
                };
                key.extend(part.unwrap_or(vec![MISSING]));
            }
        }
        if let Some((_, last)) = &cursor.sorted {
            keyed.retain(|(key, hit)| (key, hit.first) > (last, cursor.first));
        }
        let has_more = keyed.len() > size;
        if has_more {
            keyed.select_nth_unstable(size);
            keyed.truncate(size);
        }
        keyed.sort_unstable();
        let next = keyed.last().filter(|_| has_more).map(|(key, hit)| Cursor {
            first: hit.first,
            sorted: Some((began, key.clone())),
        });
        Ok((keyed.into_iter().map(|(_, hit)| hit).collect(), next))
    }

    /// Each match's key among its values: the first in sort order, from the first element that has any, so that
    /// `name` sorts by family name.
    fn stored_keys(
        &self,
        matches: &Matches,
        sort: Sort,
        earlier: &HashMap<Seq, Entry>,
    ) -> storage::Result<HashMap<Seq, (usize, Vec<u8>)>> {
        let mut keys = HashMap::<Seq, (usize, Vec<u8>)>::default();
        let mut offer = |seq: Seq, element: usize, value: Option<&[u8]>| {
            let offered = value.map(|value| (element, sort.encode(value)));
            if let Some(offered) =
                offered.filter(|offered| keys.get(&seq).is_none_or(|known| offered < known))
            {
                keys.insert(seq, offered);
            }
        };
        match sort.by {
            SortBy::Id => self.ids(matches, &mut |seq, id| offer(seq, 0, Some(id.as_bytes())))?,
            SortBy::Value(parameter) => {
                let mut offer_term = |seq, element, term: &[u8]| {
                    offer(
                        seq,
                        element,
                        terms::sort_value(parameter.kind, term, sort.is_descending),
                    )
                };
                self.values(matches, parameter, &mut |seq, element, term| {
                    if !earlier.contains_key(&seq) {
                        offer_term(seq, element, term);
                    }
                })?;
                for (&seq, entry) in earlier {
                    self.values_in(entry.clone(), parameter, &mut |element, term| {
                        offer_term(seq, element, term)
                    })?;
                }
            }
            SortBy::LastUpdated | SortBy::Score | SortBy::Distance => {}
        }
        Ok(keys)
    }

    /// The record's version when the log ended at `end`, or its first. It goes back no further than history does,
    /// so that a forged cursor cannot sort by a value that has since been restricted.
    fn version_at(&self, current: Seq, end: Seq) -> storage::Result<Entry> {
        let mut found = self.records.entry(current)?;
        for version in self.versions(found.clone()) {
            found = version?.entry;
            if found.seq <= end {
                break;
            }
        }
        Ok(found)
    }

    /// The distance of a version by its own position, for a `near` that goes through no reference.
    fn own_distance(&self, entry: &Entry, clause: &Clause) -> storage::Result<Option<f64>> {
        let mut distances = Vec::new();
        match clause {
            Clause::Near(parameter, circle) => {
                self.values_in(entry.clone(), parameter, &mut |_, term| {
                    distances.extend(circle.distance(term).map(|d| d.km))
                })?
            }
            Clause::All(parts) | Clause::Any(parts) => parts.iter().try_for_each(|part| {
                self.own_distance(entry, part)
                    .map(|km| distances.extend(km))
            })?,
            _ => {}
        }
        Ok(distances.into_iter().reduce(f64::min))
    }
}
