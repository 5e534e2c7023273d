//! How a roster's columns are recognized, and what becomes of those that qualify the status or
//! describe the person.

use serde_json::json;

use crate::support::{browser::Browser, clinic::day_from_now, harness::*};

const DOCTORS: [&str; 2] = ["--type", "MDR"];

/// The status that a doctor gets from one more column beside "Active".
fn status_beside_active(office: &Office, number: usize, heading: &str, cell: &str) -> String {
    let roster = format!(
        "License No,Last Name,Status,{heading}\n{number},Lee,Active,{cell}\n900,Oz,Active,\n\
         901,Ames,Active,\n"
    );
    office.import_roster(&roster, &DOCTORS);
    office.status_of(&format!("WV-MDR-{number}"))
}

#[test]
fn a_column_of_statuses_is_the_status_whatever_it_is_called() {
    for heading in ["Xyz", "Notes", "Condition", "Reason", "Type", ""] {
        let office = Office::new();
        let ran = office.import_roster(
            &format!("License No,{heading},Last Name\n1,Active,Lee\n2,Expired,Oz\n"),
            &DOCTORS,
        );
        assert_eq!(ran.code, 0, "{heading}: {}", ran.out);
        assert_eq!(
            ["WV-MDR-1", "WV-MDR-2"].map(|code| office.status_of(code)),
            ["ACTIVE", "EXPIRED"],
            "{heading}"
        );
    }
}

#[test]
fn a_code_gives_way_to_its_description() {
    let office = Office::new();
    let roster = "Lic #,Last,Status,Meaning,Type,Kind\n1,Lee,A,Active,10,Dentist\n\
                  2,Oz,S,Suspended,20,Dental Hygienist\n";
    assert_eq!(office.import_roster(roster, &[]).code, 0);
    assert_eq!(
        ["WV-DEN-1", "WV-DHY-2"].map(|code| office.status_of(code)),
        ["ACTIVE", "SUSPENDED"]
    );
}

#[test]
fn an_id_column_does_not_win_over_a_number_with_an_unknown_word() {
    let office = Office::new();
    let roster = "licid,tbl_licnbr,Last Name,Status,Type\n7700001,99401,Lee,Active,Dentist\n";
    let report = office.import_roster(roster, &[]).json();
    assert_eq!(report["undecided"][0]["columns"], json!(["number"]));
    assert_eq!(report["added"], 0);

    office.import_roster(roster, &["--column", "number=tbl_licnbr"]);
    assert_eq!(office.status_of("WV-DEN-99401"), "ACTIVE");
}

#[test]
fn a_practices_name_is_no_mark_of_a_business() {
    let office = Office::new();
    let roster = "License No,First Name,Last Name,Business,Status\n\
                  1,Uma,Lee,Young Family Practice,Revoked\n";
    assert_eq!(
        office.import_roster(roster, &DOCTORS).counts(),
        [1, 0, 0, 0]
    );
}

#[test]
fn a_column_of_check_marks_called_active_is_the_status() {
    let office = Office::new();
    office.import_roster("License No,Last Name,Active\n1,Lee,Y\n2,Oz,N\n", &DOCTORS);
    assert_eq!(
        ["WV-MDR-1", "WV-MDR-2"].map(|code| office.status_of(code)),
        ["ACTIVE", "INACTIVE"]
    );
}

#[test]
fn no_column_that_qualifies_the_status_is_ignored() {
    let office = Office::new();
    let cases = [
        ("Comments", "Suspended by order of 3/4/2026", "SUSPENDED"),
        ("Remarks", "on probation", "PROBATION"),
        (
            "Xyz",
            "Practice restricted to adults",
            "ACTIVE_WITH_RESTRICTIONS",
        ),
        ("Discipline", "Probation", "PROBATION"),
        ("Disciplinary Status", "Revoked", "REVOKED"),
        ("Restrictions", "No surgery", "ACTIVE_WITH_RESTRICTIONS"),
        ("On Probation?", "Y", "PROBATION"),
        ("Suspended", "Yes", "SUSPENDED"),
        ("Suspension Date", "2026-01-15", "SUSPENDED"),
        ("Date of Death", "2026-01-15", "DECEASED"),
        ("Active", "N", "INACTIVE"),
        ("Comments", "See the file", "UNKNOWN_WORD"),
        ("Reason", "Code 7", "UNKNOWN_WORD"),
        ("Discipline", "See our website", "UNKNOWN_WORD"),
        ("Practice Status", "Suspended", "SUSPENDED"),
        (
            "Practice Limitations",
            "No surgery",
            "ACTIVE_WITH_RESTRICTIONS",
        ),
        ("Restrictions", "No practice permitted", "INACTIVE"),
        (
            "Restrictions",
            "Suspended until the course is completed",
            "UNKNOWN_WORD",
        ),
        ("Expires", "Retired", "RETIRED"),
        ("Active Discipline", "Y", "UNKNOWN_WORD"),
        ("Current Discipline", "Y", "UNKNOWN_WORD"),
        ("Abuse Finding", "Neglect", "UNKNOWN_WORD"),
        ("Eligible to Practice", "No", "UNKNOWN_WORD"),
        ("Termination Date", "2020-01-15", "UNKNOWN_WORD"),
        ("Active Discipline", "N", "ACTIVE"),
        ("Active Duty", "N", "ACTIVE"),
        ("Cancellation Date", &day_from_now(400), "ACTIVE"),
        ("Comments", "Probation completed 2019", "ACTIVE"),
        ("Restrictions", "None", "ACTIVE"),
        ("Discipline", "Reprimand", "ACTIVE"),
        ("Prior Discipline", "Suspension", "ACTIVE"),
        ("Probation End Date", "2020-01-15", "ACTIVE"),
        ("Employer", "County Probation Office", "ACTIVE"),
    ];
    for (number, (heading, cell, status)) in cases.into_iter().enumerate() {
        assert_eq!(
            status_beside_active(&office, number + 1, heading, cell),
            status,
            "{heading}: {cell}"
        );
    }
}

