//! Decides which entries of a round are events for an interest.

use super::{
    PriorAuthInterest, Topic,
    event::{Effect, FeedEvent},
    round::{EventSource, Round},
    standing_filter::StandingFilter,
    topic::Trigger,
};
use crate::{
    domain::{
        access::OrgId,
        fhir_search::{Criteria, Reader, SearchError},
    },
    fhir::ResourceType,
    storage::log::Entry,
};

/// A subscription's interest, with its searches and filters parsed.
pub enum ParsedInterest {
    Query(Criteria),
    Requests(PriorAuthInterest),
    Topic {
        topic: &'static Topic,
        /// The topic's own search. A version that does not match it is treated as absent.
        only: Option<Criteria>,
        /// The subscriber's filters, combined.
        filter: Option<Criteria>,
    },
    Standing {
        filters: Vec<StandingFilter>,
        needs_only_one: bool,
    },
}

/// A log entry that is an event for an interest.
pub struct MatchedEntry<'a> {
    pub entry: &'a Entry,
    effect: Effect,
}

impl<'a> MatchedEntry<'a> {
    fn updated(entry: &'a Entry) -> Self {
        Self {
            entry,
            effect: Effect::Updated,
        }
    }

    pub fn event(&self) -> FeedEvent {
        FeedEvent {
            seq: self.entry.seq,
            effect: self.effect,
        }
    }
}

impl ParsedInterest {
    pub fn source(&self) -> EventSource {
        match self {
            Self::Query(criteria) => EventSource::Resources(criteria.kind),
            Self::Topic { topic, .. } => EventSource::Resources(topic.resource),
            Self::Standing { .. } => EventSource::Standings,
            Self::Requests(_) => EventSource::Authorizations,
        }
    }

    /// Returns the round's entries that are events, in the log's order. `reader` and `organization`
    /// must be those of the subscription's owner.
    pub fn matches<'a>(
        &self,
        round: &'a Round,
        reader: &Reader,
        organization: Option<OrgId>,
    ) -> Result<Vec<MatchedEntry<'a>>, SearchError> {
        match self {
            Self::Requests(requests) => Ok(request_matches(round, requests, organization)),
            Self::Query(criteria) => {
                let wanted = WantedResources {
                    kind: criteria.kind,
                    trigger: None,
                    only: None,
                    filter: Some(criteria),
                };
                wanted.matches(round, reader)
            }
            Self::Topic {
                topic,
                only,
                filter,
            } => {
                let wanted = WantedResources {
                    kind: topic.resource,
                    trigger: Some(topic.trigger),
                    only: only.as_ref(),
                    filter: filter.as_ref(),
                };
                wanted.matches(round, reader)
            }
            Self::Standing {
                filters,
                needs_only_one,
            } => standing_matches(round, reader, filters, *needs_only_one),
        }
    }
}

/// What a query or a directory topic asks of a change to a resource.
struct WantedResources<'a> {
    kind: ResourceType,
    /// This is `None` for a query, for which every new version is an event.
    trigger: Option<Trigger>,
    only: Option<&'a Criteria>,
    filter: Option<&'a Criteria>,
}

impl WantedResources<'_> {
    fn matches<'a>(
        &self,
        round: &'a Round,
        reader: &Reader,
    ) -> Result<Vec<MatchedEntry<'a>>, SearchError> {
        let Some(changes) = round.resources.get(&self.kind) else {
            return Ok(Vec::new());
        };
        let in_topic = match self.only {
            Some(only) => Some(changes.matching(round.snapshot, &reader.query(only)?)?),
            None => None,
        };
        let mut matches = Vec::new();
        for change in &changes.all {
            let Some(effect) = change.effect(reader, in_topic.as_ref())? else {
                continue;
            };
            let is_triggered = match self.trigger {
                None => effect != Effect::Deleted,
                Some(Trigger::Existence) => effect != Effect::Updated,
                Some(_) => change.alters_qualifications(reader)?,
            };
            if is_triggered {
                matches.push(MatchedEntry {
                    entry: &change.entry,
                    effect,
                });
            }
        }
        if !matches.is_empty()
            && let Some(filter) = self.filter
        {
            let passing = changes.matching(round.snapshot, &reader.query(filter)?)?;
            // A topic also tells of the change by which a resource leaves the filter.
            let is_topic = self.trigger.is_some();
            let passed_before = |entry: &Entry| {
                entry
                    .header
                    .previous
                    .is_some_and(|seq| passing.contains(&seq))
            };
            matches.retain(|matched| {
                passing.contains(&matched.entry.seq) || (is_topic && passed_before(matched.entry))
            });
        }
        Ok(matches)
    }
}

/// Selects the changes to the subscriber's own prior authorization requests.
///
/// A round holds the requests of every organization. The comparison with `organization` here is all
/// that keeps a subscriber from being sent another's, since rendering does not check again.
fn request_matches<'a>(
    round: &'a Round,
    requests: &PriorAuthInterest,
    organization: Option<OrgId>,
) -> Vec<MatchedEntry<'a>> {
    round
        .authorizations
        .iter()
        .filter(|(_, changed)| {
            Some(changed.organization) == organization && requests.wants(changed)
        })
        .map(|(entry, _)| MatchedEntry::updated(entry))
        .collect()
}

fn standing_matches<'a>(
    round: &'a Round,
    reader: &Reader,
    filters: &[StandingFilter],
    needs_only_one: bool,
) -> Result<Vec<MatchedEntry<'a>>, SearchError> {
    let filters = filters
        .iter()
        .map(|filter| filter.resolve(reader))
        .collect::<Result<Vec<_>, _>>()?;
    let mut matches = Vec::new();
    for (entry, change) in &round.standings {
        let passed = filters
            .iter()
            .filter(|filter| filter.passes(change))
            .count();
        if passed == filters.len() || (needs_only_one && passed > 0) {
            matches.push(MatchedEntry::updated(entry));
        }
    }
    Ok(matches)
}
