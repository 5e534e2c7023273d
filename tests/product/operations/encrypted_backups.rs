//! Backups in the age format, and those that a server makes by itself.

use std::fs;

use crate::support::{browser::Browser, harness::*};

const IDENTITY: &str = concat!(
    env!("CARGO_MANIFEST_DIR"),
    "/tests/fixtures/test-only-age.key"
);

fn public_key() -> String {
    let text = fs::read_to_string(IDENTITY).unwrap();
    let first_line = text.lines().next().unwrap();
    first_line.rsplit(' ').next().unwrap().into()
}

fn with_revocation(settings: &str) -> Office {
    let office = Office::with_settings(settings);
    office.import_rows(&["WV,MDR,1,REVOKED,Uma,Roe,"]);
    office
}

/// Restores a file of the office elsewhere. It returns the license's status there, or the error.
fn restored(office: &Office, name: &str, flags: &[&str]) -> String {
    let target = Office::new();
    let file = office.path(name);
    let ran = target.run(&[&["restore", file.to_str().unwrap()], flags].concat());
    if ran.code == 0 {
        target.status_of("WV-MDR-1")
    } else {
        assert!(!target.path("data").exists());
        ran.err
    }
}

#[test]
fn a_backup_to_a_public_key_opens_only_with_its_private_key_and_only_whole() {
    let office = with_revocation("");
    office.run(&["backup", "saved", "--recipient", &public_key()]);
    let with_key = ["--identity", IDENTITY];
    assert_eq!(restored(&office, "saved", &with_key), "REVOKED");
    assert!(restored(&office, "saved", &[]).contains("--identity"));
    office.alter("saved", |bytes| bytes.truncate(bytes.len() - 1));
    assert!(restored(&office, "saved", &with_key).contains("damaged"));
}

#[test]
fn a_backup_with_a_passphrase_opens_only_with_it() {
    let office = with_revocation("backup_passphrase = 'nine green herons'");
    assert!(office.run(&["backup", "saved"]).out.contains("encrypted"));
    let with_passphrase = |text| {
        office.write("phrase", text);
        let file = office.path("phrase");
        restored(
            &office,
            "saved",
            &["--passphrase-file", file.to_str().unwrap()],
        )
    };
    assert_eq!(with_passphrase("nine green herons\r\n"), "REVOKED");
    assert!(with_passphrase("ten").contains("the passphrase is wrong"));
}

#[test]
fn a_private_key_in_the_place_of_a_public_one_is_refused_and_not_shown() {
    let text = fs::read_to_string(IDENTITY).unwrap();
    let private_key = text.lines().last().unwrap();
    let office = Office::with_settings(&format!("backup_recipients = ['{private_key}']"));
    let ran = office.run(&["serve"]);
    assert!(ran.err.contains("not an age public key") && !ran.err.contains(private_key));
}

#[test]
fn a_server_backs_up_unasked_and_tests_even_what_it_has_no_key_for() {
    let office = with_revocation(&format!(
        "backup_folder = 'drive'\nbackup_recipients = ['{}']",
        public_key()
    ));
    let server = office.serve();
    let admin = Browser::signed_in(&office, &server, "administrator", &[]);
    while !admin.get("backup").text.contains("Tested") {
        assert!(!office.read("server.log").contains("ERROR"));
    }
    let [name] = &office.files_in("drive")[..] else {
        panic!("there is not just one backup");
    };
    assert!(name.ends_with(".backup.age"));
    let with_key = ["--identity", IDENTITY];
    assert_eq!(
        restored(&office, &format!("drive/{name}"), &with_key),
        "REVOKED"
    );
}
