//! The index's files: opening and checking them, reading segments, and writing batches.

use std::{
    fs, io,
    path::Path,
    sync::{Arc, OnceLock},
};

use foldhash::HashSet;
use levenshtein_automata::{DFA, Distance, SINK_STATE};
use serde::{Deserialize, Serialize};
use tantivy::{
    DocSet, IndexReader, IndexWriter, InvertedIndexReader, ReloadPolicy, SegmentReader,
    TantivyDocument, TantivyError, Term,
    columnar::{Column, ColumnValues},
    directory::error::OpenWriteError,
    indexer::LogMergePolicy,
    postings::TermInfo,
    schema::{self, IndexRecordOption, Schema},
};

use super::{
    Batch, Field, Fingerprint, Position,
    evaluate::{Doc, Segment},
    term,
};
use crate::{
    storage::{
        Result, StorageError,
        log::{Seq, Space},
    },
    system,
};

/// Raise this when the schema or the encoding of terms changes; an index of another layout is rebuilt.
const LAYOUT: u32 = 3;
const WRITER_MEMORY: usize = 64 << 20;
/// Skipping through a posting list beats decoding it when it is this many times longer than the candidates.
const SKIP_RATIO: usize = 16;

impl From<TantivyError> for StorageError {
    fn from(error: TantivyError) -> Self {
        match error {
            TantivyError::IoError(cause)
            | TantivyError::OpenWriteError(OpenWriteError::IoError {
                io_error: cause, ..
            }) if cause.kind() == io::ErrorKind::StorageFull => Self::DiskFull,
            other => Self::Failed(format!("search index: {other}")),
        }
    }
}

/// Stored with each tantivy commit.
#[derive(Serialize, Deserialize)]
struct Stamp {
    layout: u32,
    rules: u64,
    position: Position,
}

struct Fields {
    terms: schema::Field,
    seq: schema::Field,
    first: schema::Field,
    micros: schema::Field,
    fingerprint: schema::Field,
    /// Each is two values: its field, and its target's fingerprint.
    references: schema::Field,
}

fn schema() -> (Schema, Fields) {
    let mut builder = Schema::builder();
    let fields = Fields {
        terms: builder.add_bytes_field("terms", schema::BytesOptions::default().set_indexed()),
        seq: builder.add_u64_field("seq", schema::FAST),
        first: builder.add_u64_field("first", schema::FAST),
        micros: builder.add_i64_field("micros", schema::FAST),
        fingerprint: builder.add_u64_field("fingerprint", schema::FAST),
        references: builder.add_u64_field("references", schema::FAST),
    };
    (builder.build(), fields)
}

pub struct DiskIndex {
    writer: IndexWriter,
    reader: IndexReader,
    fields: Fields,
    rules: u64,
    /// The last entry that a commit made searchable.
    pub position: Position,
}

impl DiskIndex {
    /// Opens the index only if it is whole and was made by the same rules; the error says why not.
    pub fn open(path: &Path, rules: u64) -> Result<Self> {
        let damaged = |what: &str| StorageError::Damaged(what.into());
        let index = tantivy::Index::open_in_dir(path)?;
        let metas = index.load_metas()?;
        let stamp: Stamp =
            serde_json::from_str(&metas.payload.ok_or_else(|| damaged("it has no position"))?)?;
        if (stamp.layout, stamp.rules) != (LAYOUT, rules) {
            return Err(StorageError::Failed("another release made it".into()));
        }
        // tantivy checks only the files in its list, so a lost list would pass anything.
        let listed = index.directory().list_managed_files();
        let is_listed = |meta: &tantivy::SegmentMeta| {
            let name = meta.id().uuid_string();
            listed
                .iter()
                .any(|file| file.to_string_lossy().starts_with(&name))
        };
        if !metas.segments.iter().all(is_listed) || !index.validate_checksum()?.is_empty() {
            return Err(damaged("a file fails its checksum"));
        }
        Self::start(&index, rules, stamp.position)
    }

