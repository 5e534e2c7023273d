//! A roster: the patients whom one provider of an organization attests to treating. In FHIR it is a
//! Group.
//!
//! Whether a member is active is read from the clock, so no background task has to expire one.

use std::collections::HashMap;

use jiff::{SignedDuration, Timestamp, civil::Date};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use uuid::Uuid;

use super::{
    Attestation, Patient, Person, Policy, Practitioner, attestation::referred_id, people::meta,
};
use crate::{
    domain::{
        access::{
            Caller, OrgId, Organization,
            audit::{self, AuditAction, AuditEvent},
        },
        error::{DomainError, Result, invalid},
        registry::{Audience, Npi, Provider, Reliance, Standing, Subject},
    },
    fhir::{NPI_SYSTEM, OWN_URL_BASE, items, pruned, text},
    storage::{
        self,
        index::{Field, Terms},
        ledger::{Record, Records, Transaction},
        log::{Key, Space},
    },
};

const PROVIDER: Field = Field::named("roster.provider");
/// An inactive member stays listed for this long.
const KEPT_INACTIVE: SignedDuration = SignedDuration::from_hours(183 * 24);

#[derive(Clone, Serialize, Deserialize)]
pub struct RosterMember {
    pub patient: Uuid,
    pub start: Timestamp,
    pub end: Timestamp,
    /// This is kept beside `end`, so that setting the clock back does not revive a removed member.
    was_removed: bool,
    pub appointment: Option<Date>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct PatientRoster {
    pub id: Uuid,
    pub organization: OrgId,
    pub npi: String,
    pub members: Vec<RosterMember>,
    updated: Timestamp,
}

/// A Group as it was sent. Its patients are not yet known to be the organization's own.
pub struct SubmittedGroup {
    npi: Option<String>,
    members: Vec<SubmittedMember>,
}

struct SubmittedMember {
    patient: Uuid,
    appointment: Option<Date>,
}

/// What to do with a submitted Group. The text in a variant is the roster's id.
#[derive(Clone, Copy, PartialEq)]
pub enum RosterChange<'a> {
    Create,
    Replace(&'a str),
    Add(&'a str),
    Remove(&'a str),
}

fn appointment_url() -> String {
    format!("{OWN_URL_BASE}/StructureDefinition/appointment")
}

impl SubmittedGroup {
    pub fn read(json: &Value) -> Result<Self> {
        let is_attribution = |characteristic: &&Value| {
            items(&characteristic["code"]["coding"])
                .iter()
                .any(|coding| coding["code"] == "attributed-to")
        };
        let codings = items(&json["characteristic"])
            .iter()
            .filter(is_attribution)
            .flat_map(|found| items(&found["valueCodeableConcept"]["coding"]));
        let npis: Vec<_> = codings.filter_map(|coding| text(&coding["code"])).collect();
        if npis.len() > 1 || items(&json["member"]).is_empty() {
            return Err(DomainError::Unprocessable(
                "a Group must have members, and be attributed to one provider".into(),
            ));
        }
        let mut members = Vec::new();
        for (at, member) in items(&json["member"]).iter().enumerate() {
            members.push(SubmittedMember::read(member, at)?);
        }
        Ok(Self {
            npi: npis.first().map(|npi| npi.trim().into()),
            members,
        })
    }
}

impl SubmittedMember {
    /// Reads `Group.member[at]`.
    fn read(json: &Value, at: usize) -> Result<Self> {
        let extension = items(&json["extension"])
            .iter()
            .find(|extension| extension["url"] == appointment_url());
        let no_date = || {
            invalid(format!(
                "Group.member[{at}]: the appointment needs a whole date"
            ))
        };
        let appointment = match extension {
            Some(extension) => Some(date_of(extension).ok_or_else(no_date)?),
            None => None,
        };
        let patient = referred_id(&json["entity"], "Patient")
            .and_then(|id| id.parse().ok())
            .ok_or_else(|| unknown_patient(at))?;
        Ok(Self {
            patient,
            appointment,
        })
    }

    fn audit_name(&self) -> String {
        let path = format!("{}/{}", Patient::KIND, self.patient);
        match self.appointment {
            Some(day) => format!("{path} appointment {day}"),
            None => path,
        }
    }
}

/// Returns the day of an extension whose value is a date, or a date and time.
fn date_of(extension: &Value) -> Option<Date> {
    let value = text(&extension["valueDate"]).or(text(&extension["valueDateTime"]))?;
    value.get(.."YYYY-MM-DD".len())?.parse().ok()
}

fn unknown_patient(at: usize) -> DomainError {
    invalid(format!(
        "Group.member[{at}] must refer to one of your Patients"
    ))
}

impl Record for PatientRoster {
    const KIND: &str = "roster";

    fn id(&self) -> String {
        self.id.to_string()
    }

    fn space(&self) -> Space {
        self.organization.into()
    }

    fn describe(&self, terms: &mut Terms) {
        terms.link(PROVIDER, &self.npi);
    }
}

/// Says why a provider, or their organization, may not be relied on for this. A malformed NPI
/// stands for every NPI that it could be hiding.
pub(super) fn objection_to_provider(
    records: &impl Records,
    organization: OrgId,
    npi: &str,
    reliance: Reliance,
) -> storage::Result<Option<String>> {
    let mut parties = Vec::new();
    match npi.parse::<Npi>() {
        Ok(npi) => parties.push((format!("the provider {npi}"), npi)),
        Err(_) => {
            for meant in Npi::all_meant_by(npi) {
                parties.push((
                    format!("the NPI is malformed and may mean {meant}, who"),
                    meant,
                ));
            }
        }
    }
    if let Some(npi) = Organization::find(records, organization)?.and_then(|found| found.npi) {
        parties.push((format!("the organization {npi}"), npi));
    }
    for (who, npi) in parties {
        let provider = Provider::gather(records, &[Subject::Npi(npi)])?;
        let assessment = provider.assess(records, Audience::Public, &Default::default())?;
        if let Some(reason) = assessment.objection(reliance) {
            let state = if assessment.standing == Standing::Barred {
                "is barred"
            } else {
                "is not in good standing"
            };
            return Ok(Some(format!("{who} {state}: {}", reason.text)));
        }
    }
    Ok(None)
}

impl RosterMember {
    pub fn is_active(&self, now: Timestamp) -> bool {
        !self.was_removed && now < self.end
    }

    fn is_listed(&self, now: Timestamp) -> bool {
        now < self.end + KEPT_INACTIVE
    }

    fn to_fhir(&self, now: Timestamp) -> Value {
        let extensions = self
            .appointment
            .map(|day| [json!({"url": appointment_url(), "valueDate": day})]);
        pruned(json!({
            "extension": extensions,
            "entity": {"reference": format!("Patient/{}", self.patient)},
            "period": {"start": format!("{:.3}", self.start), "end": format!("{:.3}", self.end)},
            "inactive": !self.is_active(now),
        }))
    }
}

impl PatientRoster {
    /// Finds one of the organization's rosters. Another organization's is as unknown as one that
    /// does not exist.
    pub fn find(records: &impl Records, organization: OrgId, id: &str) -> Result<Self> {
        Self::get_in(records, organization.into(), id)?
            .ok_or_else(|| DomainError::Unknown("your organization has no such Group".into()))
    }

    pub fn of_provider(
        records: &impl Records,
        organization: OrgId,
        npi: &str,
    ) -> storage::Result<Option<Self>> {
        Ok(Self::linked_in(records, organization.into(), PROVIDER, npi)?.pop())
    }

    /// Creates or changes one of the organization's rosters, and audits that. `provenance` is the
    /// `X-Provenance` header.
    ///
    /// Reading, counting and writing in one transaction keeps concurrent additions within the
    /// limit.
    pub fn change(
        transaction: &mut Transaction,
        (caller, organization): (&Caller, OrgId),
        change: RosterChange,
        group: &SubmittedGroup,
        provenance: Option<&[u8]>,
        (policy, now): (Policy, Timestamp),
    ) -> Result<Self> {
        let is_removal = matches!(change, RosterChange::Remove(_));
        // Removing members needs no attestation.
        let attestation_policy = Policy {
            is_strict: policy.is_strict && !is_removal,
            ..policy
        };
        let attestation =
            Attestation::check(transaction, organization, provenance, attestation_policy)?;
        let mut roster = match change {
            RosterChange::Create => Self::start(transaction, organization, group, now)?,
            RosterChange::Replace(id) => Self {
                members: Vec::new(),
                ..Self::find(transaction, organization, id)?
            },
            RosterChange::Add(id) | RosterChange::Remove(id) => {
                Self::find(transaction, organization, id)?
            }
        };
        if group.npi.as_ref().is_some_and(|npi| *npi != roster.npi) {
            return Err(DomainError::Unprocessable(
                "the Group is attributed to another provider than the roster is".into(),
            ));
        }
        if let Some(attestation) = &attestation {
            attestation.require_provider(&roster.npi)?;
        }
        roster.members.retain(|member| member.is_listed(now));
        if is_removal {
            roster.end_memberships(group, now)?
        } else {
            roster.attest(transaction, group, policy, now)?
        }
        roster.updated = now;
        roster.put(transaction, None)?;

        let (action, summary) = if is_removal {
            (AuditAction::Update, "members removed".into())
        } else {
            let how = match attestation {
                Some(given) => format!("by X-Provenance recorded {}", given.recorded),
                None => "with no X-Provenance".into(),
            };
            (
                AuditAction::Attest,
                format!("attested for NPI {} {how}", roster.npi),
            )
        };
        let members = group.members.iter().map(SubmittedMember::audit_name);
        let subjects = [roster.own_key().path().into()].into_iter().chain(members);
        let event = AuditEvent::new(caller, action).on(subjects).saying(summary);
        audit::record(transaction, &event)?;
        Ok(roster)
    }

    /// Makes an empty roster for one of the organization's practitioners who has none yet.
    fn start(
        transaction: &Transaction,
        organization: OrgId,
        group: &SubmittedGroup,
        now: Timestamp,
    ) -> Result<Self> {
        let npi = group.npi.clone().ok_or_else(|| {
            DomainError::Unprocessable(
                "Group.characteristic must be attributed-to, with an NPI".into(),
            )
        })?;
        Practitioner::identified(transaction, organization, &npi)?.ok_or_else(|| {
            DomainError::Unknown("none of your Practitioners has the Group's NPI".into())
        })?;
        match Self::of_provider(transaction, organization, &npi)? {
            Some(other) => Err(DomainError::Forbidden(format!(
                "this provider has a roster already: Group/{}",
                other.id
            ))),
            None => Ok(Self {
                id: Uuid::new_v4(),
                organization,
                npi,
                members: Vec::new(),
                updated: now,
            }),
        }
    }

    /// Adds the Group's patients, or renews their memberships.
    fn attest(
        &mut self,
        transaction: &Transaction,
        group: &SubmittedGroup,
        policy: Policy,
        now: Timestamp,
    ) -> Result<()> {
        if let Some(cause) = objection_to_provider(
            transaction,
            self.organization,
            &self.npi,
            Reliance::Attesting,
        )? {
            return Err(DomainError::Forbidden(cause));
        }
        let end = now + policy.membership;
        let mut positions = self.positions();
        for (at, submitted) in group.members.iter().enumerate() {
            let SubmittedMember {
                patient,
                appointment,
            } = *submitted;
            // Looking in the roster's own space is what keeps out other organizations' patients.
            let key = Key::new(self.space(), Patient::KIND, &patient.to_string());
            if transaction.get(&key)?.is_none() {
                return Err(unknown_patient(at));
            }
            let new_member = RosterMember {
                patient,
                start: now,
                end,
                was_removed: false,
                appointment,
            };
            let position = *positions.entry(patient).or_insert(self.members.len());
            match self.members.get_mut(position) {
                Some(member) if member.is_active(now) => {
                    member.end = end;
                    member.appointment = appointment.or(member.appointment);
                }
                Some(lapsed) => *lapsed = new_member,
                None => self.members.push(new_member),
            }
        }
        let active = self.members.iter().filter(|member| member.is_active(now));
        if active.count() > policy.most_patients {
            Err(invalid(format!(
                "Roster limit reached: a provider may have {} active patients",
                policy.most_patients
            )))
        } else {
            Ok(())
        }
    }

    fn end_memberships(&mut self, group: &SubmittedGroup, now: Timestamp) -> Result<()> {
        let positions = self.positions();
        for (at, submitted) in group.members.iter().enumerate() {
            let Some(&position) = positions.get(&submitted.patient) else {
                return Err(invalid(format!("Group.member[{at}] is not on this roster")));
            };
            let member = &mut self.members[position];
            member.end = member.end.min(now);
            member.was_removed = true;
        }
        Ok(())
    }

    /// Returns each patient's index in `members`.
    fn positions(&self) -> HashMap<Uuid, usize> {
        self.members
            .iter()
            .enumerate()
            .map(|(at, member)| (member.patient, at))
            .collect()
    }

    /// Returns the members who are active, or were until recently.
    pub fn listed(&self, now: Timestamp) -> impl Iterator<Item = &RosterMember> {
        self.members
            .iter()
            .filter(move |member| member.is_listed(now))
    }

    pub fn to_fhir(&self, now: Timestamp) -> Value {
        let members: Vec<_> = self.listed(now).map(|member| member.to_fhir(now)).collect();
        let provider = json!({"coding": [{"system": NPI_SYSTEM, "code": self.npi}]});
        pruned(json!({
            "resourceType": "Group",
            "id": self.id,
            "meta": meta("attribution-roster", self.updated),
            "type": "person",
            "actual": true,
            "characteristic": [{
                "code": {"coding": [{"code": "attributed-to"}]},
                "valueCodeableConcept": provider,
                "exclude": false,
            }],
            "member": members,
        }))
    }
}
