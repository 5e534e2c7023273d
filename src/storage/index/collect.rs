//! Gathers one page of hits from the matches of several segments.

use super::{
    cost,
    segment::{Doc, Segment},
};
use crate::storage::{Result, log::Seq};

/// A matching record. Hits are ordered by when their records were first written, which no update
/// changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Hit {
    /// The record's first entry.
    pub first: Seq,
    /// The entry that matched.
    pub seq: Seq,
}

/// One page of a search's matches.
#[derive(Debug)]
pub struct SearchPage {
    pub hits: Vec<Hit>,
    /// The number of matches on all pages.
    pub total: usize,
    /// The number of matches on this page and later ones.
    pub remaining: usize,
}

/// Keeps the first `limit` hits among the records first written after `after`, and counts the rest.
pub(super) struct PageCollector {
    after: Seq,
    limit: usize,
    /// A record first written at or after this entry is known to be on a later page.
    before: Seq,
    /// The hits that may be on the page, unsorted. It grows to about twice `limit` between trims.
    candidates: Vec<Hit>,
    total: usize,
    remaining: usize,
}

impl PageCollector {
    pub fn new(after: Seq, limit: usize) -> Self {
        Self {
            after,
            limit,
            before: Seq::MAX,
            candidates: Vec::new(),
            total: 0,
            remaining: 0,
        }
    }

    /// Takes in the matches of one segment.
    pub fn collect(&mut self, segment: &impl Segment, docs: &[Doc]) -> Result<()> {
        cost::spend(docs.len() + cost::HIT * docs.len().min(self.limit))?;
        self.total += docs.len();
        for (&doc, first) in docs.iter().zip(segment.firsts(docs)) {
            if first <= self.after {
                continue;
            }
            self.remaining += 1;
            if first < self.before {
                self.candidates.push(Hit {
                    first,
                    seq: segment.seq(doc),
                });
                if self.candidates.len() / 2 > self.limit {
                    self.trim();
                }
            }
        }
        Ok(())
    }

    pub fn finish(mut self) -> SearchPage {
        self.trim();
        self.candidates.sort_unstable();
        SearchPage {
            hits: self.candidates,
            total: self.total,
            remaining: self.remaining,
        }
    }

    /// Drops the candidates that do not fit on the page.
    fn trim(&mut self) {
        if self.candidates.len() > self.limit {
            let (_, first_dropped, _) = self.candidates.select_nth_unstable(self.limit);
            self.before = first_dropped.first;
            self.candidates.truncate(self.limit);
        }
    }
}