#[test]
fn a_status_or_a_footnote_after_a_name_is_a_remark() {
    let office = Office::new();
    office.import_roster(
        "License No,Name,Status\n1,Uma Lee (deceased),Active\n2,Cy Oz*,Active\n",
        &DOCTORS,
    );
    assert_eq!(
        ["WV-MDR-1", "WV-MDR-2"].map(|code| office.status_of(code)),
        ["DECEASED", "UNKNOWN_WORD"]
    );
    assert_eq!(office.check("WV-MDR-1")["name"], "Uma Lee");
}

#[test]
fn internal_notes_unread_text_and_a_misplaced_birth_date_are_not_published() {
    let office = Office::new();
    let roster = "License No,Last Name,DOB,Status,Discipline,Internal Discipline\n\
                  1,Lee,,Active,,Probation for secret\n2,Oz,,Active,In a secret program,\n\
                  3,Ames,,1971-03-14,Active,\n4,Best,,Active,,\n";
    office.import_roster(roster, &DOCTORS);
    assert_eq!(office.status_of("WV-MDR-1"), "PROBATION");
    let published = office.serve().get("/fhir/_history").text;
    assert!(
        published.contains("WV-MDR-3")
            && !published.contains("secret")
            && !published.contains("1971-"),
        "{published}"
    );
}

#[test]
fn an_unclear_remark_is_a_question_whose_answer_is_remembered() {
    let roster =
        "License No,Last Name,Status,Notes\n1,Lee,Active,Moved to Ohio\n2,Oz,Expired,Moved away\n";
    for answer in [
        ["--status", "Active/Moved to Ohio=active"],
        ["--ignore-column", "notes"],
    ] {
        let office = Office::new();
        let asked = office.import_roster(roster, &DOCTORS);
        assert_eq!(
            (asked.code, &asked.json()["undecided"][0]["statuses"]),
            (3, &json!({"Active/Moved to Ohio": 1}))
        );
        office.import_roster(roster, &[DOCTORS, answer].concat());
        assert_eq!(
            office.import_roster(roster, &DOCTORS).counts(),
            [0, 0, 2, 0]
        );
        assert_eq!(office.status_of("WV-MDR-1"), "ACTIVE");
    }
}

#[test]
fn an_assumed_status_never_overrules_one_that_was_read() {
    let office = Office::new();
    let assuming = ["--type", "MDR", "--assume-status", "active"];
    office.import_roster(
        "License No,Last Name,Status\n1,Lee,Suspended\n2,Oz,Expired\n",
        &assuming,
    );
    assert_eq!(office.status_of("WV-MDR-1"), "SUSPENDED");

    let ran = office.import_roster(
        "License No,Last Name,Comments\n1,Lee,\n2,Oz,\n3,Ames,On probation\n",
        &assuming,
    );
    assert_eq!(ran.counts(), [1, 1, 0, 1]);
    let statuses = ["WV-MDR-1", "WV-MDR-2", "WV-MDR-3"].map(|code| office.status_of(code));
    assert_eq!(statuses, ["SUSPENDED", "ACTIVE", "PROBATION"]);
}