    /// Replaces whatever is at `path` with an empty index.
    pub fn create(path: &Path, rules: u64) -> Result<Self> {
        system::fs::unless_missing(fs::remove_dir_all(path))?;
        system::fs::create_private_folder(path)?;
        let settings = tantivy::IndexSettings {
            docstore_compress_dedicated_thread: false,
            ..Default::default()
        };
        let index = tantivy::Index::builder()
            .schema(schema().0)
            .settings(settings)
            .create_in_dir(path)?;
        let mut created = Self::start(&index, rules, Position::default())?;
        created.stamp(Position::default())?;
        Ok(created)
    }

    fn start(index: &tantivy::Index, rules: u64, position: Position) -> Result<Self> {
        let writer = index.writer_with_num_threads(1, WRITER_MEMORY)?;
        // Every look-up visits every segment, so levels are wide and few.
        let mut merging = LogMergePolicy::default();
        merging.set_level_log_size(2.0);
        merging.set_del_docs_ratio_before_merge(0.4);
        writer.set_merge_policy(Box::new(merging));
        let reader = index
            .reader_builder()
            .reload_policy(ReloadPolicy::Manual)
            .try_into()?;
        Ok(Self {
            writer,
            reader,
            fields: schema().1,
            rules,
            position,
        })
    }

    pub fn add(&mut self, batch: &Batch) -> Result<()> {
        let mut operations = Vec::with_capacity(batch.records.len());
        for record in &batch.records {
            if let (Some(_), Some(key)) = (record.previous, record.terms.key()) {
                operations.push(tantivy::indexer::UserOperation::Delete(
                    Term::from_field_bytes(self.fields.terms, key),
                ));
            }
            let mut document = TantivyDocument::with_capacity(512);
            record
                .terms
                .iter()
                .for_each(|term| document.add_bytes(self.fields.terms, term));
            document.add_u64(self.fields.seq, record.seq);
            document.add_u64(self.fields.first, record.first);
            document.add_i64(self.fields.micros, record.micros);
            document.add_u64(self.fields.fingerprint, record.fingerprint.0);
            for (field, target) in &record.terms.references {
                document.add_u64(self.fields.references, field.0.into());
                document.add_u64(self.fields.references, target.0);
            }
            operations.push(tantivy::indexer::UserOperation::Add(document));
        }
        self.writer.run(operations)?;
        Ok(())
    }

    /// Does nothing if it is there already.
    pub fn commit(&mut self, position: Position) -> Result<()> {
        if position == self.position {
            Ok(())
        } else {
            self.stamp(position)
        }
    }

    fn stamp(&mut self, position: Position) -> Result<()> {
        let mut commit = self.writer.prepare_commit()?;
        commit.set_payload(&serde_json::to_string(&Stamp {
            layout: LAYOUT,
            rules: self.rules,
            position,
        })?);
        commit.commit()?;
        self.position = position;
        Ok(())
    }

    /// Whether a background merge has replaced segments since [`Self::segments`] was last called.
    pub fn has_merged(&self) -> Result<bool> {
        let (current, searcher) = (
            self.writer.index().searchable_segment_ids()?,
            self.reader.searcher(),
        );
        Ok(searcher
            .segment_readers()
            .iter()
            .any(|segment| !current.contains(&segment.segment_id())))
    }

    pub fn segments(&self) -> Result<Arc<[DiskSegment]>> {
        self.reader.reload()?;
        let open = |reader: &SegmentReader| {
            let columns = reader.fast_fields();
            let terms = reader.inverted_index(self.fields.terms)?;
            Ok(DiskSegment {
                public_fields: OnceLock::new(),
                terms,
                seq: columns.u64("seq")?.first_or_default_col(0),
                first: columns.u64("first")?.first_or_default_col(0),
                micros: columns.i64("micros")?.first_or_default_col(0),
                fingerprint: columns.u64("fingerprint")?.first_or_default_col(0),
                references: columns.u64("references")?,
                reader: reader.clone(),
            })
        };
        self.reader
            .searcher()
            .segment_readers()
            .iter()
            .map(open)
            .collect()
    }

