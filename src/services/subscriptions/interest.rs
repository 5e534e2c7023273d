//! What a subscription is about, as it is stored, and how that is parsed.

use serde::{Deserialize, Serialize};

use super::{
    PAS_TOPIC, PriorAuthInterest, Topic, parsed_interest::ParsedInterest,
    standing_filter::StandingFilter, topic::Trigger,
};
use crate::{
    domain::fhir_search::{Criteria, Reader, SearchError, SearchOptions, split_reference},
    fhir::{ResourceType, is_valid_id},
};

#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Interest {
    Topic {
        url: String,
        filters: Vec<String>,
        /// Whether one filter that holds is enough, as in the form of NDH's ballot edition. In the
        /// Backport guide's form, every filter must hold.
        needs_only_one: bool,
    },
    /// Plain R4 criteria: a search, each new version of whose matches is an event.
    Query(String),
    /// Prior authorization requests.
    Requests(PriorAuthInterest),
}

impl Interest {
    /// Returns the directory or standing topic. The prior authorization topic is not a [`Topic`].
    pub fn topic(&self) -> Option<&'static Topic> {
        if let Self::Topic { url, .. } = self {
            Topic::at(url)
        } else {
            None
        }
    }

    /// Returns the URL of any topic, that of prior authorization included. Only a subscription with
    /// a topic has handshakes and heartbeats.
    pub fn topic_url(&self) -> Option<&str> {
        match self {
            Self::Topic { url, .. } => Some(url),
            Self::Requests(PriorAuthInterest::Topic { .. }) => Some(PAS_TOPIC),
            Self::Query(_) | Self::Requests(PriorAuthInterest::One(_)) => None,
        }
    }

    /// Returns the directory type that a subscriber must be allowed to read. It is `None` for prior
    /// authorization, and for an interest that is not supported.
    pub fn kind(&self) -> Option<ResourceType> {
        match self {
            Self::Topic { .. } => self.topic().map(|topic| topic.resource),
            Self::Query(text) => ResourceType::in_directory(text.trim().split('?').next()?),
            Self::Requests(_) => None,
        }
    }

    /// Tells whether this is about a single prior authorization request.
    pub(super) fn is_one_request(&self) -> bool {
        matches!(self, Self::Requests(PriorAuthInterest::One(_)))
    }

    /// Checks that the interest is supported, and reaches no further than the reader may see.
    pub fn check(&self, reader: &Reader, handling: SearchOptions) -> Result<(), SearchError> {
        match self.parse(handling)? {
            ParsedInterest::Query(criteria)
            | ParsedInterest::Topic {
                filter: Some(criteria),
                ..
            } => {
                reader.query(&criteria)?;
            }
            ParsedInterest::Topic { filter: None, .. } | ParsedInterest::Requests(_) => {}
            ParsedInterest::Standing { filters, .. } => {
                for filter in &filters {
                    filter.check(reader)?;
                }
            }
        }
        Ok(())
    }

    pub(super) fn parse(&self, handling: SearchOptions) -> Result<ParsedInterest, SearchError> {
        match self {
            Self::Query(text) => parse_query(text, handling),
            Self::Requests(requests) => Ok(ParsedInterest::Requests(requests.clone())),
            Self::Topic {
                url,
                filters,
                needs_only_one,
            } => parse_topic(url, filters, *needs_only_one, handling),
        }
    }
}

fn parse_query(text: &str, handling: SearchOptions) -> Result<ParsedInterest, SearchError> {
    if let Some(topic) = Topic::named(text) {
        return Err(SearchError::Invalid(format!(
            "criteria must be the topic's whole URL, {}",
            topic.urls()[0]
        )));
    }
    Criteria::parse(text, handling).map(ParsedInterest::Query)
}

fn parse_topic(
    url: &str,
    filters: &[String],
    needs_only_one: bool,
    handling: SearchOptions,
) -> Result<ParsedInterest, SearchError> {
    let Some(topic) = Topic::at(url) else {
        return Err(SearchError::Unknown(format!(
            "{url} is not one of the topics that /fhir/metadata lists"
        )));
    };
    let searches = filters
        .iter()
        .map(|filter| filter_as_search(topic, filter.trim()));
    if topic.trigger == Trigger::Standing {
        let filters = searches
            .map(|search| StandingFilter::parse(&search))
            .collect::<Result<_, _>>()?;
        return Ok(ParsedInterest::Standing {
            filters,
            needs_only_one,
        });
    }
    let criteria = searches
        .map(|search| topic_criteria(topic, &search, handling))
        .collect::<Result<Vec<_>, _>>()?;
    let combine = if needs_only_one {
        Criteria::or
    } else {
        Criteria::and
    };
    let filter = criteria.into_iter().reduce(combine);
    let only = match &topic.only {
        Some(search) => Some(Criteria::parse(search, handling)?),
        None => None,
    };
    Ok(ParsedInterest::Topic {
        topic,
        only,
        filter,
    })
}

/// Writes a filter as `Type?name=value`. The Backport guide also allows `name=value` and
/// `Type.name=value`.
fn filter_as_search(topic: &Topic, filter: &str) -> String {
    let first_word_end = filter.find(['?', '.', '=']).unwrap_or(filter.len());
    let (first_word, rest) = filter.split_at(first_word_end);
    let starts_with_type = first_word.starts_with(char::is_uppercase) && !rest.starts_with('=');
    if starts_with_type {
        let query = rest.get(1..).unwrap_or_default();
        format!("{first_word}?{query}")
    } else {
        format!("{}?{filter}", topic.resource)
    }
}

/// Turns a search into criteria on the topic's own type. A search on a related type selects the
/// resources that are linked to its matches.
fn topic_criteria(
    topic: &Topic,
    search: &str,
    handling: SearchOptions,
) -> Result<Criteria, SearchError> {
    let criteria = Criteria::parse(search, handling)?;
    let focus = topic.resource;
    if criteria.kind == focus {
        return Ok(criteria);
    }
    if !topic.related.contains(&criteria.kind) {
        return Err(SearchError::Unknown(format!(
            "{search}: this topic is about {focus}, and sends no {} along",
            criteria.kind
        )));
    }
    // By `PractitionerRole?practitioner=Practitioner/123`, NDH means that Practitioner, who has no
    // role yet when created.
    let (_, query) = search.split_once('?').unwrap_or_default();
    let pairs: Vec<_> = form_urlencoded::parse(query.as_bytes()).collect();
    if let [(name, value)] = &pairs[..]
        && refers_to(criteria.kind, name, focus)
    {
        let ids = referenced_ids(value, focus, handling.base);
        if !ids.is_empty() {
            return Criteria::parse(&format!("{focus}?_id={}", ids.join(",")), handling);
        }
    }
    Ok(criteria.linked_from(focus))
}

/// Tells whether the search parameter `name` of `source` can refer to a `target`.
fn refers_to(source: ResourceType, name: &str, target: ResourceType) -> bool {
    source
        .references()
        .any(|parameter| parameter.code == name && parameter.targets.contains(&target))
}

/// Returns the ids of this server's resources of one type among comma-separated references.
fn referenced_ids<'a>(references: &'a str, kind: ResourceType, base: &str) -> Vec<&'a str> {
    let mut ids = Vec::new();
    for reference in references.split(',') {
        let relative = reference.strip_prefix(base).unwrap_or(reference);
        let (type_name, id) = split_reference(relative.trim_start_matches('/'));
        if (type_name.is_empty() || type_name == kind.name()) && is_valid_id(id) {
            ids.push(id);
        }
    }
    ids
}
