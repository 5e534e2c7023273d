//! Invented rosters in the layouts of real boards. Their expected results are model-labelled.

use serde_json::json;

use crate::support::harness::*;

fn import(office: &Office, file: &str, flags: &str) -> Ran {
    office.import_fixture(
        &format!("roster-cases/{file}"),
        &flags.split(' ').collect::<Vec<_>>(),
    )
}

/// Imports a file that must need nobody.
#[track_caller]
fn import_unaided(office: &Office, file: &str, flags: &str) {
    let ran = import(office, file, flags);
    assert_eq!(
        (ran.code, &ran.json()["undecided"]),
        (0, &json!([])),
        "{}",
        ran.out
    );
}

#[test]
fn a_reason_column_qualifies_the_status() {
    let office = Office::new();
    import_unaided(&office, "reason_column.txt", "--state CT --type DVM");
    let server = office.serve();
    let statuses = [1, 2, 3, 4, 5, 6].map(|row| server.status_of(&format!("CT/DVM/00990{row}")));
    let restricted = "ACTIVE_WITH_RESTRICTIONS";
    assert_eq!(
        statuses,
        ["ACTIVE", "404", restricted, restricted, "ACTIVE", "ACTIVE"]
    );
    let suspended = office.check("CT-DVM-009902");
    assert_eq!(
        [&suspended["standing"], &suspended["cause"]],
        ["review", "Suspended"]
    );
}

#[test]
fn a_discipline_mark_does_not_stop_a_revocation() {
    let office = Office::new();
    import_unaided(&office, "discipline_revoked_1.csv", "--state WY --type DPM");
    import_unaided(&office, "discipline_revoked_2.csv", "--state WY --type DPM");
    assert_eq!(office.check("WY-DPM-9902")["standing"], "barred");
    assert_eq!(office.serve().status_of("WY/DPM/9902"), "REVOKED");
}

#[test]
fn a_discipline_mark_is_no_profession_and_changes_no_status() {
    let office = Office::new();
    import_unaided(&office, "discipline_column.csv", "--state SD --type ODR");
    let server = office.serve();
    assert_eq!(
        ["SD/ODR/9901", "SD/ODR/9902"].map(|code| server.status_of(code)),
        ["ACTIVE"; 2]
    );
    let shows_action = |number| {
        server
            .get(&format!("/provider/mlvs-SD-ODR-{number}"))
            .text
            .contains("Board action")
    };
    assert_eq!([9901, 9902].map(shows_action), [false, true]);
}

#[test]
fn the_more_specific_type_column_decides() {
    let office = Office::new();
    import_unaided(&office, "do_as_md.csv", "--state RI");
    let server = office.serve();
    let codes = [
        "RI/MDR/MD99101",
        "RI/DOS/DO99102",
        "RI/DEN/DEN99103",
        "RI/MDR/DO99102",
    ];
    assert_eq!(
        codes.map(|code| server.status_of(code)),
        ["ACTIVE", "ACTIVE", "ACTIVE", "404"]
    );
}

#[test]
fn a_first_name_with_an_initial_is_found_on_the_exclusion_list() {
    let office = Office::new();
    import(&office, "base_leie.csv", "--state WV");
    import_unaided(&office, "base_roster.csv", "--state WV");
    import_unaided(&office, "first_name_mi.csv", "--state MD --type DPM");
    let answer = office.check("MD-DPM-09901");
    assert_eq!(
        [&answer["standing"], &answer["reasons"][0]["ground"]],
        ["review", "possible-exclusion"]
    );
    assert_eq!(
        office.serve().get("/license/MD/DPM/09901.json").json["first_name"],
        "TAMSIN"
    );
}

#[test]
fn run_together_headings_and_degrees_need_no_mapping() {
    let mapping = format!("--state WY --map {FIXTURES}/roster-cases/upper_case_headings.toml");
    for flags in ["--state WY", &mapping] {
        let office = Office::new();
        import_unaided(&office, "upper_case_headings.csv", flags);
        let server = office.serve();
        for (number, issued) in [(9901, "1994-07-16"), (9902, "2015-04-18")] {
            let document = server.get(&format!("/license/WY/DEN/{number}.json")).json;
            assert_eq!(
                [&document["date_issued"], &document["date_expires"]],
                [issued, "2027-12-31"]
            );
        }
    }
}

