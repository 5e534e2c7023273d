//! What changed in a license, and on whose word.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{
    domain::registry::{License, LicenseCode},
    storage::{
        Result,
        ledger::{Record, Records, Snapshot},
        log::Origin,
    },
};

#[derive(Debug, Serialize, Deserialize)]
pub struct Revision {
    pub time: Timestamp,
    /// Absent when the change came from no row and no person: a link, a date that arrived, or a roster's leaving
    /// it out.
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
        next = entry
            .header
            .previous
            .map(|seq| snapshot.entry(seq))
            .transpose()?;
        entries.push(entry);
    }
    let (mut revisions, mut before, mut earlier) =
        (Vec::new(), serde_json::Map::new(), None::<License>);
    for entry in entries.into_iter().rev() {
        let license: License = entry.parse()?;
        let now = shown_fields(&license)?;
        let value = |members: &serde_json::Map<_, Value>, field: &String| {
            members.get(field).cloned().unwrap_or_default()
        };
        let fields = now
            .keys()
            .chain(before.keys().filter(|field| !now.contains_key(*field)));
        let changes: Vec<_> = fields
            .map(|field| Difference {
                field: field.clone(),
                from: value(&before, field),
                to: value(&now, field),
            })
            .filter(|d| d.from != d.to)
            .collect();
        // A roster leaves the origin as it was when it withdraws a license, and a person dates theirs.
        let is_by_hand =
            license.origin.person().is_some() && license.withdrawn_on == Some(license.last_stored);
        let is_restated = earlier.is_none_or(|earlier| {
            earlier.stated != license.stated
                || earlier.origin != license.origin
                || earlier.staff_actions != license.staff_actions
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

/// The fields whose changes the history lists. Each value is text, or null.
fn shown_fields(license: &License) -> Result<serde_json::Map<String, Value>> {
    const SHOWN_OTHERWISE: [&str; 6] = [
        "code",
        "status",
        "is_status_assumed",
        "npi",
        "former_names",
        "actions",
    ];
    let mut fields: serde_json::Map<String, Value> =
        serde_json::from_value(serde_json::to_value(&license.stated)?)?;
    fields.retain(|field, _| !SHOWN_OTHERWISE.contains(&field.as_str()));
    fields.shift_insert(0, "status".into(), license.status_code().into());
    fields.insert(
        "former_last_name".into(),
        listed(license.stated.former_names.iter()),
    );
    fields.insert("board_actions".into(), listed(license.actions()));
    fields.insert(
        "overdue".into(),
        license.is_overdue().then_some("yes").into(),
    );
    fields.insert("npi".into(), serde_json::to_value(license.npi())?);
    fields.insert(
        "withdrawn_on".into(),
        serde_json::to_value(license.withdrawn_on)?,
    );
    Ok(fields)
}

fn listed(items: impl Iterator<Item = impl ToString>) -> Value {
    let texts: Vec<_> = items.map(|item| item.to_string()).collect();
    if texts.is_empty() {
        Value::Null
    } else {
        texts.join("; ").into()
    }
}
