//! Crashes, and the data folder.

use std::{fs, sync::mpsc};

use rustix::process::Signal;

use crate::harness::*;

const ROWS_IN_A_FILE: usize = 25;

#[test]
fn sigkill_during_writes_loses_nothing_acknowledged_and_tears_no_commit() {
    let (office, mut acknowledged) = (Office::new(), Vec::new());
    for round in 0..3 {
        let server = office.serve();
        let (acknowledge, acknowledgments) = mpsc::channel();
        std::thread::scope(|scope| {
            for writer in 0..3 {
                let (office, acknowledge) = (&office, acknowledge.clone());
                // Once the server is dead these go on by themselves, on a folder that was never closed.
                scope.spawn(move || {
                    for turn in 0..3 {
                        let name = format!("R{round}W{writer}T{turn}");
                        let rows: String =
                            (0..ROWS_IN_A_FILE).map(|row| format!("WV,MDR,{name}-{row},ACTIVE,A,{name},\n")).collect();
                        office.write(&name, format!("{HEADER}\n{rows}"));
                        if office.run(&["import", &name]).code == 0 {
                            acknowledge.send(name).unwrap();
                        }
                    }
                });
            }
            drop(acknowledge);
            acknowledged.extend(acknowledgments.iter().take(1 + 2 * round));
            assert!(!server.stop_with(Signal::KILL).success());
            acknowledged.extend(&acknowledgments);
        });
    }

    let server = office.serve();
    let total = |query: &str| server.get(&format!("/fhir/{query}")).json["total"].as_u64().unwrap() as usize;
    assert!(acknowledged.len() >= 18);
    for name in &acknowledged {
        assert_eq!(total(&format!("Practitioner?family={name}")), ROWS_IN_A_FILE, "{name}");
        assert_eq!(server.status_of(&format!("WV/MDR/{name}-24")), "ACTIVE");
    }
    assert_eq!(total("Practitioner") % ROWS_IN_A_FILE, 0);
    assert_eq!(total("Practitioner"), total("VerificationResult"));
    assert_eq!(office.run(&["verify"]).code, 0);
}

#[test]
fn a_deleted_index_is_rebuilt_with_every_link() {
    let office = Office::new();
    office.run(&["import", ROSTER]);
    office.import_resources(&[practitioner("uma", "Garrumber", NPI), shelter()]);
    let token = office.bearer("system/*.read");
    let answers = || {
        let server = office.serve();
        let paths = ["/npi/2900009012", "/fhir/Practitioner/npi-2900009012", "/fhir/Location/shelter"];
        (server.get("/fhir/Practitioner?family=garr").ids(), paths.map(|path| server.get_as(&token, path).text))
    };
    let before = answers();
    assert_eq!(before.0.len(), 4);
    fs::remove_dir_all(office.path("data/index")).unwrap();
    assert_eq!(answers(), before);

    office.import_rows(&[&format!("WV,MDR,99901,REVOKED,Uma,Garrumber,{NPI}")]);
    assert!(office.serve().get("/fhir/Practitioner?license-status=REVOKED").ids().contains(&"uma".into()));
}

#[test]
fn a_newer_or_foreign_folder_is_refused_untouched() {
    for (file, content, message) in
        [("format", "bonafide-data 2\n", "newer Bonafide"), ("index/notes", "mine", "not a Bonafide data folder")]
    {
        let office = Office::new();
        office.write(&format!("data/{file}"), content);
        let ran = office.run(&["import", ROSTER]);
        assert!(ran.code == 1 && ran.err.contains(message), "{}", ran.err);
        assert_eq!(office.files_in("data"), [file]);
    }
}
