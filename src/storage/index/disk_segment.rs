//! Reads one of tantivy's segments.

use std::{
    io,
    sync::{Arc, OnceLock},
};

use foldhash::HashSet;
use levenshtein_automata::{DFA, Distance, SINK_STATE};
use tantivy::{
    DocSet, InvertedIndexReader, SegmentReader,
    columnar::{Column, ColumnValues},
    postings::TermInfo,
    schema::{self, IndexRecordOption},
};

use super::{
    Field, Fingerprint,
    segment::{Doc, Segment},
    term,
};
use crate::storage::{
    Result,
    log::{Seq, Space},
};

/// Skipping through a posting list beats decoding it when it is this many times longer than the
/// list of candidates.
const SKIP_RATIO: usize = 16;
/// How many docs have their references read together.
const DOCS_AT_ONCE: usize = 512;

/// An open segment. It stays readable after a merge or a rebuild has removed its files.
pub struct DiskSegment {
    reader: SegmentReader,
    terms: Arc<InvertedIndexReader>,
    /// The fields that occur in the public space, found at first use. It is `None` if they cannot
    /// be read, which the search itself will then report.
    public_fields: OnceLock<Option<HashSet<Field>>>,
    seq: Arc<dyn ColumnValues<u64>>,
    first: Arc<dyn ColumnValues<u64>>,
    micros: Arc<dyn ColumnValues<i64>>,
    fingerprint: Arc<dyn ColumnValues<u64>>,
    references: Column<u64>,
}

impl DiskSegment {
    /// Opens a segment with the schema of `disk.rs`, in which `terms_field` holds the terms.
    pub fn open(reader: &SegmentReader, terms_field: schema::Field) -> Result<Self> {
        let columns = reader.fast_fields();
        Ok(Self {
            public_fields: OnceLock::new(),
            terms: reader.inverted_index(terms_field)?,
            seq: columns.u64("seq")?.first_or_default_col(0),
            first: columns.u64("first")?.first_or_default_col(0),
            micros: columns.i64("micros")?.first_or_default_col(0),
            fingerprint: columns.u64("fingerprint")?.first_or_default_col(0),
            references: columns.u64("references")?,
            reader: reader.clone(),
        })
    }
}

/// Lists the fields of the public space, by jumping from the first term of each to the next field.
fn public_fields(terms: &InvertedIndexReader) -> io::Result<HashSet<Field>> {
    let mut fields = HashSet::default();
    let mut next = Some(Field(0));
    while let Some(from) = next {
        let start = term::encode(Space::Public, from, &[]);
        let mut stream = terms.terms().range().ge(start).into_stream()?;
        let Some(field) = stream
            .next()
            .and_then(|(first, _)| term::public_field(first))
        else {
            break;
        };
        fields.insert(field);
        next = field.0.checked_add(1).map(Field);
    }
    Ok(fields)
}

impl Segment for DiskSegment {
    type Postings = TermInfo;

    fn doc_count(&self) -> Doc {
        self.reader.max_doc()
    }

    fn find(&self, term: &[u8]) -> io::Result<Option<TermInfo>> {
        self.terms.terms().get(term)
    }

    fn may_have(&self, space: Space, field: Field) -> bool {
        if space != Space::Public {
            return true;
        }
        let known = self
            .public_fields
            .get_or_init(|| public_fields(&self.terms).ok());
        known.as_ref().is_none_or(|fields| fields.contains(&field))
    }

    fn scan(&self, start: &[u8], mut visit: impl FnMut(&[u8], TermInfo) -> bool) -> io::Result<()> {
        let mut stream = self.terms.terms().range().ge(start).into_stream()?;
        while stream.advance() {
            if !visit(stream.key(), stream.value().clone()) {
                break;
            }
        }
        Ok(())
    }

    fn scan_similar(
        &self,
        prefix: &[u8],
        words: &DFA,
        mut visit: impl FnMut(&[u8], TermInfo),
    ) -> io::Result<()> {
        let automaton = PrefixThenWord { prefix, words };
        // Words are UTF-8, in which this byte never occurs.
        let end = [prefix, &[0xff]].concat();
        let search = self.terms.terms().search(automaton);
        let mut stream = search.ge(prefix).lt(end).into_stream()?;
        while stream.advance() {
            visit(stream.key(), stream.value().clone());
        }
        Ok(())
    }

