//! Finding and deleting prior-authorization requests, and who may do so.

use reqwest::Method;
use serde_json::json;

use crate::support::{harness::*, jobs::Bulk, requests::*, signer::Signer, tokens::Client};

#[test]
fn deleting_any_record_of_a_request_erases_them_all() {
    let office = Office::new();
    let server = office.payer();
    let caller = Bulk(&server, "");
    let kept = PasRequest::of(&[BED])
        .changed(|claim| claim["status"] = "draft".into())
        .submit(caller);
    for kind in ["Bundle", "Claim", "ClaimResponse"] {
        let first = PasRequest::of(&[OXYGEN]).submit(caller);
        let update = PasRequest::of(&[BED]).replacing(&first).submit(caller);
        assert_eq!(
            server.find(&format!(
                "{kind}?patient.identifier=urn:ids|{PATIENT}&_count=2"
            )),
            [kept.id(), first.id(), update.id()].join(" ")
        );
        assert_eq!(
            server.find(&format!("{kind}?patient.identifier={PATIENT}&status=draft")),
            if kind == "ClaimResponse" {
                ""
            } else {
                kept.id()
            }
        );
        assert_eq!(
            server.get(&format!("/fhir/{kind}/{}", first.id())).json["resourceType"],
            kind
        );
        assert_eq!(
            [
                format!("/fhir/{kind}"),
                first.url(kind).replace(PATIENT, "M-2")
            ]
            .map(|url| server.get(&url).status),
            [400, 404]
        );

        let delete = || {
            server.request(Method::DELETE, &update.url(kind)).ask().json["issue"][0]["code"].take()
        };
        assert_eq!([delete(), delete()], ["deleted", "incomplete"]);
        assert_eq!(
            ["Bundle", "Claim", "ClaimResponse"].map(|kind| server.get(&first.url(kind)).status),
            [404; 3]
        );
    }
    server.stop();
    std::fs::remove_dir_all(office.path("data/index")).unwrap();
    assert_eq!(
        office
            .payer()
            .find(&format!("Claim?patient.identifier={PATIENT}")),
        kept.id()
    );
}

#[test]
fn an_inquiry_matches_by_identifier_number_or_example() {
    let office = Office::new();
    let server = office.payer();
    let caller = Bulk(&server, "");
    let traced = |codes: &[&str], trace: &str| {
        PasRequest::of(codes).changed(|claim| claim["identifier"][0]["value"] = trace.into())
    };
    let bed = traced(&[BED], "bed").submit(caller);
    let oxygen = traced(&[OXYGEN], "oxygen").submit(caller);
    let by_number = traced(&[OXYGEN], "new").changed(|claim| {
        claim["item"][0]["extension"] = json!([{
            "url": format!("{PAS}/extension-authorizationNumber"),
            "valueString": bed.number(),
        }])
    });
    let other_provider = traced(&[BED], "new").changed(|claim| {
        claim["provider"] = json!({"identifier": {"value": "C-2"}});
        claim["careTeam"][0]["provider"] = json!({"display": "Other"});
    });
    let bed = bed.id();
    let oxygen = oxygen.id();
    for (inquiry, at_fhir, strictly) in [
        (traced(&[OXYGEN], "bed"), vec![bed], vec![oxygen]),
        (
            traced(&["not-applicable"], "new"),
            vec![oxygen, bed],
            vec![oxygen, bed],
        ),
        (by_number, vec![bed], vec![bed]),
        (other_provider, vec![], vec![]),
    ] {
        let answer = inquiry.post(caller, "/fhir/Claim/$inquiry");
        let ids: Vec<_> = texts(&answer.json["entry"], "/resource/id")
            .into_iter()
            .filter(|id| id.len() == 36)
            .collect();
        assert_eq!(
            (answer.status, ids),
            (
                if at_fhir.is_empty() { 404 } else { 200 },
                at_fhir.into_iter().map(String::from).collect()
            )
        );
        let answer = inquiry.post(caller, &format!("{STRICT}/Claim/$inquire"));
        assert_eq!(answer.json["resourceType"], "Parameters");
        assert_eq!(
            texts(&answer.json["parameter"], "/resource/entry/0/resource/id"),
            strictly
        );
    }
}

#[test]
fn no_organization_sees_or_alters_anothers_request_for_the_same_patient() {
    let office = Office::new();
    let client = Client::add(&office, Signer::rsa(), "system/*.read");
    let other = office.bearer("system/*.*");
    let narrow = office.bearer("system/Location.read");
    let server = office.serve();
    let token = client.token(&server, "system/*.read offline_access");
    let owner = Bulk(&server, &token);
    let stranger = Bulk(&server, &other);
    let request = PasRequest::of(&[OXYGEN]);
    let response = request.submit(owner);
    assert_eq!(
        request
            .post(Bulk(&server, &narrow), "/fhir/Claim/$submit")
            .status,
        403
    );

    for base in ["/fhir", STRICT] {
        for kind in ["Bundle", "Claim", "ClaimResponse"] {
            for url in [
                response.url(kind).replace("/fhir", base),
                format!("{base}/{kind}/{}", response.id()),
            ] {
                assert_eq!(
                    (
                        stranger.get(&url).status,
                        &stranger.request(Method::DELETE, &url).ask().json["issue"][0]["code"]
                    ),
                    (404, &json!("incomplete"))
                );
            }
            assert_eq!(
                stranger
                    .get(&format!("{base}/{kind}?patient.identifier={PATIENT}"))
                    .json["total"],
                0
            );
        }
        assert!(
            !request
                .post(stranger, &format!("{base}/Claim/$inquire"))
                .text
                .contains(response.id())
        );
        assert_eq!(
            request
                .clone()
                .replacing(&response)
                .post(stranger, &format!("{base}/Claim/$submit"))
                .status,
            400
        );
    }
    for url in [
        "/pas/review",
        &format!("/pas/review/{}", response.number()),
        "/pas/metrics",
    ] {
        assert_eq!(owner.get(url).status, 403);
    }
    assert_eq!(
        response
            .rule(owner, json!({"version": 1, "action": "approve"}))
            .status,
        403
    );
    assert!(request.submit(stranger).id() != response.id() && response.poll(owner).0 == response.0);
    assert!(
        !office.read("server.log").contains(PATIENT)
            && !server
                .get_as(&office.admin_token(), "/fhir/AuditEvent")
                .text
                .contains(PATIENT)
    );
}
