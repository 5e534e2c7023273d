//! The sample files that once gave a wrong answer. Their labels are model-labelled.

use super::*;

fn import(office: &Office, name: &str) -> Ran {
    office.import_fixture(&format!("{CASES}/{name}"), &["--state", "WV"])
}

fn check(office: &Office, name: &str) -> Vec<Value> {
    people_of(&office.check(&format!("{FIXTURES}/{CASES}/{name}")))
}

#[test]
fn a_download_that_was_cut_short_lifts_nothing() {
    let office = Office::with_lasting_lists();
    // This sample has only one state's addresses, so the operator has to vouch for it.
    let whole = office.import_fixture(&format!("{CASES}/leie_cut_off_1_whole.csv"), &["--full"]);
    assert_eq!(whole.code, 0);
    let name = format!("{CASES}/leie_cut_off_2_cut.csv");
    let cut = office.import_fixture(&name, &["--yes", "--full"]);
    assert_eq!((cut.code, &cut.json()["withdrawn"]), (3, &0.into()));
    let answer = office.check("2977000092");
    assert_eq!(
        [&answer["standing"], &answer["exclusion_list"]],
        ["barred", "partial"]
    );
}

#[test]
fn one_states_rows_are_not_the_whole_federal_list() {
    let office = Office::with_lasting_lists();
    import(&office, "leie_one_state_extract.csv");
    import(&office, "base_roster.csv");
    let ran = office.run(&["check", "WV-MDR-99002"]);
    assert!(ran.out.starts_with("EXCLUSIONS NOT CHECKED"), "{}", ran.out);
    assert_eq!(ran.code, 3);
}

#[test]
fn a_reinstatement_matches_a_differently_written_birth_date() {
    let office = Office::with_lasting_lists();
    import(&office, "leie_two_digit_birth_year.csv");
    assert_eq!(standing(&office, "2977000076"), "barred");
    import(&office, "leie_two_digit_birth_year_rein.csv");
    assert_eq!(standing(&office, "2977000076"), "unknown");
}

#[test]
fn a_reinstatement_lifts_only_its_own_exclusion() {
    let office = Office::with_lasting_lists();
    import(&office, "leie_twice_excluded.csv");
    let grounds = texts(&office.check("2977000084")["reasons"], "/ground");
    assert_eq!(grounds, ["excluded", "no-license", "reinstated"]);
}

#[test]
fn each_labelled_name_is_flagged_as_its_label_says() {
    let path = format!("{FIXTURES}/{CASES}/screen_labelled.csv");
    let rows: Vec<_> = csv::Reader::from_path(path).unwrap().records().collect();
    let people = check(&loaded_office(), "screen_labelled.csv");
    assert_eq!(people.len(), rows.len());
    for (row, person) in rows.into_iter().zip(people) {
        let row = row.unwrap();
        let is_flagged = ["barred", "review"].contains(&outcomes(&[person])[0]);
        assert_eq!(is_flagged, &row[7] == "yes", "{}", &row[6]);
    }
}

#[test]
fn each_sample_staff_list_gives_the_right_results() {
    let office = loaded_office();
    for (name, expected) in [
        ("screen_licensed_variant_good.csv", "review review"),
        ("screen_second_sheet_dropped.xlsx", "clear review"),
        ("screen_npi_heading.csv", "barred"),
        ("screen_vendors.csv", "review clear"),
        ("screen_names_only.csv", "review clear"),
        ("screen_board_license_number.csv", "clear"),
        ("screen_two_npis.csv", "review"),
        ("screen_two_npis_in_cell.csv", "barred review review clear"),
        ("screen_dismiss.csv", "clear clear"),
    ] {
        assert_eq!(
            outcomes(&check(&office, name)).join(" "),
            expected,
            "{name}"
        );
    }
    let licensed = &check(&office, "screen_board_license_number.csv")[0];
    assert_eq!(
        [&licensed["asked"][0], &licensed["assessment"]["standing"]],
        ["WV-MDR-99001", "good"]
    );
    let cleared = &check(&office, "screen_dismiss.csv")[1]["assessment"]["reasons"];
    assert!(
        texts(cleared, "/text")
            .concat()
            .contains("different birth date")
    );
    let dismissal = [
        "review",
        "exclusion",
        "dismiss",
        "James Corvane",
        "x859da2053d7facb1",
    ];
    assert_eq!(office.run(&dismissal).code, 0);
}

#[test]
fn an_organization_whose_official_is_excluded_is_a_possible_match() {
    let office = loaded_office();
    office.import_fixture(&format!("{CASES}/nppes_owner_excluded.csv"), &[]);
    let answer = office.check("2977000035");
    assert_eq!(answer["standing"], "review");
    assert_eq!(answer["reasons"][0]["match"]["evidence"][0], "own-official");
}
