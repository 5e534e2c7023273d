//! Subscriptions to prior authorization: the topic of the Da Vinci PAS guide, and the older kind of
//! the guide's reference server, which is about one request.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::domain::{
    fhir_search::SearchError,
    prior_auth::{Authorization, AuthorizationChange, PasEdition},
};

pub const PAS_TOPIC: &str =
    "http://hl7.org/fhir/us/davinci-pas/SubscriptionTopic/PASSubscriptionTopic";

/// The prior authorization requests that a subscription is about. This names no organization: the
/// matcher limits it to the subscriber's own.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PriorAuthInterest {
    /// Each filter lists identifiers of a requesting provider or a sending system, of which one
    /// must fit.
    Topic {
        filters: Vec<Vec<String>>,
        edition: PasEdition,
    },
    /// The request with this authorization number.
    One(Uuid),
}

impl PriorAuthInterest {
    /// Parses the filters of a subscription to the PAS topic.
    pub fn topic(filters: &[String], edition: PasEdition) -> Result<Self, SearchError> {
        let filters = filters.iter().map(|filter| parse_identifiers(filter));
        let Some(filters) = filters.collect::<Option<_>>() else {
            let cause = "this topic is filtered by org-identifier, orgIdentifier or identifier, \
                         with a value";
            return Err(SearchError::Unknown(cause.into()));
        };
        Ok(Self::Topic { filters, edition })
    }

    /// Returns the edition of PAS in which responses are written.
    pub fn edition(&self) -> PasEdition {
        if let Self::Topic { edition, .. } = self {
            *edition
        } else {
            PasEdition::Reference
        }
    }

    /// Tells whether the authorization's latest change is an event. The topic is only for decisions
    /// that come after the answer to a `$submit`. This does not check the organization.
    pub(super) fn wants(&self, authorization: &Authorization) -> bool {
        match self {
            Self::One(number) => {
                *number == authorization.number
                    && authorization.change != AuthorizationChange::Documented
            }
            Self::Topic { filters, .. } => {
                let is_sender = |token: &String| {
                    authorization
                        .current()
                        .senders
                        .iter()
                        .any(|sender| sender.matches(token))
                };
                authorization.change == AuthorizationChange::Decided
                    && filters.iter().all(|tokens| tokens.iter().any(is_sender))
            }
        }
    }
}

/// Returns the comma-separated values of an identifier filter, or `None` for any other filter.
fn parse_identifiers(filter: &str) -> Option<Vec<String>> {
    let (prefixed_name, values) = filter.split_once('=')?;
    let name = prefixed_name.rsplit(['?', '.']).next()?;
    let name = name.trim().replace('-', "").to_ascii_lowercase();
    let values = percent_encoding::percent_decode_str(values)
        .decode_utf8()
        .ok()?;
    let is_identifier = name == "identifier" || name == "orgidentifier";
    if !is_identifier || values.trim().is_empty() || values.contains('&') {
        return None;
    }
    Some(
        values
            .split(',')
            .map(|value| value.trim().to_owned())
            .collect(),
    )
}
