//! What a subscription is about, and which changes that makes its events.

use serde::{Deserialize, Serialize};

use super::{
    PAS_TOPIC, Requests, Topic,
    feed::{Effect, Event},
    round::{Round, Source},
    standing_filter::StandingFilter,
    topic::Trigger,
};
use crate::{
    domain::{
        access::OrgId,
        fhir_search::{Criteria, Handling, Reader, SearchError, split_reference},
    },
    fhir::{ResourceType, is_valid_id},
    storage::log::Entry,
};

type Result<T> = std::result::Result<T, SearchError>;

#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Interest {
    Topic {
        url: String,
        filters: Vec<String>,
        /// The ballot's form lists alternatives. In the backport's, every filter must hold.
        needs_only_one: bool,
    },
    /// R4's own: each new version that a search matches.
    Query(String),
    Requests(Requests),
}

/// An interest, parsed.
pub enum Watch {
    Query(Criteria),
    Requests(Requests),
    Topic {
        topic: &'static Topic,
        only: Option<Criteria>,
        filter: Option<Criteria>,
    },
    Standing {
        filters: Vec<StandingFilter>,
        needs_only_one: bool,
    },
}

impl Interest {
    pub fn topic(&self) -> Option<&'static Topic> {
        if let Self::Topic { url, .. } = self {
            Topic::at(url)
        } else {
            None
        }
    }

    /// Only a topic has handshakes, heartbeats and the backport's Bundles.
    pub fn topic_url(&self) -> Option<&str> {
        match self {
            Self::Topic { url, .. } => Some(url),
            Self::Requests(Requests::Topic { .. }) => Some(PAS_TOPIC),
            Self::Query(_) | Self::Requests(Requests::One(_)) => None,
        }
    }

    /// The directory's type that a subscriber must be allowed to read, if the interest is one that is served.
    pub fn kind(&self) -> Option<ResourceType> {
        match self {
            Self::Topic { .. } => self.topic().map(|topic| topic.resource),
            Self::Query(text) => ResourceType::in_directory(text.trim().split('?').next()?),
            Self::Requests(_) => None,
        }
    }

    /// Fails if it is not supported, or reaches beyond what the reader may see.
    pub fn check(&self, reader: &Reader, handling: Handling) -> Result<()> {
        match self.parse(handling)? {
            Watch::Query(criteria)
            | Watch::Topic {
                filter: Some(criteria),
                ..
            } => reader.query(&criteria).map(drop),
            Watch::Topic { filter: None, .. } | Watch::Requests(_) => Ok(()),
            Watch::Standing { filters, .. } => {
                filters.iter().try_for_each(|filter| filter.check(reader))
            }
        }
    }

    pub(super) fn parse(&self, handling: Handling) -> Result<Watch> {
        let (url, filters, needs_only_one) = match self {
            Self::Query(text) => {
                return match Topic::named(text) {
                    Some(topic) => Err(SearchError::Invalid(format!(
                        "criteria must be the topic's whole URL, {}",
                        topic.urls()[0]
                    ))),
                    None => Criteria::parse(text, handling).map(Watch::Query),
                };
            }
            Self::Requests(requests) => return Ok(Watch::Requests(requests.clone())),
            Self::Topic {
                url,
                filters,
                needs_only_one,
            } => (url, filters, *needs_only_one),
        };
        let topic = Topic::at(url).ok_or_else(|| {
            SearchError::Unknown(format!(
                "{url} is not one of the topics that /fhir/metadata lists"
            ))
        })?;
        let searches = filters.iter().map(|filter| as_search(topic, filter.trim()));
        if topic.trigger == Trigger::Standing {
            let filters = searches
                .map(|search| StandingFilter::parse(&search))
                .collect::<Result<_>>()?;
            return Ok(Watch::Standing {
                filters,
                needs_only_one,
            });
        }
        let each = searches
            .map(|search| on_topic(topic, &search, handling))
            .collect::<Result<Vec<_>>>()?;
        let filter = each.into_iter().reduce(if needs_only_one {
            Criteria::or
        } else {
            Criteria::and
        });
        let only = topic
            .only
            .as_ref()
            .map(|search| Criteria::parse(search, handling))
            .transpose()?;
        Ok(Watch::Topic {
            topic,
            only,
            filter,
        })
    }
}

/// The backport also allows `name=value` and `Type.name=value`.
fn as_search(topic: &Topic, filter: &str) -> String {
    match filter.split_at(filter.find(['?', '.', '=']).unwrap_or(filter.len())) {
        (name, rest) if name.starts_with(char::is_uppercase) && !rest.starts_with('=') => {
            format!("{name}?{}", rest.get(1..).unwrap_or_default())
        }
        _ => format!("{}?{filter}", topic.resource),
    }
}