#[test]
fn a_list_without_statuses_is_active_only_when_the_operator_says_so() {
    for (file, number) in [("no_status_column.csv", 99902), ("wv_medicine.csv", 99935)] {
        let office = Office::new();
        let refused = import(&office, file, "--state WV --type MDR");
        assert!(
            refused.code == 1 && refused.out.contains("add --assume-status active"),
            "{}",
            refused.out
        );
        import_unaided(
            &office,
            file,
            "--state WV --type MDR --assume-status active",
        );
        let server = office.serve();
        assert_eq!(server.status_of(&format!("WV/MDR/{number}")), "ACTIVE");
        let practitioner = server
            .get(&format!("/fhir/Practitioner/mlvs-WV-MDR-{number}"))
            .json;
        assert_eq!(practitioner["name"][0]["suffix"], json!(["II"]));
    }
}

#[test]
fn boards_own_status_words_are_understood() {
    let office = Office::new();
    import_unaided(&office, "status_words.csv", "--state NV");
    let standings = [99901, 99902, 99903]
        .map(|number| office.check(&format!("NV-RPH-{number}"))["standing"].take());
    assert_eq!(standings, ["lapsed", "barred", "lapsed"]);
    let server = office.serve();
    let statuses =
        [99901, 99902, 99903].map(|number| server.status_of(&format!("NV/RPH/{number}")));
    assert_eq!(statuses, ["EXPIRED", "DECEASED", "404"]);
}

#[test]
fn nurses_therapists_and_hygienists_have_a_standing_by_default() {
    let office = Office::new();
    import_unaided(&office, "other_professions.csv", "--state WV");
    let standings = ["WV-RNU-9901", "WV-PTH-9902", "WV-DHY-9903"]
        .map(|code| office.check(code)["standing"].take());
    assert_eq!(standings, ["good", "barred", "good"]);
}

#[test]
fn arkansas_gives_the_profession_as_the_degree_after_the_name() {
    let office = Office::new();
    import_unaided(
        &office,
        "ar_medical.csv",
        "--state AR --assume-status active",
    );
    let server = office.serve();
    for (code, first, last) in [
        ("MDR/C-9968", "Ada", "Fenwold"),
        ("PAS/PA-997", "Bram", "Oskerly"),
        ("OTH/OTR9919", "Cleo", "Tarnwick"),
    ] {
        let document = server.get(&format!("/license/AR/{code}.json")).json;
        assert_eq!(
            [
                &document["status"],
                &document["first_name"],
                &document["last_name"]
            ],
            ["ACTIVE", first, last]
        );
    }
    let page = server.get("/provider/mlvs-AR-PAS-PA-997").text;
    assert!(
        page.contains("Bram Tell Oskerly")
            && page.contains("Sampleton")
            && page.contains("Board action"),
        "{page}"
    );
}

#[test]
fn maryland_asks_about_its_letters_and_reads_probation_from_prose() {
    let office = Office::new();
    let asked = import(&office, "md_podiatry.csv", "--state MD --type DPM");
    assert_eq!(
        (asked.code, &asked.json()["undecided"][0]["statuses"]),
        (3, &json!({"A": 2, "N": 1}))
    );
    let codes = ["MD-DPM-09957", "MD-DPM-09963", "MD-DPM-09930"];
    assert_eq!(
        codes.map(|code| office.status_of(code)),
        ["UNKNOWN_WORD"; 3]
    );

    import_unaided(
        &office,
        "md_podiatry.csv",
        "--state MD --type DPM --status A=active --status N=expired",
    );
    assert_eq!(
        codes.map(|code| office.status_of(code)),
        ["ACTIVE", "PROBATION", "EXPIRED"]
    );
}

#[test]
fn wyoming_joins_a_licenses_rows_and_refuses_one_without_a_number() {
    let office = Office::new();
    let asked = import(&office, "wy_podiatry.csv", "--state WY --type DPM").json();
    assert_eq!(asked["files"][0]["header_line"], 6);
    assert_eq!(asked["undecided"][0]["statuses"], json!({"A": 2, "E": 1}));

    let answered = import(
        &office,
        "wy_podiatry.csv",
        "--state WY --type DPM --status A=active --status E=expired",
    );
    assert_eq!(
        (answered.counts(), &answered.json()["repeated"]),
        ([0, 2, 0, 1], &json!(1))
    );
    assert_eq!(
        texts(&answered.json()["refusals"], "/cause"),
        ["there is no license number"]
    );
    assert_eq!(
        ["WY-DPM-932", "WY-DPM-92"].map(|code| office.status_of(code)),
        ["ACTIVE", "EXPIRED"]
    );
}
