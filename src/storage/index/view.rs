//! The index as of one commit. A view never changes, so whatever is read through it is consistent.

use std::sync::{Arc, OnceLock};

use foldhash::HashSet;

use super::{
    Batch, Field, Fingerprint, Pattern, Position, Query, cost,
    disk::DiskSegment,
    evaluate::{self, Doc, Segment},
    term,
};
use crate::storage::{
    Result,
    log::{Key, Seq, Space},
};

/// A matching record. Hits are ordered by when their records were first written, which no update changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Hit {
    pub first: Seq,
    pub seq: Seq,
}

#[derive(Debug)]
pub struct Page {
    pub hits: Vec<Hit>,
    /// Matches on all pages.
    pub total: usize,
    /// Matches on this page and later ones.
    pub remaining: usize,
}

pub struct View {
    segments: Arc<[DiskSegment]>,
    /// Commits that the segments lack, oldest first.
    recent: Vec<Arc<Batch>>,
    replaced_by_recent: OnceLock<HashSet<Seq>>,
    end: Position,
}

impl View {
    pub(super) fn new(
        segments: Arc<[DiskSegment]>,
        recent: Vec<Arc<Batch>>,
        end: Position,
    ) -> Self {
        Self {
            segments,
            recent,
            replaced_by_recent: OnceLock::new(),
            end,
        }
    }

    pub(super) fn with_batch(&self, batch: Arc<Batch>) -> Self {
        let end = batch.end().unwrap_or(self.end);
        Self::new(
            self.segments.clone(),
            self.recent.iter().cloned().chain([batch]).collect(),
            end,
        )
    }

    /// `segments` hold everything up to `indexed`.
    pub(super) fn with_segments(&self, segments: Arc<[DiskSegment]>, indexed: Seq) -> Self {
        let later = self
            .recent
            .iter()
            .filter(|batch| batch.end().is_some_and(|end| end.seq > indexed));
        Self::new(segments, later.cloned().collect(), self.end)
    }

    /// The last entry that this view includes.
    pub fn end(&self) -> Position {
        self.end
    }

    /// The entry that is now the record's last, which may be its deletion. `open` is a transaction's own writes.
    pub fn current(&self, key: &Key, open: Option<&Batch>) -> Result<Option<Seq>> {
        let term = term::key_term(key);
        if let Some(&seq) = self
            .newest_first(open)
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

    /// The current entries of the records that have a link.
    pub fn linked(
        &self,
        space: Space,
        field: Field,
        value: &str,
        open: Option<&Batch>,
    ) -> Result<Vec<Seq>> {
        let term = term::encode(space, field, value.as_bytes());
        let mut found: Vec<Seq> = self
            .newest_first(open)
            .flat_map(|batch| batch.linked(&term))
            .copied()
            .collect();
        for segment in self.segments.iter() {
            found.append(&mut stored_with(segment, &term)?);
        }
        found.retain(|seq| {
            !self
                .newest_first(open)
                .any(|batch| batch.replaced.contains(seq))
        });
        found.sort_unstable();
        found.dedup();
        Ok(found)
    }

    /// The first `limit` matches among records first written after `after`.
    pub fn search(
        &self,
        space: Space,
        query: &Query,
        after: Seq,
        limit: usize,
        open: Option<&Batch>,
    ) -> Result<Page> {
        let matcher = self.matcher(space, query, open);
        let mut collector = Collector {
            after,
            limit,
            before: Seq::MAX,
            best: Vec::new(),
            total: 0,
            remaining: 0,
        };
        for segment in self.segments.iter() {
            collector.collect(segment, &matcher.current(segment)?)?;
        }
        for batch in self.committed() {
            collector.collect(batch, &matcher.current(batch)?)?;
        }
        if let Some(open) = open {
            collector.collect(open, &matcher.for_open().current(open)?)?;
        }
        collector.trim();
        let mut hits = collector.best;
        hits.sort_unstable();
        Ok(Page {
            hits,
            total: collector.total,
            remaining: collector.remaining,
        })
    }

    /// Calls `visit` with each match's values that fit `wanted`. It reads all such values, however few the matches.
    pub fn values(
        &self,
        space: Space,
        query: &Query,
        wanted: (Field, &Pattern),
        open: Option<&Batch>,
        visit: &mut dyn FnMut(Seq, &[u8]),
    ) -> Result<()> {
        let matcher = self.matcher(space, query, open);
        self.segments
            .iter()
            .try_for_each(|segment| matcher.values(segment, wanted, visit))?;
        self.committed()
            .try_for_each(|batch| matcher.values(batch, wanted, visit))?;
        open.map_or(Ok(()), |open| {
            matcher.for_open().values(open, wanted, visit)
        })
    }

    /// Calls `visit` with each match and its fingerprint. Given a field, it gets only those of the records referred to.
    pub fn fingerprints(
        &self,
        space: Space,
        query: &Query,
        through: Option<Field>,
        open: Option<&Batch>,
        visit: &mut dyn FnMut(Option<Hit>, Fingerprint),
    ) -> Result<()> {
        let matcher = self.matcher(space, query, open);
        self.segments
            .iter()
            .try_for_each(|segment| matcher.fingerprints(segment, through, visit))?;
        self.committed()
            .try_for_each(|batch| matcher.fingerprints(batch, through, visit))?;
        open.map_or(Ok(()), |open| {
            matcher.for_open().fingerprints(open, through, visit)
        })
    }

    /// Roughly how many records match, found without reading them.
    pub fn estimate(&self, space: Space, query: &Query) -> Result<usize> {
        let on_disk = self
            .segments
            .iter()
            .map(|segment| evaluate::estimate(segment, space, query));
        Ok(on_disk
            .chain(
                self.committed()
                    .map(|batch| evaluate::estimate(batch, space, query)),
            )
            .sum::<std::io::Result<_>>()?)
    }

    /// One for each entry, by its number, and 0 for one that was replaced.
    pub fn digests(&self) -> Result<Vec<u64>> {
        let mut digests = vec![0; self.end.seq as usize + 1];
        self.segments
            .iter()
            .try_for_each(|segment| super::digest::add_digests(segment, &mut digests))?;
        self.committed()
            .try_for_each(|batch| batch.add_digests(&mut digests))?;
        self.committed()
            .flat_map(|batch| &batch.replaced)
            .for_each(|&seq| digests[seq as usize] = 0);
        Ok(digests)
    }

    /// The last entry that the segments hold.
    pub(super) fn saved(&self) -> Seq {
        self.committed()
            .find_map(|batch| batch.records.first())
            .map_or(self.end.seq, |first| first.seq - 1)
    }

    /// The commits after `indexed`, up to `end`.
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
        open: Option<&'a Batch>,
    ) -> Matcher<'a> {
        let recent = self.replaced_by_recent.get_or_init(|| {
            self.recent
                .iter()
                .flat_map(|batch| &batch.replaced)
                .copied()
                .collect()
        });
        Matcher {
            space,
            query,
            replaced: [Some(recent), open.map(|batch| &batch.replaced)],
        }
    }

    fn committed(&self) -> impl Iterator<Item = &Batch> {
        self.recent.iter().map(|batch| &**batch)
    }

    fn newest_first<'a>(&'a self, open: Option<&'a Batch>) -> impl Iterator<Item = &'a Batch> {
        open.into_iter()
            .chain(self.recent.iter().rev().map(|batch| &**batch))
    }
}

