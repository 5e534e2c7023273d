//! The two copies of the log, with enough entries for several journal files.

use std::{collections::BTreeMap, fs, path::PathBuf};

use super::*;

const NOTES: usize = 300;

/// Returns text that does not compress away, and is the same for the same seed.
fn filler(seed: usize) -> String {
    let mut random = fastrand::Rng::with_seed(seed as u64);
    (0..150).map(|_| random.alphanumeric()).collect()
}

fn set_state(ledger: &Ledger, value: String) {
    ledger.set_state(b"key", value.as_bytes()).unwrap();
}

/// Makes a folder whose last two commits revoke a note and change the state.
fn filled() -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    let ledger = open(folder.path());
    for start in (0..NOTES).step_by(20) {
        let put_some = move |transaction: &mut Transaction| {
            (start..start + 20).try_for_each(|id| put(transaction, note(id), &filler(id)))
        };
        ledger.commit(put_some).wait().unwrap();
    }
    write(&ledger, note("license"), "active");
    write(&ledger, note("license"), "revoked");
    set_state(&ledger, "last".into());
    folder
}

fn assert_whole(ledger: &Ledger) {
    let snapshot = ledger.snapshot();
    for id in 0..NOTES {
        let stored = snapshot.get(&note(id)).unwrap().unwrap();
        assert_eq!(stored.body(), filler(id).as_bytes());
    }
    assert_eq!(with_word(ledger, "revoked"), ["license"]);
    assert_eq!(ledger.read_state(b"key").unwrap(), b"last");
}

/// Returns every file below a folder that has any content.
fn contents(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let mut files = BTreeMap::new();
    for item in walkdir::WalkDir::new(folder).into_iter().flatten() {
        if let Ok(bytes) = fs::read(item.path())
            && !bytes.is_empty()
        {
            files.insert(item.into_path(), bytes);
        }
    }
    files
}

fn journal_files(folder: &Path) -> Vec<PathBuf> {
    contents(&folder.join("journal")).into_keys().collect()
}

fn flip(path: &Path) {
    let mut bytes = fs::read(path).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 4;
    fs::write(path, bytes).unwrap();
}

fn cut(path: &Path, lost_bytes: u64) {
    let file = fs::File::options().write(true).open(path).unwrap();
    file.set_len(file.metadata().unwrap().len() - lost_bytes)
        .unwrap();
}

fn remove(path: &Path) {
    system::fs::remove(path).unwrap();
}

const SPOILERS: [fn(&Path); 3] = [flip, |path| cut(path, 9), remove];

fn findings(ledger: &Ledger) -> Vec<String> {
    ledger.verify(&|| ()).unwrap().1
}

#[test]
fn each_journal_file_is_made_again_from_sled_and_can_then_make_sled() {
    let folder = filled();
    let count = journal_files(folder.path()).len();
    assert!(count >= 3);
    for at in 0..count {
        for spoil in SPOILERS {
            spoil(&journal_files(folder.path())[at]);
            let ledger = open(folder.path());
            assert_whole(&ledger);
            findings(&ledger);
            assert_eq!(ledger.health().mended().len(), 1, "file {at}");
            drop(ledger);

            remove(&folder.path().join("log"));
            assert_whole(&open(folder.path()));
        }
    }
}

#[test]
fn files_that_are_damaged_while_open_are_found_and_mended() {
    let folder = filled();
    let ledger = open(folder.path());
    for spoil in SPOILERS {
        for copy in ["journal", "log/slabs", "log/metadata"] {
            assert_whole(&ledger);
            for path in contents(&folder.path().join(copy)).keys() {
                spoil(path);
            }
            assert_whole(&ledger);
            assert!(!findings(&ledger).is_empty(), "{copy}");
            assert_eq!(findings(&ledger), [""; 0], "{copy}");
            set_state(&ledger, "last".into());
        }
    }
    drop(ledger);
    assert_eq!(open(folder.path()).health().mended(), [""; 0]);
}

