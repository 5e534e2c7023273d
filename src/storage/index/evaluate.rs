//! Runs a query on one segment. Segments on disk and in memory share this code, so they cannot
//! disagree.

use std::io;

use super::{
    Field, Pattern, Query, cost,
    segment::{Doc, Segment},
    term,
};
use crate::storage::log::Space;

/// Returns the matching docs that tantivy has not deleted, in ascending order.
pub fn matches<S: Segment>(segment: &S, space: Space, query: &Query) -> io::Result<Vec<Doc>> {
    let mut docs = QueryPlan::new(segment, space, query)?.run(segment, None)?;
    segment.drop_deleted(&mut docs);
    Ok(docs)
}

/// Returns an upper bound on the number of matches, without reading them.
pub fn estimate<S: Segment>(segment: &S, space: Space, query: &Query) -> io::Result<usize> {
    Ok(QueryPlan::new(segment, space, query)?.most_matches::<S>())
}

/// Calls `visit` with each of the field's values in this space that fits the pattern.
pub fn for_each_term<S: Segment>(
    segment: &S,
    space: Space,
    field: Field,
    pattern: &Pattern,
    mut visit: impl FnMut(&[u8], S::Postings),
) -> io::Result<()> {
    if !segment.may_have(space, field) {
        return Ok(());
    }
    let encode = |value: &[u8]| term::encode(space, field, value);
    let mut scan_while = |start: &[u8], is_within: &dyn Fn(&[u8]) -> bool| {
        let prefix = encode(&[]);
        segment.scan(&encode(start), |term, postings| {
            // A term without the prefix is of another field or another space.
            let Some(value) = term.strip_prefix(&prefix[..]) else {
                return false;
            };
            if !is_within(value) {
                return false;
            }
            if pattern.fits(value) {
                visit(value, postings);
            }
            cost::try_spend(cost::TERM)
        })?;
        // This fails if the limit ended the scan early.
        cost::spend(cost::TERM)
    };
    match pattern {
        Pattern::Prefix(start) => scan_while(start, &|value| value.starts_with(start)),
        Pattern::Passing(range, _) => scan_while(&range.start, &|value| value < &range.end[..]),
        Pattern::Equal(value) => {
            if let Some(postings) = segment.find(&encode(value))? {
                visit(value, postings);
            }
            Ok(())
        }
        Pattern::OneOf(values) => {
            for value in values.iter() {
                cost::spend(cost::TERM)?;
                if let Some(postings) = segment.find(&encode(value))? {
                    visit(value, postings);
                }
            }
            Ok(())
        }
        Pattern::Similar(start, words) => {
            let prefix = encode(&[]);
            cost::spend(cost::SIMILAR_SCAN)?;
            segment.scan_similar(&encode(start), words, |term, postings| {
                visit(&term[prefix.len()..], postings)
            })
        }
    }
}

/// A query whose terms have been looked up in one segment, which tells how many docs each part can
/// match.
enum QueryPlan<P> {
    /// The docs that are in any of these lists.
    Postings(Vec<P>),
    /// A query without terms, which is checked against each candidate.
    Check(Query),
    /// Parts that must all match. The smallest comes first, so that each checks only what the
    /// earlier ones left.
    All(Vec<QueryPlan<P>>),
    Any(Vec<QueryPlan<P>>),
    Except(Box<QueryPlan<P>>, Box<QueryPlan<P>>),
}

impl<P> QueryPlan<P> {
    fn new<S: Segment<Postings = P>>(segment: &S, space: Space, query: &Query) -> io::Result<Self> {
        let plan = |query| Self::new(segment, space, query);
        match query {
            Query::Has(field, pattern) => {
                let mut lists = Vec::new();
                for_each_term(segment, space, *field, pattern, |_, postings| {
                    lists.push(postings)
                })?;
                Ok(Self::Postings(lists))
            }
            Query::Written(_) | Query::From(_) | Query::Among(_) | Query::Refers(..) => {
                Ok(Self::Check(query.clone()))
            }
            Query::All(queries) => {
                let mut parts = Vec::with_capacity(queries.len());
                for query in queries {
                    let part = plan(query)?;
                    // One part without matches spares looking up the others.
                    if part.most_matches::<S>() == 0 {
                        return Ok(part);
                    }
                    parts.push(part);
                }
                parts.sort_by_cached_key(Self::most_matches::<S>);
                Ok(Self::All(parts))
            }
            Query::Any(queries) => {
                let parts = queries.iter().map(plan).collect::<io::Result<_>>()?;
                Ok(Self::Any(parts))
            }
            Query::Except(wanted, unwanted) => {
                let wanted = plan(wanted)?;
                if wanted.most_matches::<S>() == 0 {
                    return Ok(Self::Postings(Vec::new()));
                }
                Ok(Self::Except(Box::new(wanted), Box::new(plan(unwanted)?)))
            }
        }
    }

