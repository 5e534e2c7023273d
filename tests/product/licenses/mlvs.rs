//! MLVS over HTTP.

use reqwest::Method;
use serde_json::json;

use crate::support::harness::*;

fn board() -> (Office, Server) {
    let office = Office::new();
    office.run(&["import", ROSTER]);
    let server = office.serve();
    (office, server)
}

#[test]
fn a_license_is_served_at_every_spelling_of_its_url() {
    let (_office, server) = board();
    let answer = server.get("/license/WV/MDR/99901.json");
    assert_eq!(answer.header("content-type"), "application/json");
    assert_eq!(
        answer.json,
        json!({
            "first_name": "Uma",
            "last_name": "Garrumber",
            "state": "WV",
            "credential": "Medical Doctor",
            "code": "WV-MDR-99901",
            "license_type": "MDR",
            "number": "99901",
            "npi": NPI,
            "status": "ACTIVE",
            "created_at": "2007-09-18",
            "updated_at": "2026-11-30",
            "date_created": "2007-09-18",
            "date_updated": "2026-11-30",
        })
    );
    for alias in [
        "WV/MDR/99901",
        "WV-MDR/99901.json",
        "WV-MDR/99901",
        "WV-MDR-99901.json",
        "wv/mdr/99901.json",
    ] {
        assert_eq!(
            server.get(&format!("/license/{alias}")).text,
            answer.text,
            "{alias}"
        );
    }
}

#[test]
fn a_number_with_punctuation_has_a_url() {
    let office = Office::new();
    office.import_rows(&["DE,MDR,C1-00.24,ACTIVE,A,B,", "DE,MDR,g 12_3,EXPIRED,A,B,"]);
    let server = office.serve();
    assert_eq!(
        server.get("/license/DE/MDR/C1-00.24").json["code"],
        "DE-MDR-C1-00.24"
    );
    assert_eq!(server.status_of("DE/MDR/G%2012_3"), "EXPIRED");
    assert_eq!(server.get("/fhir/VerificationResult").ids().len(), 2);
}

#[test]
fn anything_else_is_404_with_a_reason() {
    let (_office, server) = board();
    for (path, reason) in [
        ("/license/WV/MDR/1.json", "no license WV-MDR-1"),
        ("/license/WV/MDR/99901.json.bak", "no license"),
        ("/license/WV/DOS/903.json", "no license"),
        ("/license/NY/MDR/999909.json", "NY has no license type MDR"),
        (
            "/license/WV/MDR/99914.json",
            "is suspended (the board says \"SUSPENDED\")",
        ),
        ("/license/WV/MDR/99915.json", "disagree"),
        ("/license/WV/MDR/99901/x.json", "the URL is"),
        ("/npi/2900009062.json", "check digit"),
        ("/npi/1234567893.json", "no license with the NPI"),
    ] {
        let answer = server.get(path);
        assert_eq!(answer.status, 404, "{path}");
        assert!(
            answer.json["reason"].as_str().unwrap().contains(reason),
            "{path}: {}",
            answer.text
        );
    }
}

#[test]
fn an_npis_list_of_licenses_does_not_hide_a_suspension() {
    let office = Office::new();
    let rows = ["WV,MDR,1,ACTIVE", "OH,MDR,2,Suspended", "KY,MDR,3,EXPIRED"]
        .map(|start| format!("{start},Uma,Lee,{NPI}"));
    office.import_rows(&rows.each_ref().map(String::as_str));
    let holder = office.serve().get(&format!("/npi/{NPI}.json")).json;
    assert_eq!(
        texts(&holder["licenses"], "/code"),
        ["KY-MDR-3", "WV-MDR-1"]
    );
    assert_eq!(texts(&holder["withheld"], "/board_status"), ["Suspended"]);
}

