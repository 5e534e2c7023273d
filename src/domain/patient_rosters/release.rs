//! Decides whether an organization may have a roster member's claims, and reads them.
//!
//! All organizations' claims share one space, so these checks are all that protects them. Nothing
//! else may read claims for a caller.

use jiff::{Span, Timestamp};
use serde_json::{Value, json};

use super::{
    ClaimsReceipt, ClaimsSource, Patient, PatientId, PatientRoster, Policy, SharingChoice,
    claim_facts::{is_sensitive, may_be_sensitive},
    claims::{self, ClaimsResourceType},
    roster::{RosterMember, objection_to_provider},
};
use crate::{
    domain::{
        self,
        access::{Caller, Grant, OrgId, Organization, Right},
        directory::imported_practitioners,
        error::DomainError,
        registry::{Npi, Reliance},
    },
    fhir::{self, TimeRange},
    storage::{
        Result,
        ledger::{Record, Records},
        log::{Entry, Seq},
    },
    system::clock::utc_date,
};

/// An appointment can stand in for a recent claim if it is within this many days of today.
const APPOINTMENT_DAYS: i32 = 10;

/// A member whose claims may be given. Only [`Release::of_roster`] makes one.
pub struct Release {
    pub receipt: ClaimsReceipt,
    pub member_since: Timestamp,
    /// When the organization registered the patient.
    registered: Timestamp,
}

/// A Patient among the imported claims.
struct Beneficiary {
    id: String,
    identifiers: Vec<PatientId>,
    /// These include the former ones, under which the patient may have opted out.
    identifiers_ever: Vec<PatientId>,
    resource: Value,
}

/// What is the same for all the members of one roster.
struct ReleaseJudge<'a, R> {
    records: &'a R,
    organization: Organization,
    /// Each way in which a claim can name the provider or the organization.
    provider_names: Vec<String>,
    policy: Policy,
    now: Timestamp,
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

