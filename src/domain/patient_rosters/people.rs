//! An organization's patients and practitioners. Little more than a name and an identifier is kept
//! of each.
//!
//! Each is stored in its organization's space, so two organizations that register the same person
//! have separate records.

use std::str::FromStr;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use uuid::Uuid;

use super::{PROFILES, PatientRoster, Policy};
use crate::{
    domain::{
        access::{OrgId, sha256_hex},
        error::DomainError,
        registry::{AskedParty, Birth, BirthAgreement, Npi, plain},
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
/// Each character of an MBI is a digit (`D`), a letter (`L`) or either (`X`). Any letter is
/// accepted, since synthetic MBIs use letters that real ones never do.
const MBI_PATTERN: &[u8; 11] = b"DLXDLXDLLDD";
const LONGEST_NAME_BYTES: usize = 2_000;
const LONGEST_BENE_ID_DIGITS: usize = 30;
/// Unless the policy is strict, any number of up to this many digits is taken as an NPI.
const LONGEST_NPI_DIGITS: usize = 20;
const HASH_HEX_DIGITS: usize = 32;
const GENDERS: [&str; 4] = ["male", "female", "other", "unknown"];

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PatientId {
    /// A Medicare Beneficiary Identifier, in upper case and without dashes.
    Mbi(String),
    /// A beneficiary id of CMS's Blue Button data. It may start with a minus sign.
    BeneId(String),
}

impl PatientId {
    pub fn mbi(text: &str) -> Option<Self> {
        let plain = text.trim().replace('-', "").to_ascii_uppercase();
        let fits = |(byte, expected): (u8, &u8)| match expected {
            b'D' => byte.is_ascii_digit(),
            b'L' => byte.is_ascii_uppercase(),
            _ => byte.is_ascii_digit() || byte.is_ascii_uppercase(),
        };
        let is_valid = plain.len() == MBI_PATTERN.len() && plain.bytes().zip(MBI_PATTERN).all(fits);
        is_valid.then_some(Self::Mbi(plain))
    }

    pub fn bene_id(text: &str) -> Option<Self> {
        let text = text.trim();
        let digits = text.strip_prefix('-').unwrap_or(text);
        let is_valid = (1..=LONGEST_BENE_ID_DIGITS).contains(&digits.len())
            && digits.bytes().all(|byte| byte.is_ascii_digit());
        is_valid.then(|| Self::BeneId(text.into()))
    }

    /// Returns a Patient's MBIs, the current one first, and then its bene ids. `None` stands for
    /// one that is malformed.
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

    /// Returns those of [`Self::all_of`] that are not malformed.
    pub(super) fn well_formed_of(patient: &Value) -> Vec<Self> {
        Self::all_of(patient).into_iter().flatten().collect()
    }

    pub fn value(&self) -> &str {
        let (Self::Mbi(value) | Self::BeneId(value)) = self;
        value
    }

    pub fn is_mbi(&self) -> bool {
        matches!(self, Self::Mbi(_))
    }

    /// Returns the form for keys and index terms. They outlast an erasure, so they must not hold
    /// the identifier itself.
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
    sha256_hex(identifier.as_bytes())[..HASH_HEX_DIGITS].into()
}

/// What patients and practitioners share.
pub trait Person: Record + Send + 'static {
    const TYPE: &str;

    /// Reads a submitted resource as a record with a new id. The error lists what is against DPC's
    /// profile.
    fn read(
        json: &Value,
        organization: OrgId,
        policy: Policy,
        now: Timestamp,
    ) -> std::result::Result<Self, Vec<String>>;

    /// Returns the identifier by which the person is known within the organization.
    fn identifier(&self) -> &str;

    fn to_fhir(&self) -> Value;

    /// Removes the person, with a patient's memberships or a practitioner's roster.
    fn remove(&self, transaction: &mut Transaction) -> Result<()>;

    /// Finds the person with this identifier among the organization's own.
    fn identified(
        records: &impl Records,
        organization: OrgId,
        identifier: &str,
    ) -> Result<Option<Self>> {
        let mut found = Self::linked_in(
            records,
            organization.into(),
            IDENTIFIER,
            &hashed(identifier),
        )?;
        Ok(found.pop())
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Patient {
    pub id: Uuid,
    pub organization: OrgId,
    /// The patient's MBI, or their bene id if they have no MBI.
    pub primary: PatientId,
    /// This is used to find claims whose Patient has no MBI.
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
    /// This may be an invalid NPI, unless the policy is strict.
    pub npi: String,
    name: Value,
    updated: Timestamp,
}

/// Returns what is kept of a resource's first `name`, if that has a family and a given name and is
/// not too long.
fn read_name(json: &Value) -> Option<Value> {
    let name = items(&json["name"]).first()?;
    let strings = |part: &str| {
        items(&name[part])
            .iter()
            .filter_map(text)
            .map(Value::from)
            .collect::<Vec<_>>()
    };
    let kept = pruned(json!({
        "use": name["use"].as_str(),
        "family": strings("family").first()?,
        "given": strings("given"),
        "prefix": strings("prefix"),
        "suffix": strings("suffix"),
    }));
    let is_usable = !kept["given"].is_null() && kept.to_string().len() <= LONGEST_NAME_BYTES;
    is_usable.then_some(kept)
}

/// Makes the `meta` of a resource that follows one of DPC's profiles.
pub(super) fn meta(profile: &str, updated: Timestamp) -> Value {
    json!({
        "lastUpdated": format!("{updated:.3}"),
        "profile": [format!("{PROFILES}/dpc-profile-{profile}")],
    })
}

/// Reads a FHIR date, which may lack its day or month.
fn birth_of(date: &str) -> Option<Birth> {
    let whole = date
        .get(.."YYYY-MM-DD".len())
        .and_then(|day| day.parse().ok());
    let year = date.get(.."YYYY".len()).and_then(|year| year.parse().ok());
    whole.map(Birth::Date).or(year.map(Birth::Year))
}

impl Patient {
    /// Whether the surname and birth date agree with an imported Patient's, where both have them.
    /// A slip, or a part of a double or former surname, still agrees.
    pub(super) fn agrees_with(&self, imported: &Value) -> bool {
        let own_birth = self.birth_date.as_deref().and_then(birth_of);
        let births = own_birth.zip(text(&imported["birthDate"]).and_then(birth_of));
        let is_other_birth = births.is_some_and(|(own, theirs)| {
            matches!(
                own.compare(theirs),
                BirthAgreement::Different | BirthAgreement::NearYear
            )
        });
        let own = json!({"name": Vec::from_iter(&self.name)});
        let families = |resource: &Value| -> Vec<String> {
            let names = items(&resource["name"]).iter();
            names
                .filter_map(|name| text(&name["family"]).or(text(&name["text"])))
                .map(plain)
                .collect()
        };
        let [own_families, their_families] = [&own, imported].map(families);
        let [own, theirs] = [&own, imported].map(|own| AskedParty::of_resource(own).party.names);
        // The matcher takes a surname of one letter for an initial, so that must be the same.
        let has_like_surname = own_families.is_empty()
            || their_families.is_empty()
            || own_families.iter().any(|own| their_families.contains(own))
            || own.have_like_surnames(&theirs);
        has_like_surname && !is_other_birth
    }

    /// Takes the name, birth date, gender and bene id of an update. It must have the same primary
    /// identifier, since the rosters attest to that one.
    pub fn revised(self, by: Self) -> std::result::Result<Self, DomainError> {
        if by.primary != self.primary && Some(&by.primary) != self.bene_id.as_ref() {
            return Err(DomainError::Unprocessable(
                "a Patient's MBI or bene id cannot change: delete this Patient, register the \
                 right one, and attest again"
                    .into(),
            ));
        }
        let bene_id = by.bene_id.or(self.bene_id);
        Ok(Self {
            bene_id,
            name: by.name,
            gender: by.gender,
            birth_date: by.birth_date,
            updated: by.updated,
            ..self
        })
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
        let ids = PatientId::all_of(json);
        let name = read_name(json);
        let primary = ids.first().cloned().flatten();
        let gender = json["gender"]
            .as_str()
            .filter(|code| GENDERS.contains(code));
        let birth_date = json["birthDate"]
            .as_str()
            .filter(|date| date.len() <= "YYYY-MM-DD".len() && TimeRange::parse(date).is_some());
        let has_mbi = primary.as_ref().is_some_and(PatientId::is_mbi);
        let needs_details = has_mbi || policy.is_strict;
        let mut faults = Vec::new();
        if primary.is_none() || (policy.is_strict && !has_mbi) {
            faults.push(format!(
                "Patient.identifier must have an MBI of eleven characters, \
                 with the system {MBI_SYSTEM}"
            ));
        }
        if name.is_none() && (needs_details || !json["name"].is_null()) {
            faults.push("Patient.name must have a family and a given name".into());
        }
        if birth_date.is_none() && (needs_details || !json["birthDate"].is_null()) {
            faults.push("Patient.birthDate must be a date such as 1950-01-31".into());
        }
        if gender.is_none() && (policy.is_strict || !json["gender"].is_null()) {
            faults.push("Patient.gender must be male, female, other or unknown".into());
        }
        let primary = match primary {
            Some(primary) if faults.is_empty() => primary,
            _ => return Err(faults),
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
        let system = if self.primary.is_mbi() {
            MBI_SYSTEM
        } else {
            BENE_ID_SYSTEM
        };
        pruned(json!({
            "resourceType": "Patient",
            "id": self.id,
            "meta": meta("patient", self.updated),
            "identifier": [{"system": system, "value": self.identifier()}],
            "name": Vec::from_iter(&self.name),
            "gender": self.gender,
            "birthDate": self.birth_date,
            "managingOrganization": {"reference": format!("Organization/{}", self.organization)},
        }))
    }

    fn remove(&self, transaction: &mut Transaction) -> Result<()> {
        for mut roster in PatientRoster::every_in(transaction, self.space())? {
            let count_before = roster.members.len();
            roster.members.retain(|member| member.patient != self.id);
            if roster.members.len() < count_before {
                roster.put(transaction, None)?;
            }
        }
        transaction.erase(self.own_key())
    }
}

impl Practitioner {
    /// Takes the name of an update. It must have the same NPI.
    pub fn revised(self, by: Self) -> std::result::Result<Self, DomainError> {
        if by.npi != self.npi {
            return Err(DomainError::Unprocessable(
                "a Practitioner's NPI cannot change: register another Practitioner".into(),
            ));
        }
        Ok(Self {
            name: by.name,
            updated: by.updated,
            ..self
        })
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
        let is_number = |npi: &&str| {
            npi.len() <= LONGEST_NPI_DIGITS && npi.bytes().all(|byte| byte.is_ascii_digit())
        };
        let npi = fhir::npis(json).next().map(str::trim).filter(is_number);
        let name = read_name(json);
        let mut faults = Vec::new();
        if npi.is_none() {
            faults.push(format!(
                "Practitioner.identifier must have an NPI, with the system {NPI_SYSTEM}"
            ));
        }
        if policy.is_strict && npi.is_some_and(|npi| npi.parse::<Npi>().is_err()) {
            let fault = "Practitioner.identifier: an NPI has ten digits, the last a check digit";
            faults.push(fault.into());
        }
        if name.is_none() {
            faults.push("Practitioner.name must have a family and a given name".into());
        }
        let (npi, name) = match (npi, name) {
            (Some(npi), Some(name)) if faults.is_empty() => (npi, name),
            _ => return Err(faults),
        };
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
        json!({
            "resourceType": "Practitioner",
            "id": self.id,
            "meta": meta("practitioner", self.updated),
            "identifier": [identifier],
            "name": [self.name],
        })
    }

    fn remove(&self, transaction: &mut Transaction) -> Result<()> {
        if let Some(roster) = PatientRoster::of_provider(transaction, self.organization, &self.npi)?
        {
            roster.delete(transaction)?;
        }
        self.delete(transaction)
    }
}
