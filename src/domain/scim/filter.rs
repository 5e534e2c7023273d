//! Evaluates a parsed filter against one resource, and translates it into an index query.

use serde_json::Value;

use super::{AttributePath, AttributeType, ScimKind, pages::PagedList, resource::HAS_PAGES};
use crate::storage::index::{Pattern, Query};

/// A comparison. There is none for `ne`, which is parsed as `not` around `eq`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Operator {
    Equal,
    Contains,
    Starts,
    Ends,
    Greater,
    GreaterOrEqual,
    Less,
    LessOrEqual,
}

/// A parsed filter.
#[derive(Clone, Debug, PartialEq)]
pub enum ScimFilter {
    /// True if all parts are, and so always true if there are none.
    All(Vec<ScimFilter>),
    /// True if any part is, and so never true if there are none.
    Any(Vec<ScimFilter>),
    Not(Box<ScimFilter>),
    Present(AttributePath),
    /// Compares an attribute with a value, which is already in its comparable form.
    Compare(AttributePath, Operator, String),
    /// True if the inner filter is true of one element of a complex attribute. The inner paths also
    /// start at the resource.
    Within(AttributePath, Box<ScimFilter>),
}

/// An index query that finds at least all the resources that match a filter.
pub struct FilterCandidates {
    pub query: Query,
    /// Whether the query finds nothing else. If not, each result must be tested by the filter.
    pub are_exact: bool,
}

impl FilterCandidates {
    fn exact(query: Query) -> Self {
        Self {
            query,
            are_exact: true,
        }
    }

    fn superset(query: Query) -> Self {
        Self {
            query,
            are_exact: false,
        }
    }
}

/// Translates filters on one kind of resource into index queries.
#[derive(Clone, Copy)]
struct FilterPlanner<'a> {
    kind: ScimKind,
    narrow: &'a dyn Fn(&ScimFilter) -> Option<Query>,
    /// Whether the filter is about a single element of a list. The index does not know which
    /// element a value belongs to, so it cannot answer `and` or `not` exactly there.
    is_within_element: bool,
}

impl Operator {
    fn holds(self, own: &str, wanted: &str) -> bool {
        match self {
            Self::Equal => own == wanted,
            Self::Contains => own.contains(wanted),
            Self::Starts => own.starts_with(wanted),
            Self::Ends => own.ends_with(wanted),
            Self::Greater => own > wanted,
            Self::GreaterOrEqual => own >= wanted,
            Self::Less => own < wanted,
            Self::LessOrEqual => own <= wanted,
        }
    }

    fn pattern(self, wanted: String) -> Pattern {
        match self {
            Self::Equal => Pattern::Equal(wanted.into()),
            Self::Starts => Pattern::Prefix(wanted.into()),
            _ => Pattern::passing(move |own| self.holds(&String::from_utf8_lossy(own), &wanted)),
        }
    }
}

fn has_content(value: &Value) -> bool {
    match value {
        Value::Object(parts) => parts.values().any(has_content),
        other => !other.is_null() && other != "",
    }
}

impl ScimFilter {
    /// Tells whether the filter is true of `holder`. That is a resource if `depth` is 0, and
    /// otherwise an element that many steps within one.
    pub fn matches(&self, holder: &Value, depth: usize) -> bool {
        match self {
            Self::All(parts) => parts.iter().all(|part| part.matches(holder, depth)),
            Self::Any(parts) => parts.iter().any(|part| part.matches(holder, depth)),
            Self::Not(inner) => !inner.matches(holder, depth),
            Self::Present(path) => path.values(holder, depth).into_iter().any(has_content),
            Self::Compare(path, operator, wanted) => path
                .values(holder, depth)
                .into_iter()
                .filter_map(|value| path.last().comparable(value))
                .any(|own| operator.holds(&own, wanted)),
            Self::Within(path, inner) => path
                .values(holder, depth)
                .into_iter()
                .any(|element| inner.matches(element, path.0.len())),
        }
    }

    /// Whether it tests the attribute with this path, such as `members.npi`.
    pub fn tests(&self, wanted: &str) -> bool {
        match self {
            Self::All(parts) | Self::Any(parts) => parts.iter().any(|part| part.tests(wanted)),
            Self::Not(inner) | Self::Within(_, inner) => inner.tests(wanted),
            Self::Present(path) | Self::Compare(path, ..) => path.to_string() == wanted,
        }
    }

    /// Translates the filter into an index query. For a test that the index cannot answer, `narrow`
    /// may return a query for the only resources that it can be true of.
    pub fn candidates(
        &self,
        kind: ScimKind,
        narrow: &dyn Fn(&Self) -> Option<Query>,
    ) -> FilterCandidates {
        let planner = FilterPlanner {
            kind,
            narrow,
            is_within_element: false,
        };
        planner.plan(self)
    }
}

impl FilterPlanner<'_> {
    fn plan(self, filter: &ScimFilter) -> FilterCandidates {
        let kind = self.kind;
        match filter {
            ScimFilter::All(parts) if parts.is_empty() => FilterCandidates::exact(kind.all()),
            ScimFilter::All(parts) => {
                let mut candidates = self.plan_joined(parts, Query::All);
                candidates.are_exact &= !self.is_within_element;
                candidates
            }
            ScimFilter::Any(parts) => self.plan_joined(parts, Query::Any),
            ScimFilter::Not(inner) => {
                let excluded = self.plan(inner);
                if excluded.are_exact && !self.is_within_element {
                    FilterCandidates::exact(kind.all().except(excluded.query))
                } else {
                    FilterCandidates::superset(kind.all())
                }
            }
            ScimFilter::Within(_, inner) => {
                let planner = Self {
                    is_within_element: true,
                    ..self
                };
                planner.plan(inner)
            }
            ScimFilter::Present(path) | ScimFilter::Compare(path, ..)
                if !path.is_indexed() || path.last().kind == AttributeType::Complex =>
            {
                FilterCandidates::superset((self.narrow)(filter).unwrap_or_else(|| kind.all()))
            }
            ScimFilter::Present(path) => {
                self.plan_indexed(path, Pattern::passing(|value| !value.is_empty()))
            }
            ScimFilter::Compare(path, operator, wanted) => {
                self.plan_indexed(path, operator.pattern(wanted.clone()))
            }
        }
    }

    fn plan_indexed(self, path: &AttributePath, pattern: Pattern) -> FilterCandidates {
        let query = Query::Has(self.kind.field(path), pattern);
        if PagedList::ALL
            .iter()
            .any(|list| list.name() == path.first().name)
        {
            let with_pages = Query::Has(HAS_PAGES, Pattern::ANY);
            return FilterCandidates::superset(Query::Any(vec![query, with_pages]));
        }
        FilterCandidates::exact(query)
    }

    fn plan_joined(self, parts: &[ScimFilter], join: fn(Vec<Query>) -> Query) -> FilterCandidates {
        let planned: Vec<_> = parts.iter().map(|part| self.plan(part)).collect();
        FilterCandidates {
            are_exact: planned.iter().all(|part| part.are_exact),
            query: join(planned.into_iter().map(|part| part.query).collect()),
        }
    }
}
