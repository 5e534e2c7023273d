//! Board actions from a roster's columns and by hand, and how a suspension shows in every protocol.

use serde_json::json;

use crate::support::{
    browser::Browser,
    clinic::day_from_now,
    harness::*,
    provisioner::{self, Provisioner},
};

const HEADINGS: &str =
    "code,status,last_name,Last Renewed Date,Action,Start Date,End Date,Summary,Link";
const LICENSE_PAGE: &str = "licenses/WV-MDR-1";

/// Each row gives an active license's last renewal, and then an action.
fn import_actions(office: &Office, rows: &[&str]) -> Ran {
    let rows: String = rows
        .iter()
        .map(|row| format!("WV-MDR-1,Active,Lee,{row}\n"))
        .collect();
    office.import(format!("{HEADINGS}\n{rows}"))
}

#[test]
fn a_suspension_shows_in_every_protocol_and_on_the_pages() {
    let office = Office::new();
    let ran = office.import_rows(&[&format!("WV,MDR,1,Summary Suspension,Uma,Lee,{NPI}")]);
    assert_eq!((ran.code, ran.counts()), (0, [1, 0, 0, 0]));
    let server = office.serve();

    let mlvs = server.get("/license/WV/MDR/1.json");
    let reason = "WV-MDR-1 is suspended (the board says \"Summary Suspension\")";
    assert_eq!((mlvs.status, &mlvs.json["reason"]), (404, &json!(reason)));

    for status in ["SUSPENDED", "WITHHELD"] {
        assert_eq!(
            server.find(&format!(
                "Practitioner?license-status={status}&standing=review"
            )),
            format!("npi-{NPI}")
        );
    }
    assert_eq!(
        server.get("/fhir/VerificationResult/mlvs-WV-MDR-1").json["status"],
        "val-fail"
    );

    let scim = Provisioner::new(&office, &server, "scim");
    let user = scim
        .get(&scim.create(&provisioner::clinician("uma", NPI)))
        .json[provisioner::STANDING]
        .take();
    assert_eq!(
        (&user["standing"], &user["reasons"]),
        (&json!("review"), &json!([reason]))
    );
    assert_eq!(
        (
            &user["licenses"][0]["active"],
            &user["licenses"][0]["status"]
        ),
        (&json!(false), &json!("SUSPENDED"))
    );

    let page = server.get(&format!("/provider/npi-{NPI}")).text;
    assert!(
        page.contains("<h2>Suspended</h2>")
            && page.contains("Summary Suspension")
            && !page.contains("MLVS"),
        "{page}"
    );
    assert!(server.get("/?q=lee").text.contains(">Suspended</span>"));
}

#[test]
fn a_rosters_action_is_published_with_its_dates_summary_and_order() {
    let office = Office::new();
    import_actions(
        &office,
        &[",Probation,2026-01-15,2098-01-14,Poor <records>,https://board.example/1.pdf"],
    );
    let server = office.serve();
    assert_eq!(server.status_of("WV/MDR/1"), "ACTIVE_WITH_RESTRICTIONS");
    let page = server.get("/provider/mlvs-WV-MDR-1").text;
    for text in [
        "Probation, from 2026-01-15 through 2098-01-14",
        "Poor &#60;records",
        "href=\"https://board.example/1.pdf\"",
    ] {
        assert!(page.contains(text), "{text}: {page}");
    }
    let parts =
        server.get("/fhir/VerificationResult/mlvs-WV-MDR-1").json["extension"][0]["extension"]
            .take();
    assert_eq!(
        parts.as_array().unwrap().last().unwrap()["extension"],
        json!([
            {"url": "kind", "valueCode": "probation"},
            {"url": "start", "valueDate": "2026-01-15"},
            {"url": "end", "valueDate": "2098-01-14"},
            {"url": "summary", "valueString": "Poor <records>"},
            {"url": "order", "valueUrl": "https://board.example/1.pdf"},
        ])
    );
}

