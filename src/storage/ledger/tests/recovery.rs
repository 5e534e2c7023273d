//! What the ledger does about a damaged or stale index, log or read cache.

use std::fs;

use super::*;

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
fn verify_finds_an_index_that_differs_from_the_log_and_a_rebuild_mends_it() {
    let folder = tempfile::tempdir().unwrap();
    let ledger = open(folder.path());
    write(&ledger, note("a"), "old");
    write(&ledger, note("a"), "red");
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
    write(&ledger, note("a"), "old");
    write(&ledger, note("a"), "new");
    let header = crate::storage::log::EntryHeader {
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

#[test]
fn a_log_that_has_lost_its_end_is_not_served_as_if_whole() {
    let folder = tempfile::tempdir().unwrap();
    write(&open(folder.path()), note("a"), "active");
    write(&open(folder.path()), note("a"), "revoked");
    for log in metadata_logs(folder.path()) {
        fs::write(log, "damaged").unwrap();
    }
    let error = Ledger::open(lock(folder.path()), 1 << 20, &rules(), Clock::system())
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
fn a_damaged_or_foreign_read_cache_changes_no_answer_and_holds_nothing_private() {
    let own = tempfile::tempdir().unwrap();
    let other = tempfile::tempdir().unwrap();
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
    let entries = own.path().join("shelf/entries");
    let whole = fs::read(&entries).unwrap();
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
