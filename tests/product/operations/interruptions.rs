//! An import, a restore, an upgrade or a repair that is killed halfway.

#![cfg(target_os = "linux")]

use crate::support::{browser::Browser, faults::Fault, harness::*};

const LICENSES: u32 = 2_100;
/// By this flush of the journal, an import has stored its first batch and not its second.
const FLUSHES_UNTIL_HALFWAY: u32 = 3;

fn roster(status: &str) -> String {
    let mut text = format!("{HEADER}\n");
    for number in 1..=LICENSES {
        text += &format!("WV,MDR,{number},{status},Ann,Lee,\n");
    }
    text
}

/// Makes an office in which the last license is still active, because the import that revokes all of
/// West Virginia's was killed.
fn half_revoked() -> Office {
    let office = Office::new();
    office.import_rows(&[
        &format!("WV,MDR,{LICENSES},ACTIVE,Ann,Lee,"),
        "OH,MDR,1,ACTIVE,Uma,Roe,",
    ]);
    office.write("revoked.csv", roster("REVOKED"));
    let fault = Fault::Kill(FLUSHES_UNTIL_HALFWAY);
    let mut import = office.faulty(&["import", "revoked.csv"], "data/journal", fault);
    assert_eq!(import.output().unwrap().status.code(), None);
    assert_eq!(office.status_of("WV-MDR-1"), "REVOKED");
    office
}

#[test]
fn an_interrupted_import_shows_everywhere_until_it_is_run_again() {
    let office = half_revoked();
    let last = format!("WV-MDR-{LICENSES}");
    let warning = "IMPORT NOT FINISHED: the import of revoked.csv";
    let checked = office.check(&last);
    assert_eq!(
        [&checked["standing"], &checked["result"]],
        ["review", "attention"]
    );
    assert!(checked["caveat"].to_string().contains(warning));
    assert_eq!(office.check("OH-MDR-1")["standing"], "good");

    let server = office.serve();
    let standing = server.get(&format!("/fhir/Practitioner/mlvs-{last}/$standing"));
    assert_eq!(standing.json["parameter"][0]["valueCode"], "review");
    assert!(standing.text.contains(warning));
    let clerk = Browser::signed_in(&office, &server, "clerk", &[]);
    assert!(clerk.get("overview").text.contains(warning));

    office.import_rows(&["WV,MDR,9999,ACTIVE,New,Comer,"]);
    assert_eq!(office.check(&last)["standing"], "review");
    assert_eq!(office.run(&["import", "revoked.csv"]).code, 0);
    assert_eq!(office.check(&last)["standing"], "barred");
    assert_eq!(office.check("WV-MDR-9999")["standing"], "good");
    assert!(!clerk.get("overview").text.contains(warning));
}

#[test]
fn a_newer_whole_roster_finishes_an_interrupted_one() {
    let office = half_revoked();
    office.write("newer.csv", roster("EXPIRED"));
    office.run(&["import", "newer.csv", "--full", "--yes"]);
    assert!(office.check("WV-MDR-1")["shortfalls"].is_null());
}

#[test]
fn a_killed_restore_never_passes_for_a_record_and_can_be_run_again() {
    let source = Office::new();
    source.import_rows(&["WV,MDR,1,REVOKED,Uma,Roe,"]);
    source.run(&["backup", "saved"]);
    let saved = source.path("saved");
    let restore = ["restore", saved.to_str().unwrap()];
    let mut kills = 0;
    // The last flushes are those of the folder, while the files are moved into it.
    for flushes in (0..).step_by(4) {
        let office = Office::new();
        let mut killed = office.faulty(&restore, "data", Fault::Kill(flushes));
        if killed.output().unwrap().status.success() {
            break;
        }
        if !office.path("data/format").exists() {
            kills += 1;
            let served = office.run(&["serve"]);
            assert!(served.err.contains("run bonafide restore again"));
            assert_eq!(office.run(&restore).code, 0);
        }
        assert_eq!(office.status_of("WV-MDR-1"), "REVOKED");
    }
    assert!(kills > 3);
}

#[test]
fn an_upgrade_that_is_killed_at_any_point_loses_nothing() {
    let entries = |office: &Office| office.run(&["verify", "--json"]).json()["entries"].take();
    let expected = entries(&Office::of_format_1());
    for flushes in (0..).step_by(5) {
        let office = Office::of_format_1();
        let mut killed = office.faulty(&["verify"], "data", Fault::Kill(flushes));
        if killed.output().unwrap().status.success() {
            assert!(flushes > 20);
            break;
        }
        assert_eq!(entries(&office), expected, "after {flushes} flushes");
    }
}

#[test]
fn a_repair_that_is_killed_saves_as_much_when_run_again() {
    for flushes in (0..).step_by(3) {
        let office = Office::new();
        office.import_rows(&["WV,MDR,1,REVOKED,Uma,Roe,"]);
        office.alter("data/journal/000000000001.journal", |bytes| {
            bytes.truncate(bytes.len() - 1)
        });
        office.remove("data/log");
        let mut killed = office.faulty(&["repair"], "data", Fault::Kill(flushes));
        killed.output().unwrap();
        let is_past_salvage = office.path("data/log").exists();
        assert_ne!(office.run(&["repair"]).code, 1);
        assert_eq!(office.status_of("WV-MDR-1"), "REVOKED");
        if is_past_salvage {
            break;
        }
    }
}
