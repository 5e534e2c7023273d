//! Reading and searching resources. Both take the caller's sight, so that no route can forget it.

use serde_json::Value;

use super::Search;
use crate::{
    fhir::{Resource, ResourceType},
    ledger::{Records, Snapshot},
    search::Query,
    store::{Entry, Key, Result, Seq, Space},
};

/// What a caller may see of one resource type. The access layer gives it out.
#[derive(Clone, Copy, Debug)]
pub struct Sight {
    pub space: Space,
    pub sees_restricted: bool,
}

pub enum Lookup {
    Found(Entry),
    Deleted,
    Unknown,
}

pub struct Found {
    pub entries: Vec<Entry>,
    pub total: usize,
    /// The `_after` of the next page, if there is one.
    pub next: Option<Seq>,
}

/// Whether a usage restriction, NDH's or its predecessor's, stands anywhere in the resource.
pub fn is_restricted(resource: &Resource) -> bool {
    fn holds_restriction(value: &Value) -> bool {
        match value {
            Value::Array(items) => items.iter().any(holds_restriction),
            Value::Object(members) => members.iter().any(|(name, member)| match member {
                Value::String(url) => name == "url" && url.ends_with("usage-restriction"),
                _ => holds_restriction(member),
            }),
            _ => false,
        }
    }
    holds_restriction(resource.json())
}

pub fn read(snapshot: &Snapshot, sight: Sight, kind: ResourceType, id: &str) -> Result<Lookup> {
    Ok(match snapshot.latest(&Key::new(sight.space, kind.name(), id))? {
        Some(entry) if entry.header.restricted && !sight.sees_restricted => Lookup::Unknown,
        Some(entry) if entry.is_deleted() => Lookup::Deleted,
        Some(entry) => Lookup::Found(entry),
        None => Lookup::Unknown,
    })
}

pub fn search(snapshot: &Snapshot, sight: Sight, search: &Search) -> Result<Found> {
    let query = Query::All(search.filters.iter().cloned().chain([Query::kind(search.kind.name())]).collect());
    let query = if sight.sees_restricted { query } else { query.unrestricted() };
    let page = snapshot.search(sight.space, &query, search.after, search.page_size)?;
    Ok(Found {
        entries: page.hits.iter().map(|hit| snapshot.entry(hit.seq)).collect::<Result<_>>()?,
        total: page.total,
        next: page.hits.last().filter(|_| page.remaining > page.hits.len()).map(|hit| hit.first),
    })
}
