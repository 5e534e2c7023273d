//! The data folder.

use std::{fs, os::unix::fs::PermissionsExt};

use crate::support::{harness::*, jobs::Bulk};

#[test]
fn a_deleted_index_is_rebuilt_with_every_link() {
    let office = Office::new();
    office.run(&["import", ROSTER]);
    office.import_resources(&[practitioner("uma", "Garrumber", NPI), shelter()]);
    let token = office.bearer("system/*.read");
    let answers = || {
        let server = office.serve();
        let paths = [
            "/npi/2900009012",
            "/fhir/Practitioner/npi-2900009012",
            "/fhir/Location/shelter",
        ];
        (
            server.get("/fhir/Practitioner?family=garr").ids(),
            paths.map(|path| server.get_as(&token, path).text),
        )
    };
    let before = answers();
    assert_eq!(before.0.len(), 4);
    fs::remove_dir_all(office.path("data/index")).unwrap();
    assert_eq!(answers(), before);

    office.import_rows(&[&format!("WV,MDR,99901,REVOKED,Uma,Garrumber,{NPI}")]);
    assert!(
        office
            .serve()
            .get("/fhir/Practitioner?license-status=REVOKED")
            .ids()
            .contains(&"uma".into())
    );
}

#[test]
fn a_newer_or_foreign_folder_is_refused_untouched() {
    for (file, content, message) in [
        ("format", "bonafide-data 3\n", "newer Bonafide"),
        ("index/notes", "mine", "not a Bonafide data folder"),
    ] {
        let office = Office::new();
        office.write(&format!("data/{file}"), content);
        let ran = office.run(&["import", ROSTER]);
        assert!(ran.code == 1 && ran.err.contains(message), "{}", ran.err);
        assert_eq!(office.files_in("data"), [file]);
    }
}

#[test]
fn nothing_in_a_folder_that_others_may_enter_is_theirs_to_read() {
    let office = Office::with_settings("backup_hours = 1");
    fs::set_permissions(office.path("data"), fs::Permissions::from_mode(0o755)).unwrap();
    let server = office.serve();
    office.import_fixture("rosters/fl_mqa.txt", &["--state", "FL"]);
    Bulk(&server, &office.admin_token()).export("");
    let items = fs::read_dir(office.path("data"))
        .unwrap()
        .map(|item| item.unwrap());
    let open = items.filter(|item| {
        item.metadata()
            .is_ok_and(|found| found.len() > 0 && found.permissions().mode() & 0o077 != 0)
    });
    assert_eq!(
        open.map(|item| item.file_name()).collect::<Vec<_>>(),
        ["bonafide.toml"]
    );
}
