//! Importing rosters.

use crate::support::harness::*;

#[test]
fn each_refusal_names_its_file_row_and_cause_and_stops_no_other_row() {
    let office = Office::new();
    let ran = office.run(&["import", "--json", ROSTER]);
    assert_eq!(
        (ran.code, ran.counts(), ran.warnings()),
        (3, [11, 0, 0, 7], vec!["no_expiry".into(), "bad_npi".into()])
    );
    let causes = [
        "no license type MDR",
        "ZZ is not",
        "\"../99912\"",
        "no status",
        "disagree",
        "disagree",
        "no license number",
    ];
    for ((refusal, cause), row) in ran.json()["refusals"]
        .as_array()
        .unwrap()
        .iter()
        .zip(causes)
        .zip([11, 12, 13, 14, 16, 17, 18])
    {
        assert_eq!(
            refusal["place"],
            serde_json::json!({"file": ROSTER, "row": row, "line": row + 1})
        );
        assert!(
            refusal["cause"].as_str().unwrap().contains(cause),
            "{refusal}"
        );
    }
    let again = office.run(&["import", ROSTER]).out;
    assert!(
        again.contains("mlvs_native.csv, row 14 (line 15): WV-MDR-99913")
            && again.ends_with("0 added, 0 changed, 11 unchanged, 7 refused\n")
    );
}

#[test]
fn however_a_roster_was_saved_it_reads_the_same() {
    let clean = "state,license_type,number,status,last_name,updated_at\n\
                 WV,MDR,007,ACTIVE,Núñez,2026-11-30\n";
    let utf16 = |order: fn(u16) -> [u8; 2], mark: &str| {
        [mark, clean]
            .concat()
            .encode_utf16()
            .flat_map(order)
            .collect::<Vec<_>>()
    };
    let office = Office::new();
    assert_eq!(office.import(clean).counts(), [1, 0, 0, 0]);
    for saved in [
        format!("\u{feff}{}", clean.replace('\n', "\r\n")).into_bytes(),
        clean.replace('\n', "\r").into(),
        utf16(u16::to_le_bytes, "\u{feff}"),
        utf16(u16::to_be_bytes, ""),
        encoding_rs::WINDOWS_1252.encode(clean).0.into(),
        format!("sep=;\n{}", clean.replace(',', ";")).into(),
        clean.replace(',', "\t").into(),
        format!(
            "Board roster, by status\n\n{},,,\n",
            clean.replace(',', " , ")
        )
        .into(),
        "Date Updated,LAST NAME,Status,Number,License Type,State,\n\
         11/30/2026,\"Núñez\",ACTIVE,\"=\"\"007\"\"\",mdr,wv,"
            .into(),
        "code,status,last_name,updated_at\nWV-MDR-007,ACTIVE,Núñez,20261130".into(),
        clean
            .replace("007", "007.0")
            .replace("2026-11-30", "20261130.0")
            .into(),
    ] {
        assert_eq!(
            office.import(&saved).counts(),
            [0, 0, 1, 0],
            "{}",
            String::from_utf8_lossy(&saved)
        );
    }
}

#[test]
fn no_fault_in_a_row_leaves_active_published() {
    let office = Office::new();
    let server = office.serve();
    for (rows, now) in [
        (&["WV,MDR,1,REVOKED,Uma,Lee,not an NPI"][..], "REVOKED"),
        (&["WV,MDR,1,REVOKED"], "REVOKED"),
        (&["WV,MDR,1.0,REVOKED,Uma,Lee,"], "REVOKED"),
        (&["WV,MDR,1,ACTIVE,Uma,Lee, Jr,2900009012"], "404"),
        (
            &[
                "WV,MDR,2,ACTIVE,\"Bud,Ames,",
                "WV,MDR,1,REVOKED,Uma,Lee,",
                "WV,MDR,3,ACTIVE,Al\",Fox,",
            ],
            "REVOKED",
        ),
        (
            &["WV,MDR,1,REVOKED,Uma,Lee,", "WV,MDR,1,ACTIVE,Uma,Lee,"],
            "404",
        ),
        (
            &["WV,MDR,1,ACTIVE,Ed,Ames,", "WV,MDR,1,ACTIVE,Uma,Lee,"],
            "404",
        ),
    ] {
        office.import_rows(&["WV,MDR,1,ACTIVE,Uma,Lee,"]);
        assert_eq!(server.status_of("WV/MDR/1"), "ACTIVE");
        office.import_rows(rows);
        assert_eq!(server.status_of("WV/MDR/1"), now, "{rows:?}");
    }
}

#[test]
fn agreeing_rows_merge_and_otherwise_the_later_expiry_wins() {
    let office = Office::new();
    let rows = format!(
        "{HEADER},date_expires\nWV,MDR,1,ACTIVE,Uma,Lee,{NPI},\nWV,MDR,1,active,UMA,LEE,,\n\
         WV,MDR,2,ACTIVE,Ed,Ames,,2099-01-31\nWV,MDR,2,EXPIRED,Ed,Ames,,2020-01-31\n"
    );
    let ran = office.import(&rows);
    assert_eq!(
        (ran.code, ran.counts(), &ran.json()["repeated"]),
        (0, [2, 0, 0, 0], &2.into())
    );
    assert_eq!(office.import(&rows).counts(), [0, 0, 2, 0]);
    let server = office.serve();
    assert_eq!(server.get("/license/WV/MDR/1.json").json["npi"], NPI);
    assert_eq!(
        server.get("/license/WV/MDR/2.json").json["date_expires"],
        "2099-01-31"
    );
}

