//! What a release stored must open, whole, in every later one. The files in
//! `tests/fixtures/format-1` never change.

use std::fs::File;

use serde_json::Value;

use crate::support::{browser::Browser, harness::*};

/// `answers.json` holds the credentials, and what the release that made the files answered with
/// them.
fn check(office: &Office) {
    let made: Value =
        serde_json::from_reader(File::open(format!("{FIXTURES}/format-1/answers.json")).unwrap())
            .unwrap();
    let verified = office.run(&["verify"]);
    assert_eq!(verified.code, 0, "{}{}", verified.out, verified.err);
    let server = office.serve();
    let admin = office.admin_token();
    let answers = made["answers"].as_array().unwrap();
    assert!(answers.len() > 15);
    for answer in answers {
        let path = answer["path"].as_str().unwrap();
        let now = server.get_as(answer["token"].as_str().unwrap_or(&admin), path);
        let lost = answer["holds"]
            .as_array()
            .unwrap()
            .iter()
            .find(|text| !now.text.contains(text.as_str().unwrap()));
        assert!(lost.is_none(), "{path} lacks {lost:?}: {}", now.text);
    }
    let password = made["password"].as_str().unwrap();
    assert_eq!(
        Browser::new(office, &server)
            .enter("sign-in", &[("name", "clerk"), ("password", password)])
            .status,
        303
    );
    assert_eq!(
        office.import_rows(&["WV,MDR,70,ACTIVE,Hal,Hand,"]).counts(),
        [0, 0, 0, 1]
    );
    assert_eq!(
        office
            .import_rows(&["WV,MDR,71,ACTIVE,New,Comer,"])
            .counts(),
        [1, 0, 0, 0]
    );
}

#[test]
fn a_data_folder_of_format_1_opens() {
    check(&Office::of_format_1());
}

#[test]
fn a_backup_of_format_1_restores() {
    let office = Office::new();
    assert_eq!(
        office
            .run(&["restore", &format!("{FIXTURES}/format-1/record.backup")])
            .code,
        0
    );
    check(&office);
}

/// The release that made `withheld.backup` imported one roster with a mapping of Charity to REVIEW
/// and of Cancelled to INACTIVE. It published only license 7.
#[test]
fn licenses_that_format_1_withheld_take_their_meaning_without_a_new_import() {
    let office = Office::new();
    assert_eq!(
        office
            .run(&["restore", &format!("{FIXTURES}/format-1/withheld.backup")])
            .code,
        0
    );
    let server = office.serve();
    for (number, board_word, status, mlvs, standing) in [
        (1, "Suspended", "SUSPENDED", "404", "review"),
        (
            2,
            "Active On Probation",
            "PROBATION",
            "ACTIVE_WITH_RESTRICTIONS",
            "restricted",
        ),
        (3, "Retired", "RETIRED", "404", "lapsed"),
        (5, "Deceased (Individual)", "DECEASED", "DECEASED", "barred"),
        (6, "Z", "UNKNOWN_WORD", "404", "review"),
        (7, "Active", "ACTIVE", "ACTIVE", "review"),
        (8, "Charity", "REVIEW", "404", "review"),
        (9, "Cancelled", "CANCELED", "404", "lapsed"),
        (10, "Non Renewed", "EXPIRED", "EXPIRED", "lapsed"),
    ] {
        let license = office.check(&format!("WV-MDR-{number}"))["licenses"][0].take();
        assert_eq!(
            [&license["board_status"], &license["status"]],
            [board_word, status]
        );
        assert_eq!(
            server.status_of(&format!("WV/MDR/{number}")),
            mlvs,
            "{board_word}"
        );
        let id = format!("mlvs-WV-MDR-{number}");
        assert_eq!(
            server.find(&format!("Practitioner?_id={id}&standing={standing}")),
            id,
            "{board_word}"
        );
    }
    assert_eq!(
        server.find("Practitioner?family=Vellmar"),
        "",
        "an applicant"
    );
    assert_eq!(
        server.find("Practitioner?family=Quorvale"),
        "mlvs-WV-MDR-1",
        "a former name"
    );
    assert_eq!(office.run(&["verify"]).code, 0);
}

#[test]
fn an_opened_folder_of_format_1_is_marked_so_that_its_release_refuses_it() {
    let office = Office::new();
    office.write("data/format", "bonafide-data 1\n");
    office.import_rows(&["WV,MDR,1,SUSPENDED,Uma,Lee,"]);
    assert_eq!(office.read("data/format"), "bonafide-data 2\n");
}
