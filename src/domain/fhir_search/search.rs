//! A FHIR search: its parameters, and running it.

use jiff::Timestamp;

use super::{
    Reader, Shown,
    clause::{Clause, Parser},
    content::{self, Scores, Word},
    filter,
    geo::Distance,
    include::Include,
    order::{Cursor, Ranking, Sort, SortBy},
    reader::{Matches, space},
    value::split_unescaped,
};
use crate::{
    fhir::ResourceType,
    storage::{StorageError, index::Query},
};

const DEFAULT_PAGE: usize = 50;
const LARGEST_PAGE: usize = 1_000;
const MOST_SORTS: usize = 5;

#[derive(Debug, thiserror::Error)]
pub enum SearchError {
    /// What lenient handling may ignore.
    #[error("{0}")]
    Unknown(String),
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    TooCostly(String),
    #[error("this reaches {0}, which the token may not read")]
    OutOfScope(ResourceType),
    #[error(transparent)]
    Storage(#[from] StorageError),
}

impl SearchError {
    pub fn in_parameter(self, name: &str) -> Self {
        match self {
            Self::Unknown(cause) => Self::Unknown(format!("{name}: {cause}")),
            Self::Invalid(cause) => Self::Invalid(format!("{name}: {cause}")),
            other => other,
        }
    }
}

type Result<T> = std::result::Result<T, SearchError>;

#[derive(Clone, Copy)]
pub struct Handling<'a> {
    /// This server's FHIR base, by which an absolute reference is known to be local.
    pub base: &'a str,
    pub now: Timestamp,
    /// Whether an unknown parameter is ignored, with a warning, rather than refused.
    pub is_lenient: bool,
}

pub struct Search {
    pub kind: ResourceType,
    clause: Clause,
    words: Vec<Word>,
    sorts: Vec<Sort>,
    includes: Vec<Include>,
    cursor: Cursor,
    pub page_size: usize,
    pub wants_total: bool,
    /// The position of each parameter that was ignored, and why.
    pub ignored: Vec<(usize, String)>,
}

pub struct Match {
    pub shown: Shown,
    pub score: Option<f64>,
    pub distance: Option<Distance>,
}

pub struct Found {
    pub matches: Vec<Match>,
    pub included: Vec<Shown>,
    pub total: usize,
    /// The `_after` of the next page, if there is one.
    pub next: Option<String>,
}

impl Search {
    pub fn parse(
        kind: ResourceType,
        parameters: &[(String, String)],
        handling: Handling,
    ) -> Result<Self> {
        let (words, sorts, includes, cursor, ignored) = Default::default();
        let clause = Clause::All(Vec::new());
        let mut search = Self {
            kind,
            clause,
            words,
            sorts,
            includes,
            cursor,
            page_size: DEFAULT_PAGE,
            wants_total: true,
            ignored,
        };
        let (parser, mut clauses) = (Parser::new(handling.base), Vec::new());
        for (at, (name, value)) in parameters.iter().enumerate() {
            match search
                .take(&parser, name, value, handling.now)
                .map_err(|error| error.in_parameter(name))
            {
                Ok(clause) => clauses.extend(clause),
                Err(SearchError::Unknown(cause)) if handling.is_lenient => {
                    search.ignored.push((at, cause))
                }
                Err(error) => return Err(error),
            }
        }
        search.clause = Clause::All(clauses);
        if search
            .sorts
            .iter()
            .any(|sort| matches!(sort.by, SortBy::Distance))
            && !search.clause.has_near()
        {
            return Err(SearchError::Invalid(
                "_sort: sorting by distance needs a near parameter".into(),
            ));
        }
        search.sorts.extend(
            (search.sorts.is_empty() && !search.words.is_empty()).then_some(Sort::RELEVANCE),
        );

        Ok(search)
    }

    pub fn page_size(text: &str) -> Result<usize> {
        let size = if text.is_empty() {
            Ok(DEFAULT_PAGE)
        } else {
            text.parse()
        };
        size.map(|size: usize| size.min(LARGEST_PAGE)).map_err(|_| {
            SearchError::Invalid(format!("expected a whole number, and found {text:?}"))
        })
    }

    /// All that narrows it, without its order and pages.
    pub(super) fn into_clause(self) -> Clause {
        if self.words.is_empty() {
            self.clause
        } else {
            Clause::All(vec![self.clause, Clause::Words(self.words)])
        }
    }

    /// Whether it is likely to be over in a moment.
    pub fn is_plain(&self) -> bool {
        self.sorts.is_empty() && !self.clause.has_near()
    }

    /// Whether anything narrows it.
    pub fn has_criteria(&self) -> bool {
        !self.words.is_empty() || !matches!(&self.clause, Clause::All(parts) if parts.is_empty())
    }

