//! A provider's roster. Whether a member is active is read from the clock, so nothing has to expire one.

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
            audit::{self, Action, Event},
        },
        error::{DomainError, Result, invalid},
        registry::{Audience, Provider, Standing, Subject},
    },
    fhir::{NPI_SYSTEM, OWN, items, pruned, text},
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
pub struct Member {
    pub patient: Uuid,
    pub start: Timestamp,
    pub end: Timestamp,
    /// So that a clock that is set back revives no one.
    was_removed: bool,
    pub appointment: Option<Date>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Roster {
    pub id: Uuid,
    pub organization: OrgId,
    pub npi: String,
    pub members: Vec<Member>,
    updated: Timestamp,
}

/// A Group as it was sent.
pub struct Group {
    npi: Option<String>,
    members: Vec<(Uuid, Option<Date>)>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum RosterChange<'a> {
    Create,
    /// Each of these has the roster's id.
    Replace(&'a str),
    Add(&'a str),
    Remove(&'a str),
}

fn appointment_url() -> String {
    format!("{OWN}/StructureDefinition/appointment")
}

impl Group {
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
        let member = |(at, member): (usize, &Value)| {
            let date = |given: &Value| {
                text(&given["valueDate"])
                    .or(text(&given["valueDateTime"]))?
                    .get(..10)?
                    .parse()
                    .ok()
            };
            let given = items(&member["extension"])
                .iter()
                .find(|extension| extension["url"] == appointment_url());
            let appointment = given
                .map(|given| {
                    date(given).ok_or_else(|| {
                        invalid(format!(
                            "Group.member[{at}]: the appointment needs a whole date"
                        ))
                    })
                })
                .transpose()?;
            Ok((
                referred_id(&member["entity"], "Patient")
                    .and_then(|id| id.parse().ok())
                    .ok_or_else(|| no_patient(at))?,
                appointment,
            ))
        };
        Ok(Self {
            npi: npis.first().map(|npi| npi.trim().into()),
            members: items(&json["member"])
                .iter()
                .enumerate()
                .map(member)
                .collect::<Result<_>>()?,
        })
    }
}

fn no_patient(at: usize) -> DomainError {
    invalid(format!(
        "Group.member[{at}] must refer to one of your Patients"
    ))
}

impl Record for Roster {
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

impl Member {
    pub fn is_active(&self, now: Timestamp) -> bool {
        !self.was_removed && now < self.end
    }
}

impl Roster {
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

    /// Why the provider may neither attest nor be given claims, if that is so of them or of their organization.
    pub fn bar(&self, records: &impl Records) -> storage::Result<Option<String>> {
        let employer = Organization::find(records, self.organization)?.and_then(|found| found.npi);
        for (who, npi) in [
            ("provider", self.npi.parse().ok()),
            ("organization", employer),
        ] {
            let Some(npi) = npi else { continue };
            let assessment = Provider::gather(records, &[Subject::Npi(npi)])?.assess(
                records,
                Audience::Public,
                &[],
            )?;
            if let Some(reason) = assessment
                .reasons
                .first()
                .filter(|_| assessment.standing == Standing::Barred)
            {
                return Ok(Some(format!("the {who} {npi} is barred: {}", reason.text)));
            }
        }
        Ok(None)
    }

    /// Reading, counting and writing in the one writer is what keeps concurrent additions within the limit.
    pub fn change(
        transaction: &mut Transaction,
        (caller, organization): (&Caller, OrgId),
        change: RosterChange,
        group: &Group,
        provenance: Option<&[u8]>,
        (policy, now): (Policy, Timestamp),
    ) -> Result<Self> {
        let is_removal = matches!(change, RosterChange::Remove(_));
        let attestation = Attestation::check(
            transaction,
            organization,
            provenance,
            Policy {
                is_strict: policy.is_strict && !is_removal,
                ..policy
            },
        )?;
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
        attestation
            .iter()
            .try_for_each(|attestation| attestation.require_provider(&roster.npi))?;
        roster
            .members
            .retain(|member| now < member.end + KEPT_INACTIVE);
        if is_removal {
            roster.end_memberships(group, now)?
        } else {
            roster.attest(transaction, group, policy, now)?
        }
        roster.updated = now;
        roster.put(transaction, None)?;

        let named = group.members.iter().map(|(id, appointment)| {
            format!(
                "{}/{id}{}",
                Patient::KIND,
                appointment.map_or(String::new(), |day| format!(" appointment {day}"))
            )
        });
        let event = Event::new(
            caller,
            if is_removal {
                Action::Update
            } else {
                Action::Attest
            },
        )
        .on([roster.own_key().path().into()].into_iter().chain(named));
        let how = attestation.map_or("with no X-Provenance".into(), |given| {
            format!("by X-Provenance recorded {}", given.recorded)
        });
        audit::record(
            transaction,
            &event.saying(if is_removal {
                "members removed".into()
            } else {
                format!("attested for NPI {} {how}", roster.npi)
            }),
        )?;
        Ok(roster)
    }

    fn start(
        transaction: &Transaction,
        organization: OrgId,
        group: &Group,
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

    fn attest(
        &mut self,
        transaction: &Transaction,
        group: &Group,
        policy: Policy,
        now: Timestamp,
    ) -> Result<()> {
        self.bar(transaction)?
            .map_or(Ok(()), |cause| Err(DomainError::Forbidden(cause)))?;
        let (end, mut places) = (now + policy.membership, self.places());
        for (at, &(patient, appointment)) in group.members.iter().enumerate() {
            transaction
                .get(&Key::new(self.space(), Patient::KIND, &patient.to_string()))?
                .ok_or_else(|| no_patient(at))?;
            let place = *places.entry(patient).or_insert(self.members.len());
            match self.members.get_mut(place) {
                Some(member) if member.is_active(now) => {
                    (member.end, member.appointment) = (end, appointment.or(member.appointment))
                }
                Some(lapsed) => {
                    *lapsed = Member {
                        patient,
                        start: now,
                        end,
                        was_removed: false,
                        appointment,
                    }
                }
                None => self.members.push(Member {
                    patient,
                    start: now,
                    end,
                    was_removed: false,
                    appointment,
                }),
            }
        }
        let is_over = self
            .members
            .iter()
            .filter(|member| member.is_active(now))
            .count()
            > policy.most_patients;
        if is_over {
            Err(invalid(format!(
                "Roster limit reached: a provider may have {} active patients",
                policy.most_patients
            )))
        } else {
            Ok(())
        }
    }

    fn end_memberships(&mut self, group: &Group, now: Timestamp) -> Result<()> {
        let places = self.places();
        for (at, (patient, _)) in group.members.iter().enumerate() {
            let member = &mut self.members[*places
                .get(patient)
                .ok_or_else(|| invalid(format!("Group.member[{at}] is not on this roster")))?];
            (member.end, member.was_removed) = (member.end.min(now), true);
        }
        Ok(())
    }

    fn places(&self) -> HashMap<Uuid, usize> {
        self.members
            .iter()
            .enumerate()
            .map(|(at, member)| (member.patient, at))
            .collect()
    }

    pub fn listed(&self, now: Timestamp) -> impl Iterator<Item = &Member> {
        self.members
            .iter()
            .filter(move |member| now < member.end + KEPT_INACTIVE)
    }

    pub fn to_fhir(&self, now: Timestamp) -> Value {
        let member = |member: &Member| {
            pruned(json!({
                "extension": member.appointment.map(|day| [json!({"url": appointment_url(), "valueDate": day})]),
                "entity": {"reference": format!("Patient/{}", member.patient)},
                "period": {"start": format!("{:.3}", member.start), "end": format!("{:.3}", member.end)},
                "inactive": !member.is_active(now),
            }))
        };
        let provider = json!({"coding": [{"system": NPI_SYSTEM, "code": self.npi}]});
        pruned(json!({
            "resourceType": "Group",
            "id": self.id,
            "meta": meta("attribution-roster", self.updated),
            "type": "person",
            "actual": true,
            "characteristic": [{"code": {"coding": [{"code": "attributed-to"}]}, "valueCodeableConcept": provider, "exclude": false}],
            "member": self.listed(now).map(member).collect::<Vec<_>>(),
        }))
    }
}
