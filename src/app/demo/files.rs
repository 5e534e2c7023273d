//! The invented state as a roster, a FHIR directory, and a little of NPPES and the exclusion list.

use std::{fs, path::Path};

use anyhow::Result;
use serde_json::{Value, json};

use super::{DemoPractice, DemoProvider, DemoState, STATE_CODE, STATE_NAME, STATUSES};
use crate::fhir::NPI_SYSTEM;

pub const ROSTER_FILE: &str = "roster.csv";

/// The folder for files that the demo does not import itself, so that a visitor can.
pub const TO_TRY: &str = "to-try";
const PROVIDERS_IN_NPPES: usize = 50;
const PROVIDERS_EXCLUDED: usize = 12;
/// NPPES's entity type for a person.
const INDIVIDUAL: u8 = 1;

const ROSTER_HEADER: [&str; 11] = [
    "state",
    "license_type",
    "number",
    "status",
    "last_name",
    "first_name",
    "npi",
    "issued_by",
    "date_issued",
    "date_expires",
    "updated_at",
];
const NPPES_HEADER: [&str; 9] = [
    "NPI",
    "Entity Type Code",
    "Provider Last Name",
    "Provider First Name",
    "Last Update Date",
    "Healthcare Provider Taxonomy Code_1",
    "Provider First Line Business Practice Location Address",
    "Provider Business Practice Location Address City Name",
    "Provider Business Practice Location Address State Name",
];
const EXCLUSIONS_HEADER: [&str; 8] = [
    "LASTNAME",
    "FIRSTNAME",
    "BUSNAME",
    "NPI",
    "STATE",
    "EXCLTYPE",
    "EXCLDATE",
    "REINDATE",
];

pub fn provider_id(at: usize) -> String {
    format!("provider-{}", at + 1)
}

pub fn practice_id(at: usize) -> String {
    format!("practice-{}", at + 1)
}

impl DemoState {
    /// Writes the files that the demo imports.
    pub fn write_files(&self, folder: &Path) -> Result<()> {
        fs::create_dir_all(folder)?;
        let practices = self
            .practices
            .iter()
            .enumerate()
            .flat_map(|(at, practice)| practice.resources(at));
        let providers = self
            .providers
            .iter()
            .enumerate()
            .flat_map(|(at, provider)| provider.resources(at, &self.practices[provider.practice]));
        let lines: String = practices
            .chain(providers)
            .map(|resource| format!("{resource}\n"))
            .collect();
        fs::write(folder.join("directory.ndjson"), lines)?;
        fs::write(
            folder.join("claims.ndjson"),
            self.claims()
                .map(|resource| format!("{resource}\n"))
                .concat(),
        )?;

        self.write_roster(folder)?;
        self.write_national_files(folder)
    }

    fn write_roster(&self, folder: &Path) -> Result<()> {
        let mut roster = csv::Writer::from_path(folder.join(ROSTER_FILE))?;
        roster.write_record(ROSTER_HEADER)?;
        for provider in &self.providers {
            roster.serialize((
                STATE_CODE,
                &provider.profession.license_type,
                &provider.number,
                provider.status,
                provider.family,
                provider.given,
                provider.npi,
                format!("{STATE_NAME} {}", provider.profession.board),
                provider.issued,
                provider.expires,
                provider.updated,
            ))?;
        }
        Ok(roster.flush()?)
    }

    /// Writes a roster in a board's own words, with a status and a row that need a person, and a
    /// clinic's staff list.
    pub fn write_files_to_try(&self, folder: &Path) -> Result<()> {
        fs::create_dir_all(folder)?;
        let mut roster = csv::Writer::from_path(folder.join("board-update.csv"))?;
        let mut staff = csv::Writer::from_path(folder.join("staff.csv"))?;
        roster.write_record([
            "License State",
            "Profession",
            "License No.",
            "Status",
            "Last Name",
            "First Name",
        ])?;
        staff.write_record(["Last Name", "First Name", "NPI"])?;
        // The first providers show each status in the tour, so the update leaves them alone.
        let (one_of_each_status, others) = self.providers.split_at(STATUSES.len());
        let new_statuses = ["Revoked", "On Sabbatical", "On Sabbatical", "Active"];
        for (provider, status) in others.iter().zip(new_statuses) {
            roster.serialize((
                STATE_CODE,
                &provider.profession.credential,
                &provider.number,
                status,
                provider.family,
                provider.given,
            ))?;
        }
        roster.serialize((
            STATE_CODE,
            &self.providers[0].profession.credential,
            "",
            "Active",
            "Unnumbered",
            "Row",
        ))?;
        let two_excluded = self.providers.iter().rev().take(2);
        for provider in one_of_each_status.iter().chain(two_excluded) {
            staff.serialize((provider.family, provider.given, provider.npi))?;
        }
        roster.flush()?;
        Ok(staff.flush()?)
    }

