//! Decides whether an organization may have a roster member's claims, and reads them.
//!
//! All organizations' claims share one space, so these checks are all that protects them. Nothing
//! else may read claims for a caller.

use jiff::{Span, Timestamp};
use serde_json::{Value, json};

use super::{
    Patient, PatientId, PatientRoster, Policy, SharingChoice,
    claims::{self, ClaimsResourceType},
    roster::RosterMember,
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

/// An appointment can stand in for a recent claim if it is within this many days of today.
const APPOINTMENT_DAYS: i32 = 10;

/// A member whose claims may be given. Only [`Release::of_roster`] makes one.
pub struct Release {
    /// The roster's patient, for the audit trail.
    pub audit_name: String,
    /// The id of the Patient among the claims.
    pub beneficiary: String,
    pub member_since: Timestamp,
    /// When the organization registered the patient.
    registered: Timestamp,
}

/// A Patient among the imported claims.
struct Beneficiary {
    id: String,
    identifiers: Vec<PatientId>,
}

/// Why a member's claims, or those of a whole roster, are not given.
pub struct Withheld {
    code: &'static str,
    pub cause: String,
    identifier: Option<String>,
}

/// Checks that the operator has granted the organization access to claims, or that the caller is an
/// administrator. While no claims are loaded there is nothing to guard, so anyone passes.
pub fn may_have_claims(
    records: &impl Records,
    caller: &Caller,
    organization: OrgId,
) -> domain::error::Result<()> {
    let is_granted = Organization::find(records, organization)?
        .is_some_and(|found| found.grants.contains(&Grant::Claims));
    if is_granted || caller.require(Right::Admin).is_ok() || !claims::are_loaded(records)? {
        return Ok(());
    }
    Err(DomainError::Forbidden(format!(
        "your organization has no access to claims; \
         the operator gives it with: bonafide org grant {organization} claims"
    )))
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
    /// Decides for each active member, or for `only` one. A barred provider's roster gives a
    /// single refusal.
    ///
    /// This checks neither whose roster it is nor [`may_have_claims`]. The caller must do both.
    pub fn of_roster(
        records: &impl Records,
        roster: &PatientRoster,
        only: Option<uuid::Uuid>,
        policy: Policy,
        now: Timestamp,
    ) -> Result<Vec<std::result::Result<Self, Withheld>>> {
        let mut members = roster
            .members
            .iter()
            .filter(|member| member.is_active(now) && only.is_none_or(|id| id == member.patient))
            .peekable();
        let Some(organization) = Organization::find(records, roster.organization)? else {
            return Ok(Vec::new());
        };
        if members.peek().is_none() {
            return Ok(Vec::new());
        }
        if let Some(cause) = roster.bar(records)? {
            return Ok(vec![Err(Withheld {
                code: "forbidden",
                cause,
                identifier: None,
            })]);
        }
        let mut decisions = Vec::new();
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
            let candidates = beneficiaries(records, &patient)?;
            let decision = match &candidates[..] {
                [] => withheld("exception", "no claims are on file for this patient"),
                [beneficiary] => {
                    if beneficiary.is_opted_out(records, &patient)? {
                        withheld("exception", "the patient has opted out of sharing claims")
                    } else if !passes_look_back(
                        records,
                        &organization,
                        roster,
                        member,
                        &beneficiary.id,
                        policy,
                        now,
                    )? {
                        let months = policy.look_back_months;
                        let cause = format!(
                            "no claim of the last {months} months names the provider \
                             or the organization"
                        );
                        withheld("suppressed", &cause)
                    } else {
                        Ok(Self {
                            audit_name: patient.own_key().path().into(),
                            beneficiary: beneficiary.id.clone(),
                            member_since: member.start,
                            registered: patient.created,
                        })
                    }
                }
                _ => withheld(
                    "multiple-matches",
                    "several patients on file have this identifier",
                ),
            };
            decisions.push(decision);
        }
        Ok(decisions)
    }

    /// Returns the member's resources of one kind, or only those that are new after `since`.
    pub fn resources(
        &self,
        records: &impl Records,
        kind: ClaimsResourceType,
        since: Option<Timestamp>,
    ) -> Result<Vec<Entry>> {
        let mut wanted = Vec::new();
        for entry in claims::of_patient(records, &self.beneficiary, kind)? {
            if let Some(since) = since
                && !self.is_new(&entry, since)?
            {
                continue;
            }
            wanted.push(entry);
        }
        Ok(wanted)
    }

    /// Tells whether a resource is new after `since`. One that was imported late counts as new,
    /// however old its own `lastUpdated`, or a client that asks for changes would never get it.
    fn is_new(&self, entry: &Entry, since: Timestamp) -> Result<bool> {
        let json: Value = entry.parse()?;
        let last_updated = json["meta"]["lastUpdated"]
            .as_str()
            .and_then(TimeRange::parse);
        let is_updated_since = last_updated.is_none_or(|time| time.start > since.as_microsecond());
        let is_imported_late = since >= self.registered && entry.time() > since;
        Ok(is_updated_since || is_imported_late)
    }
}

impl Beneficiary {
    fn all_with(records: &impl Records, id: &PatientId) -> Result<Vec<Self>> {
        let mut found = Vec::new();
        for entry in claims::patients_with(records, id)? {
            found.push(Self {
                id: entry.header.key.id().to_owned(),
                identifiers: PatientId::well_formed_of(&entry.parse()?),
            });
        }
        Ok(found)
    }

    /// Looks for an opt-out under the identifiers in the claims, and that of the roster's patient.
    fn is_opted_out(&self, records: &impl Records, patient: &Patient) -> Result<bool> {
        let mut identifiers = self.identifiers.clone();
        identifiers.push(patient.primary.clone());
        SharingChoice::is_opted_out(records, &identifiers)
    }
}

/// Returns the Patients among the claims that a roster's patient can be. A bene id beside an MBI is
/// used only for a Patient that has no MBI to contradict it.
fn beneficiaries(records: &impl Records, patient: &Patient) -> Result<Vec<Beneficiary>> {
    let mut found = Beneficiary::all_with(records, &patient.primary)?;
    if found.is_empty()
        && let Some(bene_id) = &patient.bene_id
    {
        found = Beneficiary::all_with(records, bene_id)?;
        found.retain(|beneficiary| !beneficiary.identifiers.iter().any(PatientId::is_mbi));
    }
    Ok(found)
}

/// Tells whether a recent claim of the beneficiary names the provider or the organization, or none
/// is needed.
fn passes_look_back(
    records: &impl Records,
    organization: &Organization,
    roster: &PatientRoster,
    member: &RosterMember,
    beneficiary: &str,
    policy: Policy,
    now: Timestamp,
) -> Result<bool> {
    let today = utc_date(now);
    let has_appointment = member
        .appointment
        .is_some_and(|day| (day - today).get_days().abs() <= APPOINTMENT_DAYS);
    let is_exempt = policy.look_back_months == 0
        || organization.grants.contains(&Grant::NoLookBack)
        || (has_appointment && organization.grants.contains(&Grant::Appointments));
    if is_exempt {
        return Ok(true);
    }
    let since = today.saturating_sub(Span::new().months(policy.look_back_months));
    if let Some(npi) = organization.npi
        && claims::was_treated(records, beneficiary, npi.as_str(), since, today)?
    {
        return Ok(true);
    }
    claims::was_treated(records, beneficiary, &roster.npi, since, today)
}
