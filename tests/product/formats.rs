//! What a release stored must open, whole, in every later one. The files in `tests/fixtures/format-1` never change.

use std::fs::File;

use serde_json::Value;

use crate::{browser::Browser, harness::*};

/// `answers.json` holds the credentials, and what the release that made the files answered with them.
fn check(office: &Office) {
    let made: Value =
        serde_json::from_reader(File::open(format!("{FIXTURES}/format-1/answers.json")).unwrap()).unwrap();
    let verified = office.run(&["verify"]);
    assert_eq!(verified.code, 0, "{}{}", verified.out, verified.err);
    let (server, admin) = (office.serve(), office.admin_token());
    let answers = made["answers"].as_array().unwrap();
    assert!(answers.len() > 15);
    for answer in answers {
        let path = answer["path"].as_str().unwrap();
        let now = server.get_as(answer["token"].as_str().unwrap_or(&admin), path);
        let lost = answer["holds"].as_array().unwrap().iter().find(|text| !now.text.contains(text.as_str().unwrap()));
        assert!(lost.is_none(), "{path} lacks {lost:?}: {}", now.text);
    }
    let password = made["password"].as_str().unwrap();
    assert_eq!(
        Browser::new(office, &server).enter("sign-in", &[("name", "clerk"), ("password", password)]).status,
        303
    );
    assert_eq!(office.import_rows(&["WV,MDR,70,ACTIVE,Hal,Hand,"]).counts(), [0, 0, 0, 1]);
    assert_eq!(office.import_rows(&["WV,MDR,71,ACTIVE,New,Comer,"]).counts(), [1, 0, 0, 0]);
}

#[test]
fn a_data_folder_of_format_1_opens() {
    let office = Office::new();
    zip::ZipArchive::new(File::open(format!("{FIXTURES}/format-1/data.zip")).unwrap())
        .unwrap()
        .extract(office.path(""))
        .unwrap();
    check(&office);
}

#[test]
fn a_backup_of_format_1_restores() {
    let office = Office::new();
    assert_eq!(office.run(&["restore", &format!("{FIXTURES}/format-1/record.backup")]).code, 0);
    check(&office);
}
