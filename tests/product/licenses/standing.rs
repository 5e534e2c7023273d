//! Standing: the samples' expected results, decisions, and screening.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::support::harness::*;

const FILES: [(&str, &str); 14] = [
    ("rosters/wa_doh.csv", "WA"),
    ("rosters/wa_doh_resaved.xlsx", "WA"),
    ("rosters/co_dora.csv", "CO"),
    ("rosters/tx_dental.csv", "TX"),
    ("rosters/fl_mqa.txt", "FL"),
    ("rosters/il_idfpr.csv", "IL"),
    ("rosters/ct_elicense.csv", "CT"),
    ("rosters/de_dpr.csv", "DE"),
    ("rosters/mlvs_native.csv", ""),
    ("nppes/invented_v2_npidata_pfile.csv", ""),
    ("nppes/invented_v2_othername_pfile.csv", ""),
    ("leie/UPDATED.csv", ""),
    ("leie/2611excl.csv", ""),
    ("leie/2611rein.csv", ""),
];

/// Imports each file with its state, if it has one, and returns the reports by file name.
fn load(office: &Office, files: &[(&str, &str)]) -> BTreeMap<String, Value> {
    let import = |(file, state): &(&str, &str)| {
        let flags: &[&str] = if state.is_empty() {
            &[]
        } else {
            &["--state", state]
        };
        office.import_fixture(file, flags).json()
    };
    files
        .iter()
        .map(|file| (file.0.rsplit('/').next().unwrap().into(), import(file)))
        .collect()
}

/// The expected results are model-labelled.
fn expected(name: &str) -> Vec<Vec<String>> {
    let table = std::fs::read_to_string(format!("{FIXTURES}/{name}")).unwrap();
    table
        .lines()
        .skip(1)
        .map(|line| line.split('\t').map(str::to_owned).collect())
        .collect()
}

/// Screens the holders of the licenses, and returns their assessments by license code.
fn screen(office: &Office, codes: impl Iterator<Item = String>) -> BTreeMap<String, Value> {
    office.write(
        "codes.txt",
        codes.map(|code| code + "\n").collect::<String>(),
    );
    let people = office.check("codes.txt")["screening"]["people"].take();
    people
        .as_array()
        .unwrap()
        .iter()
        .map(|person| {
            (
                person["asked"][0].as_str().unwrap().into(),
                person["assessment"].clone(),
            )
        })
        .collect()
}

/// Checks one row of `expected.tsv`. Its result is a status, or says why the row gives none:
/// `refuse`, `unclear`, `leave out` or `history`.
fn check_row(
    row: &[String],
    reports: &BTreeMap<String, Value>,
    assessed: &BTreeMap<String, Value>,
    server: &Server,
) {
    let [file, number, code, result, first, last, word, expires] = row else {
        panic!("{row:?}")
    };
    let refusals = reports[file]["refusals"].as_array().unwrap();
    let is_refused = refusals
        .iter()
        .any(|refusal| refusal["place"]["row"] == number.parse::<u64>().unwrap());
    let result = result.split(':').next().unwrap();
    assert_eq!(
        is_refused,
        ["refuse", "unclear"].contains(&result),
        "{row:?}"
    );
    if ["refuse", "leave out", "history"].contains(&result) {
        return;
    }
    let document = server.get(&format!("/license/{code}.json"));
    let licenses = assessed[code]["licenses"].as_array().unwrap();
    let Some(license) = licenses.iter().find(|license| license["code"] == *code) else {
        assert_eq!(
            (result, &document.json["error"]),
            ("APPLICANT", &json!("not_found")),
            "{row:?}"
        );
        return;
    };
    if result == "unclear" {
        assert_eq!(
            (&document.json["error"], &assessed[code]["standing"]),
            (&json!("withheld"), &json!("review"))
        );
        return;
    }
    assert_eq!(
        [&license["status"], &license["board_status"]],
        [result, word.trim_end_matches('/')],
        "{row:?}"
    );
    let in_mlvs = match result {
        "PROBATION" => "ACTIVE_WITH_RESTRICTIONS",
        "ACTIVE" | "ACTIVE_WITH_RESTRICTIONS" | "EXPIRED" | "REVOKED" | "DECEASED" => result,
        _ => {
            return assert_eq!(
                (document.status, &document.json["error"]),
                (404, &json!("withheld")),
                "{row:?}"
            );
        }
    };
    let members = ["status", "first_name", "last_name", "date_expires"];
    let found = members.map(|name| document.json[name].as_str().unwrap_or_default());
    assert_eq!(found, [in_mlvs, first, last, expires], "{row:?}");
}