#[test]
fn only_an_action_in_force_changes_the_status() {
    let office = Office::new();
    for (rows, status) in [
        (&[",Suspension,2020-01-15,,,"][..], "SUSPENDED"),
        (&[",Suspension,2020-01-15,2020-06-30,,"], "ACTIVE"),
        (&[",Suspension,2020-01-15,12/31/99,,"], "SUSPENDED"),
        (&[",Suspension,2098-01-15,,,"], "ACTIVE"),
        (
            &[",Suspension,2020-01-15,,,", ",Reinstatement,2021-01-15,,,"],
            "ACTIVE",
        ),
        (
            &[",Reinstatement,2019-01-15,,,", ",Suspension,2020-01-15,,,"],
            "SUSPENDED",
        ),
        (&["2024-06-30,Suspension,2020-01-15,,,"], "ACTIVE"),
        (&["2024-06-30,Probation,2020-01-15,,,"], "PROBATION"),
        (
            &[",Consent Order,2020-01-15,,Placed on probation,"],
            "PROBATION",
        ),
        (&[",Reprimand,2020-01-15,,Late renewal,"], "ACTIVE"),
        (
            &[",Reprimand,2020-01-15,,Practiced while suspended,"],
            "UNKNOWN_WORD",
        ),
    ] {
        import_actions(&office, rows);
        assert_eq!(office.status_of("WV-MDR-1"), status, "{rows:?}");
    }
}

#[test]
fn a_roster_without_action_columns_ends_no_action() {
    let office = Office::new();
    import_actions(&office, &[",Suspension,2020-01-15,2098-01-14,,"]);
    office.import_rows(&["WV,MDR,1,ACTIVE,Uma,Lee,"]);
    assert_eq!(office.status_of("WV-MDR-1"), "SUSPENDED");
}

#[test]
fn a_revocation_by_an_action_is_as_hard_to_undo_as_a_stated_one() {
    let office = Office::new();
    office.import(
        "code,status,last_name,updated_at,Discipline\nWV-MDR-1,Active,Lee,2025-06-01,Revoked\n",
    );
    for (roster, flags) in [
        (
            "code,status,last_name,Discipline\nWV-MDR-1,Pending,Lee,\n",
            &[][..],
        ),
        (
            "code,status,last_name,updated_at,Discipline\nWV-MDR-1,Active,Lee,2020-06-01,\n",
            &[],
        ),
        (
            "code,last_name,Discipline\nWV-MDR-1,Lee,\n",
            &["--assume-status", "active"],
        ),
        (
            "code,status,last_name,Prior Discipline\nWV-MDR-1,Active,Lee,\n",
            &[],
        ),
    ] {
        office.import_roster(roster, flags);
        assert_eq!(office.status_of("WV-MDR-1"), "REVOKED", "{roster}");
    }
}

#[test]
fn an_action_entered_by_hand_outlasts_imports_until_staff_end_it() {
    let office = Office::new();
    office.import_rows(&["WV,MDR,1,ACTIVE,Uma,Lee,"]);
    let server = office.serve();
    let clerk = Browser::signed_in(&office, &server, "clerk", &[]);
    let send = |fields: &[(&str, &str)]| {
        let version = clerk.hidden(LICENSE_PAGE, "version");
        assert_eq!(
            clerk
                .post(LICENSE_PAGE, &[fields, &[("version", &version)]].concat())
                .status,
            303
        );
    };
    send(&[
        ("action", "add-action"),
        ("kind", "suspension"),
        ("first_day", &day_from_now(-3)),
        ("summary", "Fraud"),
    ]);
    office.import_rows(&["WV,MDR,1,ACTIVE,Uma,Lee-Oz,"]);
    assert_eq!(server.status_of("WV/MDR/1"), "404");

    let public_page = || server.get("/provider/mlvs-WV-MDR-1").text;
    send(&[("action", "end-action"), ("position", "0")]);
    assert!(server.status_of("WV/MDR/1") == "ACTIVE" && public_page().contains("Fraud"));
    send(&[("action", "remove-action"), ("position", "0")]);
    assert!(!public_page().contains("Fraud"));
    assert!(
        clerk
            .get(LICENSE_PAGE)
            .text
            .contains("status: ACTIVE → SUSPENDED")
    );
}

#[test]
fn an_action_by_hand_needs_a_web_link_and_dates_in_order() {
    let office = Office::new();
    office.import_rows(&["WV,MDR,1,ACTIVE,Uma,Lee,"]);
    let server = office.serve();
    let clerk = Browser::signed_in(&office, &server, "clerk", &[]);
    let form = [
        ("action", "add-action"),
        ("version", "1"),
        ("kind", "suspension"),
        ("first_day", "2026-02-01"),
    ];
    for (field, cause) in [
        (
            ("link_to_the_order", "javascript:alert(1)"),
            "not a web address",
        ),
        (("last_day", "2026-01-01"), "end before"),
    ] {
        let answer = clerk.post(LICENSE_PAGE, &[&form[..], &[field]].concat());
        assert!(
            answer.status == 400 && answer.text.contains(cause),
            "{}",
            answer.text
        );
    }
    assert_eq!(server.status_of("WV/MDR/1"), "ACTIVE");
}
