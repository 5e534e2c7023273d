//! Licenses in the directory.

use serde_json::{Value, json};

use crate::support::harness::*;

fn published(server: &Server) -> Vec<Value> {
    let mut all = Vec::new();
    for kind in ["Practitioner", "VerificationResult"] {
        let entries = server.get(&format!("/fhir/{kind}")).json["entry"].take();
        all.extend(
            entries
                .as_array()
                .into_iter()
                .flatten()
                .map(|entry| without_meta(entry["resource"].clone())),
        );
    }
    all.sort_by_key(Value::to_string);
    all
}

#[test]
fn a_submitted_practitioner_replaces_the_generated_one_while_it_has_the_npi() {
    let office = Office::new();
    let server = office.serve();
    let holder = || {
        server.get("/fhir/VerificationResult/mlvs-WV-MDR-1").json["target"][0]["reference"].clone()
    };
    office.import_rows(&[&format!("WV,MDR,1,ACTIVE,Uma,Lee,{NPI}")]);
    assert_eq!(holder(), format!("Practitioner/npi-{NPI}"));

    office.import_resources(&[practitioner("uma", "Lee", NPI)]);
    assert_eq!(holder(), "Practitioner/uma");
    assert_eq!(
        server.get(&format!("/fhir/Practitioner/npi-{NPI}")).status,
        410
    );
    assert_eq!(
        server.get("/fhir/Practitioner?license=WV-MDR-1").ids(),
        ["uma"]
    );

    office.import_resources(&[practitioner("uma", "Lee", OTHER_NPI)]);
    assert_eq!(
        server.get("/fhir/Practitioner?license=WV-MDR-1").ids(),
        [format!("npi-{NPI}")]
    );
    assert_eq!(
        without_meta(server.get("/fhir/Practitioner/uma").json),
        practitioner("uma", "Lee", OTHER_NPI)
    );
}

#[test]
fn a_practitioners_own_claim_cannot_contradict_the_board() {
    let claim = |state: &str| {
        json!({
            "identifier": [{"value": "MD-0001"}],
            "extension": [{
                "url": "q",
                "extension": [
                    {"url": "status", "valueCode": "active"},
                    {"url": "whereValid", "valueCodeableConcept": {"coding": [{"code": state}]}},
                ],
            }],
        })
    };
    let mut stated = practitioner("uma", "Lee", NPI);
    stated["qualification"] = json!([claim("WV"), claim("OH")]);
    let office = Office::new();
    office.import_rows(&[&format!("WV,MDR,1,REVOKED,Uma,Lee,{NPI}")]);
    office.import_resources(&[stated.clone()]);
    assert_eq!(office.import_resources(&[stated]).counts(), [0, 0, 1, 0]);

    let shown = office.serve().get("/fhir/Practitioner/uma").json["qualification"].take();
    assert_eq!(
        texts(&shown, "/extension/0/extension/0/valueCode"),
        ["revoked", "active"]
    );
    assert_eq!(shown[1], claim("OH"));
}

#[test]
fn what_is_published_depends_only_on_the_latest_statements() {
    // This does not use proptest: each attempt at shrinking would need six new servers. A failure
    // names its step instead.
    let mut random = fastrand::Rng::with_seed(3);
    let npis = [NPI, OTHER_NPI, "2900009038", ""];
    let lived = Office::new();
    let mut latest = std::collections::BTreeMap::new();
    let lived_server = lived.serve();
    for step in 1..=60 {
        let number = random.u8(0..4);
        let npi = random.choice(npis).unwrap();
        let (key, file) = if random.bool() {
            let status = random.choice(["ACTIVE", "REVOKED", "SUSPENDED"]).unwrap();
            (
                number,
                format!(
                    "{HEADER},updated_at\nWV,MDR,{number},{status},Uma,Lee{step},{npi},2026-01-01"
                ),
            )
        } else {
            (
                10 + number,
                practitioner(&format!("p{number}"), "Lee", npi).to_string(),
            )
        };
        lived.import(&file);
        latest.insert(key, file);
        if step % 12 == 0 {
            let fresh = Office::new();
            for file in latest.values() {
                fresh.write(&format!("in/{}", random.u64(..)), file);
            }
            fresh.run(&["import", "in"]);
            assert_eq!(
                published(&fresh.serve()),
                published(&lived_server),
                "step {step}"
            );
        }
    }
}

#[test]
fn a_boards_license_cannot_be_forged_or_frozen_by_writing_it_back() {
    let office = Office::new();
    office.import_rows(&[&format!("WV,MDR,1,ACTIVE,Uma,Lee,{NPI}")]);
    let server = office.open();
    let mut copy = server.get(&format!("/fhir/Practitioner/npi-{NPI}")).json;
    copy["id"] = json!("copy");
    copy["identifier"][0]["value"] = json!(OTHER_NPI);
    assert!(server.put(&copy).json["qualification"].is_null());

    let mut forged = server.get("/fhir/VerificationResult/mlvs-WV-MDR-1").json;
    forged["status"] = "attested".into();
    assert_eq!(server.put(&forged).status, 409);
    forged["id"] = "mine".into();
    assert!(server.put(&forged).json["extension"].is_null());
    let delete = |path: &str| {
        server
            .request(reqwest::Method::DELETE, &format!("/fhir/{path}"))
            .ask()
            .status
    };
    assert_eq!(
        [
            delete("VerificationResult/mlvs-WV-MDR-1"),
            delete(&format!("Practitioner/npi-{NPI}"))
        ],
        [409; 2]
    );

    server.put(&practitioner("uma", "Lee", NPI));
    assert_eq!(
        (
            delete("Practitioner/uma"),
            server.find("Practitioner?license-status=ACTIVE")
        ),
        (204, format!("npi-{NPI}"))
    );
}