#[test]
fn a_commit_that_reached_only_one_copy_is_no_damage() {
    for behind in ["log", "journal"] {
        let folder = filled();
        let before = tempfile::tempdir().unwrap();
        system::fs::copy_readable(folder.path(), before.path()).unwrap();
        write(&open(folder.path()), note("late"), "red");
        for name in [behind, "position", "index"] {
            remove(&folder.path().join(name));
            fs::rename(before.path().join(name), folder.path().join(name)).unwrap();
        }
        let ledger = open(folder.path());
        assert_eq!(with_word(&ledger, "red"), ["late"]);
        assert_eq!(findings(&ledger), [""; 0]);
        assert_eq!(ledger.health().mended(), [""; 0]);
    }
}

#[test]
fn with_both_copies_damaged_it_refuses_and_changes_nothing() {
    let spoilers: [fn(&Path); 4] = [
        |folder| remove(&folder.join("journal")),
        |folder| cut(journal_files(folder).last().unwrap(), 9),
        |folder| remove(journal_files(folder).last().unwrap()),
        |folder| flip(&journal_files(folder)[0]),
    ];
    for spoil in spoilers {
        let folder = filled();
        spoil(folder.path());
        remove(&folder.path().join("log"));
        remove(&folder.path().join("index"));
        let before = contents(folder.path());
        let refusal = Ledger::open(lock(folder.path()), 1 << 20, &rules(), Clock::system());
        let refusal = refusal.err().unwrap().to_string();
        assert!(refusal.contains("bonafide repair"), "{refusal}");
        assert!(contents(folder.path()) == before);
    }
}

#[test]
fn state_that_is_overwritten_does_not_grow_the_journal() {
    let folder = tempfile::tempdir().unwrap();
    let ledger = open(folder.path());
    for round in 0..100 {
        set_state(&ledger, filler(round).repeat(10));
    }
    drop(ledger);
    let journal = contents(&folder.path().join("journal"));
    assert!(journal.values().map(Vec::len).sum::<usize>() < 20_000);
    let state = open(folder.path()).read_state(b"key").unwrap();
    assert_eq!(state, filler(99).repeat(10).as_bytes());
}

#[test]
fn an_erased_entry_stays_erased_in_a_copy_that_is_made_again() {
    for lost in ["log", "journal"] {
        let folder = filled();
        let ledger = open(folder.path());
        let erase = |transaction: &mut Transaction| transaction.erase(note(0));
        ledger.commit(erase).wait().unwrap();
        drop(ledger);
        remove(&folder.path().join(lost));

        let ledger = open(folder.path());
        assert_eq!(ledger.snapshot().entry(1).unwrap().body(), b"");
        assert!(ledger.has_unwiped());
        ledger.wipe_erased().unwrap();
        assert!(!ledger.has_unwiped());
        assert_eq!(ledger.snapshot().entry(1).unwrap().body(), b"");
        assert_eq!(findings(&ledger), [""; 0]);
    }
}

#[test]
fn a_kill_while_sled_is_replaced_leaves_both_copies() {
    let folder = filled();
    fs::rename(folder.path().join("log"), folder.path().join("log.old")).unwrap();
    remove(&journal_files(folder.path())[0]);
    assert_whole(&open(folder.path()));
}

#[test]
fn a_wipe_that_was_killed_while_it_split_a_file_reaches_both_parts_when_run_again() {
    let folder = tempfile::tempdir().unwrap();
    let ledger = open(folder.path());
    let put_all = |transaction: &mut Transaction| {
        (0..NOTES).try_for_each(|id| put(transaction, note(id), &filler(id)))
    };
    ledger.commit(put_all).wait().unwrap();
    let erase = |transaction: &mut Transaction| transaction.erase(note(NOTES - 1));
    ledger.commit(erase).wait().unwrap();
    drop(ledger);

    // The later parts are in place, and the oversized file that they come from is still there.
    let wiped = tempfile::tempdir().unwrap();
    system::fs::copy_readable(folder.path(), wiped.path()).unwrap();
    open(wiped.path()).wipe_erased().unwrap();
    for part in journal_files(wiped.path()) {
        let target = folder.path().join(part.strip_prefix(wiped.path()).unwrap());
        if !target.exists() {
            fs::copy(part, target).unwrap();
        }
    }

    let holds_erased_text = || {
        let text = filler(NOTES - 1);
        let mut files = contents(&folder.path().join("journal")).into_values();
        files.any(|bytes| memchr::memmem::find(&bytes, text.as_bytes()).is_some())
    };
    assert!(holds_erased_text());
    open(folder.path()).wipe_erased().unwrap();
    assert!(!holds_erased_text());
}
