//! Selects what an export of the directory holds: the resources that meet some criteria, or how
//! they have changed since an earlier time.

use std::cmp::Reverse;

use super::{Clearance, Criteria, Reader, SearchError, Visibility};
use crate::{
    fhir::ResourceType,
    storage::{
        self, StorageError,
        index::{Batch, Hit, Query},
        ledger::{Records, Snapshot},
        log::{Seq, Space},
    },
};

/// The number of resources whose earlier versions are indexed in memory at one time.
const CHUNK: usize = 2_000;

/// The log positions of the entries that an export must write.
pub struct ExportSelection {
    /// The resources to send, in the log's order, which is the quickest to read. Each must still go
    /// through [`Reader::show`], since parts of it may be restricted.
    pub current: Vec<Seq>,
    /// One entry for each resource that the caller may hold from before, and should delete. Send
    /// only its type and id: its content may now be hidden from the caller.
    pub gone: Vec<Seq>,
}

impl ExportSelection {
    /// Selects the resources that meet the criteria, as far as the caller may see. With `since`, in
    /// microseconds, it selects only what has changed at or after that time.
    pub fn of(
        snapshot: &Snapshot,
        visibility: &Visibility,
        criteria: &Criteria,
        since: Option<i64>,
    ) -> Result<Self, SearchError> {
        let query = Reader::new(snapshot, visibility).query(criteria)?;
        let mut current = all_hits(snapshot, &query)?;
        let Some(since) = since else {
            return Ok(Self::from_hits(current, Vec::new()));
        };

        let since = snapshot.first_since(since)?;
        let mut changed = snapshot.changed_from(Space::Public, criteria.kind.name(), since)?;
        let not_matching: Vec<_> = changed
            .iter()
            .filter(|hit| !has_record(&current, hit))
            .collect();
        let mut gone = Vec::new();
        for chunk in not_matching.chunks(CHUNK) {
            gone.extend(once_matching(snapshot, chunk, &query, since)?);
        }

        let mut joined = criteria.joined_kinds();
        if have_consent_names_changed(snapshot, visibility, since)? {
            // The caller may now see more or less of any restricted resource, so all are sent
            // again.
            joined.push(ResourceType::Organization);
            let restricted = Query::All(vec![Query::restricted(), query]);
            changed.extend(all_hits(snapshot, &restricted)?);
            changed.sort_unstable();
        }
        if joined.is_empty() {
            current.retain(|hit| has_record(&changed, hit));
        } else {
            // Through a join, a resource can start or stop matching without changing itself.
            let earlier = matches_before(snapshot, visibility, criteria, &joined, since)?;
            gone.extend(earlier.iter().filter(|hit| !has_record(&current, hit)));
            current.retain(|hit| has_record(&changed, hit) || !has_record(&earlier, hit));
        }

        // Of each resource that is gone, the newest entry is kept.
        gone.sort_unstable_by_key(|hit| (hit.first, Reverse(hit.seq)));
        gone.dedup_by_key(|hit| hit.first);
        Ok(Self::from_hits(current, gone))
    }

    fn from_hits(current: Vec<Hit>, gone: Vec<Hit>) -> Self {
        let mut current: Vec<_> = current.into_iter().map(|hit| hit.seq).collect();
        current.sort_unstable();
        Self {
            current,
            gone: gone.into_iter().map(|hit| hit.seq).collect(),
        }
    }
}

fn all_hits(records: &impl Records, query: &Query) -> storage::Result<Vec<Hit>> {
    Ok(records.search(Space::Public, query, 0, usize::MAX)?.hits)
}

/// Whether any version of the wanted record is among the hits, which must be sorted.
fn has_record(hits: &[Hit], wanted: &Hit) -> bool {
    hits.binary_search_by_key(&wanted.first, |hit| hit.first)
        .is_ok()
}

/// Finds the candidates that matched the query at any time from the entry `since` on.
///
/// The query must be limited to what the caller may see. That keeps a resource that was always
/// hidden from being named, even as deleted.
fn once_matching(
    snapshot: &Snapshot,
    candidates: &[&Hit],
    query: &Query,
    since: Seq,
) -> storage::Result<Vec<Hit>> {
    let mut versions = Batch::default();
    let mut candidate_of_version = foldhash::HashMap::default();
    for &&hit in candidates {
        for version in snapshot.replaced_from(&snapshot.entry(hit.seq)?, since) {
            let version = version?;
            snapshot.index_into(&mut versions, &version)?;
            candidate_of_version.insert(version.seq, hit);
        }
    }
    let matching = versions
        .matching(Space::Public, query)
        .map_err(StorageError::from)?;
    Ok(matching
        .iter()
        .filter_map(|seq| candidate_of_version.get(seq).copied())
        .collect())
}

/// Whether the names by which Consents can permit the caller have changed. They include each
/// Organization that has the caller's NPI, so a change to an Organization can change what the
/// caller sees.
fn have_consent_names_changed(
    snapshot: &Snapshot,
    visibility: &Visibility,
    since: Seq,
) -> storage::Result<bool> {
    let has_npi = matches!(
        visibility.clearance,
        Clearance::Consented { npi: Some(_), .. }
    );
    if !has_npi || snapshot.estimate(Space::Public, &Query::restricted())? == 0 {
        return Ok(false);
    }
    let past = snapshot.before(since, Space::Public, &[ResourceType::Organization.name()])?;
    let then = Reader::new(&past, visibility);
    let now = Reader::new(snapshot, visibility);
    Ok(then.consent_names()? != now.consent_names()?)
}

/// Finds what met the criteria just before the entry `since`, as far as the caller could see then.
fn matches_before(
    snapshot: &Snapshot,
    visibility: &Visibility,
    criteria: &Criteria,
    joined: &[ResourceType],
    since: Seq,
) -> Result<Vec<Hit>, SearchError> {
    let kinds: Vec<_> = ResourceType::directory()
        .filter(|kind| *kind == criteria.kind || joined.contains(kind))
        .map(ResourceType::name)
        .collect();
    let past = snapshot.before(since, Space::Public, &kinds)?;
    match Reader::new(&past, visibility).query(criteria) {
        Ok(query) => Ok(all_hits(&past, &query)?),
        // A List that the criteria name did not exist yet.
        Err(SearchError::Invalid(_)) => Ok(Vec::new()),
        Err(other) => Err(other),
    }
}
