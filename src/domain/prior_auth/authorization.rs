//! What is stored of a request and its updates.

use jiff::{Span, Timestamp, civil::Date};
use serde::{Deserialize, Serialize};
use serde_json::{Number, Value};
use uuid::Uuid;

use super::{
    Disposition, Request, ReviewHistory,
    decision::{Decision, Grant, Service},
};
use crate::{
    domain::access::{OrgId, sha256_hex},
    storage::{
        Result, StorageError,
        index::{Field, Terms},
        ledger::{Record, Records, Transaction},
        log::Space,
    },
};

const HANDLE: Field = Field::named("authorization.handle");
/// An approval must say when it ends.
const DEFAULT_DAYS: u16 = 90;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Identifier {
    pub system: Option<String>,
    pub value: String,
}

/// One item of a Claim, or with no `sequence` a Claim that has none.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Line {
    pub sequence: Option<u64>,
    pub service: Option<Service>,
    pub quantity: Option<Number>,
    pub first_day: Option<Date>,
    pub last_day: Option<Date>,
    /// The item's extensions that a response repeats.
    pub echoed: Vec<Value>,
    /// Equal while an update leaves the item, its diagnoses and its providers as they were.
    pub fingerprint: String,
    pub decision: Decision,
    /// Oldest first.
    pub earlier: Vec<Decision>,
}

/// One `$submit`. Its id is that of its Bundle, its Claim and its ClaimResponse.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Submission {
    pub id: Uuid,
    pub received: Timestamp,
    /// The response's last change, and its version.
    pub answered: Timestamp,
    pub revision: u64,
    /// Equal for a request that is sent again.
    pub digest: String,
    /// What the submitter calls the Claim: its URL, and `Claim/id`.
    pub names: Vec<String>,
    pub identifiers: Vec<Identifier>,
    /// Of the requesting provider and the sending system.
    pub senders: Vec<Identifier>,
    /// Of every provider that it names.
    pub providers: Vec<String>,
    pub claim_status: String,
    pub is_expedited: bool,
    pub lines: Vec<Line>,
}

/// What made an authorization's last version.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Change {
    Submitted,
    Decided,
    Documented,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Authorization {
    /// The first submission's id.
    pub number: Uuid,
    pub organization: OrgId,
    /// A decision names the one that its reviewer saw.
    pub version: u64,
    pub change: Change,
    /// The patient key first, then any member ids.
    pub patient: Vec<String>,
    /// Oldest first, and never none.
    pub submissions: Vec<Submission>,
    pub documents: Vec<Uuid>,
}

/// A request's Bundle. It is large and never changes, so it is stored apart.
#[derive(Serialize, Deserialize)]
pub struct Submitted {
    pub id: Uuid,
    pub organization: OrgId,
    pub bundle: Value,
}

