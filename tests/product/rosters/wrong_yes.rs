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
