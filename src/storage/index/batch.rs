//! The records of one commit, searchable in memory.

use std::{io, ops::Range, sync::OnceLock};

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;

use super::{
    Field, Fingerprint, LogPosition, Query, Terms, cost, evaluate,
    segment::{Doc, Segment},
};
use crate::storage::log::{Entry, Seq, Space};

/// What the index keeps of one log entry.
pub(super) struct IndexedEntry {
    pub seq: Seq,
    pub first: Seq,
    pub previous: Option<Seq>,
    pub micros: i64,
    pub fingerprint: Fingerprint,
    pub terms: Terms,
}

/// Indexed entries in memory: one commit, a transaction's writes so far, or past versions.
#[derive(Default)]
pub struct Batch {
    pub(super) records: Vec<IndexedEntry>,
    /// The earlier entries, in this batch or elsewhere, that these records replace.
    pub(super) replaced: HashSet<Seq>,
    /// The entries that have each link, which can be looked up without sorting the terms.
    links: HashMap<Box<[u8]>, Vec<Seq>>,
    /// Every posting, in term order. This is made at the first search, which most batches of an
    /// import never meet.
    sorted: OnceLock<Vec<Posting>>,
    /// What `sorted` held before the latest records were added. A transaction that searches between
    /// writes then only has to merge.
    sorted_earlier: Mutex<SortedPostings>,
}

/// One term of one record.
#[derive(Clone, Copy)]
struct Posting {
    doc: Doc,
    /// The term's position among the record's terms.
    term_index: u32,
}

/// The postings of a batch's first `record_count` records, in term order.
#[derive(Default)]
struct SortedPostings {
    record_count: usize,
    postings: Vec<Posting>,
}

impl Batch {
    /// Adds an entry, given the terms of its content. The terms for its key, its kind and whether
    /// it is restricted are added here.
    pub fn push(&mut self, entry: &Entry, mut terms: Terms) {
        let header = &entry.header;
        terms.link_key(&header.key);
        let kind_field = if entry.is_deleted() {
            Field::DELETED
        } else {
            Field::KIND
        };
        terms.add(kind_field, &[header.key.kind().as_bytes()]);
        if header.restricted {
            terms.add(Field::RESTRICTED, &[]);
        }
        self.insert(IndexedEntry {
            seq: entry.seq,
            first: header.first,
            previous: header.previous,
            micros: header.micros,
            fingerprint: Fingerprint::of(header.key.kind(), header.key.id()),
            terms,
        });
    }

    fn insert(&mut self, record: IndexedEntry) {
        if let Some(sorted) = self.sorted.take() {
            *self.sorted_earlier.get_mut() = SortedPostings {
                record_count: self.records.len(),
                postings: sorted,
            };
        }
        for link in record.terms.links() {
            self.links.entry(link.into()).or_default().push(record.seq);
        }
        if let Some(previous) = record.previous {
            self.replaced.insert(previous);
        }
        self.records.push(record);
    }

    /// Keeps an entry out of searches, as if a later one had replaced it.
    pub fn hide(&mut self, seq: Seq) {
        self.replaced.insert(seq);
    }

    /// Returns this batch's matching entries, including replaced ones, in the order they were
    /// added.
    pub fn matching(&self, space: Space, query: &Query) -> io::Result<Vec<Seq>> {
        let docs = evaluate::matches(self, space, query)?;
        Ok(docs.into_iter().map(|doc| self.seq(doc)).collect())
    }

    /// Forgets all but the first `length` records.
    pub fn truncate(&mut self, length: usize) {
        if length < self.records.len() {
            let records = std::mem::take(self).records;
            for record in records.into_iter().take(length) {
                self.insert(record);
            }
        }
    }

    pub(super) fn end(&self) -> Option<LogPosition> {
        self.records.last().map(|record| LogPosition {
            seq: record.seq,
            micros: record.micros,
        })
    }