/// A way to find authorizations within one organization.
pub(super) enum Handle<'a> {
    Submission(Uuid),
    Patient(&'a str),
    Digest(&'a str),
    /// One of a submission's `names`, or an identifier's value.
    Called(&'a str),
}

impl Handle<'_> {
    /// Hashed, since the index keeps an erased record's terms until it is next merged.
    fn term(&self) -> String {
        let text = match self {
            Self::Submission(id) => format!("submission {id}"),
            Self::Patient(id) => format!("patient {id}"),
            Self::Digest(digest) => format!("digest {digest}"),
            Self::Called(name) => format!("called {name}"),
        };
        sha256_hex(text.as_bytes())[..32].into()
    }

    /// Oldest first.
    pub fn find(
        &self,
        records: &(impl Records + ?Sized),
        organization: OrgId,
    ) -> Result<Vec<Authorization>> {
        let mut found =
            Authorization::linked_in(records, organization.into(), HANDLE, &self.term())?;
        found.sort_by_key(|authorization| authorization.current().received);
        Ok(found)
    }
}

impl Record for Authorization {
    const KIND: &str = "authorization";

    fn id(&self) -> String {
        self.number.to_string()
    }

    fn space(&self) -> Space {
        self.organization.into()
    }

    fn describe(&self, terms: &mut Terms) {
        let mut handles: Vec<_> = self.patient.iter().map(|id| Handle::Patient(id)).collect();
        for submission in &self.submissions {
            handles.extend([
                Handle::Submission(submission.id),
                Handle::Digest(&submission.digest),
            ]);
            handles.extend(submission.called().map(Handle::Called));
        }
        handles
            .iter()
            .for_each(|handle| terms.link(HANDLE, &handle.term()));
    }
}

impl Record for Submitted {
    const KIND: &str = "authorization-request";

    fn id(&self) -> String {
        self.id.to_string()
    }

    fn space(&self) -> Space {
        self.organization.into()
    }
}

impl Authorization {
    /// By its number, or the id of any of its submissions.
    pub fn find(
        records: &(impl Records + ?Sized),
        organization: OrgId,
        id: &str,
    ) -> Result<Option<Self>> {
        id.parse().map_or(Ok(None), |id| {
            Ok(Handle::Submission(id).find(records, organization)?.pop())
        })
    }

    /// Oldest first.
    pub fn of_patient(
        records: &(impl Records + ?Sized),
        organization: OrgId,
        patient: &str,
    ) -> Result<Vec<Self>> {
        Handle::Patient(patient).find(records, organization)
    }

    pub fn current(&self) -> &Submission {
        &self.submissions[self.submissions.len() - 1]
    }

    pub fn submission(&self, id: &str) -> Option<&Submission> {
        self.submissions
            .iter()
            .find(|submission| id.parse() == Ok(submission.id))
    }

    pub fn disposition(&self) -> Disposition {
        self.current().disposition()
    }

    /// One side's patient key must be among the other's ids, since a family can share a member id.
    pub fn is_for(&self, patient: &[String]) -> bool {
        patient.contains(&self.patient[0])
            || patient
                .first()
                .is_some_and(|key| self.patient.contains(key))
    }

    pub fn request(
        &self,
        records: &(impl Records + ?Sized),
        submission: &Submission,
    ) -> Result<Request> {
        let submitted = Submitted::get_in(records, self.space(), &submission.id.to_string())?;
        submitted
            .map(|submitted| Request {
                bundle: submitted.bundle,
            })
            .ok_or(StorageError::Erased)
    }

    pub fn audit_name(&self) -> String {
        format!("authorization/{}", self.number)
    }

    /// Stores the next version, and keeps its docket in step.
    pub(super) fn save(&mut self, transaction: &mut Transaction, change: Change) -> Result<()> {
        (self.version, self.change) = (self.version + 1, change);
        self.put(transaction, None)?;
        ReviewHistory::follow(transaction, self)
    }

    pub(super) fn current_mut(&mut self) -> &mut Submission {
        let last = self.submissions.len() - 1;
        &mut self.submissions[last]
    }
}

impl Submission {
    pub fn disposition(&self) -> Disposition {
        Disposition::of(self.lines.iter().map(|line| &line.decision.verdict))
    }

    pub(super) fn called(&self) -> impl Iterator<Item = &str> {
        self.names.iter().map(String::as_str).chain(
            self.identifiers
                .iter()
                .map(|identifier| identifier.value.as_str()),
        )
    }
}

impl Line {
    pub(super) fn decide(&mut self, decision: Decision) {
        self.earlier
            .push(std::mem::replace(&mut self.decision, decision));
    }

    /// All that was asked for, from the first day of service or from today if that is later.
    pub(super) fn grant(&self, today: Date, days: Option<u16>) -> Grant {
        let start = self.first_day.map_or(today, |day| day.max(today));
        let end =
            start.saturating_add(Span::new().days(days.unwrap_or(DEFAULT_DAYS).saturating_sub(1)));
        let end = self
            .last_day
            .filter(|&last| last >= start)
            .map_or(end, |last| last.min(end));
        Grant {
            start,
            end,
            quantity: self.quantity.clone(),
            service: None,
        }
    }

    /// With no quantity, one is asked for.
    pub(super) fn amount(&self) -> f64 {
        self.quantity
            .as_ref()
            .and_then(Number::as_f64)
            .unwrap_or(1.0)
    }
}

impl Identifier {
    pub fn all_of(resource: &Value) -> impl Iterator<Item = Self> {
        crate::fhir::items(&resource["identifier"])
            .iter()
            .filter_map(|identifier| {
                Some(Self {
                    system: identifier["system"].as_str().map(str::to_owned),
                    value: crate::fhir::text(&identifier["value"])?.into(),
                })
            })
    }

    /// `token` is a value, or `system|value`.
    pub fn matches(&self, token: &str) -> bool {
        token
            .rsplit_once('|')
            .map_or(token == self.value, |(system, value)| {
                value == self.value && self.system.as_deref().is_none_or(|own| own == system)
            })
    }
}
