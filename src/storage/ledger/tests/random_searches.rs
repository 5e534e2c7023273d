//! Compares random searches with a plain map that holds the same notes.

use std::collections::BTreeMap;

use super::*;

/// Tells, without the index, whether a note with these words matches a query.
type Oracle = Box<dyn Fn(&[&str]) -> bool>;

fn random_word(random: &mut fastrand::Rng) -> String {
    (0..random.usize(1..4))
        .map(|_| random.char('a'..='c'))
        .collect()
}

fn random_query(random: &mut fastrand::Rng, depth: u8) -> (Query, Oracle) {
    let word = random_word(random);
    match random.u8(0..if depth == 0 { 3 } else { 6 }) {
        0 => (
            Query::Has(WORD, Pattern::Equal(word.clone().into())),
            Box::new(move |words| words.contains(&&*word)),
        ),
        1 => (
            Query::Has(WORD, Pattern::Prefix(word.clone().into())),
            Box::new(move |ws| ws.iter().any(|w| w.starts_with(&word))),
        ),
        2 => (
            Query::Has(WORD, Pattern::passing(|value| value.ends_with(b"b"))),
            Box::new(|words| words.iter().any(|word| word.ends_with('b'))),
        ),
        choice => {
            let (left, is_left) = random_query(random, depth - 1);
            let (right, is_right) = random_query(random, depth - 1);
            match choice {
                3 => (
                    Query::All(vec![left, right]),
                    Box::new(move |words| is_left(words) && is_right(words)),
                ),
                4 => (
                    Query::Any(vec![left, right]),
                    Box::new(move |words| is_left(words) || is_right(words)),
                ),
                _ => (
                    Query::Except(left.into(), right.into()),
                    Box::new(move |ws| is_left(ws) && !is_right(ws)),
                ),
            }
        }
    }
}

/// The test build's small limits spread the records over memory, several segments and reopened
/// logs.
#[test]
fn searches_agree_with_a_plain_map_through_writes_deletes_and_restarts() {
    let folder = tempfile::tempdir().unwrap();
    let mut random = fastrand::Rng::with_seed(7);
    let mut model = BTreeMap::<String, String>::new();
    for _restart in 0..3 {
        let ledger = open(folder.path());
        for _commit in 0..15 {
            let mut changes = Vec::new();
            for _ in 0..random.usize(1..90) {
                let id = random.u32(0..400).to_string();
                let is_deletion = random.u8(0..5) == 0;
                let text = if is_deletion {
                    None
                } else {
                    Some([(); 3].map(|()| random_word(&mut random)).join(" "))
                };
                match &text {
                    Some(text) => model.insert(id.clone(), text.clone()),
                    None => model.remove(&id),
                };
                changes.push((note(id), text));
            }
            let apply = move |transaction: &mut Transaction| {
                changes.into_iter().try_for_each(|(key, text)| match text {
                    Some(text) => put(transaction, key, &text),
                    None => transaction.delete(transaction.slot(key)?),
                })
            };
            ledger.commit(apply).wait().unwrap();

            let snapshot = ledger.snapshot();
            let having = |test: &dyn Fn(&[&str]) -> bool| -> Vec<String> {
                model
                    .iter()
                    .filter(|(_, text)| test(&text.split(' ').collect::<Vec<_>>()))
                    .map(|(id, _)| id.clone())
                    .collect()
            };
            for _ in 0..8 {
                let (query, oracle) = random_query(&mut random, 2);
                assert_eq!(found(&snapshot, Space::Public, &query), having(&oracle));
                let id = random.u32(0..400).to_string();
                let stored = snapshot.get(&note(&id)).unwrap();
                assert_eq!(
                    stored.as_ref().map(Entry::body),
                    model.get(&id).map(String::as_bytes)
                );
            }
            assert_eq!(
                snapshot.linked(Space::Public, WORD, "ab").unwrap().len(),
                having(&|ws| ws.contains(&"ab")).len()
            );
        }
    }
}
