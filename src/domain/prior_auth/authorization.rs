//! What is stored of a request and its updates.

use std::collections::BTreeSet;

use jiff::{Span, Timestamp, civil::Date};
use serde::{Deserialize, Serialize};
use serde_json::{Number, Value};
use uuid::Uuid;

use super::{
    Disposition, PasRequest, ReviewHistory,
    decision::{ItemDecision, QuantityUnit, Service, ServiceGrant},
};
use crate::{
    domain::{
        access::{OrgId, sha256_hex},
        registry::{Npi, Subject, plain},
    },
    storage::{
        Result, StorageError,
        index::{Field, Pattern, Query, Terms},
        ledger::{Record, Records, Transaction},
        log::{Seq, Space},
    },
};

const LOOKUP_KEY: Field = Field::named("authorization.handle");
/// The last day of any grant, with each provider that the request names.
const GRANTED_UNTIL: Field = Field::named("authorization.granted-until");
const HASH_HEX_DIGITS: usize = 32;
/// An approval lasts this long unless a rule or a reviewer says otherwise.
const DEFAULT_DAYS: u16 = 90;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Identifier {
    pub system: Option<String>,
    pub value: String,
}

/// How much an item's order allows, over all the requests that are made for it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OrderLimit {
    /// A hash of the order's id, identifiers and date.
    pub order: String,
    pub most: f64,
}

/// One item of a Claim, or with no `sequence` a Claim that has none.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ClaimLine {
    pub sequence: Option<u64>,
    pub service: Option<Service>,
    /// The codes of the service's other codings.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub other_codes: Vec<String>,
    pub quantity: Option<Number>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unit: Option<QuantityUnit>,
    pub first_day: Option<Date>,
    pub last_day: Option<Date>,
    /// The item's extensions that a response repeats.
    pub echoed: Vec<Value>,
    /// A hash that stays the same while updates leave the item, its diagnoses and its providers as
    /// they were.
    pub fingerprint: String,
    /// The same for its place, its insurer and the days that its Claim and Coverage give. Format 1
    /// did not keep this.
    #[serde(default)]
    pub circumstances: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub order_limit: Option<OrderLimit>,
    pub decision: ItemDecision,
    /// The decisions before the current one, oldest first.
    pub earlier: Vec<ItemDecision>,
}

/// One `$submit`. Its id is that of its Bundle, its Claim and its ClaimResponse.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Submission {
    pub id: Uuid,
    pub received: Timestamp,
    /// When the response last changed.
    pub answered: Timestamp,
    /// The version of the response, from 1.
    pub revision: u64,
    /// A hash of the content, by which a request that is sent again is recognized.
    pub digest: String,
    /// What the submitter calls the Claim: its URL, and `Claim/id`.
    pub names: Vec<String>,
    pub identifiers: Vec<Identifier>,
    /// The identifiers of the requesting provider and the sending system.
    pub senders: Vec<Identifier>,
    /// The identifiers of every provider that the request names.
    pub providers: Vec<String>,
    pub claim_status: String,
    pub is_expedited: bool,
    pub lines: Vec<ClaimLine>,
}

/// What made an authorization's last version.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum AuthorizationChange {
    Submitted,
    Decided,
    Documented,
}

/// A request with all of its updates and decisions, in the space of the organization that asked.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Authorization {
    /// The first submission's id.
    pub number: Uuid,
    pub organization: OrgId,
    /// This rises with each change. A ruling names the version that its reviewer saw, and fails if
    /// there is a newer one.
    pub version: u64,
    pub change: AuthorizationChange,
    /// The patient's *key*, which is their first identifier or else their id, and then any member
    /// ids.
    pub patient: Vec<String>,
    /// All of the patient's identifiers, with their systems. Format 1 did not keep these.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub identifiers: Vec<Identifier>,
    /// The request and its updates, oldest first. A stored authorization has at least one.
    pub submissions: Vec<Submission>,
    pub documents: Vec<Uuid>,
}

/// A request's Bundle. It is large and never changes, so it is stored apart.
#[derive(Serialize, Deserialize)]
pub struct SubmittedBundle {
    pub id: Uuid,
    pub organization: OrgId,
    pub bundle: Value,
}

