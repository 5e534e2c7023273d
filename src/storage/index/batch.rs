//! The records of one commit, searchable in memory.

use std::{io, ops::Range, sync::OnceLock};

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;

use super::{
    Field, Fingerprint, Position, Query, Terms, cost,
    evaluate::{self, Doc, Segment},
};
use crate::storage::log::{Entry, Seq, Space};

pub(super) struct Record {
    pub seq: Seq,
    pub first: Seq,
    pub previous: Option<Seq>,
    pub micros: i64,
    pub fingerprint: Fingerprint,
    pub terms: Terms,
}

#[derive(Default)]
pub struct Batch {
    pub(super) records: Vec<Record>,
    /// Earlier entries, here or anywhere, that these records replace.
    pub(super) replaced: HashSet<Seq>,
    links: HashMap<Box<[u8]>, Vec<Seq>>,
    /// Every (record, term) in term order. Made at the first search, which most batches of an import never meet.
    sorted: OnceLock<Vec<(Doc, u32)>>,
    /// The same for the first so many records, so that a transaction that searches between writes only merges.
    sorted_earlier: Mutex<(usize, Vec<(Doc, u32)>)>,
}

impl Batch {
    /// Adds an entry with the terms of its content.
    pub fn push(&mut self, entry: &Entry, mut terms: Terms) {
        let header = &entry.header;
        terms.link_key(&header.key);
        terms.add(
            if entry.is_deleted() {
                Field::DELETED
            } else {
                Field::KIND
            },
            &[header.key.kind().as_bytes()],
        );
        if header.restricted {
            terms.add(Field::RESTRICTED, &[]);
        }
        self.insert(Record {
            seq: entry.seq,
            first: header.first,
            previous: header.previous,
            micros: header.micros,
            fingerprint: Fingerprint::of(header.key.kind(), header.key.id()),
            terms,
        });
    }

    fn insert(&mut self, record: Record) {
        if let Some(sorted) = self.sorted.take() {
            *self.sorted_earlier.get_mut() = (self.records.len(), sorted);
        }
        for link in record.terms.links() {
            self.links.entry(link.into()).or_default().push(record.seq);
        }
        self.replaced.extend(record.previous);
        self.records.push(record);
    }

    /// Keeps an entry out of searches, as if a later one had replaced it.
    pub fn hide(&mut self, seq: Seq) {
        self.replaced.insert(seq);
    }

    /// The entries here that match, replaced ones too, in the order they were added.
    pub fn matching(&self, space: Space, query: &Query) -> io::Result<Vec<Seq>> {
        Ok(evaluate::matches(self, space, query)?
            .into_iter()
            .map(|doc| self.seq(doc))
            .collect())
    }

    /// Forgets all but the first `length` records.
    pub fn truncate(&mut self, length: usize) {
        if length < self.records.len() {
            std::mem::take(self)
                .records
                .into_iter()
                .take(length)
                .for_each(|record| self.insert(record));
        }
    }

    pub(super) fn end(&self) -> Option<Position> {
        self.records.last().map(|record| Position {
            seq: record.seq,
            micros: record.micros,
        })
    }

    pub(super) fn linked(&self, term: &[u8]) -> &[Seq] {
        self.links.get(term).map_or(&[], Vec::as_slice)
    }

    fn term(&self, &(doc, at): &(Doc, u32)) -> &[u8] {
        self.records[doc as usize].terms.get(at as usize)
    }

    fn sorted(&self) -> &[(Doc, u32)] {
        self.sorted.get_or_init(|| {
            let (known, mut all) = std::mem::take(&mut *self.sorted_earlier.lock());
            let added = (0..).zip(&self.records).skip(known);
            all.extend(
                added.flat_map(|(doc, record)| {
                    (0..record.terms.len() as u32).map(move |at| (doc, at))
                }),
            );
            all.sort_by_key(|posting| self.term(posting));
            all.dedup_by(|a, b| a.0 == b.0 && self.term(a) == self.term(b));
            all
        })
    }

    fn pay_for_sorting(&self) -> io::Result<()> {
        self.sorted
            .get()
            .map_or_else(|| cost::spend(self.records.len() * 100), |_| Ok(()))
    }

    /// The run of postings from `start` whose terms pass the test.
    fn run_from(&self, start: usize, test: impl Fn(&[u8]) -> bool) -> Range<usize> {
        start..start + self.sorted()[start..].partition_point(|posting| test(self.term(posting)))
    }
}

impl Segment for Batch {
    type Postings = Range<usize>;

    fn doc_count(&self) -> Doc {
        self.records.len() as Doc
    }

    fn find(&self, term: &[u8]) -> io::Result<Option<Range<usize>>> {
        self.pay_for_sorting()?;
        let start = self.run_from(0, |other| other < term).end;
        Ok(Some(self.run_from(start, |other| other == term)).filter(|run| !run.is_empty()))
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
        docs.extend(self.sorted()[postings.clone()].iter().map(|(doc, _)| doc));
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
            self.records[doc as usize]
                .terms
                .references
                .iter()
                .for_each(|&(field, target)| visit(doc, field, target));
        }
    }

    fn firsts(&self, docs: &[Doc]) -> Vec<Seq> {
        docs.iter()
            .map(|&doc| self.records[doc as usize].first)
            .collect()
    }
}
