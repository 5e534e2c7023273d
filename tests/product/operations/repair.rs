//! Damage to both copies of the log, and `repair`.

use std::fs;

use crate::support::harness::*;

const JOURNAL: &str = "data/journal/000000000001.journal";
const ROWS: [&str; 2] = ["WV,MDR,1,REVOKED,Uma,Roe,", "WV,MDR,2,ACTIVE,Ann,Lee,"];

/// Makes a record in which license 1 is revoked, and then license 2 is added. It returns the bytes
/// of the journal that the revocation takes.
fn revoke_then_add(office: &Office) -> std::ops::Range<usize> {
    let length = || fs::read(office.path(JOURNAL)).unwrap().len();
    office.import_rows(&["WV,MDR,1,ACTIVE,Uma,Roe,"]);
    let start = length();
    office.import_rows(&[ROWS[0]]);
    let end = length();
    office.import_rows(&[ROWS[1]]);
    start..end
}

#[test]
fn a_folder_with_no_whole_copy_is_refused_unchanged() {
    let office = Office::new();
    let revocation = revoke_then_add(&office);
    office.alter(JOURNAL, |bytes| bytes.truncate(revocation.start));
    office.remove("data/log/slabs");
    office.remove("data/index");
    let before = office.stored_files();
    for command in [&["check", "WV-MDR-1"][..], &["serve"], &["verify"]] {
        let ran = office.run(command);
        assert_eq!(ran.code, 1);
        assert!(ran.err.contains("run bonafide repair"), "{}", ran.err);
    }
    assert!(office.stored_files() == before);
}

#[test]
fn repair_saves_what_follows_a_gap_and_nobody_is_good_until_the_operator_says_so() {
    let office = Office::new();
    let revocation = revoke_then_add(&office);
    office.alter(JOURNAL, |bytes| bytes[revocation].fill(0));
    office.remove("data/log");

    let ran = office.run(&["repair", "--json"]);
    let gaps = &ran.json()["salvage"]["gaps"];
    assert!(ran.code == 3 && gaps[0]["before"].is_string(), "{gaps}");
    assert!(!ran.err.contains("Nothing was lost"));
    assert_eq!(office.status_of("WV-MDR-2"), "ACTIVE");
    let revoked = office.check("WV-MDR-1");
    assert_eq!(revoked["standing"], "review");
    assert!(revoked["caveat"].to_string().contains("RECORD NOT WHOLE"));
    let findings = &office.run(&["verify", "--json"]).json()["findings"];
    assert_eq!(texts(findings, ""), ["audit event 2 is missing"]);

    office.import_rows(&ROWS);
    assert_eq!(office.check("WV-MDR-2")["standing"], "review");
    assert_eq!(office.run(&["repair", "--accept"]).code, 0);
    let standings = ["WV-MDR-1", "WV-MDR-2"].map(|code| office.check(code)["standing"].clone());
    assert_eq!(standings, ["barred", "good"]);
}

#[test]
fn repair_of_a_folder_that_can_mend_itself_loses_nothing() {
    let office = Office::new();
    revoke_then_add(&office);
    office.remove("data/journal");
    let ran = office.run(&["repair"]);
    assert!(ran.code == 0 && ran.out.contains("nothing was lost"));
    assert_eq!(office.check("WV-MDR-2")["standing"], "good");
}

#[test]
fn a_damaged_folder_of_format_1_is_refused_unchanged_and_repaired_from_its_partial_copy() {
    let office = Office::of_format_1();
    office.write("data/admin.token", "the operator's own");
    office.remove("data/log/metadata");
    let before = office.stored_files();
    assert_eq!(office.run(&["verify"]).code, 1);
    assert!(office.stored_files() == before);

    assert_eq!(office.run(&["repair"]).code, 3);
    assert_eq!(office.status_of("WV-MDR-99901"), "ACTIVE");
}

#[test]
fn an_operators_token_that_was_cut_short_is_replaced() {
    let office = Office::new();
    drop(office.serve());
    office.alter("data/admin.token", |token| token.truncate(5));
    let short = office.admin_token();
    let server = office.serve();
    assert_eq!(server.get_as(&short, "/metrics").status, 401);
    assert_eq!(server.get_as(&office.admin_token(), "/metrics").status, 200);
}
