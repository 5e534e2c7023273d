//! A license as a JSON document of MLVS, the Medical License Verification System. The server, the
//! export and csv2mlvs all write it through here.

use jiff::civil::Date;
use serde::Serialize;

use super::{License, LicenseStatus};

/// The only statuses that MLVS has.
#[derive(Serialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
enum MlvsStatus {
    Active,
    ActiveWithRestrictions,
    Expired,
    Revoked,
    Deceased,
}

/// The MLVS form of one license. Members are written in the order of these fields.
#[derive(Serialize)]
pub struct MlvsDocument<'a> {
    first_name: &'a str,
    last_name: &'a str,
    state: &'a str,
    credential: &'a str,
    code: &'a str,
    license_type: &'a str,
    number: &'a str,
    /// The holder's NPI. It is empty when unknown, as the original MLVS server has it.
    npi: &'a str,
    status: MlvsStatus,
    created_at: Date,
    updated_at: Date,
    // The specification's text and its examples name the two dates differently, so both pairs are
    // written.
    date_created: Date,
    date_updated: Date,
    #[serde(skip_serializing_if = "Option::is_none")]
    issued_by: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    date_issued: Option<Date>,
    #[serde(skip_serializing_if = "Option::is_none")]
    date_expires: Option<Date>,
    #[serde(flatten, serialize_with = "as_members")]
    extra: &'a [(String, String)],
}

/// Writes pairs of name and value as members of the enclosing object.
fn as_members<S: serde::Serializer>(
    pairs: &&[(String, String)],
    serializer: S,
) -> Result<S::Ok, S::Error> {
    serializer.collect_map(pairs.iter().map(|(name, value)| (name, value)))
}

impl License {
    /// Builds the MLVS document. Returns `None` for a withdrawn license, and for a status that MLVS
    /// lacks, such as suspended or retired.
    pub fn document(&self) -> Option<MlvsDocument<'_>> {
        let stated = &self.stated;
        if self.withdrawn_on.is_some() {
            return None;
        }
        let status = match self.status() {
            LicenseStatus::Active => MlvsStatus::Active,
            LicenseStatus::Restricted | LicenseStatus::Probation => {
                MlvsStatus::ActiveWithRestrictions
            }
            LicenseStatus::Expired => MlvsStatus::Expired,
            LicenseStatus::Revoked => MlvsStatus::Revoked,
            LicenseStatus::Deceased => MlvsStatus::Deceased,
            _ => return None,
        };
        Some(MlvsDocument {
            first_name: &stated.first_name,
            last_name: &stated.last_name,
            state: stated.code.state(),
            credential: &stated.credential,
            code: stated.code.as_str(),
            license_type: stated.code.license_type(),
            number: stated.code.number(),
            npi: self.holder.as_ref().map_or("", |(npi, _)| npi.as_str()),
            status,
            created_at: self.created_at(),
            updated_at: self.updated_at(),
            date_created: self.created_at(),
            date_updated: self.updated_at(),
            issued_by: stated.issued_by.as_deref(),
            date_issued: stated.date_issued,
            date_expires: stated.date_expires,
            extra: &[],
        })
    }
}

impl<'a> MlvsDocument<'a> {
    /// Adds members at the end. The caller must see to it that none has the name of a standard
    /// member.
    pub fn with_extra(self, extra: &'a [(String, String)]) -> Self {
        Self { extra, ..self }
    }

    /// Writes the document with an indent of four spaces and a final newline.
    pub fn to_text(&self) -> serde_json::Result<String> {
        let mut bytes = Vec::with_capacity(512);
        let indent = serde_json::ser::PrettyFormatter::with_indent(b"    ");
        self.serialize(&mut serde_json::Serializer::with_formatter(
            &mut bytes, indent,
        ))?;
        bytes.push(b'\n');
        String::from_utf8(bytes).map_err(serde::ser::Error::custom)
    }
}
