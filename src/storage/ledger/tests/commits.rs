//! What commits and snapshots promise.

use super::*;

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
    let one = Space::Organization(1);
    let two = Space::Organization(2);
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
    let folder = tempfile::tempdir().unwrap();
    let time = ManualClock::at("2026-03-01T12:00:00Z");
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
fn expiring_keys_outlive_a_restart_and_then_expire() {
    let folder = tempfile::tempdir().unwrap();
    let time = ManualClock::at("2026-03-01T12:00:00Z");
    let count_new = |round: u8| {
        let ledger = open_with(folder.path(), &rules(), time.clock());
        let until = time.clock().now().as_second() + 60;
        let key = move |n: u8| ExpiringKey {
            until,
            digest: std::array::from_fn(|at| if at == 0 { n } else { round }),
        };
        let set = move |transaction: &mut Transaction| {
            Result::Ok(
                (0..=255)
                    .filter(|&n| transaction.insert_expiring_key(key(n)))
                    .count(),
            )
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
    let frozen = ledger.freeze();
    ledger
        .commit(|transaction| transaction.erase(note("a")))
        .wait()
        .unwrap();
    assert_eq!(
        (frozen.end, frozen.get(1).unwrap().body()),
        (1, &b"private"[..])
    );
    assert_eq!(ledger.freeze().get(1).unwrap().body(), b"");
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
