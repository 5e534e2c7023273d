//! Runs a query on one segment. Segments on disk and in memory share this code, so they cannot disagree.

use std::{io, ops::Range};

use super::{Query, term};
use crate::store::{Seq, Space};

/// A record's number within its segment.
pub type Doc = u32;

pub trait Segment {
    /// A handle on the records that have one term.
    type Postings;

    fn doc_count(&self) -> Doc;
    fn find(&self, term: &[u8]) -> io::Result<Option<Self::Postings>>;
    /// Calls `visit` with each term that starts with `prefix`.
    fn scan(&self, prefix: &[u8], visit: impl FnMut(&[u8], Self::Postings)) -> io::Result<()>;
    fn frequency(postings: &Self::Postings) -> usize;
    /// Appends the postings in ascending order. May leave out those that are not `among` the candidates.
    fn read(&self, postings: &Self::Postings, among: Option<&[Doc]>, docs: &mut Vec<Doc>) -> io::Result<()>;
    fn drop_deleted(&self, docs: &mut Vec<Doc>);
    fn seq(&self, doc: Doc) -> Seq;
    fn micros(&self, doc: Doc) -> i64;
    /// The sequence number of each record's first entry.
    fn firsts(&self, docs: &[Doc]) -> Vec<Seq>;
}

/// The matching records, ascending.
pub fn matches<S: Segment>(segment: &S, space: Space, query: &Query) -> io::Result<Vec<Doc>> {
    let mut docs = Plan::new(segment, space, query)?.run(segment, None)?;
    segment.drop_deleted(&mut docs);
    Ok(docs)
}

/// A query with its terms looked up, which tells what each part would cost.
enum Plan<P> {
    Postings(Vec<P>),
    Written(Range<i64>),
    /// Cheapest first, so that each part only checks what the earlier ones left.
    All(Vec<Plan<P>>),
    Any(Vec<Plan<P>>),
    Except(Box<Plan<P>>, Box<Plan<P>>),
}

impl<P> Plan<P> {
    fn new<S: Segment<Postings = P>>(segment: &S, space: Space, query: &Query) -> io::Result<Self> {
        let plan = |query| Self::new(segment, space, query);
        let mut found = Vec::new();
        match query {
            Query::Equal(field, value) => found.extend(segment.find(&term::encode(space, *field, value))?),
            Query::Prefix(field, start) => {
                segment.scan(&term::encode(space, *field, start), |_, postings| found.push(postings))?;
            }
            Query::Passing(field, test) => {
                let prefix = term::encode(space, *field, &[]);
                segment
                    .scan(&prefix, |term, postings| found.extend(test(&term[prefix.len()..]).then_some(postings)))?;
            }
            Query::Written(range) => return Ok(Self::Written(range.clone())),
            Query::All(queries) => {
                let mut parts = Vec::with_capacity(queries.len());
                for query in queries {
                    let part = plan(query)?;
                    if part.cost::<S>() == 0 {
                        return Ok(part);
                    }
                    parts.push(part);
                }
                parts.sort_by_cached_key(Self::cost::<S>);
                return Ok(Self::All(parts));
            }
            Query::Any(queries) => return Ok(Self::Any(queries.iter().map(plan).collect::<io::Result<_>>()?)),
            Query::Except(wanted, unwanted) => {
                let wanted = plan(wanted)?;
                if wanted.cost::<S>() > 0 {
                    return Ok(Self::Except(Box::new(wanted), Box::new(plan(unwanted)?)));
                }
            }
        }
        Ok(Self::Postings(found))
    }

    /// An upper bound on the number of matches.
    fn cost<S: Segment<Postings = P>>(&self) -> usize {
        match self {
            Self::Postings(lists) => lists.iter().map(S::frequency).sum(),
            Self::Written(_) => Doc::MAX as usize,
            Self::All(parts) => parts.first().map_or(0, Self::cost::<S>),
            Self::Any(parts) => parts.iter().map(Self::cost::<S>).sum(),
            Self::Except(wanted, _) => wanted.cost::<S>(),
        }
    }

    fn run<S: Segment<Postings = P>>(&self, segment: &S, among: Option<&[Doc]>) -> io::Result<Vec<Doc>> {
        let mut docs = Vec::new();
        if among.is_some_and(<[Doc]>::is_empty) {
            return Ok(docs);
        }
        match self {
            Self::Postings(lists) => {
                for postings in lists {
                    segment.read(postings, among, &mut docs)?;
                }
                if lists.len() > 1 {
                    sort_distinct(&mut docs, segment.doc_count());
                }
                if let Some(candidates) = among {
                    retain_by_presence(&mut docs, candidates, true);
                }
            }
            Self::Written(range) => {
                docs = among.map_or_else(|| (0..segment.doc_count()).collect(), <[Doc]>::to_vec);
                docs.retain(|&doc| range.contains(&segment.micros(doc)));
            }
            Self::All(parts) => {
                for (at, part) in parts.iter().enumerate() {
                    docs = part.run(segment, if at == 0 { among } else { Some(&docs) })?;
                }
            }
            Self::Any(parts) => {
                for part in parts {
                    docs.append(&mut part.run(segment, among)?);
                    if docs.len() > 2 * segment.doc_count() as usize {
                        sort_distinct(&mut docs, segment.doc_count());
                    }
                }
                sort_distinct(&mut docs, segment.doc_count());
            }
            Self::Except(wanted, unwanted) => {
                docs = wanted.run(segment, among)?;
                let excluded = unwanted.run(segment, Some(&docs))?;
                retain_by_presence(&mut docs, &excluded, false);
            }
        }
        Ok(docs)
    }
}

fn sort_distinct(docs: &mut Vec<Doc>, doc_count: Doc) {
    let words = (doc_count as usize).div_ceil(64);
    if docs.is_sorted() || docs.len() * 8 < words {
        docs.sort_unstable();
        docs.dedup();
        return;
    }
    let mut bits = vec![0_u64; words];
    docs.drain(..).for_each(|doc| bits[doc as usize / 64] |= 1 << (doc % 64));
    for (base, mut word) in (0..).step_by(64).zip(bits) {
        while word != 0 {
            docs.push(base + word.trailing_zeros());
            word &= word - 1;
        }
    }
}

/// Keeps the docs that are, or are not, in `others`. Both are ascending.
fn retain_by_presence(docs: &mut Vec<Doc>, others: &[Doc], present: bool) {
    let mut others = others.iter().peekable();
    docs.retain(|doc| {
        while others.next_if(|&other| other < doc).is_some() {}
        (others.peek() == Some(&doc)) == present
    });
}
