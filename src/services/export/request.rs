//! What a directory export is asked for, read from the Bulk Data guide's parameters.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::{
    domain::fhir_search::SearchError,
    fhir::{ResourceType, Structure, TimeRange},
};

/// The accepted values of `_outputFormat`. The last is a misspelling in the text of the National
/// Directory guide.
const NDJSON_FORMATS: [&str; 4] = [
    "application/fhir+ndjson",
    "application/ndjson",
    "ndjson",
    "application/fhir_ndjson",
];
const MOST_FILTERS: usize = 100;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ExportRequest {
    /// The types to export. If it is empty, all that the caller may read are exported.
    pub types: Vec<ResourceType>,
    /// The searches of `_typeFilter`, each written `Type?query`.
    pub filters: Vec<String>,
    pub since: Option<Timestamp>,
    pub elements: Vec<String>,
    /// The id of a List, to whose members the export is limited.
    pub list: Option<String>,
    /// A message for each parameter or value that lenient handling ignored.
    pub ignored: Vec<String>,
}

impl ExportRequest {
    /// Reads the parameters. With `is_lenient`, unknown ones are noted in `ignored` instead of
    /// refused.
    pub fn parse(parameters: &[(String, String)], is_lenient: bool) -> Result<Self, SearchError> {
        let mut request = Self::default();
        let given = || {
            parameters
                .iter()
                .filter(|(_, value)| !value.trim().is_empty())
        };
        for (name, value) in given() {
            let items = match name.as_str() {
                "_type" | "_elements" => value.split(',').collect(),
                "_typeFilter" => split_filters(value),
                _ => vec![value.as_str()],
            };
            for item in items {
                let item = item.trim();
                if item.is_empty() {
                    continue;
                }
                let added = request.add_parameter(name, item);
                match added.map_err(|error| error.in_parameter(name)) {
                    Err(SearchError::Unknown(cause)) if is_lenient => request.ignored.push(cause),
                    other => other?,
                }
            }
        }
        // No types would mean all types, which is not what a caller who named some wants.
        if request.types.is_empty() && given().any(|(name, _)| name == "_type") {
            return Err(SearchError::Invalid(
                "_type: it names no type of the provider directory".into(),
            ));
        }
        Ok(request)
    }

    fn add_parameter(&mut self, name: &str, value: &str) -> Result<(), SearchError> {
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
                if !self.types.contains(&kind) {
                    self.types.push(kind);
                }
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
            "_outputFormat" if NDJSON_FORMATS.contains(&with_plus.as_str()) => {}
            "_outputFormat" => {
                return Err(SearchError::Invalid(format!(
                    "only {} is written, not {value:?}",
                    NDJSON_FORMATS[0]
                )));
            }
            _ => {
                let known = "an export takes _type, _typeFilter, _since, _outputFormat, \
                             _elements and _list";
                return Err(SearchError::Unknown(format!(
                    "{known}; within a filter, write & as %26"
                )));
            }
        }
        Ok(())
    }
}

/// Parses a FHIR date or time from a URL, and returns its first moment.
pub fn instant(text: &str) -> Result<Timestamp, SearchError> {
    let time = TimeRange::parse(&text.replace(' ', "+"))
        .and_then(|range| Timestamp::from_microsecond(range.start).ok());
    time.ok_or_else(|| {
        SearchError::Invalid(format!(
            "expected a time such as 2026-03-01T12:00:00Z, and found {text:?}"
        ))
    })
}

/// Tells whether `name` or `Type.name` is a top-level element of a directory type.
fn is_element(text: &str) -> bool {
    let (type_name, name) = match text.split_once('.') {
        Some((type_name, name)) => (Some(type_name), name),
        None => (None, text),
    };
    ResourceType::directory()
        .filter(|kind| type_name.is_none_or(|type_name| type_name == kind.name()))
        .any(|kind| kind.structure().member(name).is_some())
}

/// Splits the value of `_typeFilter`. A comma separates two filters only where `Type?` follows it.
/// Any other comma belongs to a search's values.
fn split_filters(text: &str) -> Vec<&str> {
    let starts_filter = |rest: &str| {
        rest.trim_start()
            .split_once('?')
            .is_some_and(|(name, _)| Structure::of_resource(name).is_some())
    };
    let mut filters = Vec::new();
    let mut start = 0;
    for (comma, _) in text.match_indices(',') {
        if starts_filter(&text[comma + 1..]) {
            filters.push(&text[start..comma]);
            start = comma + 1;
        }
    }
    filters.push(&text[start..]);
    filters
}
