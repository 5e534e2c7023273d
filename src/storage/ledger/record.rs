//! A record that is one Rust value, stored as JSON.

use serde::{Serialize, de::DeserializeOwned};

use super::{Draft, Records, Transaction};
use crate::storage::{
    Result,
    index::{Field, Query, Terms},
    log::{Entry, Key, Origin, Space},
};

/// A type whose values are stored as records, in JSON. Old versions stay in the log, so the type
/// must go on reading all the JSON that it ever wrote.
///
/// Every implementation must be listed in its module's `record_kinds`, or the ledger refuses to
/// write it.
pub trait Record: Serialize + DeserializeOwned {
    /// The first part of every key. It is stored, so it must never change. It must be unique among
    /// the kinds, and have no slash.
    const KIND: &str;
    /// The space of this kind's records, which is **public** unless this is overridden. A kind that
    /// belongs to organizations overrides [`Self::space`], and is read with the `_in` functions.
    const SPACE: Space = Space::Public;

    /// Returns the id, which is unique within the kind and space. It must not change between
    /// versions. Keys survive an erasure, so it must hold nothing private.
    fn id(&self) -> String;

    /// Returns the space that this record is stored and indexed in. It must not change between
    /// versions.
    fn space(&self) -> Space {
        Self::SPACE
    }

    /// Adds the terms and links by which the record is found. They must depend only on the stored
    /// JSON, since a rebuild of the index has to give the same ones. A change to them needs a new
    /// fingerprint in the `IndexRules`.
    fn describe(&self, _terms: &mut Terms) {}

    /// Returns the key for an id in [`Self::SPACE`].
    fn key(id: &str) -> Key {
        Key::new(Self::SPACE, Self::KIND, id)
    }

    /// Returns this record's key, in its own space.
    fn own_key(&self) -> Key {
        Key::new(self.space(), Self::KIND, &self.id())
    }

    /// Reads a record of [`Self::SPACE`], as [`Self::get_in`] does.
    fn get(records: &(impl Records + ?Sized), id: &str) -> Result<Option<Self>> {
        Self::get_in(records, Self::SPACE, id)
    }

    /// Reads a record of `space`, or returns `None` if it is deleted or was never written.
    fn get_in(records: &(impl Records + ?Sized), space: Space, id: &str) -> Result<Option<Self>> {
        records
            .get(&Key::new(space, Self::KIND, id))?
            .as_ref()
            .map(Entry::parse)
            .transpose()
    }

    /// Reads all of this kind's records in [`Self::SPACE`], as [`Self::every_in`] does.
    fn every(records: &(impl Records + ?Sized)) -> Result<Vec<Self>> {
        Self::every_in(records, Self::SPACE)
    }

    /// Reads all of this kind's records in `space` into memory, in the order in which they were
    /// first written. Use it only for kinds of which there are few.
    fn every_in(records: &(impl Records + ?Sized), space: Space) -> Result<Vec<Self>> {
        let page = records.search(space, &Query::kind(Self::KIND), 0, usize::MAX)?;
        let mut all = Vec::new();
        for hit in page.hits {
            if let Some(record) = Self::of(&records.entry(hit.seq)?) {
                all.push(record?);
            }
        }
        Ok(all)
    }

    /// Reads the linked records of [`Self::SPACE`], as [`Self::linked_in`] does.
    fn linked(records: &(impl Records + ?Sized), field: Field, value: &str) -> Result<Vec<Self>> {
        Self::linked_in(records, Self::SPACE, field, value)
    }

    /// Reads this kind's records in `space` that have the link, in the order in which they were
    /// last written.
    fn linked_in(
        records: &(impl Records + ?Sized),
        space: Space,
        field: Field,
        value: &str,
    ) -> Result<Vec<Self>> {
        records
            .linked(space, field, value)?
            .iter()
            .filter_map(Self::of)
            .collect()
    }

    /// Parses an entry, or returns `None` if it is of another kind, deleted or erased. It does not
    /// check the entry's space.
    fn of(entry: &Entry) -> Option<Result<Self>> {
        if entry.header.key.kind() != Self::KIND || entry.is_deleted() {
            return None;
        }
        Some(entry.parse())
    }

    /// Returns the record's terms, in its own space. Override [`Self::describe`], not this.
    fn terms(&self) -> Terms {
        let mut terms = Terms::new(self.space());
        self.describe(&mut terms);
        terms
    }

    /// Writes this value as the record's next version, even if nothing has changed.
    fn put(&self, transaction: &mut Transaction, origin: Option<Origin>) -> Result<()> {
        let draft = Draft {
            origin,
            ..Draft::stated(serde_json::to_vec(self)?, self.terms())
        };
        transaction.put(transaction.slot(self.own_key())?, draft)
    }

    /// Writes the record's deletion, if it exists. Earlier versions stay in the log: to remove
    /// those too, use [`Transaction::erase`].
    fn delete(&self, transaction: &mut Transaction) -> Result<()> {
        transaction.delete(transaction.slot(self.own_key())?)
    }
}
