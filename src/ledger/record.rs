//! A record that is one Rust value, stored as JSON.

use serde::{Serialize, de::DeserializeOwned};

use super::{Draft, Records, Transaction};
use crate::{
    search::{Field, Query, Terms},
    store::{Entry, Key, Origin, Result, Space},
};

pub trait Record: Serialize + DeserializeOwned {
    const KIND: &str;
    const SPACE: Space = Space::Public;

    fn id(&self) -> String;

    /// Adds the terms and links by which it is found.
    fn describe(&self, _terms: &mut Terms) {}

    fn key(id: &str) -> Key {
        Key::new(Self::SPACE, Self::KIND, id)
    }

    fn get(records: &(impl Records + ?Sized), id: &str) -> Result<Option<Self>> {
        records.get(&Self::key(id))?.as_ref().map(Entry::parse).transpose()
    }

    /// For kinds of which there are few.
    fn every(records: &(impl Records + ?Sized)) -> Result<Vec<Self>> {
        let hits = records.search(Self::SPACE, &Query::kind(Self::KIND), 0, usize::MAX)?.hits;
        hits.iter().map(|hit| records.entry(hit.seq)?.parse()).collect()
    }

    /// Those of this kind that have the link.
    fn linked(records: &(impl Records + ?Sized), field: Field, value: &str) -> Result<Vec<Self>> {
        records.linked(Self::SPACE, field, value)?.iter().filter_map(Self::of).collect()
    }

    /// Gives `None` for an entry of another kind.
    fn of(entry: &Entry) -> Option<Result<Self>> {
        (entry.header.key.kind() == Self::KIND).then(|| entry.parse())
    }

    fn terms(&self) -> Terms {
        let mut terms = Terms::new(Self::SPACE);
        self.describe(&mut terms);
        terms
    }

    /// For rebuilding the index.
    fn terms_of(entry: &Entry) -> Option<Result<Terms>> {
        Some(Self::of(entry)?.map(|record| record.terms()))
    }

    fn put(&self, transaction: &mut Transaction, origin: Option<Origin>) -> Result<()> {
        let draft = Draft { origin, ..Draft::stated(serde_json::to_vec(self)?, self.terms()) };
        transaction.put(transaction.slot(Self::key(&self.id()))?, draft)
    }

    fn delete(&self, transaction: &mut Transaction) -> Result<()> {
        transaction.delete(transaction.slot(Self::key(&self.id()))?)
    }
}
