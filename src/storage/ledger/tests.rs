use std::{collections::BTreeMap, fs, path::Path};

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
    String::from_utf8_lossy(text)
        .split(' ')
        .for_each(|word| terms.link(WORD, word));
    terms
}

fn open_with(path: &Path, rules: &IndexRules, clock: Clock) -> Ledger {
    Ledger::open(
        DataFolder::prepare(path)
            .unwrap()
            .try_lock()
            .unwrap()
            .unwrap(),
        1 << 20,
        rules,
        clock,
    )
    .unwrap()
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

#[test]
fn a_failed_or_panicking_commit_leaves_nothing_and_spares_its_neighbors() {
    let folder = tempfile::tempdir().unwrap();
    let ledger = open(folder.path());
    let before = ledger.commit(|transaction| put(transaction, note("a"), "kept"));
    let failed = ledger.commit(|transaction| {
        put(transaction, note("a"), "lost").and(Err::<(), _>(StorageError::Closed))
    });
    let panicked = ledger
        .commit(|transaction| put(transaction, note("b"), "lost").map(|()| panic!("on purpose")));
    let after = ledger.commit(|transaction| put(transaction, note("c"), "kept"));

    let outcomes: [Result<()>; 4] = [before.wait(), failed.wait(), panicked.wait(), after.wait()];
    assert_eq!(
        outcomes.map(|outcome| outcome.is_ok()),
        [true, false, false, true]
    );
    assert_eq!(with_word(&ledger, "kept"), ["a", "c"]);
    assert!(with_word(&ledger, "lost").is_empty());
    assert_eq!(ledger.snapshot().get(&note("c")).unwrap().unwrap().seq, 2);
}

#[test]
fn a_snapshot_keeps_what_it_saw_and_versions_point_back() {
    let folder = tempfile::tempdir().unwrap();
    let ledger = open(folder.path());
    write(&ledger, note("a"), "old");
    let earlier = ledger.snapshot();
    write(&ledger, note("a"), "new");

    assert_eq!(earlier.get(&note("a")).unwrap().unwrap().body(), b"old");
    assert_eq!(
        found(
            &earlier,
            Space::Public,
            &Query::Has(WORD, Pattern::Equal("old".into()))
        ),
        ["a"]
    );
    let header = ledger.snapshot().get(&note("a")).unwrap().unwrap().header;
    assert_eq!(
        (header.version, header.first, header.previous),
        (2, 1, Some(1))
    );
}

#[test]
fn spaces_do_not_see_each_other() {
    let folder = tempfile::tempdir().unwrap();
    let ledger = open(folder.path());
    let (one, two) = (Space::Organization(1), Space::Organization(2));
    write(&ledger, Key::new(one, "note", "a"), "secret");
    write(&ledger, Key::new(two, "note", "b"), "secret");

    let snapshot = ledger.snapshot();
    assert_eq!(
        found(
            &snapshot,
            one,
            &Query::Has(WORD, Pattern::Prefix(Vec::new()))
        ),
        ["a"]
    );
    assert!(found(&snapshot, Space::Public, &Query::kind("note")).is_empty());
    assert!(snapshot.get(&Key::new(two, "note", "a")).unwrap().is_none());
}

#[test]
fn time_rises_even_when_the_clock_is_set_back() {
    let (folder, time) = (
        tempfile::tempdir().unwrap(),
        ManualClock::at("2026-03-01T12:00:00Z"),
    );
    write(
        &open_with(folder.path(), &rules(), time.clock()),
        note("a"),
        "x",
    );
    time.advance(-3600);
    let ledger = open_with(folder.path(), &rules(), time.clock());
    write(&ledger, note("b"), "x");

    assert_eq!(
        ledger.snapshot().entry(2).unwrap().time().to_string(),
        "2026-03-01T12:00:00.000002Z"
    );
}

#[test]
fn readers_never_see_half_a_commit() {
    let folder = tempfile::tempdir().unwrap();
    let ledger = open(folder.path());
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for round in 0..40 {
                let text = format!("{round} {}", "padding".repeat(200));
                ledger
                    .commit(move |tx| (0..10).try_for_each(|id| put(tx, note(id), &text)))
                    .wait()
                    .unwrap();
            }
        });
        while !writer.is_finished() {
            let snapshot = ledger.snapshot();
            let all = snapshot.each(Space::Public, &Query::kind("note")).unwrap();
            let versions: Vec<_> = all.map(|entry| entry.unwrap().header.version).collect();
            assert!(
                versions.is_empty() || versions == [versions[0]; 10],
                "{versions:?}"
            );
        }
    });
}

