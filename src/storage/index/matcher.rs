//! Finds a query's matches in one segment, and leaves out the versions that have been replaced.

use foldhash::HashSet;

use super::{
    Field, Fingerprint, Hit, Pattern, Query, cost, evaluate,
    segment::{Doc, Segment},
};
use crate::storage::{
    Result,
    log::{Seq, Space},
};

/// A query, and the entries that must not match it although a segment still holds them.
pub(super) struct SegmentMatcher<'a> {
    pub space: Space,
    pub query: &'a Query,
    /// The entries replaced by commits that are still in memory.
    pub replaced_by_commits: Option<&'a HashSet<Seq>>,
    /// The entries replaced or hidden by the overlay.
    pub replaced_by_overlay: Option<&'a HashSet<Seq>>,
}

impl SegmentMatcher<'_> {
    /// Returns the matcher for the overlay itself. An overlay of past versions holds entries that a
    /// commit has replaced, and those must match.
    pub fn for_overlay(&self) -> Self {
        Self {
            replaced_by_commits: None,
            ..*self
        }
    }

    /// Returns the matching docs that have not been replaced, in ascending order.
    pub fn current(&self, segment: &impl Segment) -> Result<Vec<Doc>> {
        let mut docs = evaluate::matches(segment, self.space, self.query)?;
        for replaced in [self.replaced_by_commits, self.replaced_by_overlay] {
            if let Some(replaced) = replaced
                && !replaced.is_empty()
            {
                docs.retain(|&doc| !replaced.contains(&segment.seq(doc)));
            }
        }
        Ok(docs)
    }

    /// Does the work of [`super::View::fingerprints`] for one segment.
    pub fn fingerprints(
        &self,
        segment: &impl Segment,
        through: Option<Field>,
        visit: &mut dyn FnMut(Option<Hit>, Fingerprint),
    ) -> Result<()> {
        let docs = self.current(segment)?;
        cost::spend(cost::HIT * docs.len())?;
        if let Some(wanted) = through {
            segment.references(&docs, |_, field, target| {
                if field == wanted {
                    visit(None, target);
                }
            });
            return Ok(());
        }
        let firsts = segment.firsts(&docs);
        let fingerprints = segment.fingerprints(&docs);
        for ((&doc, first), fingerprint) in docs.iter().zip(firsts).zip(fingerprints) {
            let seq = segment.seq(doc);
            visit(Some(Hit { first, seq }), fingerprint);
        }
        Ok(())
    }

    /// Does the work of [`super::View::values`] for one segment.
    pub fn values(
        &self,
        segment: &impl Segment,
        (field, pattern): (Field, &Pattern),
        visit: &mut dyn FnMut(Seq, &[u8]),
    ) -> Result<()> {
        let matches = self.current(segment)?;
        if matches.is_empty() {
            return Ok(());
        }
        cost::spend(cost::HIT * matches.len())?;
        let mut is_match = vec![false; segment.doc_count() as usize];
        for &doc in &matches {
            is_match[doc as usize] = true;
        }

        let mut docs = Vec::new();
        let mut first_failure = None;
        evaluate::for_each_term(segment, self.space, field, pattern, |value, postings| {
            if let Err(error) = segment.read(&postings, Some(&matches), &mut docs) {
                first_failure.get_or_insert(error);
            }
            for doc in docs.drain(..) {
                if is_match[doc as usize] {
                    visit(segment.seq(doc), value);
                }
            }
        })?;
        match first_failure {
            Some(error) => Err(error.into()),
            None => Ok(()),
        }
    }
}
