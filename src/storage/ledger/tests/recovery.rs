//! What the ledger does about a damaged or stale index, and about sled's faults.

use std::fs;

use super::*;
use crate::storage::log::{Commit, EntryHeader};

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

#[test]
fn verify_finds_an_index_that_differs_from_the_log_and_mends_it() {
    let folder = tempfile::tempdir().unwrap();
    let ledger = open(folder.path());
    write(&ledger, note("a"), "old");
    write(&ledger, note("a"), "red");
    assert_eq!(ledger.verify(&|| ()).unwrap(), (2, Vec::new()));
    let wrong = Draft::stated("blue".into(), words(Space::Public, b"green"));
    ledger
        .commit(|transaction| transaction.put(transaction.slot(note("b"))?, wrong))
        .wait()
        .unwrap();
    assert!(
        ledger.verify(&|| ()).unwrap().1[0].contains("1 of the log's entries, first with entry 3")
    );
    assert_eq!(
        (
            ledger.verify(&|| ()).unwrap().1.len(),
            with_word(&ledger, "blue")
        ),
        (0, vec!["b".to_owned()])
    );
}

#[test]
fn verify_finds_an_entry_that_does_not_follow_its_record() {
    let folder = tempfile::tempdir().unwrap();
    write(&open(folder.path()), note("a"), "old");
    let log = Log::open(lock(folder.path()), 1 << 20, 0).unwrap();
    let first = log.get(1).unwrap().header;
    let header = EntryHeader {
        micros: first.micros + 1,
        previous: Some(1),
        ..first
    };
    let commit = Commit {
        entries: vec![Entry::new(2, header, b"new", b"").unwrap()],
        ..Commit::default()
    };
    log.append(&commit, jiff::Timestamp::MIN).unwrap();
    drop(log);
    let (_, findings) = open(folder.path()).verify(&|| ()).unwrap();
    assert!(findings[0].starts_with("log entry 2: "), "{findings:?}");
}

#[test]
fn no_flipped_bit_in_the_list_of_segments_brings_back_an_old_version() {
    let folder = tempfile::tempdir().unwrap();
    let ledger = open(folder.path());
    for id in 0..5 {
        write(&ledger, note(id), "active");
    }
    drop(ledger);
    write(&open(folder.path()), note(0), "revoked");
    let index = folder.path().join("index");
    let whole = fs::read(index.join("meta.json")).unwrap();
    assert!(Index::check_files(&index).is_ok());
    for at in 0..whole.len() {
        let mut flipped = whole.clone();
        flipped[at] ^= 1;
        fs::write(index.join("meta.json"), flipped).unwrap();
        assert!(Index::check_files(&index).is_err(), "byte {at}");
    }
    assert_eq!(with_word(&open(folder.path()), "revoked"), ["0"]);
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
    for log in metadata_logs(folder.path()) {
        fs::remove_file(log).unwrap();
    }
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
