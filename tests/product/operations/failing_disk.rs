//! A folder that cannot be written, and a disk whose reads or flushes fail.

#![cfg(target_os = "linux")]

use std::fs;

use crate::support::{faults::Fault, harness::*};

fn with_revocation() -> Office {
    let office = Office::new();
    for status in ["ACTIVE", "REVOKED"] {
        office.import_rows(&[&format!("WV,MDR,1,{status},Uma,Roe,{NPI}")]);
    }
    office
}

/// Checks, and makes a backup that must restore.
fn assert_can_be_read_and_saved(office: &Office) {
    assert_eq!(office.check(NPI)["standing"], "barred");
    let backed_up = office.run(&["backup", "saved"]);
    assert_eq!(backed_up.code, 0, "{}", backed_up.err);
    let restored = Office::new();
    restored.run(&["restore", office.path("saved").to_str().unwrap()]);
    assert_eq!(restored.status_of("WV-MDR-1"), "REVOKED");
}

#[test]
fn a_folder_that_cannot_be_written_is_checked_and_backed_up_unchanged() {
    let office = with_revocation();
    // Permissions do not bind the superuser, and a folder in the lock's place binds everyone.
    office.remove("data/lock");
    fs::create_dir(office.path("data/lock")).unwrap();
    assert_eq!(office.run(&["verify"]).code, 0);

    office.remove("data/log/slabs");
    let before = office.stored_files();
    assert_can_be_read_and_saved(&office);
    let verified = office.run(&["verify"]);
    assert_eq!(verified.code, 3);
    assert!(
        verified
            .out
            .contains("In the temporary copy: The log was damaged")
    );
    assert!(office.stored_files() == before);
}

#[test]
fn when_no_flush_succeeds_a_server_says_so_and_can_still_be_backed_up() {
    let office = with_revocation();
    let command = office.faulty(&["serve", "--open"], "data/", Fault::EveryFlush);
    let server = office.start_command(command);
    assert_eq!(server.get("/healthz").status, 200);
    office.write("failing", "");
    assert_eq!(server.put(&location("a", "WV")).status, 500);
    assert_eq!(server.get("/healthz").status, 503);
    assert_eq!(server.status_of("WV/MDR/1"), "REVOKED");
    assert_can_be_read_and_saved(&office);
}

#[test]
fn a_flush_that_fails_in_one_copy_fails_no_write() {
    for copy in ["data/log", "data/journal"] {
        let office = with_revocation();
        let command = office.faulty(&["serve", "--open"], copy, Fault::Flush(20));
        let server = office.start_command(command);
        for number in 0..25 {
            let place = location(&format!("p{number}"), "WV");
            assert_eq!(server.put(&place).status, 201);
        }
        let health = server.get("/healthz");
        assert_eq!(health.json["warnings"][0], "damage was mended", "{copy}");
        drop(server);
        assert_eq!(office.serve().get("/fhir/Location").json["total"], 25);
    }
}

#[test]
fn no_failed_read_harms_the_only_copy_that_format_1_has() {
    for after in (0..12).step_by(3) {
        let office = Office::of_format_1();
        let ran = Ran::of(office.faulty(&["verify"], "data/scratch", Fault::Read(after)));
        assert!(ran.code == 0 && office.has_reached_fault(), "{}", ran.err);
        assert_eq!(office.status_of("WV-MDR-99901"), "ACTIVE");
    }
}

#[test]
fn an_emptied_cookie_of_sled_is_no_damage() {
    let office = with_revocation();
    office.write("data/log/durability_cookie", "");
    let ran = office.run(&["verify"]);
    assert_eq!((ran.code, ran.err.as_str()), (0, ""));
}

#[test]
fn commands_still_go_through_a_server_whose_working_files_were_deleted() {
    let office = with_revocation();
    let server = office.serve();
    let names = ["lock", "control.address", "scratch", "index"];
    for (number, name) in (2..).zip(names) {
        office.remove(&format!("data/{name}"));
        let ran = office.import_rows(&[&format!("WV,MDR,{number},REVOKED,Ann,Lee,")]);
        assert_eq!(ran.code, 0, "{name}: {}", ran.err);
        assert_eq!(server.status_of(&format!("WV/MDR/{number}")), "REVOKED");
    }
}

#[test]
fn a_server_whose_mapped_index_is_cut_starts_again_and_mends_it() {
    let office = with_revocation();
    let server = office.serve();
    for name in office.files_in("data/index") {
        if name.ends_with(".term") {
            office.write(&format!("data/index/{name}"), "");
        }
    }
    let search = server.request(reqwest::Method::GET, "/fhir/Practitioner?family=roe");
    assert!(search.send().is_err());
    assert_eq!(office.check(NPI)["standing"], "barred");
    assert!(office.read("server.log").contains("Bonafide starts again"));
}

#[test]
fn mending_prints_nothing_but_our_own_sentence() {
    let office = with_revocation();
    office.remove("data/log/slabs");
    let ran = office.run(&["check", "--json", NPI]);
    assert_eq!(ran.json()["standing"], "barred");
    assert_eq!(ran.err.lines().count(), 1, "{}", ran.err);
}