#[test]
fn a_list_whose_title_names_another_status_is_not_assumed_active() {
    let office = Office::new();
    for roster in [
        "Revoked Licenses\nLicense No,Last Name\n1,Lee\n",
        "License No,Last Name\n1,Lee\nSuspended\n2,Oz\n",
    ] {
        let ran = office.import_roster(roster, &["--type", "MDR", "--assume-status", "active"]);
        assert!(
            ran.code == 1 && ran.out.contains("not all of its licenses are active"),
            "{}",
            ran.out
        );
    }
}

#[test]
fn a_file_without_headings_loses_no_row_to_them() {
    let ran = Office::new().import_roster(
        "MD1001,Uma Lee,Revoked,Physician\nMD1002,Cy Oz,Active,Physician\n",
        &[],
    );
    assert!(
        ran.code == 1 && ran.out.contains("no line of headings"),
        "{}",
        ran.out
    );
}

#[test]
fn an_applicant_is_not_public() {
    let office = Office::new();
    let ran = office.import_rows(&[
        &format!("WV,MDR,1,Pending,Uma,Quorvale,{NPI}"),
        "WV,MDR,2,Active,Cy,Oz,",
    ]);
    assert_eq!((ran.code, ran.counts()), (0, [2, 0, 0, 0]));
    office.import_rows(&["WV,MDR,2,Application,Cy,Oz,"]);
    let server = office.serve();
    for path in [
        "/license/WV/MDR/1.json",
        "/license/WV/MDR/2.json",
        &format!("/npi/{NPI}"),
    ] {
        assert_eq!(server.get(path).json["error"], "not_found", "{path}");
    }
    assert_eq!(
        ["Practitioner", "VerificationResult"].map(|kind| server.find(kind)),
        ["", ""]
    );
    assert!(!server.get("/fhir/_history").text.contains("Quorvale"));
    assert!(
        Browser::signed_in(&office, &server, "clerk", &[])
            .get("licenses/WV-MDR-1")
            .text
            .contains("Applicant")
    );
}

#[test]
fn a_new_application_does_not_hide_a_revocation() {
    let office = Office::new();
    office.import_rows(&["WV,MDR,1,Revoked,Uma,Lee,"]);
    office.import_rows(&["WV,MDR,1,Pending,Uma,Lee,"]);
    assert_eq!(office.status_of("WV-MDR-1"), "REVOKED");
}

const PERSON: &str = "state,license_type,number,status,First Name,MI,Last Name,Suffix,Maiden \
                      Name,City,DOB,Comments\n\
                      WV,MDR,1,Active,Uma,B,Lee,Jr,Quorvale,Marlow,04/23/1971,On probation \
                      after a call from Ed\n";

#[test]
fn middle_names_suffixes_former_names_and_towns_are_kept() {
    let office = Office::new();
    office.import(PERSON);
    let server = office.serve();
    assert_eq!(
        server.get("/fhir/Practitioner/mlvs-WV-MDR-1").json["name"],
        json!([
            {"family": "Lee", "given": ["Uma", "B"], "suffix": ["Jr"]},
            {"use": "old", "family": "Quorvale", "given": ["Uma"]},
        ])
    );
    assert!(
        server
            .get("/provider/mlvs-WV-MDR-1")
            .text
            .contains("Marlow")
    );
}

#[test]
fn only_staff_see_a_birth_date_or_a_comment() {
    let office = Office::new();
    let report = office.import(PERSON).out;
    let server = office.open();
    let page = Browser::signed_in(&office, &server, "clerk", &[])
        .get("licenses/WV-MDR-1")
        .text;
    assert!(
        page.contains("1971-04-23") && page.contains("a call from Ed"),
        "{page}"
    );

    office.run(&["export", "mlvs", "out"]);
    office.run(&["export", "fhir", "out/fhir", "--restricted"]);
    let paths = [
        "/license/WV/MDR/1.json",
        "/provider/mlvs-WV-MDR-1",
        "/fhir/_history",
        "/fhir/Practitioner/mlvs-WV-MDR-1/$standing",
    ];
    let mut answers = paths.map(|path| server.get(path).text).to_vec();
    answers.extend(
        office
            .files_in("out")
            .iter()
            .map(|file| office.read(&format!("out/{file}"))),
    );
    answers.extend([
        report,
        office.run(&["history", "WV-MDR-1"]).out,
        office.read("server.log"),
    ]);
    for answer in answers {
        assert!(
            !["1971-04", "/1971", "from Ed"]
                .iter()
                .any(|secret| answer.contains(secret)),
            "{answer}"
        );
    }
}

#[test]
fn csv2mlvs_copies_no_birth_date() {
    let office = Office::new();
    office.write("in.csv", PERSON);
    office.run(&["csv2mlvs", "in.csv", "out"]);
    let document = office.read("out/WV/MDR/1.json");
    assert!(
        document.contains("\"City\": \"Marlow\"") && !document.contains("1971"),
        "{document}"
    );
}
