//! Compares random searches with a plain map that holds the same notes.

use std::collections::BTreeMap;

use proptest::{
    collection::vec,
    option,
    prelude::{Just, ProptestConfig, Strategy},
    prop_oneof, proptest,
    test_runner::RngSeed,
};

use super::*;

const COMMITS_BETWEEN_RESTARTS: usize = 15;

/// The text of each note, by its id.
type NoteTexts = BTreeMap<String, String>;

/// A query that can also be answered without the index.
#[derive(Clone, Debug)]
enum WordTest {
    Equal(String),
    Prefix(String),
    EndsWithB,
    Both(Box<Self>, Box<Self>),
    Either(Box<Self>, Box<Self>),
    Except(Box<Self>, Box<Self>),
}

impl WordTest {
    fn query(&self) -> Query {
        match self {
            Self::Equal(word) => Query::Has(WORD, Pattern::Equal(word.clone().into())),
            Self::Prefix(start) => Query::Has(WORD, Pattern::Prefix(start.clone().into())),
            Self::EndsWithB => Query::Has(WORD, Pattern::passing(|value| value.ends_with(b"b"))),
            Self::Both(left, right) => Query::All(vec![left.query(), right.query()]),
            Self::Either(left, right) => Query::Any(vec![left.query(), right.query()]),
            Self::Except(left, right) => Query::Except(left.query().into(), right.query().into()),
        }
    }

    fn holds(&self, text: &str) -> bool {
        let mut words = text.split(' ');
        match self {
            Self::Equal(wanted) => words.any(|word| word == wanted),
            Self::Prefix(start) => words.any(|word| word.starts_with(start)),
            Self::EndsWithB => words.any(|word| word.ends_with('b')),
            Self::Both(left, right) => left.holds(text) && right.holds(text),
            Self::Either(left, right) => left.holds(text) || right.holds(text),
            Self::Except(left, right) => left.holds(text) && !right.holds(text),
        }
    }

    fn matching_ids(&self, notes: &NoteTexts) -> Vec<String> {
        let matches = notes.iter().filter(|(_, text)| self.holds(text));
        matches.map(|(id, _)| id.clone()).collect()
    }
}

/// One commit, and what is asked after it.
#[derive(Clone, Debug)]
struct CommitAndSearches {
    /// Each note's id, with its new text or `None` to delete it.
    changes: Vec<(String, Option<String>)>,
    searches: Vec<WordTest>,
    ids_to_read: Vec<String>,
}

fn any_id() -> impl Strategy<Value = String> {
    (0..400_u32).prop_map(|number| number.to_string())
}

fn any_word_test() -> impl Strategy<Value = WordTest> {
    let simple = prop_oneof![
        "[a-c]{1,3}".prop_map(WordTest::Equal),
        "[a-c]{1,3}".prop_map(WordTest::Prefix),
        Just(WordTest::EndsWithB),
    ];
    simple.prop_recursive(2, 7, 2, |inner| {
        let part = inner.prop_map(Box::new);
        let pair = (part.clone(), part);
        prop_oneof![
            pair.clone()
                .prop_map(|(left, right)| WordTest::Both(left, right)),
            pair.clone()
                .prop_map(|(left, right)| WordTest::Either(left, right)),
            pair.prop_map(|(left, right)| WordTest::Except(left, right)),
        ]
    })
}

fn any_step() -> impl Strategy<Value = CommitAndSearches> {
    let text = option::weighted(0.8, "[a-c]{1,3} [a-c]{1,3} [a-c]{1,3}");
    let parts = (
        vec((any_id(), text), 1..90),
        vec(any_word_test(), 8),
        vec(any_id(), 8),
    );
    parts.prop_map(|(changes, searches, ids_to_read)| CommitAndSearches {
        changes,
        searches,
        ids_to_read,
    })
}

fn run_step(ledger: &Ledger, notes: &mut NoteTexts, step: CommitAndSearches) {
    for (id, text) in &step.changes {
        match text {
            Some(text) => notes.insert(id.clone(), text.clone()),
            None => notes.remove(id),
        };
    }
    let apply = move |transaction: &mut Transaction| -> Result<()> {
        for (id, text) in step.changes {
            match text {
                Some(text) => put(transaction, note(id), &text)?,
                None => transaction.delete(transaction.slot(note(id))?)?,
            }
        }
        Ok(())
    };
    ledger.commit(apply).wait().unwrap();

    let snapshot = ledger.snapshot();
    for search in &step.searches {
        let ids = found(&snapshot, Space::Public, &search.query());
        assert_eq!(ids, search.matching_ids(notes), "{search:?}");
    }
    for id in &step.ids_to_read {
        let stored = snapshot.get(&note(id)).unwrap();
        assert_eq!(
            stored.as_ref().map(Entry::body),
            notes.get(id).map(String::as_bytes)
        );
    }
    assert_eq!(
        snapshot.linked(Space::Public, WORD, "ab").unwrap().len(),
        WordTest::Equal("ab".into()).matching_ids(notes).len()
    );
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1,
        rng_seed: RngSeed::Fixed(7),
        max_shrink_iters: 100,
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    /// The test build's small limits spread the records over memory, several segments and reopened
    /// logs.
    #[test]
    fn searches_agree_with_a_plain_map_through_writes_deletes_and_restarts(
        steps in vec(any_step(), 3 * COMMITS_BETWEEN_RESTARTS),
    ) {
        let folder = tempfile::tempdir().unwrap();
        let mut notes = NoteTexts::new();
        for run in steps.chunks(COMMITS_BETWEEN_RESTARTS) {
            let ledger = open(folder.path());
            for step in run {
                run_step(&ledger, &mut notes, step.clone());
            }
        }
    }
}
