//! Reads the earlier versions of resources, newest first.
//!
//! What came before a restriction is likely to hold the very values that it hides, though it is not
//! flagged as restricted itself. So every way to an earlier version must go through
//! `Reader::versions`, which stops there.

use std::collections::BTreeMap;

use serde_json::Value;

use super::{
    Lookup, Reader, VisibleVersion,
    keys::{key, space},
};
use crate::{
    fhir::ResourceType,
    storage::{
        Result,
        index::Query,
        log::{Basis, Entry, Seq},
    },
};

/// Whose history is wanted.
pub enum HistoryOf<'a> {
    /// The resource with this type and id.
    Resource(ResourceType, &'a str),
    /// Every resource of these types. They must share a space, as only the first one's is searched.
    Types(Vec<ResourceType>),
}

/// One page of versions, newest first.
pub struct HistoryPage {
    pub versions: Vec<VisibleVersion>,
    /// The number of versions on all pages. It is known only for the history of one resource.
    pub total: Option<usize>,
    /// The `before` of the next page, if there is one.
    pub next: Option<Seq>,
}

impl Reader<'_> {
    /// Walks back through a record's versions. It ends after the first one that is redacted for the
    /// caller, or before the first that is hidden. It notes no disclosure.
    pub(super) fn versions(&self, latest: Entry) -> impl Iterator<Item = Result<VisibleVersion>> {
        // A Practitioner that a license's VerificationResult once pointed to may have been
        // restricted since. So the walk also ends where the target was another than it is now.
        let is_of_license = latest.header.basis == Basis::Derived
            && latest.header.key.kind() == ResourceType::VerificationResult.name();
        let must_keep_target = is_of_license && !self.is_fully_cleared();
        let current_target = if must_keep_target {
            verification_target(&latest)
        } else {
            None
        };

        let mut next = Some(Ok(latest));
        std::iter::from_fn(move || {
            let entry = match next.take()? {
                Ok(entry) => entry,
                Err(error) => return Some(Err(error)),
            };
            if must_keep_target && verification_target(&entry) != current_target {
                return None;
            }
            let version = self.peek(entry).transpose()?;
            if let Ok(shown) = &version
                && !shown.is_redacted()
                && let Some(previous) = shown.entry.header.previous
            {
                next = Some(self.records.entry(previous));
            }
            Some(version)
        })
    }

    /// Reads one version of a resource by its number. A version from before a restriction that
    /// binds the caller is unknown.
    pub fn read_version(&self, kind: ResourceType, id: &str, version: u64) -> Result<Lookup> {
        let Some(latest) = self.records.latest(&key(kind, id))? else {
            return Ok(Lookup::Unknown);
        };
        for shown in self.versions(latest) {
            let shown = shown?;
            if shown.entry.header.version == version {
                self.note_disclosure(&shown);
                return Ok(Lookup::of(shown));
            }
        }
        Ok(Lookup::Unknown)
    }

    /// Reads the last content that a resource had at the log position `seq`, even if it has been
    /// deleted. If that version is behind a restriction, it reads the oldest later one that the
    /// caller may see.
    pub fn as_of(&self, kind: ResourceType, id: &str, seq: Seq) -> Result<Option<VisibleVersion>> {
        let Some(latest) = self.records.latest(&key(kind, id))? else {
            return Ok(None);
        };
        let mut found = None;
        for shown in self.versions(latest) {
            let shown = shown?;
            if shown.entry.is_deleted() {
                continue;
            }
            let is_old_enough = shown.entry.seq <= seq;
            found = Some(shown);
            if is_old_enough {
                break;
            }
        }
        if let Some(shown) = &found {
            self.note_disclosure(shown);
        }
        Ok(found)
    }

    /// Reads up to `size` versions that were written at or after `since`, in microseconds, and
    /// before the log position `before`.
    ///
    /// Returns `None` for a resource that does not exist or is hidden from the caller. It does not
    /// check that the caller may read the types.
    pub fn history(
        &self,
        of: &HistoryOf,
        since: i64,
        before: Seq,
        size: usize,
    ) -> Result<Option<HistoryPage>> {
        let since = self.records.first_since(since)?;
        let Some(mut latest) = self.latest_entries(of, since, before)? else {
            return Ok(None);
        };
        latest.sort_unstable();

        // This holds one version more than the page, to tell whether another page follows.
        let mut newest = BTreeMap::new();
        let mut count = 0;
        for seq in latest.into_iter().rev() {
            if newest.len() > size
                && let Some((&oldest, _)) = newest.first_key_value()
                && seq < oldest
            {
                // Every version of the remaining resources is too old for this page.
                break;
            }
            for shown in self.versions(self.records.entry(seq)?) {
                let shown = shown?;
                if shown.entry.seq < since {
                    break;
                }
                count += 1;
                if shown.entry.seq < before {
                    newest.insert(shown.entry.seq, shown);
                }
                if newest.len() > size + 1 {
                    newest.pop_first();
                }
            }
        }
        let has_more = newest.len() > size;
        let versions: Vec<_> = newest.into_values().rev().take(size).collect();
        for shown in &versions {
            self.note_disclosure(shown);
        }
        let next = match versions.last() {
            Some(last) if has_more => Some(last.entry.seq),
            _ => None,
        };
        let total = match of {
            HistoryOf::Resource(..) => Some(count),
            HistoryOf::Types(_) => None,
        };
        Ok(Some(HistoryPage {
            versions,
            total,
            next,
        }))
    }

    /// Finds the latest entry of each resource that may have versions in the range.
    ///
    /// For whole types, this **includes hidden resources**, which only [`Self::versions`] drops.
    /// Their number must not reach the caller.
    fn latest_entries(&self, of: &HistoryOf, since: Seq, before: Seq) -> Result<Option<Vec<Seq>>> {
        match of {
            HistoryOf::Resource(kind, id) => {
                let Some(entry) = self.records.latest(&key(*kind, id))? else {
                    return Ok(None);
                };
                Ok(self.peek(entry)?.map(|shown| vec![shown.entry.seq]))
            }
            HistoryOf::Types(kinds) => {
                let Some(&first_kind) = kinds.first() else {
                    return Ok(None);
                };
                let present_or_deleted = kinds
                    .iter()
                    .flat_map(|kind| [Query::kind(kind.name()), Query::deleted(kind.name())])
                    .collect();
                // `From` alone would match every space's records. The types keep it to one.
                let changed = Query::All(vec![Query::Any(present_or_deleted), Query::From(since)]);
                let page = self
                    .records
                    .search(space(first_kind), &changed, 0, usize::MAX)?;
                let old_enough = page.hits.into_iter().filter(|hit| hit.first < before);
                Ok(Some(old_enough.map(|hit| hit.seq).collect()))
            }
        }
    }
}

/// Reads the `target` of a VerificationResult. Returns `None` for a deletion, which has no body.
fn verification_target(entry: &Entry) -> Option<Value> {
    let mut json: Value = entry.parse().ok()?;
    Some(json["target"].take())
}
