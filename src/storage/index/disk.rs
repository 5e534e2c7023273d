//! The index's files: opens and checks them, and writes batches to them.

use std::{io, path::Path, sync::Arc};

use tantivy::{
    IndexReader, IndexWriter, ReloadPolicy, TantivyDocument, TantivyError, Term,
    directory::error::OpenWriteError,
    indexer::{LogMergePolicy, UserOperation},
    schema::{self, Schema},
};

use super::{
    Batch, LogPosition,
    batch::IndexedEntry,
    disk_segment::DiskSegment,
    files::{self, CommitStamp},
};
use crate::{
    storage::{Result, StorageError},
    system,
};

/// The version of the schema and of the encoding of terms. Raise it when either changes, so that
/// existing indexes are rebuilt.
pub const LAYOUT: u32 = 4;
const WRITER_MEMORY_BYTES: usize = 64 << 20;
const TYPICAL_DOCUMENT_BYTES: usize = 512;
/// Segments are merged with those within a factor of two to this power in size. Every look-up
/// visits every segment, so these levels are wide and few.
const MERGE_LEVEL_LOG_SIZE: f64 = 2.0;
/// A segment is rewritten once this share of its docs is deleted.
const DELETED_SHARE_BEFORE_MERGE: f32 = 0.4;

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

struct SchemaFields {
    terms: schema::Field,
    seq: schema::Field,
    first: schema::Field,
    micros: schema::Field,
    fingerprint: schema::Field,
    /// Two values for each reference: its field, and its target's fingerprint.
    references: schema::Field,
}

fn schema() -> (Schema, SchemaFields) {
    let mut builder = Schema::builder();
    let fields = SchemaFields {
        terms: builder.add_bytes_field("terms", schema::BytesOptions::default().set_indexed()),
        seq: builder.add_u64_field("seq", schema::FAST),
        first: builder.add_u64_field("first", schema::FAST),
        micros: builder.add_i64_field("micros", schema::FAST),
        fingerprint: builder.add_u64_field("fingerprint", schema::FAST),
        references: builder.add_u64_field("references", schema::FAST),
    };
    (builder.build(), fields)
}

/// The tantivy index. After any error it must be dropped and opened again, because tantivy's writer
/// does not survive one.
pub struct DiskIndex {
    writer: IndexWriter,
    reader: IndexReader,
    fields: SchemaFields,
    rules: u64,
    /// The last entry that a commit made searchable.
    pub position: LogPosition,
}

impl DiskIndex {
    /// Opens the index, if it is undamaged and was made by the same rules. The error says why not.
    pub fn open(path: &Path, rules: u64) -> Result<Self> {
        let index = files::open_checked(path)?;
        let stamp = CommitStamp::read(path)
            .ok_or_else(|| StorageError::Damaged("it has no position".into()))?;
        if stamp.layout != LAYOUT || stamp.rules != rules {
            return Err(StorageError::Failed("another release made it".into()));
        }
        Self::start(&index, rules, stamp.position)
    }

    /// Replaces whatever is at `path` with an empty index.
    pub fn create(path: &Path, rules: u64) -> Result<Self> {
        system::fs::remove(path)?;
        system::fs::create_private_folder(path)?;
        let settings = tantivy::IndexSettings {
            docstore_compress_dedicated_thread: false,
            ..Default::default()
        };
        let (schema, _) = schema();
        let index = tantivy::Index::builder()
            .schema(schema)
            .settings(settings)
            .open_or_create(files::directory(path)?)?;
        let mut created = Self::start(&index, rules, LogPosition::default())?;
        created.commit_with_stamp(LogPosition::default())?;
        Ok(created)
    }

    fn start(index: &tantivy::Index, rules: u64, position: LogPosition) -> Result<Self> {
        let writer = index.writer_with_num_threads(1, WRITER_MEMORY_BYTES)?;
        let mut merging = LogMergePolicy::default();
        merging.set_level_log_size(MERGE_LEVEL_LOG_SIZE);
        merging.set_del_docs_ratio_before_merge(DELETED_SHARE_BEFORE_MERGE);
        writer.set_merge_policy(Box::new(merging));
        let reader = index
            .reader_builder()
            .reload_policy(ReloadPolicy::Manual)
            .try_into()?;
        let (_, fields) = schema();
        Ok(Self {
            writer,
            reader,
            fields,
            rules,
            position,
        })
    }

    /// Hands a batch to tantivy. It is neither searchable nor durable until [`Self::commit`].
    pub fn add(&mut self, batch: &Batch) -> Result<()> {
        let mut operations = Vec::with_capacity(batch.records.len());
        for record in &batch.records {
            // Only a record's last version is indexed.
            if record.previous.is_some()
                && let Some(key) = record.terms.key()
            {
                let key_term = Term::from_field_bytes(self.fields.terms, key);
                operations.push(UserOperation::Delete(key_term));
            }
            operations.push(UserOperation::Add(self.document(record)));
        }
        self.writer.run(operations)?;
        Ok(())
    }

    fn document(&self, record: &IndexedEntry) -> TantivyDocument {
        let mut document = TantivyDocument::with_capacity(TYPICAL_DOCUMENT_BYTES);
        for term in record.terms.iter() {
            document.add_bytes(self.fields.terms, term);
        }
        document.add_u64(self.fields.seq, record.seq);
        document.add_u64(self.fields.first, record.first);
        document.add_i64(self.fields.micros, record.micros);
        document.add_u64(self.fields.fingerprint, record.fingerprint.0);
        for (field, target) in &record.terms.references {
            document.add_u64(self.fields.references, field.0.into());
            document.add_u64(self.fields.references, target.0);
        }
        document
    }

    /// Saves the added batches, which end at `position`. It does nothing if the index is already at
    /// that position.
    pub fn commit(&mut self, position: LogPosition) -> Result<()> {
        if position == self.position {
            Ok(())
        } else {
            self.commit_with_stamp(position)
        }
    }

    fn commit_with_stamp(&mut self, position: LogPosition) -> Result<()> {
        let mut commit = self.writer.prepare_commit()?;
        commit.set_payload(&serde_json::to_string(&CommitStamp {
            layout: LAYOUT,
            rules: self.rules,
            position,
        })?);
        commit.commit()?;
        self.position = position;
        Ok(())
    }

    /// Tells whether a background merge has replaced segments since [`Self::segments`] was last
    /// called.
    pub fn has_merged(&self) -> Result<bool> {
        let current = self.writer.index().searchable_segment_ids()?;
        let searcher = self.reader.searcher();
        Ok(searcher
            .segment_readers()
            .iter()
            .any(|segment| !current.contains(&segment.segment_id())))
    }

    /// Opens the segments as of the last commit or merge.
    pub fn segments(&self) -> Result<Arc<[DiskSegment]>> {
        self.reader.reload()?;
        let searcher = self.reader.searcher();
        searcher
            .segment_readers()
            .iter()
            .map(|reader| DiskSegment::open(reader, self.fields.terms))
            .collect()
    }

    pub fn finish_merges(self) -> Result<()> {
        Ok(self.writer.wait_merging_threads()?)
    }
}