    /// Returns an upper bound on the number of matches.
    fn most_matches<S: Segment<Postings = P>>(&self) -> usize {
        match self {
            Self::Postings(lists) => lists.iter().map(S::frequency).sum(),
            Self::Check(_) => Doc::MAX as usize,
            Self::All(parts) => parts.first().map_or(0, Self::most_matches::<S>),
            Self::Any(parts) => parts.iter().map(Self::most_matches::<S>).sum(),
            Self::Except(wanted, _) => wanted.most_matches::<S>(),
        }
    }

    /// Returns the matching docs in ascending order, including deleted ones. If `among` is given,
    /// only those candidates can match.
    fn run<S: Segment<Postings = P>>(
        &self,
        segment: &S,
        among: Option<&[Doc]>,
    ) -> io::Result<Vec<Doc>> {
        let mut docs = Vec::new();
        if among.is_some_and(<[Doc]>::is_empty) {
            return Ok(docs);
        }
        match self {
            Self::Postings(lists) => {
                for postings in lists {
                    let before = docs.len();
                    segment.read(postings, among, &mut docs)?;
                    cost::spend(cost::TERM + (docs.len() - before) / 2)?;
                }
                if lists.len() > 1 {
                    sort_distinct(&mut docs, segment.doc_count());
                }
                if let Some(candidates) = among {
                    let mut is_candidate = membership_test(candidates);
                    docs.retain(|&doc| is_candidate(doc));
                }
            }
            Self::Check(query) => {
                docs = match among {
                    Some(candidates) => candidates.to_vec(),
                    None => (0..segment.doc_count()).collect(),
                };
                cost::spend(cost::CHECK * docs.len())?;
                keep_passing(segment, &mut docs, query);
            }
            Self::All(parts) => {
                for (at, part) in parts.iter().enumerate() {
                    let candidates = if at == 0 { among } else { Some(&docs[..]) };
                    docs = part.run(segment, candidates)?;
                }
            }
            Self::Any(parts) => {
                for part in parts {
                    docs.append(&mut part.run(segment, among)?);
                    // Removing repeats on the way bounds the memory of a query with many parts.
                    if docs.len() > 2 * segment.doc_count() as usize {
                        sort_distinct(&mut docs, segment.doc_count());
                    }
                }
                sort_distinct(&mut docs, segment.doc_count());
            }
            Self::Except(wanted, unwanted) => {
                docs = wanted.run(segment, among)?;
                let excluded = unwanted.run(segment, Some(&docs))?;
                let mut is_excluded = membership_test(&excluded);
                docs.retain(|&doc| !is_excluded(doc));
            }
        }
        Ok(docs)
    }
}

/// Keeps the docs that pass a query without terms.
fn keep_passing(segment: &impl Segment, docs: &mut Vec<Doc>, query: &Query) {
    match query {
        Query::Written(range) => docs.retain(|&doc| range.contains(&segment.micros(doc))),
        Query::From(first) => docs.retain(|&doc| segment.seq(doc) >= *first),
        Query::Among(records) => {
            let mut fingerprints = segment.fingerprints(docs).into_iter();
            docs.retain(|_| {
                fingerprints
                    .next()
                    .is_some_and(|own| records.contains(&own))
            });
        }
        Query::Refers(wanted, targets) => {
            let candidates = std::mem::take(docs);
            segment.references(&candidates, |doc, field, target| {
                if field == *wanted && targets.contains(&target) {
                    docs.push(doc);
                }
            });
            docs.dedup();
        }
        // A plan never checks these.
        Query::Has(..) | Query::All(_) | Query::Any(_) | Query::Except(..) => docs.clear(),
    }
}

/// Sorts the docs and removes repeats. Many docs are sorted through a bit set, which takes time in
/// proportion to the size of the segment instead.
fn sort_distinct(docs: &mut Vec<Doc>, doc_count: Doc) {
    let words = (doc_count as usize).div_ceil(64);
    if docs.is_sorted() || docs.len() * 8 < words {
        docs.sort_unstable();
        docs.dedup();
        return;
    }
    let mut bits = vec![0_u64; words];
    for doc in docs.drain(..) {
        bits[doc as usize / 64] |= 1 << (doc % 64);
    }
    for (base, mut word) in (0..).step_by(64).zip(bits) {
        while word != 0 {
            docs.push(base + word.trailing_zeros());
            // This clears the lowest bit that is set.
            word &= word - 1;
        }
    }
}

/// Returns a test for whether a doc is in `docs`. It walks the list only once, so `docs` must be
/// ascending and the questions must come in ascending order too.
fn membership_test(docs: &[Doc]) -> impl FnMut(Doc) -> bool {
    let mut rest = docs.iter().copied().peekable();
    move |doc| {
        while rest.next_if(|&other| other < doc).is_some() {}
        rest.peek() == Some(&doc)
    }
}
