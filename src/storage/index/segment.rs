//! What a query needs from a set of indexed entries, whether that is on disk or in memory.

use std::io;

use levenshtein_automata::{DFA, Distance};

use super::{Field, Fingerprint};
use crate::storage::log::{Seq, Space};

/// An entry's number within its segment, from 0.
pub type Doc = u32;

/// A set of indexed entries, of any spaces, which does not change while it is borrowed.
///
/// Terms are whole encoded terms, which start with their space and field, and are ordered as bytes.
/// A method that takes docs may panic on one that is not below [`Self::doc_count`].
pub trait Segment {
    /// A handle on the docs that have one term. It is valid only for the segment that gave it.
    type Postings;

    /// Returns the number of docs, including deleted ones.
    fn doc_count(&self) -> Doc;

    /// Returns the postings of exactly this term, or `None` if no doc has it.
    fn find(&self, term: &[u8]) -> io::Result<Option<Self::Postings>>;

    /// Returns false only if no doc has the field in this space. A segment holds few kinds of
    /// record, so this spares most look-ups. Answering true is always correct.
    fn may_have(&self, _space: Space, _field: Field) -> bool {
        true
    }

    /// Calls `visit` once with each term from `start` on, in ascending order, until it returns
    /// false.
    ///
    /// The scan does not end with the field or the space. `visit` must end it there, or it will be
    /// given other organizations' terms.
    fn scan(
        &self,
        start: &[u8],
        visit: impl FnMut(&[u8], Self::Postings) -> bool,
    ) -> io::Result<()>;

    /// Calls `visit`, in ascending order, with each term that is `prefix` followed by a word that
    /// the automaton accepts.
    fn scan_similar(
        &self,
        prefix: &[u8],
        words: &DFA,
        mut visit: impl FnMut(&[u8], Self::Postings),
    ) -> io::Result<()> {
        self.scan(prefix, |term, postings| {
            let Some(word) = term.strip_prefix(prefix) else {
                return false;
            };
            if matches!(words.eval(word), Distance::Exact(_)) {
                visit(term, postings);
            }
            true
        })
    }

    /// Returns the number of docs in the postings, including deleted ones, without reading them.
    fn frequency(postings: &Self::Postings) -> usize;

    /// Appends the docs of the postings to `docs`, in ascending order and including deleted ones.
    ///
    /// `among` is a hint, and must be ascending. Docs that are not in it may be left out, or may
    /// not.
    fn read(
        &self,
        postings: &Self::Postings,
        among: Option<&[Doc]>,
        docs: &mut Vec<Doc>,
    ) -> io::Result<()>;

    /// Removes the docs that tantivy has deleted because a later version reached the disk, and
    /// keeps the order of the rest. Docs that only a batch in memory has replaced stay.
    fn drop_deleted(&self, docs: &mut Vec<Doc>);

    /// Returns the number of the doc's entry in the log.
    fn seq(&self, doc: Doc) -> Seq;

    /// Returns when the doc's entry was written, in microseconds since 1970.
    fn micros(&self, doc: Doc) -> i64;

    /// Returns the fingerprint of each doc's record, in the order of `docs`.
    fn fingerprints(&self, docs: &[Doc]) -> Vec<Fingerprint>;

    /// Calls `visit` with each reference that the docs make: the doc, the field and the target. The
    /// calls come in the order of `docs`.
    fn references(&self, docs: &[Doc], visit: impl FnMut(Doc, Field, Fingerprint));

    /// Returns the number of the first entry of each doc's record, in the order of `docs`.
    fn firsts(&self, docs: &[Doc]) -> Vec<Seq>;
}
