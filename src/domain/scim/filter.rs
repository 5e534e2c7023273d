//! What a filter means: of one resource, and to the index.

use serde_json::Value;

use super::{Kind, Path, Type};
use crate::storage::index::{Pattern, Query};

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

#[derive(Clone, Debug, PartialEq)]
pub enum Filter {
    All(Vec<Filter>),
    Any(Vec<Filter>),
    Not(Box<Filter>),
    Present(Path),
    /// With the value in its comparable form.
    Compare(Path, Operator, String),
    /// True of one element of a complex attribute. The inner paths start at the resource too.
    Within(Path, Box<Filter>),
}

/// What the index can say of a filter.
pub struct Candidates {
    pub query: Query,
    /// If not, each must still be put to the filter.
    pub are_exact: bool,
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

impl Filter {
    /// `holder` is a resource, or with a `depth` an element that many steps within one.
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

    /// `narrow` may name the only resources that a test of a computed attribute can be true of.
    pub fn candidates(&self, kind: Kind, narrow: &dyn Fn(&Self) -> Option<Query>) -> Candidates {
        self.candidates_within(kind, narrow, false)
    }

    /// The index does not know which element of a list a value belongs to.
    fn candidates_within(
        &self,
        kind: Kind,
        narrow: &dyn Fn(&Self) -> Option<Query>,
        is_within: bool,
    ) -> Candidates {
        let (exact, rough) = (
            |query| Candidates {
                query,
                are_exact: true,
            },
            |query| Candidates {
                query,
                are_exact: false,
            },
        );
        let each = |parts: &[Self]| {
            let all: Vec<_> = parts
                .iter()
                .map(|part| part.candidates_within(kind, narrow, is_within))
                .collect();
            (
                all.iter().all(|one| one.are_exact),
                all.into_iter().map(|one| one.query).collect(),
            )
        };
        match self {
            Self::All(parts) if parts.is_empty() => exact(kind.all()),
            Self::All(parts) => {
                let (are_exact, queries) = each(parts);
                Candidates {
                    query: Query::All(queries),
                    are_exact: are_exact && !is_within,
                }
            }
            Self::Any(parts) => {
                let (are_exact, queries) = each(parts);
                Candidates {
                    query: Query::Any(queries),
                    are_exact,
                }
            }
            Self::Not(inner) => match inner.candidates_within(kind, narrow, is_within) {
                Candidates {
                    query,
                    are_exact: true,
                } if !is_within => exact(kind.all().except(query)),
                _ => rough(kind.all()),
            },
            Self::Within(_, inner) => inner.candidates_within(kind, narrow, true),
            Self::Present(path) | Self::Compare(path, ..)
                if !path.is_indexed() || path.last().kind == Type::Complex =>
            {
                rough(narrow(self).unwrap_or_else(|| kind.all()))
            }
            Self::Present(path) => exact(Query::Has(
                kind.field(path),
                Pattern::passing(|value| !value.is_empty()),
            )),
            Self::Compare(path, operator, wanted) => exact(Query::Has(
                kind.field(path),
                operator.pattern(wanted.clone()),
            )),
        }
    }
}
