//! Turns the parameters of a FHIR search into a query on the index.

use super::terms;
use crate::{
    fhir::{Parameter, ParameterKind, ResourceType, TimeRange},
    search::Query,
    store::Seq,
};

const DEFAULT_PAGE: usize = 50;
const LARGEST_PAGE: usize = 1_000;
/// Values in one search, over all of its parameters.
const MOST_VALUES: usize = 1_000;

#[derive(Debug, thiserror::Error)]
pub enum BadSearch {
    #[error("{kind} has no search parameter {name:?}; /fhir/metadata lists those it has")]
    UnknownParameter { kind: ResourceType, name: String },
    #[error("{0}: this modifier, chain or result parameter is not supported")]
    Unsupported(String),
    #[error("{name}={value}: expected {expected}")]
    BadValue { name: String, value: String, expected: &'static str },
    #[error("a search may hold at most {MOST_VALUES} values")]
    TooManyValues,
}

pub struct Search {
    pub kind: ResourceType,
    pub(super) filters: Vec<Query>,
    pub page_size: usize,
    pub wants_total: bool,
    /// Where the page starts: the `_after` of a `next` link.
    pub after: Seq,
    /// Whether an id or identifier narrows it to a few resources, so that it takes no longer than a read.
    pub is_lookup: bool,
}

impl Search {
    /// `base` is this server's FHIR base, by which an absolute reference is known to be local.
    pub fn parse(kind: ResourceType, parameters: &[(String, String)], base: &str) -> Result<Self, BadSearch> {
        let mut search =
            Self { kind, filters: Vec::new(), page_size: DEFAULT_PAGE, wants_total: true, after: 0, is_lookup: false };
        let mut values_seen = 0;
        for (name, value) in parameters {
            let bad = |expected| BadSearch::BadValue { name: name.clone(), value: value.clone(), expected };
            match (name.as_str(), value.as_str()) {
                ("_count" | "_total", "") => {}
                ("_count", _) => {
                    search.page_size = value.parse::<usize>().map_err(|_| bad("a whole number"))?.min(LARGEST_PAGE)
                }
                ("_total", "none") => search.wants_total = false,
                ("_total", "estimate" | "accurate") => {}
                ("_total", _) => return Err(bad("none, estimate or accurate")),
                ("_after", _) => search.after = value.parse().map_err(|_| bad("the value from a next link"))?,
                _ => {
                    let filter = Filter::named(kind, name)?;
                    let values: Vec<_> = split_unescaped(value, ',').filter(|value| !value.trim().is_empty()).collect();
                    values_seen += values.len();
                    if values_seen > MOST_VALUES {
                        return Err(BadSearch::TooManyValues);
                    }
                    // FHIR has servers ignore a parameter with no value, which is what an empty form field sends.
                    if !values.is_empty() {
                        let queries = values.iter().map(|value| filter.query(kind, value, base).map_err(bad));
                        search.filters.push(Query::Any(queries.collect::<Result<_, _>>()?));
                        search.is_lookup =
                            matches!(name.as_str(), "_id" | "identifier") && values_seen == 1 && !value.ends_with('|');
                    }
                }
            }
        }
        Ok(search)
    }
}

enum Filter {
    Id,
    LastUpdated,
    Defined(&'static Parameter),
}

impl Filter {
    fn named(kind: ResourceType, name: &str) -> Result<Self, BadSearch> {
        match (name, kind.parameters().iter().find(|parameter| parameter.code == name)) {
            ("_id", _) => Ok(Self::Id),
            ("_lastUpdated", _) => Ok(Self::LastUpdated),
            (_, Some(parameter)) => Ok(Self::Defined(parameter)),
            _ if name.contains([':', '.']) || name.starts_with('_') => Err(BadSearch::Unsupported(name.into())),
            _ => Err(BadSearch::UnknownParameter { kind, name: name.into() }),
        }
    }