#[test]
fn an_index_that_cannot_be_trusted_is_rebuilt() {
    let spoilers: [fn(&Path); 5] = [
        |index| fs::remove_dir_all(index).unwrap(),
        |index| fs::write(index.join("meta.json"), "{").unwrap(),
        |index| fs::remove_file(file_ending(index, "fast")).unwrap(),
        |index| {
            let mut bytes = fs::read(file_ending(index, "term")).unwrap();
            bytes[..40].fill(0x55);
            fs::write(file_ending(index, "term"), bytes).unwrap();
        },
        |index| {
            let other = tempfile::tempdir().unwrap();
            write(&open(other.path()), note("stranger"), "red");
            fs::remove_dir_all(index).unwrap();
            fs::rename(other.path().join("index"), index).unwrap();
        },
    ];
    for spoil in spoilers {
        let folder = tempfile::tempdir().unwrap();
        write(&open(folder.path()), note("a"), "red");
        spoil(&folder.path().join("index"));
        assert_eq!(with_word(&open(folder.path()), "red"), ["a"]);
    }
}

fn file_ending(folder: &Path, extension: &str) -> std::path::PathBuf {
    let mut files = fs::read_dir(folder)
        .unwrap()
        .map(|item| item.unwrap().path());
    files
        .find(|path| path.extension().is_some_and(|ending| ending == extension))
        .unwrap()
}

#[test]
fn new_rules_rebuild_the_index() {
    let folder = tempfile::tempdir().unwrap();
    write(&open(folder.path()), note("a"), "red");
    let terms = |_: &Entry| Ok(words(Space::Public, b"blue"));
    let rules = IndexRules::new(
        2,
        [RecordKind {
            name: "note",
            terms,
        }],
    );
    assert_eq!(
        with_word(&open_with(folder.path(), &rules, Clock::system()), "blue"),
        ["a"]
    );
}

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
            let ((left, is_left), (right, is_right)) = (
                random_query(random, depth - 1),
                random_query(random, depth - 1),
            );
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

