//! The payer's record of an authorization: whose it is, and the times and results of its reviews.
//!
//! It is in the operator's space, so that the queue and the metrics need not search every
//! organization's. It says nothing of the patient.

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{Authorization, AuthorizationChange, Decider, Disposition};
use crate::{
    domain::access::OrgId,
    storage::{
        Result,
        index::{Field, Terms},
        ledger::{Record, Records, Transaction},
        log::Space,
    },
};

const PENDING: Field = Field::named("docket.pending");
// The federal rule CMS-0057-F gives a payer this long to decide.
const EXPEDITED_TIME_LIMIT: SignedDuration = SignedDuration::from_hours(72);
const STANDARD_TIME_LIMIT: SignedDuration = SignedDuration::from_hours(7 * 24);

/// The time from a request, or an update that asks for something new, to its decision.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReviewPeriod {
    pub received: Timestamp,
    pub is_expedited: bool,
    pub deadline: Timestamp,
    pub ended: Option<(Timestamp, Disposition)>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReviewHistory {
    pub number: Uuid,
    pub organization: OrgId,
    pub reviews: Vec<ReviewPeriod>,
}

impl Record for ReviewHistory {
    const KIND: &str = "docket";
    const SPACE: Space = Space::Operator;

    fn id(&self) -> String {
        self.number.to_string()
    }

    fn describe(&self, terms: &mut Terms) {
        if self.open_review().is_some() {
            terms.link(PENDING, "");
        }
    }
}

impl ReviewHistory {
    /// Returns the pended requests of all organizations, the nearest deadline first.
    pub fn queue(records: &impl Records) -> Result<Vec<Self>> {
        let mut pending = Self::linked(records, PENDING, "")?;
        pending.sort_by_key(|history| history.open_review().map(|review| review.deadline));
        Ok(pending)
    }

    pub fn open_review(&self) -> Option<&ReviewPeriod> {
        self.reviews.last().filter(|review| review.ended.is_none())
    }

    /// Reads the authorization from its organization's space. This checks nobody's rights, so do
    /// not use it to answer a provider.
    pub fn authorization(&self, records: &impl Records) -> Result<Option<Authorization>> {
        Authorization::get_in(records, self.organization.into(), &self.id())
    }

    /// Opens, updates or ends a review to match the authorization. An update never moves a deadline
    /// later.
    pub(super) fn update_from(
        transaction: &mut Transaction,
        authorization: &Authorization,
    ) -> Result<()> {
        let current = authorization.current();
        let stored = Self::get(transaction, &authorization.number.to_string())?;
        let mut history = stored.unwrap_or(Self {
            number: authorization.number,
            organization: authorization.organization,
            reviews: Vec::new(),
        });
        let time_limit = if current.is_expedited {
            EXPEDITED_TIME_LIMIT
        } else {
            STANDARD_TIME_LIMIT
        };
        let deadline = current.received + time_limit;
        let asks_anew = current.lines.iter().any(|line| {
            line.decision.at == current.received && line.decision.by != Decider::Submitter
        });
        let disposition = current.disposition();
        let is_decided_anew =
            history.open_review().is_none() && authorization.change == AuthorizationChange::Decided;
        if is_decided_anew && disposition == Disposition::Pending {
            history.reviews.push(ReviewPeriod {
                received: current.answered,
                is_expedited: current.is_expedited,
                deadline: current.answered + time_limit,
                ended: None,
            });
            return history.put(transaction, None);
        }
        // A withdrawn or overturned decision counts as what it came to in the end.
        if is_decided_anew
            && let Some((_, result)) = history
                .reviews
                .last_mut()
                .and_then(|own| own.ended.as_mut())
        {
            *result = disposition;
            return history.put(transaction, None);
        }
        if history.open_review().is_none() && asks_anew {
            history.reviews.push(ReviewPeriod {
                received: current.received,
                is_expedited: false,
                deadline,
                ended: None,
            });
        }
        let Some(review) = history
            .reviews
            .last_mut()
            .filter(|review| review.ended.is_none())
        else {
            return Ok(());
        };
        review.is_expedited |= current.is_expedited;
        if current.received >= review.received {
            review.deadline = review.deadline.min(deadline);
        }
        if disposition != Disposition::Pending {
            review.ended = Some((current.answered, disposition));
        }
        history.put(transaction, None)
    }
}