#[test]
fn the_expected_results_hold_in_any_order_of_import() {
    let rows = expected("expected.tsv");
    let joins = expected("expected_join.tsv");
    // This does not use proptest: every order holds the same files, so there is no smaller input,
    // and each attempt would import them all again.
    let mut random = fastrand::Rng::with_seed(5);
    let mut published = Vec::new();
    for round in 0..4 {
        let office = Office::new();
        let mut files = FILES;
        match round {
            0 => {}
            1 => files.reverse(),
            _ => random.shuffle(&mut files),
        }
        let server = office.serve();
        let reports = load(&office, &files);
        let assessed = screen(
            &office,
            rows.iter()
                .map(|row| row[2].clone())
                .filter(|code| !code.is_empty()),
        );

        for row in &rows {
            check_row(row, &reports, &assessed, &server);
        }
        for (code, assessment) in &assessed {
            let (npi, exclusion) = joins
                .iter()
                .find(|join| join[0] == *code)
                .map_or(("", "none"), |join| (&join[1], &join[3]));
            let grounds = texts(&assessment["reasons"], "/ground");
            let found = [
                ("excluded", "excluded"),
                ("possible-exclusion", "possible"),
                ("reinstated", "reinstated"),
            ]
            .into_iter()
            .find(|(ground, _)| grounds.iter().any(|own| own == ground));
            assert_eq!(
                (
                    assessment["npi"].as_str().unwrap_or_default(),
                    found.map_or("none", |(_, word)| word)
                ),
                (npi, exclusion),
                "{code}, {files:?}"
            );
        }

        let kinds = [
            "Practitioner",
            "PractitionerRole",
            "Organization",
            "Location",
            "VerificationResult",
        ];
        let all = |kind| {
            server
                .get(&format!("/fhir/{kind}?_sort=_id&_count=1000"))
                .json["entry"]
                .as_array()
                .unwrap()
                .iter()
                .map(|e| without_meta(e["resource"].clone()))
                .collect::<Vec<_>>()
        };
        published.push(kinds.map(all));
        assert_eq!(published[round], published[0]);
        assert!(
            load(&office, &files)
                .values()
                .all(|report| report["added"] == 0 && report["changed"] == 0)
        );
    }
}

#[test]
fn the_first_standing_that_fits_wins() {
    let office = Office::new();
    let server = office.serve();
    for (statuses, standing) in [
        (["ACTIVE", "EXPIRED"], "good"),
        (["ACTIVE", "ACTIVE_WITH_RESTRICTIONS"], "restricted"),
        (["EXPIRED", "EXPIRED"], "lapsed"),
        (["ACTIVE", "Probation"], "restricted"),
        (["ACTIVE", "Retired"], "good"),
        (["Canceled", "Inactive"], "lapsed"),
        (["ACTIVE", "Surrendered"], "review"),
        (["ACTIVE", "Suspended"], "review"),
        (["Suspended", "REVOKED"], "barred"),
        (["ACTIVE", "DECEASED"], "barred"),
    ] {
        office.import_rows(&[
            &format!("WV,MDR,1,{},Uma,Lee,{NPI}", statuses[0]),
            &format!("OH,MDR,1,{},Uma,Lee,{NPI}", statuses[1]),
        ]);
        office.import_resources(&[
            practitioner("uma", "Lee", NPI),
            practitioner("ed", "Ames", OTHER_NPI),
        ]);
        assert_eq!(office.check("WV-MDR-1")["standing"], standing);
        assert_eq!(
            server.get("/fhir/Practitioner/uma/$standing").json["parameter"][0]["valueCode"],
            standing
        );
        assert_eq!(
            [standing, "unknown"]
                .map(|wanted| server.find(&format!("Practitioner?standing={wanted}"))),
            ["uma", "ed"]
        );
    }
}

#[test]
fn no_exclusion_list_never_reads_as_not_excluded() {
    let office = Office::with_lasting_lists();
    office.import_rows(&["WV,MDR,1,ACTIVE,Uma,Lee,"]);
    let server = office.serve();
    for (file, is_checked) in [
        ("nppes", false),
        ("leie/2611excl.csv", false),
        ("leie/UPDATED.csv", true),
    ] {
        office.import_fixture(file, &[]);
        let ran = office.run(&["check", "WV-MDR-1", "--out", "report.csv"]);
        let answers = [
            ran.out,
            office.read("report.csv"),
            server
                .get("/fhir/Practitioner/mlvs-WV-MDR-1/$standing")
                .text,
        ];
        assert_eq!(
            (
                ran.code == 0,
                answers.map(|text| !text.contains("EXCLUSIONS NOT CHECKED"))
            ),
            (is_checked, [is_checked; 3])
        );
    }
}