/// Says why an organization gets no claims at all in the name of this provider.
pub(super) fn objection_to_release(
    records: &impl Records,
    organization: &Organization,
    npi: &str,
    policy: Policy,
) -> Result<Option<String>> {
    let reliance = Reliance::ReceivingClaims {
        allows_lapsed: policy.allows_lapsed,
    };
    let objection = objection_to_provider(records, organization.id, npi, reliance)?;
    if objection.is_some() || organization.may_name_provider(npi) {
        return Ok(objection);
    }
    Ok(Some(format!(
        "the operator has not approved the provider {npi} for your organization"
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
    /// Decides for each active member, or for `only` one. If the provider may have no claims, there
    /// is a single refusal.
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
        if let Some(cause) = objection_to_release(records, &organization, &roster.npi, policy)? {
            return Ok(vec![Err(Withheld {
                code: "forbidden",
                cause,
                identifier: None,
            })]);
        }
        let judge = ReleaseJudge::new(records, organization, &roster.npi, policy, now)?;
        let mut decisions = Vec::new();
        for member in members {
            let Some(patient) =
                Patient::get_in(records, roster.space(), &member.patient.to_string())?
            else {
                continue;
            };
            match judge.beneficiaries_of(&patient, member)? {
                Err(withheld) => decisions.push(Err(withheld)),
                Ok(beneficiaries) => decisions.extend(beneficiaries.into_iter().map(|own| {
                    Ok(Self {
                        receipt: ClaimsReceipt {
                            provider: roster.npi.clone(),
                            roster_patient: patient.id,
                            beneficiary: own.id,
                            includes_sensitive: judge.has(Grant::SensitiveClaims),
                        },
                        member_since: member.start,
                        registered: patient.created,
                    })
                })),
            }
        }
        Ok(decisions)
    }

    /// The id of the Patient among the claims.
    pub fn beneficiary(&self) -> &str {
        &self.receipt.beneficiary
    }

    /// Names the roster's patient for the audit trail, and the imported one, whom the organization
    /// cannot delete.
    pub fn audit_names(&self) -> [String; 2] {
        [
            format!("{}/{}", Patient::KIND, self.receipt.roster_patient),
            format!("Patient/{}", self.beneficiary()),
        ]
    }

    /// Returns the member's resources of one kind, or only those that are new after `since`.
    pub fn resources(
        &self,
        records: &impl Records,
        kind: ClaimsResourceType,
        since: Option<Timestamp>,
    ) -> Result<Vec<Entry>> {
        let first_new = records.first_since(since.map_or(0, |time| time.as_microsecond() + 1))?;
        let mut wanted = Vec::new();
        for entry in claims::of_patient(records, self.beneficiary(), kind)? {
            if !self.receipt.includes_sensitive
                && may_be_sensitive(entry.body())
                && is_sensitive(&entry.parse()?)
            {
                continue;
            }
            if let Some(since) = since
                && !self.is_new(&entry, since, first_new)?
            {
                continue;
            }
            wanted.push(entry);
        }
        Ok(wanted)
    }

    /// Tells whether a resource is new after `since`. One that was imported late counts as new,
    /// however old its own `lastUpdated`, or a client that asks for changes would never get it.
    /// `first_new` is the first entry of the log after `since`.
    fn is_new(&self, entry: &Entry, since: Timestamp, first_new: Seq) -> Result<bool> {
        let json: Value = entry.parse()?;
        let last_updated = json["meta"]["lastUpdated"]
            .as_str()
            .and_then(TimeRange::parse);
        let is_updated_since = last_updated.is_none_or(|time| time.start > since.as_microsecond());
        let is_imported_late = since >= self.registered && entry.seq >= first_new;
        Ok(is_updated_since || is_imported_late)
    }
}

impl Beneficiary {
    fn all_with(records: &impl Records, id: &PatientId) -> Result<Vec<Self>> {
        let mut found = Vec::new();
        for entry in claims::patients_with(records, id)? {
            let resource = entry.parse()?;
            found.push(Self {
                id: entry.header.key.id().to_owned(),
                identifiers: PatientId::well_formed_of(&resource),
                identifiers_ever: claims::identifiers_ever(records, &entry)?,
                resource,
            });
        }
        Ok(found)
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

impl<'a, R: Records> ReleaseJudge<'a, R> {
    fn new(
        records: &'a R,
        organization: Organization,
        npi: &str,
        policy: Policy,
        now: Timestamp,
    ) -> Result<Self> {
        let mut provider_names = vec![npi.to_owned()];
        provider_names.extend(organization.npi.map(String::from));
        if let Ok(npi) = npi.parse::<Npi>() {
            let ids = imported_practitioners(records, npi)?;
            provider_names.extend(ids.iter().map(|id| format!("Practitioner/{id}")));
        }
        Ok(Self {
            records,
            organization,
            provider_names,
            policy,
            now,
        })
    }

    fn has(&self, grant: Grant) -> bool {
        self.organization.grants.contains(&grant)
    }

    /// Finds the imported Patients whose claims a member is given, one at most from each source.
    fn beneficiaries_of(
        &self,
        patient: &Patient,
        member: &RosterMember,
    ) -> Result<std::result::Result<Vec<Beneficiary>, Withheld>> {
        let withheld = |code, cause: &str| {
            Ok(Err(Withheld {
                code,
                cause: cause.into(),
                identifier: Some(patient.primary.value().into()),
            }))
        };
        let mut found = beneficiaries(self.records, patient)?;
        found.retain(|own| self.has(Grant::SensitiveClaims) || !is_sensitive(&own.resource));
        if found.is_empty() {
            return withheld("exception", "no claims are on file for this patient");
        }
        if !are_one_person(&found) {
            return withheld(
                "multiple-matches",
                "several patients on file have this identifier",
            );
        }
        let mut identifiers = vec![patient.primary.clone()];
        identifiers.extend(found.iter().flat_map(|own| own.identifiers_ever.clone()));
        found.retain(|own| !self.policy.checks_identity || patient.agrees_with(&own.resource));
        if found.is_empty() {
            let cause = "the surname or birth date is not that of the patient on file who has \
                         this identifier";
            return withheld("conflict", cause);
        }
        if SharingChoice::is_opted_out(self.records, &identifiers)? {
            return withheld("exception", "the patient has opted out of sharing claims");
        }
        if !self.passes_look_back(member, &found)? {
            let months = self.policy.look_back_months;
            let cause = format!(
                "no claim of the last {months} months names the provider or the organization"
            );
            return withheld("suppressed", &cause);
        }
        Ok(Ok(found))
    }

    /// Tells whether a recent claim names the provider or the organization, or none is needed.
    fn passes_look_back(&self, member: &RosterMember, found: &[Beneficiary]) -> Result<bool> {
        let today = utc_date(self.now);
        let has_appointment = member
            .appointment
            .is_some_and(|day| (day - today).get_days().abs() <= APPOINTMENT_DAYS);
        let is_exempt = self.policy.look_back_months == 0
            || self.has(Grant::NoLookBack)
            || (has_appointment && self.has(Grant::Appointments));
        if is_exempt {
            return Ok(true);
        }
        let days = today.saturating_sub(Span::new().months(self.policy.look_back_months))..=today;
        let counts_sensitive = self.has(Grant::SensitiveClaims);
        for beneficiary in found {
            for provider in &self.provider_names {
                if claims::was_treated(
                    self.records,
                    &beneficiary.id,
                    provider,
                    &days,
                    counts_sensitive,
                )? {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }
}

/// Someone with two payers is in two sources, under one MBI and birth date. A bene id is only one
/// payer's own, and a source has each person once.
fn are_one_person(found: &[Beneficiary]) -> bool {
    let are_alike = |own: &Beneficiary, other: &Beneficiary| {
        let is_shared_mbi = |id: &PatientId| id.is_mbi() && other.identifiers.contains(id);
        ClaimsSource::of(&own.resource) != ClaimsSource::of(&other.resource)
            && own.identifiers.iter().any(is_shared_mbi)
            && own.resource["birthDate"] == other.resource["birthDate"]
    };
    let mut all = found.iter().enumerate();
    all.all(|(at, own)| found[..at].iter().all(|other| are_alike(own, other)))
}
