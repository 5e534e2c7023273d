//! Rows that were cut short, mangled by a spreadsheet, or cannot be stored for another reason.

use crate::support::harness::*;

const HEADINGS: &str = "License No,Last Name,First Name,Profession,Status,Expires\n";
const SOUND_ROWS: &str =
    "0011,Oz,Cy,Dentist,Active,06/30/2098\n0012,Ames,Ed,Dentist,Active,06/30/2098\n";
const LEE: &str = "0013,Lee,Uma,Dentist,Active,06/30/2098\n";

fn import_ending(office: &Office, last_row: &str, flags: &[&str]) -> Ran {
    office.import_roster(&[HEADINGS, SOUND_ROWS, last_row].concat(), flags)
}

#[test]
fn a_row_that_cannot_be_stored_leaves_no_older_active_standing() {
    let office = Office::new();
    let server = office.serve();
    for row in [
        "0013,Lee,Uma,Tooth Doctor,Revoked,06/30/2098\n",
        "0013,Lee,Uma,,Suspended,06/30/2098\n",
        "0013*,Lee,Uma,Dentist,Revoked,06/30/2098\n",
        "0013,Lee,Dentist,Revoked,06/30/2098\n",
        "\"0013,Lee,Uma,Dentist,Revoked,06/30/2098\"\n",
        "0013; Lee; Uma; Dentist; Revoked; 06/30/2098\n",
    ] {
        import_ending(&office, LEE, &[]);
        assert_eq!(server.status_of("WV/DEN/0013"), "ACTIVE");
        assert_eq!(import_ending(&office, row, &[]).code, 3, "{row}");
        let answer = office.check("WV-DEN-0013");
        assert_eq!(
            [&answer["standing"], &answer["name"]],
            ["review", "Uma Lee"],
            "{row}"
        );
        assert_eq!(server.status_of("WV/DEN/0013"), "404", "{row}");
    }
}

#[test]
fn someone_elses_row_with_the_same_number_puts_no_license_in_doubt() {
    let office = Office::new();
    import_ending(&office, LEE, &[]);
    import_ending(&office, "0013,Best,Al,Wizard,Revoked,06/30/2098\n", &[]);
    assert_eq!(office.status_of("WV-DEN-0013"), "ACTIVE");
}

#[test]
fn a_last_row_is_not_trusted_wherever_it_is_cut() {
    let whole = "0013,Lee,Uma,Dentist,Active on probation,06/30/2098";
    let office = Office::new();
    let server = office.serve();
    for length in "0013,".len()..whole.len() {
        import_ending(&office, LEE, &[]);
        let ran = import_ending(&office, &whole[..length], &[]);
        assert!(
            ran.code == 3 && ran.out.contains("ends in the middle of this row"),
            "{length}: {}",
            ran.out
        );
        assert_eq!(
            server.status_of("WV/DEN/0013"),
            "404",
            "{}",
            &whole[..length]
        );
    }
    assert_eq!(import_ending(&office, whole, &[]).code, 0);
    assert_eq!(server.status_of("WV/DEN/0013"), "ACTIVE_WITH_RESTRICTIONS");
}

#[test]
fn a_number_that_is_cut_short_makes_no_license() {
    let office = Office::new();
    assert_eq!(import_ending(&office, "001", &[]).counts(), [2, 0, 0, 1]);
    assert_eq!(office.status_of("WV-DEN-001"), "absent");
}

#[test]
fn a_last_status_that_may_be_cut_short_lifts_no_probation() {
    let office = Office::new();
    let roster = "License No,Last Name,Profession,Status\n13,Lee,Dentist,Active";
    office.import_roster(&format!("{roster} on probation\n"), &[]);
    assert_eq!(office.import_roster(roster, &[]).code, 3);
    assert_eq!(office.import_roster(&format!("{roster}\n"), &[]).code, 0);
    assert_eq!(office.status_of("WV-DEN-13"), "ACTIVE");
}

#[test]
fn a_whole_roster_that_is_cut_short_withdraws_nothing() {
    let office = Office::new();
    import_ending(
        &office,
        &format!("{LEE}0014,Best,Al,Dentist,Active,06/30/2098\n"),
        &[],
    );
    let ran = import_ending(&office, "0013,Lee,Uma,Dentist,Act", &["--full"]);
    assert!(ran.warnings().contains(&"cut_short".into()));
    assert_eq!(office.status_of("WV-DEN-0014"), "ACTIVE");
}

