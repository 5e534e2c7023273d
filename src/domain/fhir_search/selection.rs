//! What a copy of the directory needs: the resources that meet some criteria, or how they differ from an earlier time.

use super::{Clearance, Criteria, Reader, SearchError, Visibility};
use crate::{
    fhir::ResourceType,
    storage::{
        StorageError,
        index::{Batch, Hit, Query},
        ledger::{Records, Snapshot},
        log::{Seq, Space},
    },
};

/// Resources whose earlier versions are indexed in memory at one time.
const CHUNK: usize = 2_000;

type Result<T> = std::result::Result<T, SearchError>;

pub struct Selection {
    /// In the log's order, which is the quickest to read.
    pub current: Vec<Seq>,
    /// An entry of each resource that the caller may hold and should no longer.
    pub gone: Vec<Seq>,
}

impl Selection {
    /// `since` is in microseconds, and inclusive.
    pub fn of(
        snapshot: &Snapshot,
        visibility: &Visibility,
        criteria: &Criteria,
        since: Option<i64>,
    ) -> Result<Self> {
        let query = Reader::new(snapshot, visibility).query(criteria)?;
        let (mut current, mut gone) = (hits(snapshot, &query)?, Vec::new());
        if let Some(since) = since {
            let mut changed = snapshot.changed_since(Space::Public, criteria.kind.name(), since)?;
            let outside: Vec<_> = changed.iter().filter(|hit| !has(&current, hit)).collect();
            for chunk in outside.chunks(CHUNK) {
                gone.extend(once_matching(snapshot, chunk, &query, since)?);
            }
            let mut joined = criteria.joined_kinds();
            if is_named_otherwise(snapshot, visibility, since)? {
                joined.push(ResourceType::Organization);
                changed.extend(hits(
                    snapshot,
                    &Query::All(vec![Query::restricted(), query]),
                )?);
                changed.sort_unstable();
            }
            let earlier = (!joined.is_empty())
                .then(|| matches_before(snapshot, visibility, criteria, &joined, since))
                .transpose()?;
            gone.extend(earlier.iter().flatten().filter(|hit| !has(&current, hit)));
            current.retain(|hit| {
                has(&changed, hit) || earlier.as_ref().is_some_and(|earlier| !has(earlier, hit))
            });
            gone.sort_unstable_by_key(|hit| (hit.first, std::cmp::Reverse(hit.seq)));
            gone.dedup_by_key(|hit| hit.first);
        }
        let [mut current, gone] =
            [current, gone].map(|hits| hits.into_iter().map(|hit| hit.seq).collect::<Vec<_>>());
        current.sort_unstable();
        Ok(Self { current, gone })
    }
}

fn hits(records: &impl Records, query: &Query) -> Result<Vec<Hit>> {
    Ok(records.search(Space::Public, query, 0, usize::MAX)?.hits)
}

/// Whether any version of the resource is among the hits.
fn has(hits: &[Hit], wanted: &Hit) -> bool {
    hits.binary_search_by_key(&wanted.first, |hit| hit.first)
        .is_ok()
}

/// Those that matched at any time since. One that the caller could never see is not named, even as deleted.
fn once_matching(
    snapshot: &Snapshot,
    candidates: &[&Hit],
    query: &Query,
    since: i64,
) -> Result<Vec<Hit>> {
    let (mut versions, mut latest) = (Batch::default(), foldhash::HashMap::default());
    for &&hit in candidates {
        for version in snapshot.replaced_since(&snapshot.entry(hit.seq)?, since) {
            let version = version?;
            snapshot.index_into(&mut versions, &version)?;
            latest.insert(version.seq, hit);
        }
    }
    let matching = versions
        .matching(Space::Public, query)
        .map_err(StorageError::from)?;
    Ok(matching
        .iter()
        .filter_map(|seq| latest.get(seq).copied())
        .collect())
}

/// Consents permit the Organizations that have the caller's NPI, so a change to those changes what the caller sees.
fn is_named_otherwise(snapshot: &Snapshot, visibility: &Visibility, since: i64) -> Result<bool> {
    if !matches!(
        visibility.clearance,
        Clearance::Consented { npi: Some(_), .. }
    ) || snapshot.estimate(Space::Public, &Query::restricted())? == 0
    {
        return Ok(false);
    }
    let past = snapshot.before(since, Space::Public, &[ResourceType::Organization.name()])?;
    Ok(Reader::new(&past, visibility).names()? != Reader::new(snapshot, visibility).names()?)
}

fn matches_before(
    snapshot: &Snapshot,
    visibility: &Visibility,
    criteria: &Criteria,
    joined: &[ResourceType],
    since: i64,
) -> Result<Vec<Hit>> {
    let kinds =
        ResourceType::directory().filter(|kind| *kind == criteria.kind || joined.contains(kind));
    let past = snapshot.before(
        since,
        Space::Public,
        &kinds.map(ResourceType::name).collect::<Vec<_>>(),
    )?;
    match Reader::new(&past, visibility).query(criteria) {
        // A List that it names did not exist yet.
        Err(SearchError::Invalid(_)) => Ok(Vec::new()),
        query => hits(&past, &query?),
    }
}