    /// The error says what was expected instead.
    fn query(&self, kind: ResourceType, value: &str, base: &str) -> Result<Query, &'static str> {
        let parameter = match self {
            Self::Id => return Ok(Query::record(kind.name(), &unescape(value))),
            Self::LastUpdated => return Ok(DateTest::parse(value)?.written()),
            Self::Defined(parameter) => parameter,
        };
        let fields = parameter.elements.iter().map(|&element| terms::field(kind, element));
        Ok(Query::Any(match parameter.kind {
            ParameterKind::String => fields.map(|field| terms::string_query(field, &unescape(value))).collect(),
            ParameterKind::Token => {
                let parts: Vec<_> = split_unescaped(value, '|').map(unescape).collect();
                let (system, code) = match &parts[..] {
                    [code] => (None, code),
                    [system, code] if value != "|" => (Some(system.as_str()), code),
                    _ => return Err("code, system|code, |code or system|"),
                };
                fields.map(|field| terms::token_query(field, system, code)).collect()
            }
            ParameterKind::Reference => {
                let reference = unescape(value);
                let local = reference.strip_prefix(base).and_then(|rest| rest.strip_prefix('/'));
                let spellings = || local.into_iter().chain([reference.as_str()]);
                fields.flat_map(|field| spellings().map(move |to| terms::reference_query(field, to))).collect()
            }
            ParameterKind::Date => {
                let test = DateTest::parse(value)?;
                fields.map(|field| terms::date_query(field, move |range| test.passes(range))).collect()
            }
        }))
    }
}

#[derive(Clone, Copy)]
enum Comparison {
    Equal,
    NotEqual,
    Greater,
    Less,
    AtLeast,
    AtMost,
    StartsAfter,
    EndsBefore,
}

#[derive(Clone, Copy)]
struct DateTest(Comparison, TimeRange);

impl DateTest {
    fn parse(value: &str) -> Result<Self, &'static str> {
        use Comparison::*;
        let (comparison, date) = match value.split_at_checked(2) {
            Some(("eq", date)) => (Equal, date),
            Some(("ne", date)) => (NotEqual, date),
            Some(("gt", date)) => (Greater, date),
            Some(("lt", date)) => (Less, date),
            Some(("ge", date)) => (AtLeast, date),
            Some(("le", date)) => (AtMost, date),
            Some(("sa", date)) => (StartsAfter, date),
            Some(("eb", date)) => (EndsBefore, date),
            _ => (Equal, value),
        };
        // A zone's unescaped `+` arrives as a space.
        let range = TimeRange::parse(&date.replace(' ', "+"));
        Ok(Self(comparison, range.ok_or("a date such as 2026-03-01, alone or after eq, ne, gt, lt, ge, le, sa or eb")?))
    }

    fn passes(self, found: TimeRange) -> bool {
        let Self(comparison, asked) = self;
        let within = asked.start <= found.start && found.end <= asked.end;
        match comparison {
            Comparison::Equal => within,
            Comparison::NotEqual => !within,
            Comparison::Greater => found.end > asked.end,
            Comparison::Less => found.start < asked.start,
            Comparison::AtLeast => within || found.end > asked.end,
            Comparison::AtMost => within || found.start < asked.start,
            Comparison::StartsAfter => found.start >= asked.end,
            Comparison::EndsBefore => found.end <= asked.start,
        }
    }

    /// The same test on the instant of a record's last write.
    fn written(self) -> Query {
        let Self(comparison, TimeRange { start, end }) = self;
        match comparison {
            Comparison::Equal => Query::Written(start..end),
            Comparison::NotEqual => Query::Any(vec![Query::Written(i64::MIN..start), Query::Written(end..i64::MAX)]),
            Comparison::Greater | Comparison::StartsAfter => Query::Written(end..i64::MAX),
            Comparison::Less | Comparison::EndsBefore => Query::Written(i64::MIN..start),
            Comparison::AtLeast => Query::Written(start..i64::MAX),
            Comparison::AtMost => Query::Written(i64::MIN..end),
        }
    }
}

/// Splits at each separator that no backslash escapes, and leaves the escapes in.
fn split_unescaped(text: &str, separator: char) -> impl Iterator<Item = &str> {
    let mut escaped = false;
    text.split(move |letter| {
        let splits = letter == separator && !escaped;
        escaped = letter == '\\' && !escaped;
        splits
    })
}

fn unescape(text: &str) -> String {
    let mut plain = String::with_capacity(text.len());
    let mut letters = text.chars().peekable();
    while let Some(letter) = letters.next() {
        let escaped = (letter == '\\').then(|| letters.next_if(|next| ",|$\\".contains(*next))).flatten();
        plain.push(escaped.unwrap_or(letter));
    }
    plain
}
