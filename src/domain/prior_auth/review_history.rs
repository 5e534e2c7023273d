//! The payer's side of an authorization: whose it is, and the times and results of its reviews. It
//! is in the operator's space, so that the queue and the metrics need no organization's, and it
//! says nothing of the patient.

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{Authorization, Decider, Disposition};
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
/// The limits of CMS-0057-F.
const EXPEDITED: SignedDuration = SignedDuration::from_hours(72);
const STANDARD: SignedDuration = SignedDuration::from_hours(7 * 24);

/// From a request, or an update that asks for something new, to its decision.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Review {
    pub received: Timestamp,
    pub is_expedited: bool,
    pub deadline: Timestamp,
    pub ended: Option<(Timestamp, Disposition)>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReviewHistory {
    pub number: Uuid,
    pub organization: OrgId,
    pub reviews: Vec<Review>,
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
    /// The nearest deadline first.
    pub fn queue(records: &impl Records) -> Result<Vec<Self>> {
        let mut pending = Self::linked(records, PENDING, "")?;
        pending.sort_by_key(|docket| docket.open_review().map(|review| review.deadline));
        Ok(pending)
    }

    pub fn open_review(&self) -> Option<&Review> {
        self.reviews.last().filter(|review| review.ended.is_none())
    }

    pub fn authorization(&self, records: &impl Records) -> Result<Option<Authorization>> {
        Authorization::get_in(records, self.organization.into(), &self.id())
    }

    /// An update never moves a deadline later.
    pub(super) fn follow(
        transaction: &mut Transaction,
        authorization: &Authorization,
    ) -> Result<()> {
        let (
            Authorization {
                number,
                organization,
                ..
            },
            current,
        ) = (authorization, authorization.current());
        let stored = Self::get(transaction, &number.to_string())?;
        let mut docket = stored.unwrap_or(Self {
            number: *number,
            organization: *organization,
            reviews: Vec::new(),
        });
        let deadline = current.received
            + if current.is_expedited {
                EXPEDITED
            } else {
                STANDARD
            };
        let asks_anew = current.lines.iter().any(|line| {
            line.decision.at == current.received && line.decision.by != Decider::Submitter
        });
        if docket.open_review().is_none() && asks_anew {
            docket.reviews.push(Review {
                received: current.received,
                is_expedited: false,
                deadline,
                ended: None,
            });
        }
        let Some(review) = docket
            .reviews
            .last_mut()
            .filter(|review| review.ended.is_none())
        else {
            return Ok(());
        };
        review.is_expedited |= current.is_expedited;
        review.deadline = review.deadline.min(deadline);
        review.ended = Some((current.answered, current.disposition()))
            .filter(|(_, result)| *result != Disposition::Pending);
        docket.put(transaction, None)
    }
}
