//! Licenses in the ledger. They are written only by `directory::put_license`, which publishes them in the same commit.

use super::{License, LicenseCode, Npi};
use crate::{
    ledger::{Draft, Records, Snapshot},
    search::{Field, Query, Terms},
    store::{Entry, Key, Origin, Result, Space},
};

pub const LICENSE_KIND: &str = "license";
const HOLDER: Field = Field::named("license.npi");

pub fn license_key(code: &LicenseCode) -> Key {
    Key::new(Space::Public, LICENSE_KIND, code.as_str())
}

pub fn license(records: &impl Records, code: &LicenseCode) -> Result<Option<License>> {
    records.get(&license_key(code))?.as_ref().map(Entry::parse).transpose()
}

/// In the order of their codes.
pub fn licenses_of(records: &impl Records, npi: Npi) -> Result<Vec<License>> {
    let entries = records.linked(Space::Public, HOLDER, npi.as_str())?;
    let mut licenses = entries.iter().map(Entry::parse).collect::<Result<Vec<License>>>()?;
    licenses.sort_by(|a, b| a.stated.code.cmp(&b.stated.code));
    Ok(licenses)
}

pub fn all_licenses(snapshot: &Snapshot) -> Result<impl Iterator<Item = Result<License>>> {
    Ok(snapshot.each(Space::Public, &Query::kind(LICENSE_KIND))?.map(|entry| entry?.parse()))
}

pub fn license_terms(license: &License) -> Terms {
    let mut terms = Terms::new(Space::Public);
    if let Some(npi) = license.stated.npi {
        terms.link(HOLDER, npi.as_str());
    }
    terms
}

pub fn license_draft(license: &License, origin: Origin) -> Result<Draft> {
    Ok(Draft { origin: Some(origin), ..Draft::stated(serde_json::to_vec(license)?, license_terms(license)) })
}
