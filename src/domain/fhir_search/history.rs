//! Earlier versions, newest first.

use std::collections::BTreeMap;

use serde_json::Value;

use super::{Lookup, Reader, Shown, reader};
use crate::{
    fhir::ResourceType,
    storage::{
        Result,
        index::Query,
        log::{Basis, Entry, Seq},
    },
};

pub enum HistoryOf<'a> {
    Resource(ResourceType, &'a str),
    /// All of one space.
    Types(Vec<ResourceType>),
}

pub struct HistoryPage {
    pub versions: Vec<Shown>,
    /// Known only for one resource.
    pub total: Option<usize>,
    /// The next page holds what is before this entry.
    pub next: Option<Seq>,
}

impl Reader<'_> {
    /// A record's versions, back to the first one that the caller may not see whole. What came before a restriction
    /// is likely to hold the very values that it hides.
    pub(super) fn versions(&self, latest: Entry) -> impl Iterator<Item = Result<Shown>> {
        // Whom a license's VerificationResult once pointed to may have been restricted since.
        let is_pointer = latest.header.basis == Basis::Derived
            && latest.header.key.kind() == ResourceType::VerificationResult.name();
        let target = |entry: &Entry| {
            entry
                .parse::<Value>()
                .ok()
                .map(|mut json| json["target"].take())
        };
        let only_target = (is_pointer && !self.is_fully_cleared()).then(|| target(&latest));
        let is_open = move |entry: &Result<Entry>| {
            entry
                .as_ref()
                .ok()
                .zip(only_target.as_ref())
                .is_none_or(|(entry, only)| target(entry) == *only)
        };
        let mut next = Some(Ok(latest));
        std::iter::from_fn(move || {
            let shown = next
                .take()
                .filter(&is_open)?
                .and_then(|entry| self.peek(entry))
                .transpose()?;
            let previous = shown
                .as_ref()
                .ok()
                .filter(|shown| !shown.is_redacted())
                .and_then(|shown| shown.entry.header.previous);
            next = previous.map(|seq| self.records.entry(seq));
            Some(shown)
        })
    }

    pub fn read_version(&self, kind: ResourceType, id: &str, version: u64) -> Result<Lookup> {
        let latest = self.records.latest(&reader::key(kind, id))?;
        let mut versions = latest.into_iter().flat_map(|latest| self.versions(latest));
        let found = versions
            .find(|shown| {
                shown
                    .as_ref()
                    .map_or(true, |shown| shown.entry.header.version == version)
            })
            .transpose()?;
        Ok(found
            .inspect(|shown| self.note_disclosure(shown))
            .map_or(Lookup::Unknown, Lookup::of))
    }

    /// The resource's last content as of an entry, deleted since or not. If that is behind a restriction, the oldest
    /// later version that the caller may see.
    pub fn as_of(&self, kind: ResourceType, id: &str, seq: Seq) -> Result<Option<Shown>> {
        let mut found: Option<Shown> = None;
        for shown in self
            .records
            .latest(&reader::key(kind, id))?
            .into_iter()
            .flat_map(|latest| self.versions(latest))
        {
            found = Some(shown?)
                .filter(|shown| !shown.entry.is_deleted())
                .or(found);
            if found.as_ref().is_some_and(|shown| shown.entry.seq <= seq) {
                break;
            }
        }
        Ok(found.inspect(|shown| self.note_disclosure(shown)))
    }

    /// Up to `size` versions written from `since` (in microseconds) on, and before the entry `before`. Gives `None`
    /// for a resource that the caller cannot know of.
    pub fn history(
        &self,
        of: &HistoryOf,
        since: i64,
        before: Seq,
        size: usize,
    ) -> Result<Option<HistoryPage>> {
        let mut latest: Vec<Seq> = match of {
            HistoryOf::Resource(kind, id) => {
                match self
                    .records
                    .latest(&reader::key(*kind, id))?
                    .map(|entry| self.peek(entry))
                    .transpose()?
                    .flatten()
                {
                    Some(shown) => vec![shown.entry.seq],
                    None => return Ok(None),
                }
            }
            HistoryOf::Types(kinds) => {
                let Some(&any) = kinds.first() else {
                    return Ok(None);
                };
                let ever = kinds
                    .iter()
                    .flat_map(|kind| [Query::kind(kind.name()), Query::deleted(kind.name())])
                    .collect();
                let changed = Query::All(vec![Query::Any(ever), Query::Written(since..i64::MAX)]);
                let hits = self
                    .records
                    .search(reader::space(any), &changed, 0, usize::MAX)?
                    .hits;
                hits.into_iter()
                    .filter(|hit| hit.first < before)
                    .map(|hit| hit.seq)
                    .collect()
            }
        };
        latest.sort_unstable();

        // One more than the page, to learn whether another follows.
        let (mut newest, mut count) = (BTreeMap::new(), 0);
        for seq in latest.into_iter().rev() {
            if newest.len() > size
                && newest
                    .first_key_value()
                    .is_some_and(|(oldest, _)| seq < *oldest)
            {
                break;
            }
            for shown in self.versions(self.records.entry(seq)?) {
                let shown = shown?;
                if shown.entry.header.micros < since {
                    break;
                }
                count += 1;
                newest.extend((shown.entry.seq < before).then_some((shown.entry.seq, shown)));
                if newest.len() > size + 1 {
                    newest.pop_first();
                }
            }
        }
        let has_more = newest.len() > size;
        let versions: Vec<_> = newest
            .into_values()
            .rev()
            .take(size)
            .inspect(|shown| self.note_disclosure(shown))
            .collect();
        let next = versions
            .last()
            .filter(|_| has_more)
            .map(|shown| shown.entry.seq);
        Ok(Some(HistoryPage {
            versions,
            total: matches!(of, HistoryOf::Resource(..)).then_some(count),
            next,
        }))
    }
}
