//! The one way to claims: whether an organization may have a roster member's, and which of them.

use jiff::{Span, Timestamp};
use serde_json::{Value, json};

use super::{
    Choice, Patient, PatientId, Policy, Roster,
    claims::{self, Kind},
    roster::Member,
};
use crate::{
    domain::{
        self,
        access::{Caller, Grant, OrgId, Organization, Right},
        error::DomainError,
    },
    fhir::{self, TimeRange},
    storage::{
        Result,
        ledger::{Record, Records},
        log::Entry,
    },
    system::clock::utc_date,
};

const APPOINTMENT_DAYS: i32 = 10;

/// A member whose claims may be given.
pub struct Release {
    /// The roster's patient, for the audit trail.
    pub audit_name: String,
    /// The id of the Patient among the claims.
    pub beneficiary: String,
    pub member_since: Timestamp,
    registered: Timestamp,
}

pub struct Withheld {
    code: &'static str,
    pub cause: String,
    identifier: Option<String>,
}

/// While no claims are loaded there is nothing to guard, and every patient is unknown.
pub fn may_have_claims(
    records: &impl Records,
    caller: &Caller,
    organization: OrgId,
) -> domain::error::Result<()> {
    let is_granted = Organization::find(records, organization)?
        .is_some_and(|found| found.grants.contains(&Grant::Claims));
    match is_granted || caller.require(Right::Admin).is_ok() || !claims::are_loaded(records)? {
        true => Ok(()),
        false => Err(DomainError::Forbidden(format!(
            "your organization has no access to claims; the operator gives it with: bonafide org grant {organization} claims"
        ))),
    }
}

impl Withheld {
    pub fn outcome(&self) -> Value {
        let mut issue = fhir::outcome_issue("error", self.code, &self.cause);
        if let Some(identifier) = &self.identifier {
            issue["location"] = json!(["Patient", "id", identifier]);
        }
        fhir::outcome([issue])
    }
}

impl Release {
    /// For each active member that is wanted. A barred provider's roster gives only the reason.
    pub fn of_roster(
        records: &impl Records,
        roster: &Roster,
        only: Option<uuid::Uuid>,
        (policy, now): (Policy, Timestamp),
    ) -> Result<Vec<std::result::Result<Self, Withheld>>> {
        let mut members = roster
            .members
            .iter()
            .filter(|member| member.is_active(now) && only.is_none_or(|id| id == member.patient))
            .peekable();
        let Some(organization) =
            Organization::find(records, roster.organization)?.filter(|_| members.peek().is_some())
        else {
            return Ok(Vec::new());
        };
        if let Some(cause) = roster.bar(records)? {
            return Ok(vec![Err(Withheld {
                code: "forbidden",
                cause,
                identifier: None,
            })]);
        }
        let mut each = Vec::new();
        for member in members {
            let Some(patient) =
                Patient::get_in(records, roster.space(), &member.patient.to_string())?
            else {
                continue;
            };
            let withheld = |code, cause: &str| {
                Err(Withheld {
                    code,
                    cause: cause.into(),
                    identifier: Some(patient.primary.value().into()),
                })
            };
            each.push(match &beneficiaries(records, &patient)?[..] {
                [] => withheld("exception", "no claims are on file for this patient"),
                [(_, identifiers)]
                    if Choice::is_opted_out(
                        records,
                        &[&identifiers[..], std::slice::from_ref(&patient.primary)].concat(),
                    )? =>
                {
                    withheld("exception", "the patient has opted out of sharing claims")
                }
                [(id, _)] if !is_treated(records, &organization, (roster, member), id, (policy, now))? => {
                    let months = policy.look_back_months;
                    withheld(
                        "suppressed",
                        &format!("no claim of the last {months} months names the provider or the organization"),
                    )
                }
                [(id, _)] => Ok(Self {
                    audit_name: patient.own_key().path().into(),
                    beneficiary: id.clone(),
                    member_since: member.start,
                    registered: patient.created,
                }),
                _ => withheld("multiple-matches", "several patients on file have this identifier"),
            });
        }
        Ok(each)
    }

    /// A claim that was imported late counts as new, however old its own `lastUpdated`, or a client that asks for
    /// changes would never get it.
    pub fn resources(
        &self,
        records: &impl Records,
        kind: Kind,
        since: Option<Timestamp>,
    ) -> Result<Vec<Entry>> {
        let mut wanted = Vec::new();
        for entry in claims::of_patient(records, &self.beneficiary, kind)? {
            let is_new = |since: Timestamp| {
                let stated = entry.parse::<Value>()?["meta"]["lastUpdated"]
                    .as_str()
                    .and_then(TimeRange::parse);
                Result::Ok(
                    stated.is_none_or(|time| time.start > since.as_microsecond())
                        || since >= self.registered && entry.time() > since,
                )
            };
            if since.map_or(Ok(true), is_new)? {
                wanted.push(entry);
            }
        }
        Ok(wanted)
    }
}

/// The Patients among the claims that a roster's patient can be, each with its identifiers. A bene id beside an MBI
/// is used only for a Patient that has no MBI to contradict it.
fn beneficiaries(
    records: &impl Records,
    patient: &Patient,
) -> Result<Vec<(String, Vec<PatientId>)>> {
    let with = |id: &PatientId| -> Result<Vec<(String, Vec<PatientId>)>> {
        let read = |entry: &Entry| {
            Ok((
                entry.header.key.id().to_owned(),
                PatientId::all_of(&entry.parse()?)
                    .into_iter()
                    .flatten()
                    .collect(),
            ))
        };
        claims::patients_with(records, id)?
            .iter()
            .map(read)
            .collect()
    };
    let mut found = with(&patient.primary)?;
    if let Some(bene_id) = patient.bene_id.as_ref().filter(|_| found.is_empty()) {
        found = with(bene_id)?
            .into_iter()
            .filter(|(_, identifiers)| !identifiers.iter().any(PatientId::is_mbi))
            .collect();
    }
    Ok(found)
}

fn is_treated(
    records: &impl Records,
    organization: &Organization,
    (roster, member): (&Roster, &Member),
    beneficiary: &str,
    (policy, now): (Policy, Timestamp),
) -> Result<bool> {
    let today = utc_date(now);
    let has_appointment = member
        .appointment
        .is_some_and(|day| (day - today).get_days().abs() <= APPOINTMENT_DAYS);
    if policy.look_back_months == 0
        || organization.grants.contains(&Grant::NoLookBack)
        || has_appointment && organization.grants.contains(&Grant::Appointments)
    {
        return Ok(true);
    }
    let days = [
        today.saturating_sub(Span::new().months(policy.look_back_months)),
        today,
    ];
    let by_organization = organization.npi.map_or(Ok(false), |npi| {
        claims::was_treated(records, beneficiary, npi.as_str(), days)
    })?;
    Ok(by_organization || claims::was_treated(records, beneficiary, &roster.npi, days)?)
}