    /// Writes the first providers to an NPPES file, and the last to an exclusion list.
    fn write_national_files(&self, folder: &Path) -> Result<()> {
        let mut nppes = csv::Writer::from_path(folder.join("nppes.csv"))?;
        nppes.write_record(NPPES_HEADER)?;
        for provider in self.providers.iter().take(PROVIDERS_IN_NPPES) {
            let practice = &self.practices[provider.practice];
            let (taxonomy_code, _) = provider.specialty;
            nppes.serialize((
                provider.npi,
                INDIVIDUAL,
                provider.family,
                provider.given,
                provider.updated,
                taxonomy_code,
                &practice.street,
                &practice.town.name,
                STATE_CODE,
            ))?;
        }

        let mut exclusions = csv::Writer::from_path(folder.join("exclusions.csv"))?;
        exclusions.write_record(EXCLUSIONS_HEADER)?;
        let excluded = self.providers.iter().rev().take(PROVIDERS_EXCLUDED);
        for (at, provider) in excluded.enumerate() {
            // Every other one lacks its NPI, and so is only a possible exclusion.
            let npi = if at % 2 == 0 {
                Some(provider.npi)
            } else {
                None
            };
            exclusions.serialize((
                provider.family,
                provider.given,
                "",
                npi,
                STATE_CODE,
                "1128b4",
                provider.issued,
                "",
            ))?;
        }
        nppes.flush()?;
        Ok(exclusions.flush()?)
    }
}

impl DemoPractice {
    fn address(&self) -> Value {
        json!({
            "use": "work",
            "line": [self.street],
            "city": self.town.name,
            "state": STATE_CODE,
            "postalCode": self.town.zip,
        })
    }

    fn telecom(&self) -> Value {
        json!([{"system": "phone", "value": self.phone, "use": "work"}])
    }

    fn resources(&self, at: usize) -> [Value; 2] {
        let id = practice_id(at);
        [
            json!({
                "resourceType": "Organization",
                "id": id,
                "identifier": [{"system": NPI_SYSTEM, "value": self.npi}],
                "active": true,
                "type": [{
                    "coding": [{
                        "system": "http://terminology.hl7.org/CodeSystem/organization-type",
                        "code": "prov",
                    }],
                }],
                "name": self.name,
                "telecom": self.telecom(),
                "address": [self.address()],
            }),
            json!({
                "resourceType": "Location",
                "id": id,
                "status": "active",
                "name": self.name,
                "telecom": self.telecom(),
                "address": self.address(),
                "position": {"longitude": self.longitude, "latitude": self.latitude},
                "managingOrganization": {
                    "reference": format!("Organization/{id}"),
                    "display": self.name,
                },
            }),
        ]
    }
}

impl DemoProvider {
    fn resources(&self, at: usize, practice: &DemoPractice) -> [Value; 2] {
        let id = provider_id(at);
        let place = practice_id(self.practice);
        let (specialty, specialty_name) = self.specialty;
        [
            json!({
                "resourceType": "Practitioner",
                "id": id,
                "identifier": [{"system": NPI_SYSTEM, "value": self.npi}],
                "active": true,
                "name": [{
                    "family": self.family,
                    "given": [self.given],
                    "suffix": [self.profession.suffix],
                }],
                "telecom": practice.telecom(),
                "address": [practice.address()],
                "gender": self.gender,
            }),
            json!({
                "resourceType": "PractitionerRole",
                "id": id,
                "active": self.status.starts_with("ACTIVE"),
                "practitioner": {
                    "reference": format!("Practitioner/{id}"),
                    "display": format!("{} {}", self.given, self.family),
                },
                "organization": {
                    "reference": format!("Organization/{place}"),
                    "display": practice.name,
                },
                "specialty": [{
                    "coding": [{"system": "http://nucc.org/provider-taxonomy", "code": specialty}],
                    "text": specialty_name,
                }],
                "location": [{"reference": format!("Location/{place}")}],
                "telecom": practice.telecom(),
            }),
        ]
    }
}
