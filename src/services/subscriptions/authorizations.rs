//! Subscriptions to prior authorization: PAS's topic, and the reference server's older kind, on one request.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::domain::{
    fhir_search::SearchError,
    prior_auth::{Authorization, Change, Edition},
};

pub const PAS_TOPIC: &str =
    "http://hl7.org/fhir/us/davinci-pas/SubscriptionTopic/PASSubscriptionTopic";

/// Always within the subscriber's own organization.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Requests {
    /// Each filter lists identifiers of a requesting provider or a sending system, of which one must fit.
    Topic {
        filters: Vec<Vec<String>>,
        edition: Edition,
    },
    /// By its authorization number.
    One(Uuid),
}

impl Requests {
    pub fn topic(filters: &[String], edition: Edition) -> Result<Self, SearchError> {
        let parse = |filter: &String| {
            let (name, values) = filter.split_once('=')?;
            let name = name
                .rsplit(['?', '.'])
                .next()?
                .trim()
                .replace('-', "")
                .to_ascii_lowercase();
            let values = percent_encoding::percent_decode_str(values)
                .decode_utf8()
                .ok()?;
            let is_known = (name == "identifier" || name == "orgidentifier")
                && !values.trim().is_empty()
                && !values.contains('&');
            is_known.then(|| {
                values
                    .split(',')
                    .map(|value| value.trim().to_owned())
                    .collect()
            })
        };
        let filters = filters.iter().map(parse).collect::<Option<_>>();
        let unknown = || {
            SearchError::Unknown(
                "this topic is filtered by org-identifier, orgIdentifier or identifier, with a value".into(),
            )
        };
        Ok(Self::Topic {
            filters: filters.ok_or_else(unknown)?,
            edition,
        })
    }

    pub fn edition(&self) -> Edition {
        if let Self::Topic { edition, .. } = self {
            *edition
        } else {
            Edition::Reference
        }
    }

    /// The topic is for decisions that come later than the answer to a `$submit`.
    pub(super) fn hears_of(&self, authorization: &Authorization) -> bool {
        match self {
            Self::One(number) => {
                *number == authorization.number && authorization.change != Change::Documented
            }
            Self::Topic { filters, .. } => {
                let is_sender = |token: &String| {
                    authorization
                        .current()
                        .senders
                        .iter()
                        .any(|sender| sender.matches(token))
                };
                authorization.change == Change::Decided
                    && filters.iter().all(|tokens| tokens.iter().any(is_sender))
            }
        }
    }
}