    pub fn finish_merges(self) -> Result<()> {
        Ok(self.writer.wait_merging_threads()?)
    }
}

pub struct DiskSegment {
    reader: SegmentReader,
    terms: Arc<InvertedIndexReader>,
    /// `None` if they cannot be read, which the search itself will then report.
    public_fields: OnceLock<Option<HashSet<Field>>>,
    seq: Arc<dyn ColumnValues<u64>>,
    first: Arc<dyn ColumnValues<u64>>,
    micros: Arc<dyn ColumnValues<i64>>,
    fingerprint: Arc<dyn ColumnValues<u64>>,
    references: Column<u64>,
}

fn public_fields(terms: &InvertedIndexReader) -> io::Result<HashSet<Field>> {
    let (mut fields, mut next) = (HashSet::default(), Some(Field(0)));
    while let Some(from) = next {
        let mut stream = terms
            .terms()
            .range()
            .ge(term::encode(Space::Public, from, &[]))
            .into_stream()?;
        let found = stream
            .next()
            .and_then(|(first, _)| term::public_field(first));
        fields.extend(found);
        next = found.and_then(|field| field.0.checked_add(1)).map(Field);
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
        let known = || {
            self.public_fields
                .get_or_init(|| public_fields(&self.terms).ok())
                .as_ref()
        };
        space != Space::Public || known().is_none_or(|fields| fields.contains(&field))
    }

    fn scan(&self, start: &[u8], mut visit: impl FnMut(&[u8], TermInfo) -> bool) -> io::Result<()> {
        let mut stream = self.terms.terms().range().ge(start).into_stream()?;
        while stream.advance() && visit(stream.key(), stream.value().clone()) {}
        Ok(())
    }

    fn scan_similar(
        &self,
        prefix: &[u8],
        words: &DFA,
        mut visit: impl FnMut(&[u8], TermInfo),
    ) -> io::Result<()> {
        let words = self.terms.terms().search(AfterPrefix { prefix, words });
        let mut stream = words
            .ge(prefix)
            .lt([prefix, &[0xff]].concat())
            .into_stream()?;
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
        if let Some(candidates) =
            among.filter(|few| few.len() * SKIP_RATIO < Self::frequency(postings))
        {
            let mut cursor = self
                .terms
                .read_postings_from_terminfo(postings, IndexRecordOption::Basic)?;
            docs.extend(
                candidates
                    .iter()
                    .filter(|&&doc| cursor.doc() <= doc && cursor.seek(doc) == doc),
            );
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
        for some in docs.chunks(512) {
            let (mut owners, mut rows) = (Vec::new(), Vec::new());
            for &doc in some {
                for row in self.references.index.value_row_ids(doc).step_by(2) {
                    owners.push(doc);
                    rows.extend([row, row + 1]);
                }
            }
            for (doc, &[field, target]) in owners
                .into_iter()
                .zip(values_at(&*self.references.values, &rows).as_chunks().0)
            {
                visit(doc, Field(field as u32), Fingerprint(target));
            }
        }
    }

    fn firsts(&self, docs: &[Doc]) -> Vec<Seq> {
        values_at(&*self.first, docs)
    }
}

/// Many at once, so that the processor can wait for their memory together.
fn values_at(column: &dyn ColumnValues<u64>, rows: &[u32]) -> Vec<u64> {
    let mut values = vec![0; rows.len()];
    column.get_vals(rows, &mut values);
    values
}

/// Accepts a fixed prefix and then a word, which lets the term dictionary skip all that cannot match.
struct AfterPrefix<'a> {
    prefix: &'a [u8],
    words: &'a DFA,
}

impl tantivy_fst::Automaton for AfterPrefix<'_> {
    /// Bytes of the prefix read, and the word automaton's state.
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
