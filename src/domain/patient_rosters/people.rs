//! An organization's patients and practitioners, of whom only a name and an identifier are kept, or little more.

use std::str::FromStr;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use uuid::Uuid;

use super::{PROFILES, Policy, Roster};
use crate::{
    domain::{
        access::{OrgId, sha256_hex},
        registry::Npi,
    },
    fhir::{self, NPI_SYSTEM, TimeRange, items, pruned, text},
    storage::{
        Result,
        index::{Field, Terms},
        ledger::{Record, Records, Transaction},
        log::Space,
    },
};

pub const MBI_SYSTEM: &str = "http://hl7.org/fhir/sid/us-mbi";
pub const BENE_ID_SYSTEM: &str = "https://bluebutton.cms.gov/resources/variables/bene_id";
const IDENTIFIER: Field = Field::named("attribution.identifier");
/// An MBI's digits, letters, and places for either. Synthetic ones use letters that real ones never do.
const MBI_SHAPE: &[u8; 11] = b"DLXDLXDLLDD";
const LONGEST_NAME_BYTES: usize = 2_000;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PatientId {
    /// In upper case, without dashes.
    Mbi(String),
    BeneId(String),
}

impl PatientId {
    pub fn mbi(text: &str) -> Option<Self> {
        let plain = text.trim().replace('-', "").to_ascii_uppercase();
        let fits = |(byte, kind): (u8, &u8)| {
            byte.is_ascii_digit() && *kind != b'L' || byte.is_ascii_uppercase() && *kind != b'D'
        };
        (plain.len() == MBI_SHAPE.len() && plain.bytes().zip(MBI_SHAPE).all(fits))
            .then_some(Self::Mbi(plain))
    }

    pub fn bene_id(text: &str) -> Option<Self> {
        let digits = text.trim().strip_prefix('-').unwrap_or(text.trim());
        ((1..=30).contains(&digits.len()) && digits.bytes().all(|byte| byte.is_ascii_digit()))
            .then(|| Self::BeneId(text.trim().into()))
    }

    /// A Patient's MBIs, the current one first, and then its bene ids. `None` stands for one that is malformed.
    pub fn all_of(patient: &Value) -> Vec<Option<Self>> {
        let mut identifiers: Vec<_> = items(&patient["identifier"]).iter().collect();
        let is_current = |identifier: &Value| {
            items(&identifier["extension"])
                .iter()
                .any(|currency| currency["valueCoding"]["code"] == "current")
        };
        identifiers.sort_by_key(|identifier| {
            (identifier["system"] != MBI_SYSTEM, !is_current(identifier))
        });
        let read = |identifier: &Value| match identifier["system"].as_str()? {
            MBI_SYSTEM => Some(text(&identifier["value"]).and_then(Self::mbi)),
            BENE_ID_SYSTEM => Some(text(&identifier["value"]).and_then(Self::bene_id)),
            _ => None,
        };
        identifiers.into_iter().filter_map(read).collect()
    }

    pub fn value(&self) -> &str {
        let (Self::Mbi(value) | Self::BeneId(value)) = self;
        value
    }

    pub fn is_mbi(&self) -> bool {
        matches!(self, Self::Mbi(_))
    }

    /// For keys and index terms, which outlast an erasure.
    pub(super) fn hashed(&self) -> String {
        hashed(self.value())
    }
}

impl FromStr for PatientId {
    type Err = &'static str;

    fn from_str(text: &str) -> std::result::Result<Self, Self::Err> {
        Self::mbi(text)
            .or_else(|| Self::bene_id(text))
            .ok_or("neither an MBI, such as 1S00E00AA00, nor a bene id")
    }
}

fn hashed(identifier: &str) -> String {
    sha256_hex(identifier.as_bytes())[..32].into()
}

