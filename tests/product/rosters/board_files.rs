//! Rosters as boards publish them.

use serde_json::{Value, json};

use crate::support::harness::*;

const BOARD_HEADER: &str = "Lic. No,Licensee Name,Profession,Lic Status,Exp Date,State";

fn import(office: &Office, name: &str, rows: &[&str], flags: &[&str]) -> Ran {
    office.write(
        name,
        format!(
            "Oregon Medical Board\n\n{BOARD_HEADER}\n{}\n",
            rows.join("\n")
        ),
    );
    office.run(&[&["import", "--json", "--state", "or", name], flags].concat())
}

#[test]
fn a_state_never_seen_works_with_its_code_alone() {
    let office = Office::new();
    let rows = [
        "MD01,\"Lee, Uma B\",Medical Doctor,Current,1/31/2099,WA",
        "PA02,Ed Ames PA-C,Physician Assistant,Revoked,,OR",
        "PG03,Al Best,Physician - Postgraduate Training,Active,,OR",
        "04,Jo Cole,CNA,Active,,OR",
    ];
    let ran = import(&office, "list.dat", &rows, &[]);
    assert_eq!((ran.code, ran.counts()), (0, [4, 0, 0, 0]));
    let server = office.serve();
    assert_eq!(
        ["OR/MDR/PG03", "OR/IMD/PG03", "OR/NAS/04"].map(|code| server.status_of(code)),
        ["404", "ACTIVE", "ACTIVE"]
    );
    let document = server.get("/license/OR/MDR/MD01.json").json;
    assert_eq!(
        ["first_name", "last_name", "status", "date_expires"]
            .map(|name| document[name].as_str().unwrap()),
        ["Uma", "Lee", "ACTIVE", "2099-01-31"]
    );
    assert!(
        office
            .run(&["import", "list.dat"])
            .out
            .contains("add --state")
    );
}

#[test]
fn what_is_undecided_comes_with_a_mapping_file_that_is_remembered() {
    let office = Office::new();
    let rows = [
        "1,Uma Lee,Physician,R,03/04/2099,",
        "2,Ed Ames,Physician,R,,",
        "3,Al Best,Healer,Okay,,",
        "4,Jo Cole,Wizard,Active,,",
    ];
    let open = import(&office, "november.csv", &rows, &[]).json()["undecided"][0].take();
    assert_eq!(
        (&open["statuses"], &open["date_order"]),
        (&json!({"R": 2}), &json!(true))
    );
    assert_eq!(office.check("OR-MDR-1")["standing"], "review");

    let edited = office
        .read(open["mapping_file"].as_str().unwrap())
        .replace("# \"", "\"")
        .replace("# first_in_date = \"month\"", "first_in_date = 'day'");
    office.write(
        "map.toml",
        edited
            .replace("= \"REVIEW\"", "= 'INACTIVE'\n'okay' = 'ACTIVE'")
            .replace("\"Healer\" = \"\"", "Healer = 'DCH'"),
    );
    let mapped = import(&office, "november.csv", &rows, &["--map", "map.toml"]);
    assert_eq!(
        (mapped.code, mapped.counts(), &mapped.json()["skipped"]),
        (0, [1, 2, 0, 0], &json!(1))
    );
    let retired = office.check("OR-MDR-1");
    assert_eq!(
        (&retired["standing"], &retired["licenses"][0]["expires"]),
        (&json!("lapsed"), &json!("2099-04-03"))
    );
    assert_eq!(
        import(&office, "december.csv", &rows, &[]).counts(),
        [0, 0, 3, 0]
    );

    office.write("map.toml", "[statuses]\nR = 'GONE'");
    assert!(
        import(&office, "december.csv", &rows, &["--map", "map.toml"])
            .err
            .contains("map.toml, line 2")
    );
}

#[test]
fn unknown_or_doubled_headings_are_settled_by_a_mapping() {
    let office = Office::new();
    office.write(
        "in.csv",
        "Ref,Who,Status,License Status\n7,Uma Lee,Active,Expired\n",
    );
    let import = |flags: &[&str]| {
        office.run(
            &[
                &[
                    "import", "--json", "in.csv", "--state", "OR", "--type", "DEN",
                ],
                flags,
            ]
            .concat(),
        )
    };
    let refused = import(&[]);
    assert_eq!(
        (
            refused.code,
            &refused.json()["undecided"][0]["columns"]
                .as_array()
                .unwrap()[..2]
        ),
        (1, &[json!("number"), json!("status")][..])
    );
    office.write(
        "map.toml",
        "[columns]\nnumber = 'Ref'\nstatus = 'license status'\nfull_name = 'Who'",
    );
    assert_eq!(
        (
            import(&["--map", "map.toml"]).counts(),
            import(&[]).counts()
        ),
        ([1, 0, 0, 0], [0, 0, 1, 0])
    );
    assert_eq!(office.serve().status_of("OR/DEN/7"), "EXPIRED");
}