fn stored_with(segment: &DiskSegment, term: &[u8]) -> Result<Vec<Seq>> {
    let mut docs = Vec::new();
    if let Some(postings) = segment.find(term)? {
        segment.read(&postings, None, &mut docs)?;
        segment.drop_deleted(&mut docs);
    }
    Ok(docs.into_iter().map(|doc| segment.seq(doc)).collect())
}

struct Matcher<'a> {
    space: Space,
    query: &'a Query,
    /// Entries that segments still hold, though a batch has replaced them.
    replaced: [Option<&'a HashSet<Seq>>; 2],
}

impl Matcher<'_> {
    /// An open batch has the last word: it may bring back an entry that a commit replaced.
    fn for_open(&self) -> Self {
        Self {
            replaced: [None, self.replaced[1]],
            ..*self
        }
    }

    fn current(&self, segment: &impl Segment) -> Result<Vec<Doc>> {
        let mut docs = evaluate::matches(segment, self.space, self.query)?;
        for replaced in self
            .replaced
            .iter()
            .flatten()
            .filter(|replaced| !replaced.is_empty())
        {
            docs.retain(|&doc| !replaced.contains(&segment.seq(doc)));
        }
        Ok(docs)
    }

    fn fingerprints(
        &self,
        segment: &impl Segment,
        through: Option<Field>,
        visit: &mut dyn FnMut(Option<Hit>, Fingerprint),
    ) -> Result<()> {
        let docs = self.current(segment)?;
        cost::spend(cost::HIT * docs.len())?;
        match through {
            None => {
                for ((&doc, first), own) in docs
                    .iter()
                    .zip(segment.firsts(&docs))
                    .zip(segment.fingerprints(&docs))
                {
                    visit(
                        Some(Hit {
                            first,
                            seq: segment.seq(doc),
                        }),
                        own,
                    );
                }
            }
            Some(wanted) => segment.references(&docs, |_, field, target| {
                if field == wanted {
                    visit(None, target)
                }
            }),
        }
        Ok(())
    }

    fn values<S: Segment>(
        &self,
        segment: &S,
        (field, pattern): (Field, &Pattern),
        visit: &mut dyn FnMut(Seq, &[u8]),
    ) -> Result<()> {
        let matches = self.current(segment)?;
        if matches.is_empty() {
            return Ok(());
        }
        cost::spend(cost::HIT * matches.len())?;
        let mut is_match = vec![false; segment.doc_count() as usize];
        matches
            .iter()
            .for_each(|&doc| is_match[doc as usize] = true);
        let (mut docs, mut failure) = (Vec::new(), None);
        evaluate::for_each_term(segment, self.space, field, pattern, |value, postings| {
            failure = failure
                .take()
                .or(segment.read(&postings, Some(&matches), &mut docs).err());
            docs.drain(..)
                .filter(|&doc| is_match[doc as usize])
                .for_each(|doc| visit(segment.seq(doc), value));
        })?;
        failure.map_or(Ok(()), |error| Err(error.into()))
    }
}

struct Collector {
    after: Seq,
    limit: usize,
    /// No later record can be on the page.
    before: Seq,
    best: Vec<Hit>,
    total: usize,
    remaining: usize,
}

impl Collector {
    fn collect(&mut self, segment: &impl Segment, docs: &[Doc]) -> Result<()> {
        cost::spend(docs.len() + cost::HIT * docs.len().min(self.limit))?;
        self.total += docs.len();
        let after = self.after;
        for (&doc, first) in docs
            .iter()
            .zip(segment.firsts(docs))
            .filter(|&(_, first)| first > after)
        {
            self.remaining += 1;
            if first < self.before {
                self.best.push(Hit {
                    first,
                    seq: segment.seq(doc),
                });
                if self.best.len() / 2 > self.limit {
                    self.trim();
                }
            }
        }
        Ok(())
    }

    fn trim(&mut self) {
        if self.best.len() > self.limit {
            self.before = self.best.select_nth_unstable(self.limit).1.first;
            self.best.truncate(self.limit);
        }
    }
}