/// The test build's small limits spread the records over memory, several segments and reopened logs.
#[test]
fn searches_agree_with_a_plain_map_through_writes_deletes_and_restarts() {
    let (folder, mut random) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(7));
    let mut model = BTreeMap::<String, String>::new();
    for _restart in 0..3 {
        let ledger = open(folder.path());
        for _commit in 0..15 {
            let mut changes = Vec::new();
            for _ in 0..random.usize(1..90) {
                let id = random.u32(0..400).to_string();
                let text = (random.u8(0..5) > 0)
                    .then(|| [(); 3].map(|()| random_word(&mut random)).join(" "));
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

#[test]
fn marks_outlive_a_restart_and_then_expire() {
    let (folder, time) = (
        tempfile::tempdir().unwrap(),
        ManualClock::at("2026-03-01T12:00:00Z"),
    );
    let count_new = |round: u8| {
        let ledger = open_with(folder.path(), &rules(), time.clock());
        let until = time.clock().now().as_second() + 60;
        let mark = move |n: u8| crate::storage::log::ExpiringKey {
            until,
            digest: std::array::from_fn(|at| if at == 0 { n } else { round }),
        };
        let set = move |transaction: &mut Transaction| {
            Result::Ok((0..=255).filter(|&n| transaction.mark(mark(n))).count())
        };
        ledger.commit(set).wait().unwrap()
    };
    write(&open(folder.path()), note("a"), "kept");
    assert_eq!((count_new(1), count_new(1)), (256, 0));
    time.advance(61);
    assert_eq!((count_new(2), count_new(1), count_new(2)), (256, 256, 0));
    assert_eq!(with_word(&open(folder.path()), "kept"), ["a"]);
}

#[test]
fn a_frozen_log_keeps_what_is_erased_and_lacks_what_is_written_meanwhile() {
    let folder = tempfile::tempdir().unwrap();
    let ledger = open(folder.path());
    write(&ledger, note("a"), "private");
    let frozen = ledger.freeze().unwrap();
    ledger
        .commit(|transaction| transaction.erase(note("a")))
        .wait()
        .unwrap();
    assert_eq!(
        (frozen.end, frozen.get(1).unwrap().body()),
        (1, &b"private"[..])
    );
    assert_eq!(ledger.freeze().unwrap().get(1).unwrap().body(), b"");
}

#[test]
fn verify_finds_an_index_that_differs_from_the_log_and_a_rebuild_mends_it() {
    let folder = tempfile::tempdir().unwrap();
    let ledger = open(folder.path());
    ["old", "red"]
        .into_iter()
        .for_each(|text| write(&ledger, note("a"), text));
    assert_eq!(ledger.verify().unwrap(), (2, Vec::new()));
    let wrong = Draft::stated("blue".into(), words(Space::Public, b"green"));
    ledger
        .commit(|transaction| transaction.put(transaction.slot(note("b"))?, wrong))
        .wait()
        .unwrap();
    assert!(ledger.verify().unwrap().1[0].contains("1 of the log's entries, first with entry 3"));
    ledger.rebuild_index().unwrap();
    assert_eq!(
        (ledger.verify().unwrap().1.len(), with_word(&ledger, "blue")),
        (0, vec!["b".to_owned()])
    );
}

#[test]
fn verify_finds_an_entry_that_does_not_follow_its_record() {
    let folder = tempfile::tempdir().unwrap();
    let ledger = open(folder.path());
    ["old", "new"]
        .into_iter()
        .for_each(|text| write(&ledger, note("a"), text));
    let header = crate::storage::log::Header {
        version: 7,
        ..ledger.snapshot().entry(2).unwrap().header
    };
    ledger
        .storage
        .log
        .append(
            &[Entry::new(2, header, b"new", b"").unwrap()],
            &[],
            &[],
            jiff::Timestamp::MIN,
        )
        .unwrap();
    assert!(ledger.verify().unwrap().1[0].starts_with("log entry 2: "));
}

fn metadata_logs(folder: &Path) -> impl Iterator<Item = std::path::PathBuf> {
    let files = fs::read_dir(folder.join("log/metadata"))
        .unwrap()
        .map(|item| item.unwrap().path());
    files.filter(|path| {
        path.file_name()
            .unwrap()
            .to_string_lossy()
            .starts_with("log_")
    })
}

#[test]
fn a_kill_while_sled_opens_loses_nothing() {
    let folder = tempfile::tempdir().unwrap();
    write(&open(folder.path()), note("a"), "red");
    drop(open(folder.path()));
    // As sled leaves it between writing its snapshot and beginning its next log.
    metadata_logs(folder.path()).for_each(|log| fs::remove_file(log).unwrap());
    for _ in 0..2 {
        assert_eq!(
            open(folder.path())
                .snapshot()
                .get(&note("a"))
                .unwrap()
                .unwrap()
                .body(),
            b"red"
        );
    }
}

#[test]
fn a_log_that_has_lost_its_end_is_not_served_as_if_whole() {
    let folder = tempfile::tempdir().unwrap();
    write(&open(folder.path()), note("a"), "active");
    write(&open(folder.path()), note("a"), "revoked");
    metadata_logs(folder.path()).for_each(|log| fs::write(log, "damaged").unwrap());
    let lock = DataFolder::prepare(folder.path())
        .unwrap()
        .try_lock()
        .unwrap()
        .unwrap();
    let error = Ledger::open(lock, 1 << 20, &rules(), Clock::system())
        .err()
        .unwrap();
    assert!(
        error
            .to_string()
            .contains("ends at entry 1, and once reached 2"),
        "{error}"
    );
}

#[test]
fn a_damaged_or_foreign_shelf_changes_no_answer_and_holds_nothing_private() {
    let (own, other) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    write(&open(other.path()), note("a"), "active");
    write(&open(own.path()), note("a"), "revoked");
    write(
        &open(own.path()),
        Key::new(Space::Organization(1), "note", "b"),
        "private",
    );
    let read = || {
        open(own.path())
            .snapshot()
            .get(&note("a"))
            .unwrap()
            .unwrap()
            .body()
            .to_vec()
    };
    let (entries, whole) = (
        own.path().join("shelf/entries"),
        fs::read(own.path().join("shelf/entries")).unwrap(),
    );
    let text = String::from_utf8_lossy(&whole);
    assert!(text.contains("revoked") && !text.contains("private"));

    let at = memchr::memmem::find(&whole, b"revoked").unwrap();
    fs::write(
        &entries,
        [&whole[..at], b"active ", &whole[at + 7..]].concat(),
    )
    .unwrap();
    assert_eq!(read(), b"revoked");
    for name in ["shelf/entries", "shelf/places"] {
        fs::copy(other.path().join(name), own.path().join(name)).unwrap();
    }
    assert_eq!(
        (read(), fs::read(entries).unwrap()),
        (b"revoked".to_vec(), whole)
    );
}

#[test]
fn a_kind_that_is_not_registered_cannot_be_written() {
    let folder = tempfile::tempdir().unwrap();
    let ledger = open(folder.path());
    let put = |transaction: &mut Transaction| {
        let slot = transaction.slot(Key::new(Space::Public, "letter", "a"))?;
        transaction.put(
            slot,
            Draft::stated(b"red".into(), words(Space::Public, b"red")),
        )
    };
    let refusal = ledger.commit(put).wait().unwrap_err().to_string();
    assert!(
        refusal.contains("\"letter\" is not registered"),
        "{refusal}"
    );
}