/// A way to find authorizations within one organization.
pub(super) enum AuthorizationLookup<'a> {
    Submission(Uuid),
    Patient(&'a str),
    /// The value of any of the patient's identifiers, however it is punctuated.
    AnyPatientId(&'a str),
    Digest(&'a str),
    /// One of a submission's `names`, or an identifier's value.
    SubmittersName(&'a str),
}

impl AuthorizationLookup<'_> {
    /// Returns the index term. It is hashed, since the index keeps the terms of an erased record
    /// until it is next merged.
    fn term(&self) -> String {
        let text = match self {
            Self::Submission(id) => format!("submission {id}"),
            Self::Patient(id) => format!("patient {id}"),
            Self::AnyPatientId(id) => format!("any {}", plain(id)),
            Self::Digest(digest) => format!("digest {digest}"),
            Self::SubmittersName(name) => format!("called {name}"),
        };
        sha256_hex(text.as_bytes())[..HASH_HEX_DIGITS].into()
    }

    /// Returns the matches, oldest first. It searches only the space of `organization`.
    pub fn find(
        &self,
        records: &(impl Records + ?Sized),
        organization: OrgId,
    ) -> Result<Vec<Authorization>> {
        let mut found =
            Authorization::linked_in(records, organization.into(), LOOKUP_KEY, &self.term())?;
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
        let mut handles: Vec<_> = self
            .patient
            .iter()
            .map(|id| AuthorizationLookup::Patient(id))
            .collect();
        for submission in &self.submissions {
            handles.extend([
                AuthorizationLookup::Submission(submission.id),
                AuthorizationLookup::Digest(&submission.digest),
            ]);
            handles.extend(
                submission
                    .submitters_names()
                    .map(AuthorizationLookup::SubmittersName),
            );
        }
        let identifiers = self.patient_identifiers();
        handles.extend(
            identifiers
                .iter()
                .map(|own| AuthorizationLookup::AnyPatientId(&own.value)),
        );
        for handle in &handles {
            terms.link(LOOKUP_KEY, &handle.term());
        }
        let current = self.current();
        let grants = current
            .lines
            .iter()
            .filter_map(|line| line.decision.verdict.grant());
        if let Some(last_day) = grants.map(|grant| grant.end).max() {
            for provider in &current.providers {
                let npis = Npi::all_hidden_in(provider).into_iter().map(Subject::Npi);
                for subject in npis.chain(provider.parse().ok().map(Subject::License)) {
                    terms.add(GRANTED_UNTIL, &[format!("{last_day} {subject}").as_bytes()]);
                }
            }
        }
    }
}

impl Record for SubmittedBundle {
    const KIND: &str = "authorization-request";

    fn id(&self) -> String {
        self.id.to_string()
    }

    fn space(&self) -> Space {
        self.organization.into()
    }
}

impl Authorization {
    /// Finds one of the organization's own authorizations, by its number or the id of any of its
    /// submissions.
    pub fn find(
        records: &(impl Records + ?Sized),
        organization: OrgId,
        id: &str,
    ) -> Result<Option<Self>> {
        let Ok(id) = id.parse() else {
            return Ok(None);
        };
        Ok(AuthorizationLookup::Submission(id)
            .find(records, organization)?
            .pop())
    }

    /// Returns the organization's own authorizations for a patient key or member id, oldest first.
    pub fn of_patient(
        records: &(impl Records + ?Sized),
        organization: OrgId,
        patient: &str,
    ) -> Result<Vec<Self>> {
        AuthorizationLookup::Patient(patient).find(records, organization)
    }

    /// Lists each provider of the organization's approvals that are in force, with the entry of the
    /// authorization.
    pub(super) fn providers_of_grants(
        records: &impl Records,
        organization: OrgId,
        today: Date,
    ) -> Result<Vec<(Subject, Seq)>> {
        let range = today.to_string().into()..b"A".into();
        let in_force = Pattern::Passing(range, std::sync::Arc::new(|_| true));
        let mut found = Vec::new();
        let mut note = |seq, term: &[u8]| {
            let term = String::from_utf8_lossy(term);
            let subject = term.split_once(' ').and_then(|(_, own)| own.parse().ok());
            found.extend(subject.map(|subject| (subject, seq)));
        };
        let all = Query::kind(Self::KIND);
        records.values(
            organization.into(),
            &all,
            (GRANTED_UNTIL, &in_force),
            &mut note,
        )?;
        Ok(found)
    }

    /// The patient's identifiers. Those that format 1 stored have no system.
    pub(super) fn patient_identifiers(&self) -> Vec<Identifier> {
        let mut all = self.identifiers.clone();
        for value in &self.patient {
            if all.iter().all(|known| known.value != *value) {
                all.push(Identifier {
                    system: None,
                    value: value.clone(),
                });
            }
        }
        all
    }

    /// Finds the organization's own authorizations for a search token, `value` or `system|value`.
    pub fn with_patient_token(
        records: &impl Records,
        organization: OrgId,
        token: &Identifier,
    ) -> Result<Vec<Self>> {
        let mut found =
            AuthorizationLookup::AnyPatientId(&token.value).find(records, organization)?;
        found.retain(|authorization| authorization.has_patient_token(token));
        Ok(found)
    }

    pub fn has_patient_token(&self, token: &Identifier) -> bool {
        let identifiers = self.patient_identifiers();
        identifiers
            .iter()
            .any(|own| own.value == token.value && own.can_be(token))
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

    /// Tells whether it is for the patient with this key and these member ids. One side's key must
    /// be among the other's ids: a common member id is not enough, since a family can share one.
    pub fn is_for(&self, patient: &[String]) -> bool {
        patient.contains(&self.patient[0])
            || patient
                .first()
                .is_some_and(|key| self.patient.contains(key))
    }

    /// Reads the Bundle of one of its submissions.
    pub fn request(
        &self,
        records: &(impl Records + ?Sized),
        submission: &Submission,
    ) -> Result<PasRequest> {
        let submitted = SubmittedBundle::get_in(records, self.space(), &submission.id.to_string())?;
        submitted
            .map(|submitted| PasRequest {
                bundle: submitted.bundle,
            })
            .ok_or(StorageError::Erased)
    }

    pub fn audit_name(&self) -> String {
        format!("authorization/{}", self.number)
    }

    /// Stores the next version, and keeps its review history in step.
    pub(super) fn save(
        &mut self,
        transaction: &mut Transaction,
        change: AuthorizationChange,
    ) -> Result<()> {
        self.version += 1;
        self.change = change;
        self.put(transaction, None)?;
        ReviewHistory::update_from(transaction, self)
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

    /// Returns all that the submitter calls the Claim: its `names`, and its identifiers' values.
    pub(super) fn submitters_names(&self) -> impl Iterator<Item = &str> {
        self.names.iter().map(String::as_str).chain(
            self.identifiers
                .iter()
                .map(|identifier| identifier.value.as_str()),
        )
    }
}

/// CPT and HCPCS codes have this many characters.
const LENGTH_OF_A_PROCEDURE_CODE: usize = 5;

impl ClaimLine {
    /// The service's code in upper case, by which requests are compared.
    pub(super) fn service_code(&self) -> Option<String> {
        Some(self.service.as_ref()?.code.to_ascii_uppercase())
    }

    /// Every code under which the service may be asked for again. `97110-GP` is also `97110`.
    pub(super) fn all_codes(&self) -> BTreeSet<String> {
        let mut all = BTreeSet::new();
        for code in self.service_code().iter().chain(&self.other_codes) {
            let code = code.trim().to_ascii_uppercase();
            let stem = code.split(['-', ' ', ':']).next().unwrap_or_default();
            if stem.len() == LENGTH_OF_A_PROCEDURE_CODE {
                all.insert(stem.into());
            }
            all.insert(code);
        }
        all
    }

    /// Whether a reviewer asked for documents, and no reviewer has decided since.
    pub(super) fn is_questioned(&self) -> bool {
        let mut decisions = self.earlier.iter().chain([&self.decision]);
        let last_review = decisions.rfind(|decision| decision.is_reviewed());
        last_review.is_some_and(|decision| decision.verdict.is_pended())
    }

    pub(super) fn decide(&mut self, decision: ItemDecision) {
        self.earlier
            .push(std::mem::replace(&mut self.decision, decision));
    }

    /// Makes a grant of all that was asked for. It starts on the first day of service, or today if
    /// that is later, and lasts at most `days`.
    pub(super) fn grant(&self, today: Date, days: Option<u16>) -> ServiceGrant {
        let start = self.first_day.map_or(today, |day| day.max(today));
        let days = days.unwrap_or(DEFAULT_DAYS);
        let mut end = start.saturating_add(Span::new().days(days.saturating_sub(1)));
        if let Some(last_day) = self.last_day
            && last_day >= start
        {
            end = end.min(last_day);
        }
        ServiceGrant {
            start,
            end,
            quantity: self.quantity.clone(),
            service: None,
        }
    }

    /// Returns the quantity that is asked for, which is 1 if none is given.
    pub(super) fn amount(&self) -> f64 {
        self.quantity
            .as_ref()
            .and_then(Number::as_f64)
            .unwrap_or(1.0)
    }
}

impl Identifier {
    /// Reads a search token, `value` or `system|value`. A system has a colon, and a value may have a
    /// bar.
    pub fn of_token(token: &str) -> Self {
        let (system, value) = match token.split_once('|') {
            Some(("", value)) => (None, value),
            Some((system, value)) if system.contains(':') => (Some(system.into()), value),
            _ => (None, token),
        };
        Self {
            system,
            value: value.into(),
        }
    }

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

    /// Tells whether a search token, `value` or `system|value`, means this identifier. An
    /// identifier without a system matches any.
    pub fn matches(&self, token: &str) -> bool {
        match token.rsplit_once('|') {
            Some((system, value)) => {
                value == self.value && self.system.as_deref().is_none_or(|own| own == system)
            }
            None => token == self.value,
        }
    }
}
