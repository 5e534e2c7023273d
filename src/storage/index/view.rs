//! The index as of one commit. A view never changes, so whatever is read through it is consistent.

use std::sync::{Arc, OnceLock};

use foldhash::HashSet;

use super::{
    Batch, Field, Fingerprint, Hit, LogPosition, Pattern, Query, SearchPage,
    collect::PageCollector, digest, disk_segment::DiskSegment, evaluate, matcher::SegmentMatcher,
    segment::Segment, term,
};
use crate::storage::{
    Result,
    log::{Key, Seq, Space},
};

/// The segments on disk, and the commits that have not reached them yet.
///
/// Several methods take an `overlay`: a batch, such as a transaction's own writes, that is searched
/// as if it were the newest commit.
pub struct View {
    segments: Arc<[DiskSegment]>,
    /// The commits that the segments lack, oldest first.
    recent: Vec<Arc<Batch>>,
    /// Every entry that `recent` replaces. It is gathered at the first search.
    replaced_by_recent: OnceLock<HashSet<Seq>>,
    end: LogPosition,
}

impl View {
    pub(super) fn new(
        segments: Arc<[DiskSegment]>,
        recent: Vec<Arc<Batch>>,
        end: LogPosition,
    ) -> Self {
        Self {
            segments,
            recent,
            replaced_by_recent: OnceLock::new(),
            end,
        }
    }

    /// Returns the view that follows this one after a commit.
    pub(super) fn with_batch(&self, batch: Arc<Batch>) -> Self {
        let end = batch.end().unwrap_or(self.end);
        let recent = self.recent.iter().cloned().chain([batch]).collect();
        Self::new(self.segments.clone(), recent, end)
    }

    /// Returns the same view over new segments, which hold every entry up to `indexed`.
    pub(super) fn with_segments(&self, segments: Arc<[DiskSegment]>, indexed: Seq) -> Self {
        let later = self
            .recent
            .iter()
            .filter(|batch| batch.end().is_some_and(|end| end.seq > indexed));
        Self::new(segments, later.cloned().collect(), self.end)
    }

    /// Returns the last entry that this view includes.
    pub fn end(&self) -> LogPosition {
        self.end
    }

    /// Returns the record's last entry, which may be its deletion.
    pub fn current(&self, key: &Key, overlay: Option<&Batch>) -> Result<Option<Seq>> {
        let term = term::key_term(key);
        if let Some(&seq) = self
            .newest_first(overlay)
            .find_map(|batch| batch.linked(&term).last())
        {
            return Ok(Some(seq));
        }
        for segment in self.segments.iter() {
            if let Some(seq) = stored_with(segment, &term)?.pop() {
                return Ok(Some(seq));
            }
        }
        Ok(None)
    }

    /// Returns the current entries of the records that have a link, in ascending order.
    pub fn linked(
        &self,
        space: Space,
        field: Field,
        value: &str,
        overlay: Option<&Batch>,
    ) -> Result<Vec<Seq>> {
        let term = term::encode(space, field, value.as_bytes());
        let mut found: Vec<Seq> = self
            .newest_first(overlay)
            .flat_map(|batch| batch.linked(&term))
            .copied()
            .collect();
        for segment in self.segments.iter() {
            found.append(&mut stored_with(segment, &term)?);
        }
        found.retain(|seq| {
            !self
                .newest_first(overlay)
                .any(|batch| batch.replaced.contains(seq))
        });
        found.sort_unstable();
        found.dedup();
        Ok(found)
    }

    /// Returns the first `limit` matches among the records first written after `after`.
    pub fn search(
        &self,
        space: Space,
        query: &Query,
        after: Seq,
        limit: usize,
        overlay: Option<&Batch>,
    ) -> Result<SearchPage> {
        let matcher = self.matcher(space, query, overlay);
        let mut collector = PageCollector::new(after, limit);
        for segment in self.segments.iter() {
            collector.collect(segment, &matcher.current(segment)?)?;
        }
        for batch in self.committed() {
            collector.collect(batch, &matcher.current(batch)?)?;
        }
        if let Some(overlay) = overlay {
            collector.collect(overlay, &matcher.for_overlay().current(overlay)?)?;
        }
        Ok(collector.finish())
    }