/// A search on a related type selects the resources that are linked to its matches.
fn on_topic(topic: &Topic, search: &str, handling: Handling) -> Result<Criteria> {
    let (criteria, focus) = (Criteria::parse(search, handling)?, topic.resource);
    if criteria.kind == focus {
        return Ok(criteria);
    }
    if !topic.related.contains(&criteria.kind) {
        return Err(SearchError::Unknown(format!(
            "{search}: this topic is about {focus}, and sends no {} along",
            criteria.kind
        )));
    }
    // NDH's `PractitionerRole?practitioner=Practitioner/123` means that Practitioner, who when created has no role yet.
    let pairs: Vec<_> =
        form_urlencoded::parse(search.split_once('?').unwrap_or_default().1.as_bytes()).collect();
    if let [(name, value)] = &pairs[..]
        && criteria
            .kind
            .references()
            .any(|parameter| parameter.code == name && parameter.targets.contains(&focus))
    {
        let local = value.split(',').map(|item| {
            split_reference(
                item.strip_prefix(handling.base)
                    .unwrap_or(item)
                    .trim_start_matches('/'),
            )
        });
        let ids: Vec<_> = local
            .filter(|(kind, id)| (kind.is_empty() || *kind == focus.name()) && is_valid_id(id))
            .map(|(_, id)| id)
            .collect();
        if !ids.is_empty() {
            return Criteria::parse(&format!("{focus}?_id={}", ids.join(",")), handling);
        }
    }
    Ok(criteria.linked_from(focus))
}

impl Watch {
    pub fn source(&self) -> Source {
        match self {
            Self::Query(criteria) => Source::Resources(criteria.kind),
            Self::Topic { topic, .. } => Source::Resources(topic.resource),
            Self::Standing { .. } => Source::Standings,
            Self::Requests(_) => Source::Authorizations,
        }
    }

    /// In the log's order, each with its entry.
    pub fn events<'a>(
        &self,
        round: &'a Round,
        reader: &Reader,
        organization: Option<OrgId>,
    ) -> Result<Vec<(&'a Entry, Event)>> {
        let (kind, trigger, only, criteria) = match self {
            Self::Requests(requests) => {
                let heard = round.authorizations.iter().filter(|(_, changed)| {
                    Some(changed.organization) == organization && requests.hears_of(changed)
                });
                return Ok(heard
                    .map(|(entry, _)| {
                        (
                            entry,
                            Event {
                                seq: entry.seq,
                                effect: Effect::Updated,
                            },
                        )
                    })
                    .collect());
            }
            Self::Query(criteria) => (criteria.kind, None, None, Some(criteria)),
            Self::Topic {
                topic,
                only,
                filter,
            } => (
                topic.resource,
                Some(topic.trigger),
                only.as_ref(),
                filter.as_ref(),
            ),
            Self::Standing {
                filters,
                needs_only_one,
            } => {
                return standing_events(round, reader, filters, *needs_only_one);
            }
        };
        let Some(changes) = round.resources.get(&kind) else {
            return Ok(Vec::new());
        };
        let among = only
            .map(|only| Result::Ok(changes.matching(round.snapshot, &reader.query(only)?)?))
            .transpose()?;
        let mut fired = Vec::new();
        for change in &changes.all {
            let Some(effect) = change.effect(reader, among.as_ref())? else {
                continue;
            };
            let fires = match trigger {
                None => effect != Effect::Deleted,
                Some(Trigger::Existence) => effect != Effect::Updated,
                Some(_) => change.alters_qualifications(reader)?,
            };
            fired.extend(fires.then_some((
                &change.entry,
                Event {
                    seq: change.entry.seq,
                    effect,
                },
            )));
        }
        if let Some(criteria) = criteria.filter(|_| !fired.is_empty()) {
            let matching = changes.matching(round.snapshot, &reader.query(criteria)?)?;
            // A topic also tells of the change by which a resource leaves the filter.
            let matched_before = |entry: &Entry| {
                trigger
                    .and(entry.header.previous)
                    .is_some_and(|seq| matching.contains(&seq))
            };
            fired.retain(|(entry, _)| matching.contains(&entry.seq) || matched_before(entry));
        }
        Ok(fired)
    }
}

fn standing_events<'a>(
    round: &'a Round,
    reader: &Reader,
    filters: &[StandingFilter],
    needs_only_one: bool,
) -> Result<Vec<(&'a Entry, Event)>> {
    let tests = filters
        .iter()
        .map(|filter| filter.resolve(reader))
        .collect::<Result<Vec<_>>>()?;
    let wanted = round.standings.iter().filter(|(_, change)| {
        let passed = tests.iter().filter(|test| test.passes(change)).count();
        passed == tests.len() || needs_only_one && passed > 0
    });
    Ok(wanted
        .map(|(entry, _)| {
            (
                entry,
                Event {
                    seq: entry.seq,
                    effect: Effect::Updated,
                },
            )
        })
        .collect())
}
