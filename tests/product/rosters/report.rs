//! What an import tells a clerk.

use crate::support::harness::*;

const HEADINGS: &str = "License No,First Name,Last Name,Profession,Status,Expires,Fax\n";

fn import_as_a_clerk(office: &Office, roster: &str) -> String {
    office.write("my roster.csv", roster);
    office
        .run(&["import", "my roster.csv", "--state", "WV"])
        .out
}

#[test]
fn the_report_tells_what_is_new_and_what_changed_for_the_worse() {
    let office = Office::new();
    let rows = |first: &str, second: &str| {
        format!(
            "{HEADINGS}1,Uma,Lee,Dentist,{first},2099-01-31,\n\
             2,Cy,Oz,Dentist,{second},2099-01-31,\n"
        )
    };
    assert!(
        import_as_a_clerk(&office, &rows("Active", "Active"))
            .contains("New: 2 licenses (2 active).")
    );
    let report = import_as_a_clerk(&office, &rows("Expired", "Summary Suspension"));
    let worst_first = "Changed for the worse (2):\n  WV-DEN-2 Cy Oz: Suspended (was: Active)\n  \
                       WV-DEN-1 Uma Lee: Expired";
    assert!(
        report.contains(worst_first) && report.contains("not stored or published: \"Fax\""),
        "{report}"
    );
}

#[test]
fn the_report_gives_the_one_command_that_answers_its_questions() {
    let office = Office::new();
    let report = import_as_a_clerk(
        &office,
        &format!("{HEADINGS}1,Uma,Lee,Dentist,Q,,\n2,Cy,Oz,$(Healer),Active,,\n"),
    );
    let command = concat!(
        r#"bonafide import "my roster.csv" --state WV "#,
        "--status Q=STATUS --profession '$(Healer)=TYPE'",
    );
    assert!(
        report.contains("What does the status \"Q\" mean?") && report.contains(command),
        "{report}"
    );

    let answers = ["--status", "Q=retired", "--profession", "$(Healer)=NAT"];
    assert_eq!(
        office
            .run(&[&["import", "my roster.csv", "--state", "WV"][..], &answers].concat())
            .code,
        0
    );
    assert_eq!(
        ["WV-DEN-1", "WV-NAT-2"].map(|code| office.status_of(code)),
        ["RETIRED", "ACTIVE"]
    );
}

#[test]
fn a_missing_name_or_expiration_date_stands_out() {
    let office = Office::new();
    let no_columns = import_as_a_clerk(&office, "License No,Profession,Status\n1,Dentist,Active\n");
    for missing in ["first name", "last name", "expiration date"] {
        assert!(
            no_columns.contains(&format!(
                "WARNING: my roster.csv: no column gives the {missing}"
            )),
            "{no_columns}"
        );
    }
    let no_cells = import_as_a_clerk(&office, &format!("{HEADINGS}2,,Lee,Dentist,Active,,\n"));
    for missing in ["has no first name", "is active and has no expiration date"] {
        assert!(
            no_cells.contains(&format!(
                "WARNING: my roster.csv, row 1 (line 2): WV-DEN-2 {missing}"
            )),
            "{no_cells}"
        );
    }
}
