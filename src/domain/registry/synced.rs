//! What a followed Bonafide says of a provider. It is read from the copy of that server's
//! Practitioner, so it comes and goes with the copy.

use serde_json::Value;

use super::{License, LicenseCode, LicenseStatus, Link, Npi, Standing, Statement, Subject};
use crate::{
    fhir::{self, OWN_URL_BASE, items, text},
    storage::{
        Result,
        index::{Field, Terms},
        ledger::Records,
        log::{Entry, Space},
    },
    system::clock::utc_date,
};

/// Links a copied Practitioner that has a standing to its NPIs and license codes.
const SYNCED: Field = Field::named("registry.synced");

#[derive(Clone)]
pub struct SyncedFacts {
    /// The id of the copied Practitioner.
    pub practitioner: String,
    /// The name under which the other server is followed.
    pub source: String,
    pub standing: Standing,
    pub npis: Vec<Npi>,
    pub licenses: Vec<License>,
}

impl SyncedFacts {
    /// Lists whom a Practitioner is about, if it is a copy that has a standing.
    pub fn subjects_of(practitioner: &Value) -> Vec<Subject> {
        let tag_system = format!("{OWN_URL_BASE}/CodeSystem/copied-from");
        let is_copy = items(&practitioner["meta"]["tag"])
            .iter()
            .any(|tag| tag["system"] == tag_system);
        if !is_copy || own_extension(practitioner, "standing").is_none() {
            return Vec::new();
        }
        let npis = fhir::npis(practitioner).filter_map(|npi| npi.parse().ok());
        let codes = items(&practitioner["qualification"])
            .iter()
            .filter_map(code_of);
        npis.map(Subject::Npi)
            .chain(codes.map(Subject::License))
            .collect()
    }

    pub fn add_links(terms: &mut Terms, practitioner: &Value) {
        for subject in Self::subjects_of(practitioner) {
            terms.link(SYNCED, &subject.to_string());
        }
    }

    pub fn about(records: &(impl Records + ?Sized), subject: &str) -> Result<Vec<Self>> {
        let mut all = Vec::new();
        for entry in records.linked(Space::Public, SYNCED, subject)? {
            all.extend(Self::read(&entry)?);
        }
        Ok(all)
    }

    /// Reads what the source stated. Only a trusted source's statement keeps a standing, so nobody
    /// can forge one.
    pub fn read(entry: &Entry) -> Result<Option<Self>> {
        // An import asks this of every Practitioner that it replaces, so the header is tried first.
        let origin = entry.header.origin.as_ref();
        let Some(origin) = origin.filter(|origin| origin.file.starts_with("sync:")) else {
            return Ok(None);
        };
        let stated: Value = serde_json::from_slice(entry.statement().unwrap_or(b"{}"))?;
        let standing = own_extension(&stated, "standing")
            .and_then(|extension| serde_json::from_value(extension["valueCode"].clone()).ok());
        let Some(standing) = standing else {
            return Ok(None);
        };
        let npis: Vec<Npi> = fhir::npis(&stated)
            .filter_map(|npi| npi.parse().ok())
            .collect();
        let mut licenses = Vec::new();
        for qualification in items(&stated["qualification"]) {
            let Some(statement) = statement_of(&stated, qualification) else {
                continue;
            };
            licenses.push(License {
                holder: npis.first().map(|&npi| (npi, Link::Roster)),
                ..License::new(
                    statement,
                    String::new(),
                    origin.clone(),
                    utc_date(entry.time()),
                )
            });
        }
        Ok(Some(Self {
            practitioner: entry.header.key.id().into(),
            source: origin.file.trim_start_matches("sync:").into(),
            standing,
            npis,
            licenses,
        }))
    }

    /// Returns the worst that this server or a followed one says of a license. Among equals, the
    /// local one counts.
    pub fn worst_of_license(
        records: &impl Records,
        code: &LicenseCode,
        local: Option<License>,
    ) -> Result<Option<License>> {
        let synced = Self::about(records, code.as_str())?
            .into_iter()
            .flat_map(|facts| facts.licenses);
        let all = local
            .into_iter()
            .chain(synced.filter(|license| license.stated.code == *code));
        Ok(all.min_by_key(|license| license.status().standing()))
    }
}

fn own_extension<'a>(element: &'a Value, name: &str) -> Option<&'a Value> {
    let url = format!("{OWN_URL_BASE}/StructureDefinition/{name}");
    items(&element["extension"])
        .iter()
        .find(|extension| extension["url"] == url)
}

fn license_part<'a>(qualification: &'a Value, name: &str) -> Option<&'a str> {
    let parts = items(&own_extension(qualification, "license")?["extension"]);
    let part = parts.iter().find(|part| part["url"] == name)?;
    text(&part["valueString"]).or(text(&part["valueCode"]))
}

fn code_of(qualification: &Value) -> Option<LicenseCode> {
    license_part(qualification, "code")?.parse().ok()
}

fn statement_of(practitioner: &Value, qualification: &Value) -> Option<Statement> {
    let owned = |value: &Value| text(value).unwrap_or_default().to_owned();
    let status =
        license_part(qualification, "detailedStatus").or(license_part(qualification, "status"));
    let status = status.and_then(|code| code.parse().ok());
    let name = &practitioner["name"][0];
    let day = |end: &str| text(&qualification["period"][end])?.parse().ok();
    Some(Statement {
        first_name: owned(&name["given"][0]),
        last_name: owned(&name["family"]),
        board_status: license_part(qualification, "boardStatus")
            .unwrap_or_default()
            .into(),
        date_issued: day("start"),
        date_expires: day("end"),
        ..Statement::new(
            code_of(qualification)?,
            owned(&qualification["code"]["text"]),
            status.unwrap_or(LicenseStatus::UnderReview),
        )
    })
}