/// What patients and practitioners share.
pub trait Person: Record + Send + 'static {
    const TYPE: &str;

    /// As a new record. The error lists what is against DPC's profile.
    fn read(
        json: &Value,
        organization: OrgId,
        policy: Policy,
        now: Timestamp,
    ) -> std::result::Result<Self, Vec<String>>;

    /// The one by which it is known within its organization.
    fn identifier(&self) -> &str;

    fn to_fhir(&self) -> Value;

    /// With its places on rosters.
    fn remove(&self, transaction: &mut Transaction) -> Result<()>;

    fn identified(
        records: &impl Records,
        organization: OrgId,
        identifier: &str,
    ) -> Result<Option<Self>> {
        Ok(Self::linked_in(
            records,
            organization.into(),
            IDENTIFIER,
            &hashed(identifier),
        )?
        .pop())
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Patient {
    pub id: Uuid,
    pub organization: OrgId,
    /// An MBI, unless it has only a bene id.
    pub primary: PatientId,
    /// For claims whose Patient has no MBI.
    pub bene_id: Option<PatientId>,
    name: Option<Value>,
    gender: Option<String>,
    birth_date: Option<String>,
    pub created: Timestamp,
    updated: Timestamp,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Practitioner {
    pub id: Uuid,
    pub organization: OrgId,
    /// Not always a valid one, unless the policy is strict.
    pub npi: String,
    name: Value,
    updated: Timestamp,
}

/// The first name entry, if it has both names.
fn first_name(json: &Value) -> Option<Value> {
    let name = items(&json["name"]).first()?;
    let strings = |part: &str| {
        items(&name[part])
            .iter()
            .filter_map(text)
            .map(Value::from)
            .collect::<Vec<_>>()
    };
    let kept = pruned(
        json!({"use": name["use"].as_str(), "family": strings("family").first()?, "given": strings("given"), "prefix": strings("prefix"), "suffix": strings("suffix")}),
    );
    Some(kept)
        .filter(|kept| !kept["given"].is_null() && kept.to_string().len() <= LONGEST_NAME_BYTES)
}

fn breaches<const N: usize>(checks: [(bool, &str); N]) -> Vec<String> {
    checks
        .into_iter()
        .filter(|(is_breached, _)| *is_breached)
        .map(|(_, cause)| cause.into())
        .collect()
}

pub(super) fn meta(profile: &str, updated: Timestamp) -> Value {
    json!({"lastUpdated": format!("{updated:.3}"), "profile": [format!("{PROFILES}/dpc-profile-{profile}")]})
}

impl Patient {
    /// Takes another reading's names, birth date, gender, and a bene id beside the same MBI. The identifier never changes.
    pub fn revised(self, by: Self) -> Self {
        let bene_id = by
            .bene_id
            .filter(|_| by.primary == self.primary)
            .or(self.bene_id);
        Self {
            bene_id,
            name: by.name,
            gender: by.gender,
            birth_date: by.birth_date,
            updated: by.updated,
            ..self
        }
    }
}

impl Record for Patient {
    const KIND: &str = "roster-patient";

    fn id(&self) -> String {
        self.id.to_string()
    }

    fn space(&self) -> Space {
        self.organization.into()
    }

    fn describe(&self, terms: &mut Terms) {
        terms.link(IDENTIFIER, &self.primary.hashed());
    }
}

impl Person for Patient {
    const TYPE: &str = "Patient";

    fn read(
        json: &Value,
        organization: OrgId,
        policy: Policy,
        now: Timestamp,
    ) -> std::result::Result<Self, Vec<String>> {
        let (ids, name) = (PatientId::all_of(json), first_name(json));
        let (primary, gender) = (
            ids.first().cloned().flatten(),
            json["gender"]
                .as_str()
                .filter(|code| ["male", "female", "other", "unknown"].contains(code)),
        );
        let birth_date = json["birthDate"]
            .as_str()
            .filter(|date| date.len() <= 10 && TimeRange::parse(date).is_some());
        let has_mbi = primary.as_ref().is_some_and(PatientId::is_mbi);
        let needs_details = has_mbi || policy.is_strict;
        let faults = breaches([
            (
                primary.is_none() || policy.is_strict && !has_mbi,
                "Patient.identifier must have an MBI of eleven characters, with the system http://hl7.org/fhir/sid/us-mbi",
            ),
            (
                name.is_none() && (needs_details || !json["name"].is_null()),
                "Patient.name must have a family and a given name",
            ),
            (
                birth_date.is_none() && (needs_details || !json["birthDate"].is_null()),
                "Patient.birthDate must be a date such as 1950-01-31",
            ),
            (
                gender.is_none() && (policy.is_strict || !json["gender"].is_null()),
                "Patient.gender must be male, female, other or unknown",
            ),
        ]);
        let Some(primary) = primary.filter(|_| faults.is_empty()) else {
            return Err(faults);
        };
        let bene_id = ids.into_iter().flatten().find(|id| !id.is_mbi());
        Ok(Self {
            id: Uuid::new_v4(),
            organization,
            primary,
            bene_id,
            name,
            gender: gender.map(Into::into),
            birth_date: birth_date.map(Into::into),
            created: now,
            updated: now,
        })
    }

    fn identifier(&self) -> &str {
        self.primary.value()
    }

    fn to_fhir(&self) -> Value {
        pruned(json!({
            "resourceType": "Patient",
            "id": self.id,
            "meta": meta("patient", self.updated),
            "identifier": [{"system": if self.primary.is_mbi() { MBI_SYSTEM } else { BENE_ID_SYSTEM }, "value": self.identifier()}],
            "name": Vec::from_iter(&self.name),
            "gender": self.gender,
            "birthDate": self.birth_date,
            "managingOrganization": {"reference": format!("Organization/{}", self.organization)},
        }))
    }

    fn remove(&self, transaction: &mut Transaction) -> Result<()> {
        for mut roster in Roster::every_in(transaction, self.space())? {
            if roster
                .members
                .extract_if(.., |member| member.patient == self.id)
                .count()
                > 0
            {
                roster.put(transaction, None)?;
            }
        }
        transaction.erase(self.own_key())
    }
}

impl Practitioner {
    /// Takes another reading's name. The NPI never changes.
    pub fn revised(self, by: Self) -> Self {
        Self {
            name: by.name,
            updated: by.updated,
            ..self
        }
    }
}

impl Record for Practitioner {
    const KIND: &str = "roster-practitioner";

    fn id(&self) -> String {
        self.id.to_string()
    }

    fn space(&self) -> Space {
        self.organization.into()
    }

    fn describe(&self, terms: &mut Terms) {
        terms.link(IDENTIFIER, &hashed(&self.npi));
    }
}

impl Person for Practitioner {
    const TYPE: &str = "Practitioner";

    fn read(
        json: &Value,
        organization: OrgId,
        policy: Policy,
        now: Timestamp,
    ) -> std::result::Result<Self, Vec<String>> {
        let is_number =
            |npi: &&str| npi.len() <= 20 && npi.bytes().all(|byte| byte.is_ascii_digit());
        let (npi, name) = (
            fhir::npis(json).next().map(str::trim).filter(is_number),
            first_name(json),
        );
        let faults = breaches([
            (
                npi.is_none(),
                "Practitioner.identifier must have an NPI, with the system http://hl7.org/fhir/sid/us-npi",
            ),
            (
                policy.is_strict && npi.is_some_and(|npi| npi.parse::<Npi>().is_err()),
                "Practitioner.identifier: an NPI has ten digits, the last a check digit",
            ),
            (
                name.is_none(),
                "Practitioner.name must have a family and a given name",
            ),
        ]);
        let (npi, name) = npi.zip(name).filter(|_| faults.is_empty()).ok_or(faults)?;
        Ok(Self {
            id: Uuid::new_v4(),
            organization,
            npi: npi.into(),
            name,
            updated: now,
        })
    }

    fn identifier(&self) -> &str {
        &self.npi
    }

    fn to_fhir(&self) -> Value {
        let identifier = json!({"system": NPI_SYSTEM, "value": self.npi});
        json!({"resourceType": "Practitioner", "id": self.id, "meta": meta("practitioner", self.updated), "identifier": [identifier], "name": [self.name]})
    }

    fn remove(&self, transaction: &mut Transaction) -> Result<()> {
        Roster::of_provider(transaction, self.organization, &self.npi)?
            .map_or(Ok(()), |roster| roster.delete(transaction))?;
        self.delete(transaction)
    }
}
