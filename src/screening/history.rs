//! What changed in a license, and on whose word.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{
    ledger::{Record, Records, Snapshot},
    registry::{License, LicenseCode},
    store::{Origin, Result},
};

#[derive(Debug, Serialize, Deserialize)]
pub struct Revision {
    pub time: Timestamp,
    /// Absent when the change came from no row and no person: a link, or a roster's leaving it out.
    pub origin: Option<Origin>,
    pub changes: Vec<Difference>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Difference {
    pub field: String,
    pub from: Value,
    pub to: Value,
}

/// Oldest first; empty if the license is not on file.
pub fn history(snapshot: &Snapshot, code: &LicenseCode) -> Result<Vec<Revision>> {
    let (mut entries, mut next) = (Vec::new(), snapshot.latest(&License::key(code.as_str()))?);
    while let Some(entry) = next {
        next = entry.header.previous.map(|seq| snapshot.entry(seq)).transpose()?;
        entries.push(entry);
    }
    let (mut revisions, mut before, mut earlier) = (Vec::new(), serde_json::Map::new(), None::<License>);
    for entry in entries.into_iter().rev() {
        let license: License = entry.parse()?;
        let mut now: serde_json::Map<_, _> = serde_json::from_value(serde_json::to_value(&license.stated)?)?;
        now.retain(|field, _| !["code", "verdict", "npi"].contains(&field.as_str()));
        now.shift_insert(0, "status".into(), license.verdict().name().into());
        now.extend([
            ("npi".into(), serde_json::to_value(license.npi())?),
            ("withdrawn_on".into(), serde_json::to_value(license.withdrawn_on)?),
        ]);
        let value =
            |members: &serde_json::Map<_, Value>, field: &String| members.get(field).cloned().unwrap_or_default();
        let fields = now.keys().chain(before.keys().filter(|field| !now.contains_key(*field)));
        let changes: Vec<_> = fields
            .map(|field| Difference { field: field.clone(), from: value(&before, field), to: value(&now, field) })
            .filter(|d| d.from != d.to)
            .collect();
        // A roster leaves the origin as it was when it withdraws a license, and a person dates theirs.
        let is_by_hand = license.origin.person().is_some() && license.withdrawn_on == Some(license.last_stored);
        let is_restated = earlier.is_none_or(|earlier| {
            earlier.stated != license.stated
                || earlier.origin != license.origin
                || is_by_hand
                || earlier.withdrawn_on > license.withdrawn_on
        });
        if !changes.is_empty() {
            revisions.push(Revision {
                time: entry.time(),
                origin: is_restated.then(|| license.origin.clone()),
                changes,
            });
        }
        (before, earlier) = (now, Some(license));
    }
    Ok(revisions)
}
