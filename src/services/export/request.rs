//! What a directory export is asked for, in Bulk Data's parameters.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::{
    domain::fhir_search::SearchError,
    fhir::{ResourceType, Structure, TimeRange},
};

/// The last is how NDH's text once spells the first.
const NDJSON: [&str; 4] = [
    "application/fhir+ndjson",
    "application/ndjson",
    "ndjson",
    "application/fhir_ndjson",
];
const MOST_FILTERS: usize = 100;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Request {
    /// With none, all that the caller may read.
    pub types: Vec<ResourceType>,
    /// Each is `Type?query`.
    pub filters: Vec<String>,
    pub since: Option<Timestamp>,
    pub elements: Vec<String>,
    /// The id of a List.
    pub list: Option<String>,
    /// What lenient handling ignored.
    pub ignored: Vec<String>,
}

impl Request {
    pub fn parse(parameters: &[(String, String)], is_lenient: bool) -> Result<Self, SearchError> {
        let mut request = Self::default();
        for (name, value) in parameters
            .iter()
            .filter(|(_, value)| !value.trim().is_empty())
        {
            let items = match name.as_str() {
                "_type" | "_elements" => value.split(',').collect(),
                "_typeFilter" => split_filters(value),
                _ => vec![value.as_str()],
            };
            for item in items
                .into_iter()
                .map(str::trim)
                .filter(|item| !item.is_empty())
            {
                match request
                    .take(name, item)
                    .map_err(|error| error.in_parameter(name))
                {
                    Err(SearchError::Unknown(cause)) if is_lenient => request.ignored.push(cause),
                    other => other?,
                }
            }
        }
        if request.types.is_empty()
            && parameters
                .iter()
                .any(|(name, value)| name == "_type" && !value.trim().is_empty())
        {
            return Err(SearchError::Invalid(
                "_type: it names no type of the provider directory".into(),
            ));
        }
        Ok(request)
    }

    fn take(&mut self, name: &str, value: &str) -> Result<(), SearchError> {
        let unknown = |cause: &str| SearchError::Unknown(format!("{value:?} {cause}"));
        // A + that was not escaped in the URL arrives as a space.
        let with_plus = value.replace(' ', "+");
        match name {
            "_since" if self.since.is_some() => {
                return Err(SearchError::Invalid("it is given twice".into()));
            }
            "_list" if self.list.is_some() => {
                return Err(SearchError::Invalid("it is given twice".into()));
            }
            "_typeFilter" if self.filters.len() == MOST_FILTERS => {
                return Err(SearchError::TooCostly(format!(
                    "an export may have at most {MOST_FILTERS} filters"
                )));
            }
            "_type" => {
                let kind = ResourceType::in_directory(value)
                    .ok_or_else(|| unknown("is not a type of the provider directory"))?;
                self.types
                    .extend((!self.types.contains(&kind)).then_some(kind));
            }
            "_typeFilter" => self.filters.push(value.into()),
            "_since" => self.since = Some(instant(value)?),
            "_elements" if is_element(value) => self.elements.push(value.into()),
            "_elements" => {
                return Err(unknown(
                    "is not a top-level element, such as name or Location.address",
                ));
            }
            "_list" => self.list = Some(value.strip_prefix("List/").unwrap_or(value).into()),
            "_outputFormat" if NDJSON.contains(&with_plus.as_str()) => {}
            "_outputFormat" => {
                return Err(SearchError::Invalid(format!(
                    "only {} is written, not {value:?}",
                    NDJSON[0]
                )));
            }
            _ => {
                let known = "an export takes _type, _typeFilter, _since, _outputFormat, _elements and _list";
                return Err(SearchError::Unknown(format!(
                    "{known}; within a filter, write & as %26"
                )));
            }
        }
        Ok(())
    }
}

/// The start of a date or time.
pub fn instant(text: &str) -> Result<Timestamp, SearchError> {
    let time = TimeRange::parse(&text.replace(' ', "+"))
        .and_then(|range| Timestamp::from_microsecond(range.start).ok());
    time.ok_or_else(|| {
        SearchError::Invalid(format!(
            "expected a time such as 2026-03-01T12:00:00Z, and found {text:?}"
        ))
    })
}

fn is_element(text: &str) -> bool {
    let (only, name) = text
        .split_once('.')
        .map_or((None, text), |(kind, name)| (Some(kind), name));
    let mut kinds =
        ResourceType::directory().filter(|kind| only.is_none_or(|only| only == kind.name()));
    kinds.any(|kind| kind.structure().member(name).is_some())
}

/// A comma parts two filters only where `Type?` follows it; any other belongs to a search's values.
fn split_filters(text: &str) -> Vec<&str> {
    let starts_filter = |rest: &str| {
        rest.trim_start()
            .split_once('?')
            .is_some_and(|(name, _)| Structure::of_resource(name).is_some())
    };
    let (mut filters, mut start) = (Vec::new(), 0);
    for (at, _) in text
        .match_indices(',')
        .filter(|(at, _)| starts_filter(&text[at + 1..]))
    {
        filters.push(&text[std::mem::replace(&mut start, at + 1)..at]);
    }
    filters.push(&text[start..]);
    filters
}