#[test]
fn only_staff_see_a_possible_exclusion() {
    let office = Office::new();
    let reviewer = office.bearer("system/*.read review");
    let server = office.serve();
    load(&office, &FILES);
    let path = "/fhir/Practitioner/npi-2900003023/$standing";
    let standings = || {
        [server.get(path), server.get_as(&reviewer, path)]
            .map(|mut answer| answer.json["parameter"][0]["valueCode"].take())
    };
    assert_eq!(standings(), ["good", "review"]);
    assert!(
        !server.get(path).text.contains("possible")
            && !server
                .find("Practitioner?standing=review")
                .contains("2900003023")
    );
}

#[test]
fn staff_decisions_outlive_imports() {
    let office = Office::new();
    let reviewer = office.bearer("system/*.read review");
    let server = office.serve();
    load(&office, &FILES);
    let path = "/fhir/Practitioner/npi-2900003023/$standing";
    let standings = || {
        [server.get(path), server.get_as(&reviewer, path)]
            .map(|mut answer| answer.json["parameter"][0]["valueCode"].take())
    };

    let open = office.run(&["review", "list", "--json"]).json();
    assert_eq!(
        texts(&open, "/question/link/npi"),
        ["", "2900008121", "2900008139"]
    );
    let case = open[0]["question"]["exclusion"]["case"].as_str().unwrap();
    office.run(&["review", "exclusion", "confirm", "CO-DEN-990301", case]);
    assert!(
        standings() == ["barred"; 2]
            && server
                .find("Practitioner?standing=barred")
                .contains("2900003023")
    );
    office.run(&["review", "exclusion", "dismiss", "CO-DEN-990301", case]);
    office.run(&[
        "review",
        "link",
        "confirm",
        "DE-DEN-G1-0990812",
        "2900008139",
    ]);
    office.run(&[
        "review",
        "link",
        "dismiss",
        "WA-MDR-MD00990101",
        "2900001019",
    ]);

    load(&office, &FILES);
    assert_eq!(
        (
            standings(),
            server.get("/license/DE-DEN-G1-0990812").json["npi"].take()
        ),
        ([json!("good"), json!("good")], json!("2900008139"))
    );
    assert_eq!(server.get("/license/WA-MDR-MD00990101").json["npi"], "");
    assert_eq!(
        office
            .run(&["review", "exclusion", "confirm", NPI, "x0"])
            .code,
        1
    );
}

#[test]
fn a_staff_list_becomes_a_dated_report_whose_cells_are_never_formulas() {
    let office = Office::new();
    load(&office, &FILES[8..]);
    let soon = jiff::Timestamp::now()
        .checked_add(jiff::SignedDuration::from_hours(240))
        .unwrap()
        .to_string();
    office.import(format!(
        "code,status,last_name,date_expires\nOH-MDR-1,ACTIVE,=1+1,{}\n",
        &soon[..10]
    ));
    office.write(
        "staff.csv",
        format!(
            "Our staff\nName;Phone;NPI;License\nUma Garrumber;{OTHER_NPI};{NPI};\n\
             @Ed =1+1;;;oh-mdr-1\nKeiko Iversovane;;;\nAl Best;;123;\nJo Cole;;{OTHER_NPI};\n"
        ),
    );
    let ran = office.run(&["check", "staff.csv", "--json"]);
    let name = ran.json()["report"].as_str().unwrap().to_owned();
    let today = ran.json()["screening"]["checked_on"]
        .as_str()
        .unwrap()
        .to_owned();
    assert_eq!((ran.code, &name), (3, &format!("screening-{today}.csv")));

    let mut rows: Vec<BTreeMap<String, String>> = csv::Reader::from_path(office.path(&name))
        .unwrap()
        .deserialize()
        .map(Result::unwrap)
        .collect();
    assert_eq!(
        rows.iter()
            .map(|row| row["standing"].as_str())
            .collect::<Vec<_>>(),
        ["barred", "review", "good", "unknown", "good"]
    );
    rows.sort_by_key(|row| row["line"].clone());
    assert!(
        rows[0]["reasons"].contains("UPDATED.csv, row 5")
            && rows[0]["sources"].contains("LEIE imported")
            && rows[0]["notes"].is_empty()
    );
    assert!(
        rows[1]["expiring"].contains("OH-MDR-1 expires on")
            && rows[3]["notes"].contains("ten digits")
            && rows[4]["notes"].contains("name on file")
    );
    assert!(
        rows.iter()
            .flat_map(BTreeMap::values)
            .all(|cell| !cell.starts_with(['=', '@']))
            && rows[1]["name_on_file"] == "'=1+1"
    );
}
