//! Rows that say "Active", and would still be published wrongly if they were taken at their word.

use crate::support::harness::*;

const PHYSICIANS: [&str; 2] = ["--type", "MDR"];

fn roster_of(heading: &str, names: &[&str]) -> String {
    let mut roster = format!("License Number,{heading},Status\n");
    for (at, name) in names.iter().enumerate() {
        roster += &format!("{},\"{name}\",Active\n", 101 + at);
    }
    roster
}

#[test]
fn the_order_of_a_whole_name_comes_from_the_names_or_the_heading() {
    let surname_first = [
        "VAN DER BERG JR ANN B",
        "MARLOVANE ADA",
        "OSKERLY JOHN T",
        "TARNWICK MARY MD",
        "SMITH ROSA",
        "FENWOLD DAVID",
    ];
    for (heading, names, expected) in [
        ("Name", &surname_first[..], "ANN|VAN DER BERG"),
        ("Name", &["Ann Marlovane", "Xq Zv"], "Ann|Marlovane"),
        ("Name", &["Zv, Xq", "Marlovane, Ann"], "Xq|Zv"),
        ("Name (Last First)", &["Zv Xq"], "Xq|Zv"),
    ] {
        let office = Office::new();
        let report = office.import_roster(&roster_of(heading, names), &PHYSICIANS);
        assert!(
            texts(&report.json()["undecided"], "/name_order")
                .concat()
                .is_empty()
        );
        let document = office.serve().get("/license/WV-MDR-101.json").json;
        let parts = ["first_name", "last_name"].map(|part| document[part].as_str().unwrap());
        assert_eq!(parts.join("|"), expected);
    }
}

#[test]
fn an_unclear_order_of_names_is_asked_for_and_the_answer_is_remembered() {
    let office = Office::new();
    let roster = roster_of("Name", &["MARLOVANE ADA"]);
    let report = office.import_roster(&roster, &PHYSICIANS).json();
    assert_eq!(report["undecided"][0]["name_order"], "MARLOVANE ADA");

    let answer = [&PHYSICIANS[..], &["--first-in-name", "surname"]].concat();
    for flags in [&answer[..], &PHYSICIANS] {
        let report = office.import_roster(&roster, flags).json();
        assert!(report["undecided"][0]["name_order"].is_null());
        assert_eq!(office.check("WV-MDR-101")["name"], "ADA MARLOVANE");
    }
}

#[test]
fn a_row_that_is_marked_as_not_for_the_public_is_not_published() {
    for (heading, withheld, shown) in [
        ("Publish", "N", "Y"),
        ("Show on Web", "false", "true"),
        ("Confidential", "Yes", ""),
        ("DoNotPublish", "1", "0"),
    ] {
        let office = Office::new();
        let roster = format!(
            "License Number,Name,Status,{heading}\n\
             101,Ann Lee,Active,{withheld}\n102,John Ames,Active,{shown}\n"
        );
        let statuses = || ["WV-MDR-101", "WV-MDR-102"].map(|code| office.status_of(code));
        let report = office.import_roster(&roster, &PHYSICIANS).json();
        assert!(texts(&report["left_out"], "/reason")[0].contains(heading));
        assert_eq!(statuses(), ["absent", "ACTIVE"], "{heading}");

        office.import_roster(&roster, &["--type", "MDR", "--ignore-column", heading]);
        assert_eq!(statuses(), ["ACTIVE", "ACTIVE"], "{heading}");
    }
}

#[test]
fn a_public_license_that_a_roster_withholds_becomes_a_question() {
    let office = Office::new();
    for (mark, status) in [("Y", "ACTIVE"), ("N", "UNKNOWN_WORD")] {
        let roster = format!("License Number,Name,Status,Publish\n101,Ann Lee,Active,{mark}\n");
        office.import_roster(&roster, &PHYSICIANS);
        assert_eq!(office.status_of("WV-MDR-101"), status);
    }
}
