//! What was erased must leave every file of the data folder, packed or not.

use std::io::Read;

use serde_json::Value;

use crate::support::{clinic::*, harness::*, jobs::Bulk};

const ZSTD_FRAME: &[u8] = b"\x28\xb5\x2f\xfd";
const NAME: &str = "Quillerton";
/// Patient data that nothing may erase, which shows that the search finds what is there.
const OTHER_NAME: &str = "Vashtimber";

fn named(mut patient: Value, family: &str) -> Value {
    patient["name"] = serde_json::json!([{"family": family, "given": ["Ada"]}]);
    patient
}

/// Returns the files that hold the text, as it is or in a zstd frame. The journal's LZ4 keeps a text
/// as it is where it first occurs.
fn files_with(office: &Office, text: &str) -> Vec<String> {
    let has_text = |bytes: &[u8]| memchr::memmem::find(bytes, text.as_bytes()).is_some();
    let mut names = Vec::new();
    for (name, bytes) in office.stored_files() {
        let has_packed_text = memchr::memmem::find_iter(&bytes, ZSTD_FRAME).any(|at| {
            let mut unpacked = Vec::new();
            let mut frame = zstd::Decoder::new(&bytes[at..]).unwrap().single_frame();
            let _ = frame.read_to_end(&mut unpacked);
            has_text(&unpacked)
        });
        if has_packed_text || has_text(&bytes) {
            names.push(name);
        }
    }
    names
}

fn has_in(office: &Office, folder: &str, text: &str) -> bool {
    let files = files_with(office, text);
    files.iter().any(|name| name.starts_with(folder))
}

fn register(office: &Office, server: &Server, patient: Value) -> String {
    let token = office.bearer("system/*.*");
    let answer = Bulk(server, &token).post("/api/v1/Patient", &patient);
    assert_eq!(answer.status, 201, "{}", answer.text);
    let id = answer.json["id"].as_str().unwrap();
    format!("{token} /api/v1/Patient/{id}")
}

#[test]
fn a_server_wipes_a_deleted_patient_by_itself() {
    let office = Office::new();
    let server = office.serve();
    let registered = register(&office, &server, named(patient(1), NAME));
    register(&office, &server, named(patient(2), OTHER_NAME));
    assert!(has_in(&office, "data/log", NAME) && has_in(&office, "data/journal", NAME));

    let (token, path) = registered.split_once(' ').unwrap();
    let deletion = Bulk(&server, token).request(reqwest::Method::DELETE, path);
    assert!(deletion.ask().status < 300);
    while !office.read("server.log").contains("wiped from the disk") {
        assert_eq!(server.get("/healthz").status, 200);
    }
    for text in [NAME, &mbi(1)] {
        assert_eq!(files_with(&office, text), [""; 0]);
    }
    assert!(has_in(&office, "data/log", OTHER_NAME));
    assert_eq!(office.run(&["verify"]).code, 0);
}

#[test]
fn remove_wipes_at_once_and_purge_reaches_the_backups() {
    let office = Office::with_settings("backups_kept = 3");
    let [patient, coverage, claim] = claims_of(1, NPI, 10);
    office.import_resources(&[named(patient, NAME), coverage, claim]);
    let server = office.serve();
    while !has_in(&office, "data/backups/bonafide-", NAME) {
        assert_eq!(server.get("/healthz").status, 200);
    }
    drop(server);

    assert_eq!(office.run(&["remove", "patient", &mbi(1), "--yes"]).code, 0);
    let left = files_with(&office, NAME);
    assert!(left.len() == 1 && left[0].starts_with("data/backups"));
    assert_eq!(office.run(&["purge"]).code, 1);
    assert_eq!(files_with(&office, NAME), left);

    assert_eq!(office.run(&["purge", "--yes"]).code, 0);
    for text in [NAME, &mbi(1)] {
        assert_eq!(files_with(&office, text), [""; 0]);
    }
    assert_eq!(office.files_in("data/backups").len(), 1);
}