#[test]
fn a_dry_run_shows_the_reading_and_the_changes_and_stores_nothing() {
    let office = Office::new();
    import(
        &office,
        "a.csv",
        &[
            "1,Uma Lee,Physician,Active,,",
            "2,Ed Ames,Physician,Active,,",
        ],
        &[],
    );
    let report = import(
        &office,
        "a.csv",
        &["1,Uma Lee,Physician,Revoked,,"],
        &["--dry-run", "--full"],
    )
    .json();
    assert_eq!(
        (
            &report["files"][0]["header_line"],
            &report["files"][0]["columns"]["number"]
        ),
        (&json!(3), &json!("Lic. No"))
    );
    assert_eq!(
        texts(&report["changes"], ""),
        [
            "OR-MDR-1 Uma Lee: ACTIVE -> REVOKED (\"Revoked\")",
            "OR-MDR-2: withdrawn"
        ]
    );
    assert_eq!(
        office.run(&["verify", "--json"]).json()["audit"]["events"],
        1
    );
    assert_eq!(
        ["OR-MDR-1", "OR-MDR-2"].map(|code| office.check(code)["standing"].take()),
        ["good"; 2]
    );
}

#[test]
fn a_whole_roster_withdraws_what_it_omits_but_only_of_its_own_source() {
    let office = Office::new();
    let rows: Vec<_> = (0..12)
        .map(|n| {
            format!(
                "{n},Uma Lee,Physician,{},,",
                if n == 1 { "Revoked" } else { "Active" }
            )
        })
        .collect();
    let rows: Vec<_> = rows.iter().map(String::as_str).collect();
    import(&office, "doctors-may.csv", &rows, &[]);
    import(
        &office,
        "dentists.csv",
        &["1,Ed Ames,Dentist,Active,,"],
        &[],
    );
    office.import_rows(&["OR,MDR,77,ACTIVE,Al,Best,"]);
    let server = office.serve();

    let stopped = import(
        &office,
        "cut.csv",
        &["11,Uma Lee,Physician,Expired,,"],
        &["--full"],
    );
    assert!(
        stopped.code == 1
            && stopped.err.contains("11 of the 12 licenses")
            && server.status_of("OR/MDR/11") == "ACTIVE"
    );
    assert_eq!(
        import(&office, "doctors-june.csv", &rows[2..], &["--full"]).json()["withdrawn"],
        2
    );
    assert!(
        server
            .get("/license/OR/MDR/0.json")
            .text
            .contains("no longer lists it")
    );
    assert_eq!(
        ["OR-MDR-0", "OR-MDR-1", "OR-DEN-1", "OR-MDR-77"]
            .map(|code| office.check(code)["standing"].take()),
        ["lapsed", "barred", "good", "good"]
    );

    assert_eq!(
        import(&office, "cut.csv", &rows[..3], &["--full", "--yes"]).json()["withdrawn"],
        9
    );
    assert_eq!(
        ["OR/MDR/0", "OR/MDR/11"].map(|license| server.status_of(license)),
        ["ACTIVE", "404"]
    );
}

#[test]
fn a_license_remembers_what_changed_and_from_which_row() {
    let office = Office::new();
    import(&office, "may.csv", &["1,Uma Lee,Physician,Active,,"], &[]);
    import(&office, "may.csv", &["1,Uma Lee,Physician,Active,,"], &[]);
    import(
        &office,
        "june.csv",
        &[
            "2,Ed Ames,Physician,Active,,",
            "1,Uma Lee,Physician,Suspended,,",
        ],
        &[],
    );
    let history = office.run(&["history", "--json", "or-mdr-1"]).json();
    assert_eq!(
        (
            texts(&history, "/origin/file"),
            &history[1]["origin"]["row"]
        ),
        (vec!["may.csv".into(), "june.csv".into()], &json!(2))
    );
    let change = |field, from, to| -> Value { json!({"field": field, "from": from, "to": to}) };
    assert_eq!(
        history[1]["changes"],
        json!([
            change("status", "ACTIVE", "SUSPENDED"),
            change("board_status", "Active", "Suspended")
        ])
    );
}