#[test]
fn rows_without_their_empty_last_cells_and_a_footer_are_ordinary() {
    let roster = "License No,Last Name,Profession,Status,Comments\n1,Lee,Dentist,Active\n\
                  2,Oz,Dentist,Active,None\n3,Ames,Dentist,Active\nTotal,3\n\
                  Printed on 12/01/2026";
    let ran = Office::new().import_roster(roster, &[]);
    assert_eq!((ran.code, ran.counts()), (0, [3, 0, 0, 0]), "{}", ran.out);
}

#[test]
fn a_revocation_reaches_its_license_after_a_spreadsheet_drops_the_zeros() {
    let office = Office::new();
    import_ending(&office, LEE, &[]);
    let resaved = "11,Oz,Cy,Dentist,Active,06/30/2098\n12,Best,Al,Dentist,Active,06/30/2098\n\
                   13,Lee,Uma,Dentist,Revoked,06/30/2098\n";
    assert_eq!(
        office
            .import_roster(&[HEADINGS, resaved].concat(), &[])
            .counts(),
        [1, 1, 1, 0]
    );
    let statuses = ["WV-DEN-0013", "WV-DEN-13", "WV-DEN-12"].map(|code| office.status_of(code));
    assert_eq!(statuses, ["REVOKED", "absent", "ACTIVE"]);
}

#[test]
fn a_license_that_expired_long_ago_is_never_good_however_its_date_is_written() {
    let office = Office::new();
    for (number, expiry) in [
        "2020-06-30",
        "6/30/20",
        "30-Jun-20",
        "44012",
        "06/2020",
        "2020",
        "Jan 2020",
        "6/31/2020",
        "03/04/2020",
    ]
    .iter()
    .enumerate()
    {
        office.import_roster(
            &format!("{HEADINGS}{number},Lee,Uma,Dentist,Active,{expiry}\n"),
            &[],
        );
        let answer = office.check(&format!("WV-DEN-{number}"));
        assert_eq!(
            [&answer["standing"], &answer["cause"]],
            ["review", "Past its expiration date"],
            "{expiry}"
        );
    }
}

#[test]
fn a_row_that_is_not_understood_does_not_lift_a_revocation() {
    let office = Office::new();
    import_ending(&office, &LEE.replace("Active", "Revoked"), &[]);
    import_ending(&office, &LEE.replace("Active", "Q"), &[]);
    assert_eq!(office.status_of("WV-DEN-0013"), "REVOKED");
}

#[test]
fn a_revocation_under_a_rewritten_number_leaves_the_old_one_in_doubt() {
    let office = Office::new();
    import_ending(&office, LEE, &[]);
    import_ending(&office, "DE.0013,Lee,Uma,Dentist,Revoked,06/30/2098\n", &[]);
    assert_eq!(
        ["WV-DEN-DE.0013", "WV-DEN-0013"].map(|code| office.status_of(code)),
        ["REVOKED", "UNREADABLE_ROW"]
    );
}

#[test]
fn a_file_that_ends_where_a_remark_would_start_lifts_no_suspension() {
    let office = Office::new();
    let roster = "License No,Last Name,Profession,Status,Comments\n12,Oz,Dentist,Active,\n\
                  13,Lee,Dentist,Active,";
    office.import_roster(&format!("{roster}Suspended\n"), &[]);
    assert_eq!(
        (
            office.import_roster(roster, &[]).code,
            office.status_of("WV-DEN-13")
        ),
        (3, "SUSPENDED".into())
    );
}

#[test]
fn a_number_that_a_spreadsheet_took_for_a_quantity_is_read_as_its_digits() {
    let office = Office::new();
    let rows = ["\"99,901\"", "9.9902E+04", "9.99E+04", "NaN"]
        .map(|number| format!("{number},Lee,Uma,Dentist,Active,\n"));
    assert_eq!(
        office
            .import_roster(&[HEADINGS, &rows.concat()].concat(), &[])
            .counts(),
        [2, 0, 0, 2]
    );
    assert_eq!(
        ["WV-DEN-99901", "WV-DEN-99902"].map(|code| office.status_of(code)),
        ["ACTIVE"; 2]
    );
}