#[test]
fn a_later_expiry_never_overrules_a_revocation() {
    let office = Office::new();
    office.import(
        "code,status,last_name,date_expires\nWV-MDR-1,ACTIVE,Lee,2099-06-30\n\
         WV-MDR-1,REVOKED,Lee,2026-12-01\n",
    );
    assert_eq!(office.serve().status_of("WV/MDR/1"), "404");
}

#[test]
fn a_row_that_is_shifted_before_its_code_or_contradicts_it_still_withdraws_active() {
    let office = Office::new();
    let server = office.serve();
    for row in ["1,Lee, Jr,WV,MDR,REVOKED,", "1,Lee,WV,MDR,ACTIVE,WV-MDR-2"] {
        let roster = |row| {
            format!(
                "number,last_name,state,license_type,status,code\n5,Ames,WV,MDR,ACTIVE,\n\
                 6,Best,WV,MDR,ACTIVE,\n{row}\n"
            )
        };
        office.import(roster("1,Lee,WV,MDR,ACTIVE,"));
        assert_eq!(
            (
                office.import(roster(row)).counts(),
                server.status_of("WV/MDR/1")
            ),
            ([0, 0, 2, 1], "404".into())
        );
    }
}

#[test]
fn a_revocation_from_a_file_without_npis_still_reaches_the_provider() {
    let office = Office::new();
    office.import_rows(&[&format!("WV,MDR,1,ACTIVE,Uma,Lee,{NPI}")]);
    office.import("code,status,last_name\nWV-MDR-1,REVOKED,LEE\n");
    assert_eq!(office.check(NPI)["standing"], "barred");
}

#[test]
fn an_older_roster_cannot_undo_a_revocation() {
    let office = Office::new();
    let roster =
        |status, day| format!("code,status,last_name,updated_at\nWV-MDR-1,{status},Lee,{day}\n");
    office.import(roster("REVOKED", "2026-06-01"));
    assert_eq!(
        office.import(roster("ACTIVE", "2026-05-01")).counts(),
        [0, 0, 0, 1]
    );
    assert_eq!(
        office.import(roster("ACTIVE", "2026-07-01")).counts(),
        [0, 1, 0, 0]
    );
    assert_eq!(
        office.import(roster("REVOKED", "2026-06-01")).counts(),
        [0, 1, 0, 0]
    );
    office.import(roster("REVOKED", ""));
    assert_eq!(
        office.import(roster("ACTIVE", "2020-01-01")).counts(),
        [0, 0, 0, 1]
    );
}

#[test]
fn doubts_are_warnings_and_unknown_columns_stay_private() {
    let office = Office::new();
    let ran = office.import(
        "code,status,last_name,ssn,date_issued,date_expires\n\
         WV-MDR-1,ACTIVE,Lee,123-45-6789,03/04/2001,2002-01-01\n",
    );
    assert_eq!(
        (ran.code, ran.warnings()),
        (
            0,
            [
                "no_name",
                "ignored_columns",
                "bad_date",
                "active_past_expiry"
            ]
            .map(String::from)
            .into()
        )
    );
    let document = office.serve().get("/license/WV/MDR/1.json");
    assert!(
        document.json["status"] == "ACTIVE"
            && document.json["date_issued"].is_null()
            && !document.text.contains("6789")
    );
}

#[test]
fn a_file_that_cannot_be_used_says_why() {
    let office = Office::new();
    for (content, cause) in [
        (
            &b"state,license_type,number\nWV,MDR,1\n"[..],
            "lacks status",
        ),
        (
            b"code,status,Status\nWV-MDR-1,ACTIVE,REVOKED\n",
            "two status columns",
        ),
        (b"Dear board,\n", "neither FHIR JSON nor a roster"),
        (b"{\"a\": 1}", "no resourceType"),
        (b"", "empty"),
    ] {
        let ran = office.import(content);
        assert!(
            ran.code == 1
                && ran.json()["refusals"][0]["cause"]
                    .as_str()
                    .unwrap()
                    .contains(cause),
            "{}",
            ran.out
        );
    }
    let missing = office.run(&["import", "absent.csv"]);
    assert!(missing.code == 1 && missing.err.contains("cannot read absent.csv"));
    assert_eq!(office.run(&["import"]).code, 2);
}

#[test]
fn control_characters_in_a_file_do_not_reach_the_terminal() {
    let office = Office::new();
    office.write(
        "\u{1b}[2J.csv",
        format!("{HEADER}\nWV,MDR,1,\u{1b}[31mred,A,B,\n"),
    );
    let ran = office.run(&["import", "\u{1b}[2J.csv"]);
    assert!(
        ran.out.contains("[31mred") && !ran.out.contains('\u{1b}'),
        "{}",
        ran.out
    );
}