    pub(super) fn linked(&self, term: &[u8]) -> &[Seq] {
        self.links.get(term).map_or(&[], Vec::as_slice)
    }

    fn term(&self, posting: &Posting) -> &[u8] {
        let record = &self.records[posting.doc as usize];
        record.terms.get(posting.term_index as usize)
    }

    fn sorted(&self) -> &[Posting] {
        self.sorted.get_or_init(|| self.sort_postings())
    }

    fn sort_postings(&self) -> Vec<Posting> {
        let earlier = std::mem::take(&mut *self.sorted_earlier.lock());
        let mut postings = earlier.postings;
        for (doc, record) in (0..).zip(&self.records).skip(earlier.record_count) {
            let term_indexes = 0..record.terms.len() as u32;
            postings.extend(term_indexes.map(|term_index| Posting { doc, term_index }));
        }
        // The sort must be stable, to keep each term's docs in ascending order.
        postings.sort_by_key(|posting| self.term(posting));
        postings.dedup_by(|a, b| a.doc == b.doc && self.term(a) == self.term(b));
        postings
    }

    fn pay_for_sorting(&self) -> io::Result<()> {
        if self.sorted.get().is_none() {
            cost::spend(self.records.len() * cost::SORTED_RECORD)?;
        }
        Ok(())
    }

    /// Returns the run of sorted postings, from `start` on, whose terms pass the test.
    fn run_from(&self, start: usize, test: impl Fn(&[u8]) -> bool) -> Range<usize> {
        start..start + self.sorted()[start..].partition_point(|posting| test(self.term(posting)))
    }
}

impl Segment for Batch {
    /// A range within [`Batch::sorted`].
    type Postings = Range<usize>;

    fn doc_count(&self) -> Doc {
        self.records.len() as Doc
    }

    fn find(&self, term: &[u8]) -> io::Result<Option<Range<usize>>> {
        self.pay_for_sorting()?;
        let start = self.run_from(0, |other| other < term).end;
        let run = self.run_from(start, |other| other == term);
        Ok(if run.is_empty() { None } else { Some(run) })
    }

    fn scan(
        &self,
        start: &[u8],
        mut visit: impl FnMut(&[u8], Range<usize>) -> bool,
    ) -> io::Result<()> {
        self.pay_for_sorting()?;
        let mut at = self.run_from(0, |other| other < start).end;
        while let Some(term) = self.sorted().get(at).map(|next| self.term(next)) {
            let run = self.run_from(at, |other| other == term);
            at = run.end;
            if !visit(term, run) {
                break;
            }
        }
        Ok(())
    }

    fn frequency(postings: &Range<usize>) -> usize {
        postings.len()
    }

    fn read(
        &self,
        postings: &Range<usize>,
        _among: Option<&[Doc]>,
        docs: &mut Vec<Doc>,
    ) -> io::Result<()> {
        let postings = &self.sorted()[postings.clone()];
        docs.extend(postings.iter().map(|posting| posting.doc));
        Ok(())
    }

    fn drop_deleted(&self, _docs: &mut Vec<Doc>) {}

    fn seq(&self, doc: Doc) -> Seq {
        self.records[doc as usize].seq
    }

    fn micros(&self, doc: Doc) -> i64 {
        self.records[doc as usize].micros
    }

    fn fingerprints(&self, docs: &[Doc]) -> Vec<Fingerprint> {
        docs.iter()
            .map(|&doc| self.records[doc as usize].fingerprint)
            .collect()
    }

    fn references(&self, docs: &[Doc], mut visit: impl FnMut(Doc, Field, Fingerprint)) {
        for &doc in docs {
            for &(field, target) in &self.records[doc as usize].terms.references {
                visit(doc, field, target);
            }
        }
    }

    fn firsts(&self, docs: &[Doc]) -> Vec<Seq> {
        docs.iter()
            .map(|&doc| self.records[doc as usize].first)
            .collect()
    }
}