#[test]
fn a_license_may_be_cached_only_with_revalidation() {
    let (_office, server) = board();
    let path = "/license/WV/MDR/99901.json";
    let first = server.get(path);
    assert_eq!(
        first.header("cache-control"),
        "public, max-age=0, must-revalidate"
    );
}

#[test]
fn head_gives_the_etag_without_the_body() {
    let (_office, server) = board();
    let path = "/license/WV/MDR/99901.json";
    let first = server.get(path);
    let head = server.request(Method::HEAD, path).ask();
    assert_eq!(
        (head.status, head.text.as_str(), head.header("etag")),
        (200, "", first.header("etag"))
    );
}

#[test]
fn any_web_site_may_read_a_license() {
    let (_office, server) = board();
    let path = "/license/WV/MDR/99901.json";
    let first = server.get(path);
    assert_eq!(first.header("access-control-allow-origin"), "*");
    let preflight = server
        .request(Method::OPTIONS, path)
        .header("origin", "https://a.example")
        .header("access-control-request-method", "GET")
        .ask();
    assert_eq!(
        (
            preflight.status,
            preflight.header("access-control-allow-methods")
        ),
        (204, "GET, HEAD")
    );
}

#[test]
fn an_etag_matches_until_the_license_changes() {
    let (office, server) = board();
    let path = "/license/WV/MDR/99901.json";
    let first = server.get(path);

    for site in [&server.https, &server.http] {
        let cached = server
            .request(Method::GET, &format!("{site}{path}"))
            .header("if-none-match", first.header("etag"))
            .ask();
        assert_eq!((cached.status, cached.text.as_str()), (304, ""));
    }
    office.import_rows(&["WV,MDR,99901,REVOKED,Uma,Garrumber,"]);
    assert_eq!(
        server
            .request(Method::GET, path)
            .header("if-none-match", first.header("etag"))
            .ask()
            .json["status"],
        "REVOKED"
    );
}

#[test]
fn a_status_imported_while_serving_changes_the_very_next_answer() {
    let office = Office::new();
    let server = office.serve();
    for (word, mlvs, qualification, verification) in [
        ("ACTIVE", "ACTIVE", "active", "validated"),
        ("SUSPENDED", "404", "inactive", "val-fail"),
        (
            "Active with restrictions",
            "ACTIVE_WITH_RESTRICTIONS",
            "active",
            "validated",
        ),
        ("", "404", "unknown", "req-revalid"),
        ("REVOKED", "REVOKED", "revoked", "val-fail"),
    ] {
        office.import_rows(&[&format!("WV,MDR,1,{word},Uma,Lee,{NPI}")]);
        assert_eq!(server.status_of("WV/MDR/1"), mlvs);
        let found = server
            .get(&format!("/fhir/Practitioner?identifier={NPI}"))
            .json;
        let license = &found["entry"][0]["resource"]["qualification"][0];
        assert_eq!(
            license["extension"][0]["extension"][0]["valueCode"],
            qualification
        );
        assert_eq!(
            server.get("/fhir/VerificationResult/mlvs-WV-MDR-1").json["status"],
            verification
        );
        assert_eq!(
            server.get("/fhir/Practitioner?license-status=ACTIVE").json["total"],
            u8::from(mlvs == "ACTIVE")
        );
    }
}

#[test]
fn an_operator_extends_the_list_of_license_types() {
    let rows = ["WV,DOU,1,ACTIVE,A,B,", "PW,MDR,2,ACTIVE,A,B,"];
    assert_eq!(Office::new().import_rows(&rows).counts(), [0, 0, 0, 2]);
    let office = Office::with_settings(
        "license_types = [{code = 'DOU', credential = 'Doula'}, {code = 'MDR', credential = \
         'Doctor', states = ['PW']}]",
    );
    assert_eq!(office.import_rows(&rows).counts(), [2, 0, 0, 0]);
    assert_eq!(
        office.serve().get("/license/WV/DOU/1.json").json["credential"],
        "Doula"
    );
}
