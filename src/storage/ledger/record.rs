//! A record that is one Rust value, stored as JSON.

use serde::{Serialize, de::DeserializeOwned};

use super::{Draft, Records, Transaction};
use crate::storage::{
    Result,
    index::{Field, Query, Terms},
    log::{Entry, Key, Origin, Space},
};

/// Every implementation must be listed in its module's `record_kinds`, or the ledger refuses to write it.
pub trait Record: Serialize + DeserializeOwned {
    const KIND: &str;
    /// An organization's records are in its own space instead, and are read with the `_in` functions.
    const SPACE: Space = Space::Public;

    fn id(&self) -> String;

    fn space(&self) -> Space {
        Self::SPACE
    }

    /// Adds the terms and links by which it is found.
    fn describe(&self, _terms: &mut Terms) {}

    fn key(id: &str) -> Key {
        Key::new(Self::SPACE, Self::KIND, id)
    }

    fn own_key(&self) -> Key {
        Key::new(self.space(), Self::KIND, &self.id())
    }

    fn get(records: &(impl Records + ?Sized), id: &str) -> Result<Option<Self>> {
        Self::get_in(records, Self::SPACE, id)
    }

    fn get_in(records: &(impl Records + ?Sized), space: Space, id: &str) -> Result<Option<Self>> {
        records
            .get(&Key::new(space, Self::KIND, id))?
            .as_ref()
            .map(Entry::parse)
            .transpose()
    }

    /// For kinds of which there are few.
    fn every(records: &(impl Records + ?Sized)) -> Result<Vec<Self>> {
        Self::every_in(records, Self::SPACE)
    }

    fn every_in(records: &(impl Records + ?Sized), space: Space) -> Result<Vec<Self>> {
        let hits = records
            .search(space, &Query::kind(Self::KIND), 0, usize::MAX)?
            .hits;
        hits.iter()
            .filter_map(|hit| {
                records
                    .entry(hit.seq)
                    .map_or_else(|error| Some(Err(error)), |entry| Self::of(&entry))
            })
            .collect()
    }

    /// Those of this kind that have the link.
    fn linked(records: &(impl Records + ?Sized), field: Field, value: &str) -> Result<Vec<Self>> {
        Self::linked_in(records, Self::SPACE, field, value)
    }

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

    /// Gives `None` for an entry of another kind, or one that was deleted or erased.
    fn of(entry: &Entry) -> Option<Result<Self>> {
        (entry.header.key.kind() == Self::KIND && !entry.is_deleted()).then(|| entry.parse())
    }

    fn terms(&self) -> Terms {
        let mut terms = Terms::new(self.space());
        self.describe(&mut terms);
        terms
    }

    fn put(&self, transaction: &mut Transaction, origin: Option<Origin>) -> Result<()> {
        let draft = Draft {
            origin,
            ..Draft::stated(serde_json::to_vec(self)?, self.terms())
        };
        transaction.put(transaction.slot(self.own_key())?, draft)
    }

    fn delete(&self, transaction: &mut Transaction) -> Result<()> {
        transaction.delete(transaction.slot(self.own_key())?)
    }
}
