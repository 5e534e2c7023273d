//! Tests of the ledger, with its log and index, on records that are notes made of words.

mod commits;
mod copies;
mod random_searches;
mod recovery;

use std::path::Path;

use super::*;
use crate::{
    storage::{
        StorageError,
        index::{Field, Pattern, Query, Terms},
        log::{Key, Space},
    },
    system::clock::ManualClock,
};

const WORD: Field = Field::named("word");

fn rules() -> IndexRules {
    let terms = |entry: &Entry| Ok(words(entry.header.key.space, entry.body()));
    IndexRules::new(
        1,
        [RecordKind {
            name: "note",
            terms,
        }],
    )
}

fn words(space: Space, text: &[u8]) -> Terms {
    let mut terms = Terms::new(space);
    for word in String::from_utf8_lossy(text).split(' ') {
        terms.link(WORD, word);
    }
    terms
}

fn lock(path: &Path) -> FolderLock {
    let folder = DataFolder::prepare(path).unwrap();
    folder.try_lock().unwrap().unwrap()
}

fn open_with(path: &Path, rules: &IndexRules, clock: Clock) -> Ledger {
    Ledger::open(lock(path), 1 << 20, rules, clock).unwrap()
}

fn open(path: &Path) -> Ledger {
    open_with(path, &rules(), Clock::system())
}

fn note(id: impl ToString) -> Key {
    Key::new(Space::Public, "note", &id.to_string())
}

fn put(transaction: &mut Transaction, key: Key, text: &str) -> Result<()> {
    let draft = Draft::stated(text.into(), words(key.space, text.as_bytes()));
    transaction.put(transaction.slot(key)?, draft)
}

fn write(ledger: &Ledger, key: Key, text: &'static str) {
    ledger
        .commit(move |transaction| put(transaction, key, text))
        .wait()
        .unwrap();
}

/// Returns the sorted ids of the matches.
fn found(snapshot: &Snapshot, space: Space, query: &Query) -> Vec<String> {
    let mut ids: Vec<_> = snapshot
        .each(space, query)
        .unwrap()
        .map(|e| e.unwrap().header.key.id().to_owned())
        .collect();
    ids.sort();
    ids
}

fn with_word(ledger: &Ledger, word: &str) -> Vec<String> {
    found(
        &ledger.snapshot(),
        Space::Public,
        &Query::Has(WORD, Pattern::Equal(word.into())),
    )
}
