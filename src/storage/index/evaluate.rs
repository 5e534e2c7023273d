//! Runs a query on one segment. Segments on disk and in memory share this code, so they cannot disagree.

use std::io;

use levenshtein_automata::{DFA, Distance};

use super::{Field, Fingerprint, Pattern, Query, cost, term};
use crate::storage::log::{Seq, Space};

/// A record's number within its segment.
pub type Doc = u32;

pub trait Segment {
    /// A handle on the records that have one term.
    type Postings;

    fn doc_count(&self) -> Doc;
    fn find(&self, term: &[u8]) -> io::Result<Option<Self::Postings>>;

    /// A segment holds few kinds of record, and so lacks most fields.
    fn may_have(&self, _space: Space, _field: Field) -> bool {
        true
    }
    /// Calls `visit` with each term from `start` on, until it answers false.
    fn scan(
        &self,
        start: &[u8],
        visit: impl FnMut(&[u8], Self::Postings) -> bool,
    ) -> io::Result<()>;

    /// Calls `visit` with each term that is `prefix` and then a word that the automaton accepts.
    fn scan_similar(
        &self,
        prefix: &[u8],
        words: &DFA,
        mut visit: impl FnMut(&[u8], Self::Postings),
    ) -> io::Result<()> {
        self.scan(prefix, |term, postings| {
            let word = term.strip_prefix(prefix);
            if word.is_some_and(|word| matches!(words.eval(word), Distance::Exact(_))) {
                visit(term, postings);
            }
            word.is_some()
        })
    }

    fn frequency(postings: &Self::Postings) -> usize;
    /// Appends the postings in ascending order. May leave out those that are not `among` the candidates.
    fn read(
        &self,
        postings: &Self::Postings,
        among: Option<&[Doc]>,
        docs: &mut Vec<Doc>,
    ) -> io::Result<()>;
    fn drop_deleted(&self, docs: &mut Vec<Doc>);
    fn seq(&self, doc: Doc) -> Seq;
    fn micros(&self, doc: Doc) -> i64;

    fn fingerprints(&self, docs: &[Doc]) -> Vec<Fingerprint>;

    /// Gives them in the order of `docs`.
    fn references(&self, docs: &[Doc], visit: impl FnMut(Doc, Field, Fingerprint));
    /// The sequence number of each record's first entry.
    fn firsts(&self, docs: &[Doc]) -> Vec<Seq>;
}

/// The matching records, ascending.
pub fn matches<S: Segment>(segment: &S, space: Space, query: &Query) -> io::Result<Vec<Doc>> {
    let mut docs = Plan::new(segment, space, query)?.run(segment, None)?;
    segment.drop_deleted(&mut docs);
    Ok(docs)
}

/// An upper bound on the number of matches, found without reading them.
pub fn estimate<S: Segment>(segment: &S, space: Space, query: &Query) -> io::Result<usize> {
    Ok(Plan::new(segment, space, query)?.cost::<S>())
}

/// Calls `visit` with each of the field's values that fits the pattern.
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
    let mut scan = |start: &[u8], is_within: &dyn Fn(&[u8]) -> bool| {
        let prefix = encode(&[]);
        segment.scan(&encode(start), |term, postings| {
            let value = term
                .strip_prefix(&prefix[..])
                .filter(|value| is_within(value));
            if let Some(value) = value.filter(|value| pattern.fits(value)) {
                visit(value, postings);
            }
            value.is_some() && cost::afford(cost::TERM)
        })?;
        cost::spend(cost::TERM)
    };
    match pattern {
        Pattern::Prefix(start) => scan(start, &|value| value.starts_with(start)),
        Pattern::Passing(range, _) => scan(&range.start, &|value| value < &range.end[..]),
        Pattern::Equal(value) => segment.find(&encode(value)).map(|found| {
            found
                .into_iter()
                .for_each(|postings| visit(value, postings))
        }),
        Pattern::OneOf(values) => {
            for value in values.iter() {
                cost::spend(cost::TERM)?;
                segment
                    .find(&encode(value))?
                    .into_iter()
                    .for_each(|postings| visit(value, postings));
            }
            Ok(())
        }
        Pattern::Similar(start, words) => {
            let prefix = encode(&[]);
            cost::spend(1_000 * cost::TERM)?;
            segment.scan_similar(&encode(start), words, |term, postings| {
                visit(&term[prefix.len()..], postings)
            })
        }
    }
}

/// A query with its terms looked up, which tells what each part would cost.
enum Plan<P> {
    Postings(Vec<P>),
    /// A query that has no terms, and is put to each candidate.
    Check(Query),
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
            Query::Has(field, pattern) => {
                for_each_term(segment, space, *field, pattern, |_, postings| {
                    found.push(postings)
                })?
            }
            Query::Written(_) | Query::Among(_) | Query::Refers(..) => {
                return Ok(Self::Check(query.clone()));
            }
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
            Query::Any(queries) => {
                return Ok(Self::Any(
                    queries.iter().map(plan).collect::<io::Result<_>>()?,
                ));
            }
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
            Self::Check(_) => Doc::MAX as usize,
            Self::All(parts) => parts.first().map_or(0, Self::cost::<S>),
            Self::Any(parts) => parts.iter().map(Self::cost::<S>).sum(),
            Self::Except(wanted, _) => wanted.cost::<S>(),
        }
    }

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
                    retain_by_presence(&mut docs, candidates, true);
                }
            }
            Self::Check(query) => {
                docs = among.map_or_else(|| (0..segment.doc_count()).collect(), <[Doc]>::to_vec);
                cost::spend(2 * docs.len())?;
                keep_passing(segment, &mut docs, query);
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

fn keep_passing(segment: &impl Segment, docs: &mut Vec<Doc>, query: &Query) {
    match query {
        Query::Written(range) => docs.retain(|&doc| range.contains(&segment.micros(doc))),
        Query::Among(records) => {
            let mut own = segment.fingerprints(docs).into_iter();
            docs.retain(|_| own.next().is_some_and(|own| records.contains(&own)));
        }
        Query::Refers(wanted, targets) => {
            segment.references(&std::mem::take(docs), |doc, field, target| {
                if field == *wanted && targets.contains(&target) {
                    docs.push(doc);
                }
            });
            docs.dedup();
        }
        Query::Has(..) | Query::All(_) | Query::Any(_) | Query::Except(..) => docs.clear(),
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
    docs.drain(..)
        .for_each(|doc| bits[doc as usize / 64] |= 1 << (doc % 64));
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
