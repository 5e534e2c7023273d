//! The history of a license: what changed in it, and who or what stated the change.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::{
    domain::registry::{License, LicenseCode},
    storage::{
        Result,
        ledger::{Record, Records, Snapshot},
        log::Origin,
    },
};

/// One version of a license, as the differences from the version before it.
#[derive(Debug, Serialize, Deserialize)]
pub struct Revision {
    pub time: Timestamp,
    /// The roster row or the person that made the change. It is absent when the license was linked
    /// to an NPI, reached a date, or was left out of a roster.
    pub origin: Option<Origin>,
    pub changes: Vec<Difference>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Difference {
    pub field: String,
    pub from: Value,
    pub to: Value,
}

/// Returns the revisions of a license, oldest first. There are none if it is not on file.
pub fn history(snapshot: &Snapshot, code: &LicenseCode) -> Result<Vec<Revision>> {
    let mut newest_first = Vec::new();
    let mut next = snapshot.latest(&License::key(code.as_str()))?;
    while let Some(entry) = next {
        next = entry
            .header
            .previous
            .map(|seq| snapshot.entry(seq))
            .transpose()?;
        newest_first.push(entry);
    }
    let mut revisions = Vec::new();
    let mut earlier: Option<License> = None;
    let mut earlier_fields = Map::new();
    for entry in newest_first.into_iter().rev() {
        let license: License = entry.parse()?;
        let fields = shown_fields(&license)?;
        let changes = differences(&earlier_fields, &fields);
        if !changes.is_empty() {
            let has_origin = earlier.is_none_or(|earlier| is_changed_by_origin(&earlier, &license));
            revisions.push(Revision {
                time: entry.time(),
                origin: has_origin.then(|| license.origin.clone()),
                changes,
            });
        }
        earlier = Some(license);
        earlier_fields = fields;
    }
    Ok(revisions)
}

fn differences(before: &Map<String, Value>, after: &Map<String, Value>) -> Vec<Difference> {
    let removed = before.keys().filter(|field| !after.contains_key(*field));
    after
        .keys()
        .chain(removed)
        .map(|field| Difference {
            field: field.clone(),
            from: before.get(field).cloned().unwrap_or_default(),
            to: after.get(field).cloned().unwrap_or_default(),
        })
        .filter(|difference| difference.from != difference.to)
        .collect()
}

/// Tells whether the license's `origin` made this version, and is not just left from an earlier
/// one.
fn is_changed_by_origin(earlier: &License, license: &License) -> bool {
    // When a roster withdraws a license, it leaves the origin as it was. A person's withdrawal has
    // the date on which the license was stored.
    let is_withdrawn_by_hand =
        license.origin.person().is_some() && license.withdrawn_on == Some(license.last_stored);
    earlier.stated != license.stated
        || earlier.origin != license.origin
        || earlier.staff_actions != license.staff_actions
        || is_withdrawn_by_hand
        || earlier.withdrawn_on > license.withdrawn_on
}

/// Returns the fields whose changes the history lists. Each value is text, or null.
fn shown_fields(license: &License) -> Result<Map<String, Value>> {
    const SHOWN_OTHERWISE: [&str; 6] = [
        "code",
        "status",
        "is_status_assumed",
        "npi",
        "former_names",
        "actions",
    ];
    let mut fields: Map<String, Value> =
        serde_json::from_value(serde_json::to_value(&license.stated)?)?;
    fields.retain(|field, _| !SHOWN_OTHERWISE.contains(&field.as_str()));
    fields.shift_insert(0, "status".into(), license.status_code().into());
    fields.insert(
        "former_last_name".into(),
        joined_or_null(license.stated.former_names.iter()),
    );
    fields.insert("board_actions".into(), joined_or_null(license.actions()));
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

fn joined_or_null(items: impl Iterator<Item = impl ToString>) -> Value {
    let texts: Vec<_> = items.map(|item| item.to_string()).collect();
    if texts.is_empty() {
        Value::Null
    } else {
        texts.join("; ").into()
    }
}