    /// Notes a parameter that shapes the result, or gives the clause of one that narrows it.
    fn take(
        &mut self,
        parser: &Parser,
        name: &str,
        value: &str,
        now: Timestamp,
    ) -> Result<Option<Clause>> {
        let items = || {
            value
                .split(',')
                .map(str::trim)
                .filter(|item| !item.is_empty())
        };
        let is_empty = split_unescaped(value, ',').all(|item| item.trim().is_empty());
        match name.split_once(':').unwrap_or((name, "")) {
            ("_count", "") => self.page_size = Self::page_size(value)?,
            ("_total", "") if ["", "none", "estimate", "accurate"].contains(&value) => {
                self.wants_total = value != "none"
            }
            ("_total", "") => {
                return Err(SearchError::Invalid(
                    "expected none, estimate or accurate".into(),
                ));
            }
            ("_after", "") => self.cursor = value.parse()?,
            // fhirpy sends this when it counts.
            ("_totalMethod", "") if value == "count" => {}
            ("_contained", "") if value == "false" => {}
            ("_sort", "") if self.sorts.len() + items().count() > MOST_SORTS => {
                return Err(SearchError::TooCostly(format!(
                    "results can be sorted by at most {MOST_SORTS} keys"
                )));
            }
            ("_sort", "") => self.sorts.extend(
                items()
                    .map(|key| Sort::parse(self.kind, key))
                    .collect::<Result<Vec<_>>>()?,
            ),
            (direction @ ("_include" | "_revinclude"), modifier @ ("" | "iterate" | "recurse")) => {
                let include = |item| {
                    parser.count_value().and_then(|()| {
                        Include::parse(
                            self.kind,
                            item,
                            direction == "_revinclude",
                            !modifier.is_empty(),
                        )
                    })
                };
                let includes = items().map(include).collect::<Result<Vec<_>>>()?;
                self.includes.extend(includes);
            }
            // FHIR has servers ignore a parameter with no value, which is what an empty form field sends.
            ("_content" | "_filter", "") if is_empty => {}
            ("_content", "") if !self.words.is_empty() => {
                return Err(SearchError::Invalid(
                    "give all the words in one parameter".into(),
                ));
            }
            ("_content", "") => self.words = content::words(value)?,
            ("_filter", "") => return filter::parse(parser, self.kind, value, now).map(Some),
            _ => {
                let clause = parser.follow(self.kind, name, &|subject, modifier| {
                    parser.values(subject, modifier, value, now)
                })?;
                return Ok((!is_empty).then_some(clause));
            }
        }
        Ok(None)
    }
}

impl Reader<'_> {
    pub fn search(&self, search: &Search) -> Result<Found> {
        let (kind, size) = (search.kind, search.page_size);
        let query = self.compile(kind, &search.clause)?;
        let mut scores = Scores::default();
        let (hits, total, next, mut distances) = if search.sorts.is_empty() {
            let query = self.live(kind, query)?;
            let page = self
                .records
                .search(space(kind), &query, search.cursor.first, size)?;
            let next = page
                .hits
                .last()
                .filter(|_| page.remaining > page.hits.len())
                .map(|&hit| Cursor::after(hit));
            (page.hits, page.total, next, None)
        } else {
            let matches = if search.words.is_empty() {
                self.matches(kind, query)?
            } else {
                scores = self.score(kind, &search.words)?;
                self.scored_matches(search, query, &scores)?
            };
            let by_distance = search
                .sorts
                .iter()
                .any(|sort| matches!(sort.by, SortBy::Distance));
            let distances = by_distance
                .then(|| self.distances(&matches, &search.clause))
                .transpose()?;
            let none = Default::default();
            let ranking = Ranking {
                sorts: &search.sorts,
                clause: &search.clause,
                scores: &scores,
                distances: distances.as_ref().unwrap_or(&none),
            };
            let (hits, next) = self.sorted_page(&matches, &ranking, &search.cursor, size)?;
            (hits, matches.hits.len(), next, distances)
        };

        let mut page = Vec::with_capacity(hits.len());
        for hit in &hits {
            page.extend(self.show(self.records.entry(hit.seq)?)?);
        }
        if distances.is_none() && search.clause.has_near() {
            let on_page = self.matches(
                kind,
                Query::records(
                    kind.name(),
                    page.iter().map(|shown| shown.entry.header.key.id()),
                ),
            )?;
            distances = Some(self.distances(&on_page, &search.clause)?);
        }
        let included = self.included(&page, &search.includes)?;
        let ranked = |shown: Shown| Match {
            score: scores.get(&shown.entry.seq).map(|(_, score)| *score),
            distance: distances
                .as_ref()
                .and_then(|known| known.get(&shown.entry.seq)),
            shown,
        };
        Ok(Found {
            matches: page.into_iter().map(ranked).collect(),
            included,
            total,
            next: next.map(|cursor| cursor.to_string()),
        })
    }

    /// The scored resources that the rest of the search matches too. Its query may match more than its hits.
    fn scored_matches(&self, search: &Search, query: Query, scores: &Scores) -> Result<Matches> {
        if matches!(&search.clause, Clause::All(parts) if parts.is_empty()) {
            return Ok(Matches {
                kind: search.kind,
                query: self.sighted(query)?,
                hits: scores.values().map(|(hit, _)| *hit).collect(),
            });
        }
        let mut matches = self.matches(search.kind, query)?;
        matches.hits.retain(|hit| scores.contains_key(&hit.seq));
        Ok(matches)
    }
}
