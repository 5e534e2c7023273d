//! The kinds of record that may be stored, and how each is described to the index.

use foldhash::HashMap;

use super::Record;
use crate::storage::{Result, StorageError, index::Terms, log::Entry};

/// One kind of record.
#[derive(Clone, Copy)]
pub struct RecordKind {
    /// The first part of its records' keys. It is stored, so it never changes.
    pub name: &'static str,
    /// Gives a stored entry's search terms when the index is rebuilt. A write brings its own terms,
    /// and this must give the same ones, which `bonafide verify` checks. It is never given a
    /// deleted entry.
    pub terms: fn(&Entry) -> Result<Terms>,
}

impl RecordKind {
    /// Describes the kind that a [`Record`] type stores.
    pub fn of<T: Record>() -> Self {
        Self {
            name: T::KIND,
            terms: |entry| Ok(entry.parse::<T>()?.terms()),
        }
    }

    /// Describes a kind that is found only by its key.
    pub fn without_terms(name: &'static str) -> Self {
        Self {
            name,
            terms: |entry| Ok(Terms::new(entry.header.key.space)),
        }
    }
}

/// Every kind that the ledger may hold. It refuses to write any other, so no kind can be missing
/// from a rebuild.
#[derive(Clone)]
pub struct IndexRules {
    /// Changes whenever a kind would give other terms for the same entry. The index is then
    /// rebuilt.
    pub(super) fingerprint: u64,
    kinds: HashMap<&'static str, RecordKind>,
}

impl IndexRules {
    /// Collects the kinds.
    ///
    /// # Panics
    /// If two kinds have one name, since each would misread the other's records.
    pub fn new(fingerprint: u64, kinds: impl IntoIterator<Item = RecordKind>) -> Self {
        let mut by_name = HashMap::default();
        for kind in kinds {
            let earlier = by_name.insert(kind.name, kind);
            assert!(
                earlier.is_none(),
                "two record kinds are named {:?}",
                kind.name
            );
        }
        Self {
            fingerprint,
            kinds: by_name,
        }
    }

    pub(super) fn kind(&self, name: &str) -> Result<&RecordKind> {
        let unregistered =
            || StorageError::Failed(format!("the record kind {name:?} is not registered"));
        self.kinds.get(name).ok_or_else(unregistered)
    }

    pub(super) fn terms(&self, entry: &Entry) -> Result<Terms> {
        let key = &entry.header.key;
        if entry.is_deleted() {
            return Ok(Terms::new(key.space));
        }
        (self.kind(key.kind())?.terms)(entry)
    }
}
