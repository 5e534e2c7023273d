//! Parses the parameters of a FHIR search.

use jiff::Timestamp;

use super::{
    SearchError,
    clause::Clause,
    cursor::SearchCursor,
    escape::split_unescaped,
    filter,
    include::{Include, IncludeDirection},
    parser::ClauseParser,
    sort::{Sort, SortBy},
    words::{self, SearchWord},
};
use crate::fhir::ResourceType;

const DEFAULT_PAGE: usize = 50;
const LARGEST_PAGE: usize = 1_000;
const MOST_SORTS: usize = 5;

/// What parsing a search needs to know besides its parameters.
#[derive(Clone, Copy)]
pub struct SearchOptions<'a> {
    /// This server's FHIR base, by which an absolute reference is known to be local.
    pub base: &'a str,
    pub now: Timestamp,
    /// Whether an unknown parameter is ignored, with a warning, rather than refused.
    pub is_lenient: bool,
}

/// A parsed search on one resource type. It is the same for every caller, and `Reader::search` runs
/// it for one.
pub struct Search {
    pub kind: ResourceType,
    /// Every condition but `_content`.
    pub(super) clause: Clause,
    /// The words of `_content`, which rank the matches as well as narrowing them.
    pub(super) words: Vec<SearchWord>,
    /// The sort keys. There is at least one whenever there are `words`.
    pub(super) sorts: Vec<Sort>,
    pub(super) includes: Vec<Include>,
    pub(super) cursor: SearchCursor,
    pub page_size: usize,
    pub wants_total: bool,
    /// The position of each parameter that was ignored, and why.
    pub ignored: Vec<(usize, String)>,
}

impl Search {
    pub fn parse(
        kind: ResourceType,
        parameters: &[(String, String)],
        handling: SearchOptions,
    ) -> Result<Self, SearchError> {
        let mut search = Self {
            kind,
            clause: Clause::everything(),
            words: Vec::new(),
            sorts: Vec::new(),
            includes: Vec::new(),
            cursor: SearchCursor::default(),
            page_size: DEFAULT_PAGE,
            wants_total: true,
            ignored: Vec::new(),
        };
        let parser = ClauseParser::new(handling.base);
        let mut clauses = Vec::new();
        for (position, (name, value)) in parameters.iter().enumerate() {
            let parsed = search.parse_parameter(&parser, name, value, handling.now);
            match parsed.map_err(|error| error.in_parameter(name)) {
                Ok(clause) => clauses.extend(clause),
                Err(SearchError::Unknown(cause)) if handling.is_lenient => {
                    search.ignored.push((position, cause))
                }
                Err(error) => return Err(error),
            }
        }
        search.clause = Clause::All(clauses);
        if search.sorts_by_distance() && !search.clause.has_near() {
            return Err(SearchError::Invalid(
                "_sort: sorting by distance needs a near parameter".into(),
            ));
        }
        if search.sorts.is_empty() && !search.words.is_empty() {
            search.sorts.push(Sort::RELEVANCE);
        }
        Ok(search)
    }

    /// Parses the value of `_count`. A size over the limit is lowered to it.
    pub fn page_size(text: &str) -> Result<usize, SearchError> {
        if text.is_empty() {
            return Ok(DEFAULT_PAGE);
        }
        match text.parse::<usize>() {
            Ok(size) => Ok(size.min(LARGEST_PAGE)),
            Err(_) => Err(SearchError::expected("a whole number", text)),
        }
    }

    /// Returns all the search's conditions, and drops its order, paging and includes.
    pub(super) fn into_clause(self) -> Clause {
        if self.words.is_empty() {
            self.clause
        } else {
            Clause::All(vec![self.clause, Clause::Words(self.words)])
        }
    }

    /// Whether the search is likely to be quick, because it needs no sorting and no distances.
    pub fn is_plain(&self) -> bool {
        self.sorts.is_empty() && !self.clause.has_near()
    }

    /// Whether any parameter narrows the search.
    pub fn has_criteria(&self) -> bool {
        !self.words.is_empty() || !self.clause.is_everything()
    }

    pub(super) fn sorts_by_distance(&self) -> bool {
        self.sorts
            .iter()
            .any(|sort| matches!(sort.by, SortBy::Distance))
    }

    /// Returns the clause of a parameter that narrows the search. Any other parameter, and
    /// `_content`, is stored in `self` instead.
    fn parse_parameter(
        &mut self,
        parser: &ClauseParser,
        name: &str,
        value: &str,
        now: Timestamp,
    ) -> Result<Option<Clause>, SearchError> {
        // FHIR has servers ignore a parameter with no value, which is what an empty form field
        // sends.
        let is_empty = split_unescaped(value, ',').all(|item| item.trim().is_empty());
        match name.split_once(':').unwrap_or((name, "")) {
            ("_count", "") => self.page_size = Self::page_size(value)?,
            ("_total", "") => self.wants_total = wants_total(value)?,
            ("_after", "") => self.cursor = value.parse()?,
            // The client library fhirpy sends this when it counts.
            ("_totalMethod", "") if value == "count" => {}
            ("_contained", "") if value == "false" => {}
            ("_sort", "") => self.add_sorts(value)?,
            (code @ ("_include" | "_revinclude"), modifier @ ("" | "iterate" | "recurse")) => {
                let direction = if code == "_include" {
                    IncludeDirection::Forward
                } else {
                    IncludeDirection::Reverse
                };
                let iterates = !modifier.is_empty();
                // Under lenient handling, a parameter with one unknown item must be ignored whole.
                let mut includes = Vec::new();
                for item in list_items(value) {
                    parser.count_value()?;
                    includes.push(Include::parse(self.kind, item, direction, iterates)?);
                }
                self.includes.extend(includes);
            }
            ("_content" | "_filter", "") if is_empty => {}
            ("_content", "") if !self.words.is_empty() => {
                return Err(SearchError::Invalid(
                    "give all the words in one parameter".into(),
                ));
            }
            ("_content", "") => self.words = words::parse(value)?,
            ("_filter", "") => return filter::parse(parser, self.kind, value, now).map(Some),
            _ => {
                // The name is checked even if the value is empty.
                let clause = parser.follow(self.kind, name, &|subject, modifier| {
                    parser.values(subject, modifier, value, now)
                })?;
                if !is_empty {
                    return Ok(Some(clause));
                }
            }
        }
        Ok(None)
    }

    /// Adds all the keys of one `_sort`, or none if it fails.
    fn add_sorts(&mut self, value: &str) -> Result<(), SearchError> {
        if self.sorts.len() + list_items(value).count() > MOST_SORTS {
            return Err(SearchError::TooCostly(format!(
                "results can be sorted by at most {MOST_SORTS} keys"
            )));
        }
        let sorts: Vec<_> = list_items(value)
            .map(|key| Sort::parse(self.kind, key))
            .collect::<Result<_, _>>()?;
        self.sorts.extend(sorts);
        Ok(())
    }
}

fn wants_total(value: &str) -> Result<bool, SearchError> {
    match value {
        "none" => Ok(false),
        "" | "estimate" | "accurate" => Ok(true),
        _ => Err(SearchError::Invalid(
            "expected none, estimate or accurate".into(),
        )),
    }
}

/// Splits a comma-separated list, and skips its blank items.
fn list_items(value: &str) -> impl Iterator<Item = &str> {
    value
        .split(',')
        .map(str::trim)
        .filter(|item| !item.is_empty())
}