    /// Calls `visit` with each match's values that fit `wanted`. It reads all such values, however
    /// few the matches.
    pub fn values(
        &self,
        space: Space,
        query: &Query,
        wanted: (Field, &Pattern),
        overlay: Option<&Batch>,
        visit: &mut dyn FnMut(Seq, &[u8]),
    ) -> Result<()> {
        let matcher = self.matcher(space, query, overlay);
        for segment in self.segments.iter() {
            matcher.values(segment, wanted, visit)?;
        }
        for batch in self.committed() {
            matcher.values(batch, wanted, visit)?;
        }
        if let Some(overlay) = overlay {
            matcher.for_overlay().values(overlay, wanted, visit)?;
        }
        Ok(())
    }

    /// Calls `visit` with each match and its fingerprint. If `through` names a field, `visit`
    /// instead gets no hit, and the fingerprint of each record that a match refers to in that
    /// field.
    pub fn fingerprints(
        &self,
        space: Space,
        query: &Query,
        through: Option<Field>,
        overlay: Option<&Batch>,
        visit: &mut dyn FnMut(Option<Hit>, Fingerprint),
    ) -> Result<()> {
        let matcher = self.matcher(space, query, overlay);
        for segment in self.segments.iter() {
            matcher.fingerprints(segment, through, visit)?;
        }
        for batch in self.committed() {
            matcher.fingerprints(batch, through, visit)?;
        }
        if let Some(overlay) = overlay {
            matcher
                .for_overlay()
                .fingerprints(overlay, through, visit)?;
        }
        Ok(())
    }

    /// Returns an upper bound on the number of matches, without reading them.
    pub fn estimate(&self, space: Space, query: &Query) -> Result<usize> {
        let mut total = 0;
        for segment in self.segments.iter() {
            total += evaluate::estimate(segment, space, query)?;
        }
        for batch in self.committed() {
            total += evaluate::estimate(batch, space, query)?;
        }
        Ok(total)
    }

    /// Returns the digest of each entry, by its number, or 0 for an entry that was replaced.
    pub fn digests(&self) -> Result<Vec<u64>> {
        let mut digests = vec![0; self.end.seq as usize + 1];
        for segment in self.segments.iter() {
            digest::add_digests(segment, &mut digests)?;
        }
        for batch in self.committed() {
            batch.add_digests(&mut digests)?;
        }
        for &seq in self.committed().flat_map(|batch| &batch.replaced) {
            digests[seq as usize] = 0;
        }
        Ok(digests)
    }

    /// Returns the last entry that the segments hold.
    pub(super) fn saved(&self) -> Seq {
        self.committed()
            .find_map(|batch| batch.records.first())
            .map_or(self.end.seq, |first| first.seq - 1)
    }

    /// Returns the commits in memory that end after `indexed`, and no later than `end`.
    pub(super) fn recent(&self, indexed: Seq, end: Seq) -> impl Iterator<Item = &Batch> {
        self.committed().filter(move |batch| {
            batch
                .end()
                .is_some_and(|own| indexed < own.seq && own.seq <= end)
        })
    }

    fn matcher<'a>(
        &'a self,
        space: Space,
        query: &'a Query,
        overlay: Option<&'a Batch>,
    ) -> SegmentMatcher<'a> {
        let recent = self.replaced_by_recent.get_or_init(|| {
            self.recent
                .iter()
                .flat_map(|batch| &batch.replaced)
                .copied()
                .collect()
        });
        SegmentMatcher {
            space,
            query,
            replaced_by_commits: Some(recent),
            replaced_by_overlay: overlay.map(|batch| &batch.replaced),
        }
    }

    fn committed(&self) -> impl Iterator<Item = &Batch> {
        self.recent.iter().map(|batch| &**batch)
    }

    fn newest_first<'a>(&'a self, overlay: Option<&'a Batch>) -> impl Iterator<Item = &'a Batch> {
        overlay
            .into_iter()
            .chain(self.recent.iter().rev().map(|batch| &**batch))
    }
}

/// Returns the segment's entries that have the term, apart from those that tantivy has deleted.
fn stored_with(segment: &DiskSegment, term: &[u8]) -> Result<Vec<Seq>> {
    let mut docs = Vec::new();
    if let Some(postings) = segment.find(term)? {
        segment.read(&postings, None, &mut docs)?;
        segment.drop_deleted(&mut docs);
    }
    Ok(docs.into_iter().map(|doc| segment.seq(doc)).collect())
}
