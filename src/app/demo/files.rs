//! The invented state as a roster, a FHIR directory, and a little of NPPES and the exclusion list.

use std::{fs, path::Path};

use anyhow::Result;
use serde_json::{Value, json};

use super::{Practice, Provider, STATE_CODE, STATE_NAME, State};
use crate::fhir::NPI_SYSTEM;

pub const ROSTER_FILE: &str = "roster.csv";

/// Files that the demo does not import itself.
pub const TO_TRY: &str = "to-try";
const ENUMERATED: usize = 50;
const EXCLUDED: usize = 12;

pub fn provider_id(at: usize) -> String {
    format!("provider-{}", at + 1)
}

pub fn practice_id(at: usize) -> String {
    format!("practice-{}", at + 1)
}

impl State {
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

        let mut roster = csv::Writer::from_path(folder.join(ROSTER_FILE))?;
        let header = "state,license_type,number,status,last_name,first_name,npi,issued_by,date_issued,date_expires,updated_at";
        roster.write_record(header.split(','))?;
        for Provider {
            profession,
            number,
            status,
            family,
            given,
            npi,
            issued,
            expires,
            updated,
            ..
        } in &self.providers
        {
            let board = format!("{STATE_NAME} {}", profession.board);
            roster.serialize((
                STATE_CODE,
                &profession.license_type,
                number,
                status,
                family,
                given,
                npi,
                board,
                issued,
                expires,
                updated,
            ))?;
        }
        roster.flush()?;
        self.write_national_files(folder)
    }

    /// A roster in a board's own words, with a status and a row that need a person, and a clinic's staff list.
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
        for (provider, status) in self.providers.iter().skip(6).zip([
            "Revoked",
            "On Sabbatical",
            "On Sabbatical",
            "Active",
        ]) {
            let Provider {
                profession,
                number,
                family,
                given,
                ..
            } = provider;
            roster.serialize((
                STATE_CODE,
                &profession.credential,
                number,
                status,
                family,
                given,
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
        for Provider {
            family, given, npi, ..
        } in self
            .providers
            .iter()
            .take(6)
            .chain(self.providers.iter().rev().take(2))
        {
            staff.serialize((family, given, npi))?;
        }
        Ok(roster.flush().and(staff.flush())?)
    }

    fn write_national_files(&self, folder: &Path) -> Result<()> {
        let mut nppes = csv::Writer::from_path(folder.join("nppes.csv"))?;
        let header = "NPI,Entity Type Code,Provider Last Name,Provider First Name,Last Update Date,Healthcare Provider Taxonomy Code_1,\
            Provider First Line Business Practice Location Address,Provider Business Practice Location Address City Name,\
            Provider Business Practice Location Address State Name";
        nppes.write_record(header.split(','))?;
        for Provider {
            npi,
            family,
            given,
            updated,
            specialty,
            practice,
            ..
        } in self.providers.iter().take(ENUMERATED)
        {
            let place = &self.practices[*practice];
            nppes.serialize((
                npi,
                1,
                family,
                given,
                updated,
                &specialty.0,
                &place.street,
                &place.town.name,
                STATE_CODE,
            ))?;
        }
        let mut exclusions = csv::Writer::from_path(folder.join("exclusions.csv"))?;
        exclusions.write_record(
            "LASTNAME,FIRSTNAME,BUSNAME,NPI,STATE,EXCLTYPE,EXCLDATE,REINDATE".split(','),
        )?;
        // Every other one lacks its NPI, and so is only a possible exclusion.
        for (
            at,
            Provider {
                npi,
                family,
                given,
                issued,
                ..
            },
        ) in self.providers.iter().rev().take(EXCLUDED).enumerate()
        {
            exclusions.serialize((
                family,
                given,
                "",
                (at % 2 == 0).then_some(npi),
                STATE_CODE,
                "1128b4",
                issued,
                "",
            ))?;
        }
        Ok(nppes.flush().and_then(|()| exclusions.flush())?)
    }
}

impl Practice {
    fn address(&self) -> Value {
        json!({"use": "work", "line": [self.street], "city": self.town.name, "state": STATE_CODE, "postalCode": self.town.zip})
    }

    fn telecom(&self) -> Value {
        json!([{"system": "phone", "value": self.phone, "use": "work"}])
    }

    fn resources(&self, at: usize) -> [Value; 2] {
        let id = practice_id(at);
        [
            json!({
                "resourceType": "Organization", "id": id,
                "identifier": [{"system": NPI_SYSTEM, "value": self.npi}],
                "active": true,
                "type": [{"coding": [{"system": "http://terminology.hl7.org/CodeSystem/organization-type", "code": "prov"}]}],
                "name": self.name, "telecom": self.telecom(), "address": [self.address()],
            }),
            json!({
                "resourceType": "Location", "id": id, "status": "active",
                "name": self.name, "telecom": self.telecom(), "address": self.address(),
                "position": {"longitude": self.position.1, "latitude": self.position.0},
                "managingOrganization": {"reference": format!("Organization/{id}"), "display": self.name},
            }),
        ]
    }
}

impl Provider {
    fn resources(&self, at: usize, practice: &Practice) -> [Value; 2] {
        let (id, place, (specialty, specialty_name)) =
            (provider_id(at), practice_id(self.practice), self.specialty);
        [
            json!({
                "resourceType": "Practitioner", "id": id,
                "identifier": [{"system": NPI_SYSTEM, "value": self.npi}],
                "active": true,
                "name": [{"family": self.family, "given": [self.given], "suffix": [self.profession.suffix]}],
                "telecom": practice.telecom(), "address": [practice.address()], "gender": self.gender,
            }),
            json!({
                "resourceType": "PractitionerRole", "id": id,
                "active": self.status.starts_with("ACTIVE"),
                "practitioner": {"reference": format!("Practitioner/{id}"), "display": format!("{} {}", self.given, self.family)},
                "organization": {"reference": format!("Organization/{place}"), "display": practice.name},
                "specialty": [{"coding": [{"system": "http://nucc.org/provider-taxonomy", "code": specialty}], "text": specialty_name}],
                "location": [{"reference": format!("Location/{place}")}],
                "telecom": practice.telecom(),
            }),
        ]
    }
}