    fn frequency(postings: &TermInfo) -> usize {
        postings.doc_freq as usize
    }

    fn read(
        &self,
        postings: &TermInfo,
        among: Option<&[Doc]>,
        docs: &mut Vec<Doc>,
    ) -> io::Result<()> {
        if let Some(candidates) = among
            && candidates.len() * SKIP_RATIO < Self::frequency(postings)
        {
            let mut cursor = self
                .terms
                .read_postings_from_terminfo(postings, IndexRecordOption::Basic)?;
            for &doc in candidates {
                // A cursor must not be asked to seek backward.
                if cursor.doc() <= doc && cursor.seek(doc) == doc {
                    docs.push(doc);
                }
            }
            return Ok(());
        }
        let mut blocks = self
            .terms
            .read_block_postings_from_terminfo(postings, IndexRecordOption::Basic)?;
        while !blocks.docs().is_empty() {
            docs.extend_from_slice(blocks.docs());
            blocks.advance();
        }
        Ok(())
    }

    fn drop_deleted(&self, docs: &mut Vec<Doc>) {
        if let Some(alive) = self.reader.alive_bitset() {
            docs.retain(|&doc| alive.is_alive(doc));
        }
    }

    fn seq(&self, doc: Doc) -> Seq {
        self.seq.get_val(doc)
    }

    fn micros(&self, doc: Doc) -> i64 {
        self.micros.get_val(doc)
    }

    fn fingerprints(&self, docs: &[Doc]) -> Vec<Fingerprint> {
        values_at(&*self.fingerprint, docs)
            .into_iter()
            .map(Fingerprint)
            .collect()
    }

    fn references(&self, docs: &[Doc], mut visit: impl FnMut(Doc, Field, Fingerprint)) {
        for chunk in docs.chunks(DOCS_AT_ONCE) {
            // Each reference takes two rows of the column: its field, then its target.
            let mut owners = Vec::new();
            let mut rows = Vec::new();
            for &doc in chunk {
                for row in self.references.index.value_row_ids(doc).step_by(2) {
                    owners.push(doc);
                    rows.extend([row, row + 1]);
                }
            }
            let values = values_at(&*self.references.values, &rows);
            let (pairs, _) = values.as_chunks();
            for (doc, &[field, target]) in owners.into_iter().zip(pairs) {
                visit(doc, Field(field as u32), Fingerprint(target));
            }
        }
    }

    fn firsts(&self, docs: &[Doc]) -> Vec<Seq> {
        values_at(&*self.first, docs)
    }
}

/// Reads many rows of a column at once, so that the processor can wait for their memory together.
fn values_at(column: &dyn ColumnValues<u64>, rows: &[u32]) -> Vec<u64> {
    let mut values = vec![0; rows.len()];
    column.get_vals(rows, &mut values);
    values
}

/// Accepts a fixed prefix and then a word, which lets the term dictionary skip all that cannot
/// match.
struct PrefixThenWord<'a> {
    prefix: &'a [u8],
    words: &'a DFA,
}

impl tantivy_fst::Automaton for PrefixThenWord<'_> {
    /// How many bytes of the prefix have been read, and the state of the word's automaton.
    type State = (usize, u32);

    fn start(&self) -> Self::State {
        (0, self.words.initial_state())
    }

    fn is_match(&self, &(read, state): &Self::State) -> bool {
        read == self.prefix.len() && matches!(self.words.distance(state), Distance::Exact(_))
    }

    fn can_match(&self, &(_, state): &Self::State) -> bool {
        state != SINK_STATE
    }

    fn accept(&self, &(read, state): &Self::State, byte: u8) -> Self::State {
        match self.prefix.get(read) {
            Some(&expected) => (read + 1, if byte == expected { state } else { SINK_STATE }),
            None => (read, self.words.transition(state, byte)),
        }
    }
}
