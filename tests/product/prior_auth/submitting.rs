//! Prior authorization on the wire: submitting, updating, cancelling, finding and deleting.

use reqwest::Method;
use serde_json::{Value, json};

use crate::support::{harness::*, jobs::Bulk, requests::*, signer::Signer, tokens::Client};

#[test]
fn a_submission_is_answered_under_one_id() {
    let office = Office::new();
    let server = office.payer();
    let caller = Bulk(&server, "");
    let answer = PasRequest::of(&[BED, OXYGEN, "X9999"]).post(caller, "/fhir/Claim$submit");
    let response = PasResponse::within(&answer.json);
    assert_eq!(
        (answer.status, answer.header("location")),
        (
            201,
            format!("{}{}", server.https, response.url("ClaimResponse")).as_str()
        )
    );
    assert_eq!(
        (response.summary().as_str(), &response.0["outcome"]),
        ("Pending A1 A4 A4", &json!("queued"))
    );
    assert!(
        [
            &answer.json["id"],
            &response.0["preAuthRef"],
            &response.0["identifier"][0]["value"]
        ]
        .iter()
        .all(|id| *id == response.id())
    );
    let paths = [
        &format!("ClaimResponse/{}", response.id()),
        "Patient/p",
        "Organization/plan",
        "Organization/clinic",
        "PractitionerRole/role",
        "Practitioner/cole",
    ];
    assert_eq!(
        texts(&answer.json["entry"], "/fullUrl"),
        paths.map(|path| format!("https://clinic.example/fhir/{path}"))
    );
    assert_eq!(server.get(answer.header("location")).json, answer.json);
}

#[test]
fn the_example_rules_decide_each_item() {
    let office = Office::new();
    let server = office.payer();
    let caller = Bulk(&server, "");

    let draft = |codes| {
        PasRequest::of(codes)
            .changed(|claim| claim["status"] = "draft".into())
            .submit(caller)
            .summary()
    };
    assert_eq!(
        [&["J7504"][..], &["82947"], &[BED, "95259"], &[]].map(draft),
        ["Denied A3", "Granted A1", "Partial A3 A1", "Pending"]
    );
}

#[test]
fn a_request_in_xml_is_answered_in_xml() {
    let office = Office::new();
    let server = office.payer();
    let caller = Bulk(&server, "");
    let answer = PasRequest::of(&[BED, OXYGEN, "X9999"]).post(caller, "/fhir/Claim$submit");
    let response = PasResponse::within(&answer.json);

    let xml = server
        .get(&format!("/fhir/Bundle/{}?_format=xml", response.id()))
        .text
        .replace("X9999", "J0485");
    let in_xml = server
        .request(Method::POST, "/fhir/Claim/$submit")
        .header("content-type", "application/xml")
        .header("accept", "application/json")
        .body(xml)
        .ask();
    assert!(
        in_xml.status == 201 && in_xml.text.contains(r#"<disposition value="Pending"/>"#),
        "{}",
        in_xml.text
    );
}

#[test]
fn a_server_without_rules_pends_a_request_in_the_bare_form_if_so_set() {
    let office = Office::with_settings("prior_auth_bare_response = true");
    let server = office.open();
    let response = PasResponse(
        PasRequest::of(&[BED])
            .post(Bulk(&server, ""), "/fhir/Claim/$submit")
            .json,
    );
    assert_eq!(
        (
            response.summary().as_str(),
            server.get(&response.url("ClaimResponse")).json
        ),
        ("Pending A4", response.0.clone())
    );
}

#[test]
fn an_unusable_request_is_refused_without_being_stored() {
    let office = Office::new();
    let server = office.payer();
    let changed = |change: fn(&mut Value)| PasRequest::of(&[BED, BED]).changed(change).0;
    for (body, cause) in [
        (
            json!({"resourceType": "Bundle", "type": "collection"}),
            "first entry is a Claim",
        ),
        (json!([]), "first entry is a Claim"),
        (
            changed(|claim| claim["patient"]["reference"] = "Patient/other".into()),
            "Claim.patient must",
        ),
        (
            changed(|claim| claim["item"][1]["sequence"] = 1.into()),
            "item[1].sequence",
        ),
        (
            changed(|claim| claim["item"][0]["quantity"] = json!({"value": -1})),
            "item[0].quantity",
        ),
        (
            changed(|claim| claim["item"][0] = "bed".into()),
            "Claim.item[0]",
        ),
        (
            changed(|claim| claim["status"] = "cancelled".into()),
            "has not submitted",
        ),
    ] {
        let answer = Bulk(&server, "").post("/fhir/Claim/$submit", &body);
        assert!(
            answer.status == 400 && answer.diagnostics().contains(cause),
            "{cause}: {}",
            answer.text
        );
    }
    let broken = server
        .request(Method::POST, "/fhir/Claim/$submit")
        .body("{")
        .ask();
    assert_eq!(
        [
            &broken.json["issue"][0]["severity"],
            &broken.json["issue"][0]["code"]
        ],
        ["fatal", "structure"]
    );
    assert_eq!(server.get("/pas/review").json["total"], 0);
}

#[test]
fn every_form_of_amendment_keeps_the_number() {
    let office = Office::new();
    let server = office.payer();
    let caller = Bulk(&server, "");
    let by_url = |request: PasRequest| {
        request.changed(|claim| {
            claim["related"] = json!([{
                "claim": {"reference": "Claim/c1"},
                "relationship": {"coding": [{"code": "prior"}]},
            }])
        })
    };
    let flag = |name| json!([{"url": format!("{PAS}/{name}"), "valueBoolean": true}]);
    let first = PasRequest::of(&[OXYGEN, OXYGEN]).submit(caller);
    let mut differential = PasRequest::of(&[]).changed(|claim| {
        claim["item"] = json!([item(4, BED)]);
        claim["meta"] = json!({"security": [{"code": "SUBSETTED"}]});
    });
    differential.0["entry"].as_array_mut().unwrap().truncate(1);
    for (update, expected) in [
        (
            PasRequest::of(&[BED, OXYGEN]).replacing(&first),
            "Pending A1 A4",
        ),
        (
            PasRequest::of(&[BED, OXYGEN])
                .replacing(&first)
                .changed(|claim| {
                    claim["item"][1]["modifierExtension"] = flag("extension-itemCancelled")
                }),
            "Granted A1 C",
        ),
        (
            by_url(PasRequest::of(&[BED, OXYGEN, OXYGEN])).changed(|claim| {
                claim["item"][0]["modifierExtension"] = flag("modifierextension-infoCancelled")
            }),
            "Pending C A4 A4",
        ),
        (
            by_url(PasRequest::of(&[BED, OXYGEN, OXYGEN]))
                .changed(|claim| claim["item"][2]["extension"] = coded("certificationType", "3")),
            "Pending A1 A4 C",
        ),
        (differential, "Pending A1 A4 C A1"),
        (
            by_url(PasRequest::of(&[]))
                .changed(|claim| claim["extension"] = coded("certificationType", "3")),
            "Cancelled C C C C",
        ),
    ] {
        let response = update.submit(caller);
        assert_eq!(
            (
                response.summary().as_str(),
                response.number(),
                &response.0["status"]
            ),
            (expected, first.number(), &json!("active"))
        );
        assert!(response.id() != first.id() && first.poll(caller).id() == response.id());
    }
    assert!(
        PasRequest::of(&[BED])
            .replacing(&first)
            .post(caller, "/fhir/Claim/$submit")
            .diagnostics()
            .contains("was cancelled")
    );

    let second = PasRequest::of(&[BED]).submit(caller);
    let cancel = PasRequest::of(&[BED]).changed(|claim| {
        claim["id"] = second.id().into();
        claim["status"] = "cancelled".into();
    });
    let mut other_patient = cancel.clone();
    other_patient.0["entry"][1]["resource"]["identifier"][0]["value"] = "M-2".into();
    assert_eq!(
        [&other_patient, &cancel, &cancel]
            .map(|request| request.post(caller, "/fhir/Claim/$submit").status),
        [400, 201, 400]
    );
    assert_eq!(
        (
            second.poll(caller).summary().as_str(),
            &second.poll(caller).0["status"]
        ),
        ("Cancelled C", &json!("cancelled"))
    );
    assert_eq!(server.get(&second.url("Claim")).json["status"], "cancelled");
}

#[test]
fn a_request_sent_again_is_the_same_authorization_even_at_the_same_moment() {
    let office = Office::new();
    let server = office.payer();
    let send = |time: u8| {
        let mut request = PasRequest::of(&[OXYGEN]);
        request.0["timestamp"] = format!("2026-03-01T12:00:0{time}Z").into();
        request.submit(Bulk(&server, ""))
    };
    let responses = std::thread::scope(|scope| {
        [0, 1, 2, 3]
            .map(|time| scope.spawn(move || send(time)))
            .map(|thread| thread.join().unwrap())
    });
    assert!(
        responses
            .iter()
            .all(|response| response.id() == responses[0].id())
    );
    let update = PasRequest::of(&[OXYGEN, BED]).replacing(&responses[0]);
    assert_eq!(
        update.submit(Bulk(&server, "")).id(),
        update.submit(Bulk(&server, "")).id()
    );
    assert_eq!(
        server
            .get(&format!("/fhir/Claim?patient.identifier={PATIENT}"))
            .json["total"],
        2
    );
}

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
fn the_second_base_shares_the_store() {
    let office = Office::new();
    let server = office.payer();
    let caller = Bulk(&server, "");
    let submit = format!("{STRICT}/Claim/$submit");
    let answer = PasRequest::of(&[OXYGEN]).post(caller, &submit);
    let response = PasResponse::within(&answer.json);
    assert!(
        answer
            .header("location")
            .starts_with(&format!("{}{STRICT}/ClaimResponse?", server.https))
    );
    assert_eq!(
        [
            &response.0["outcome"],
            &response.0["request"]["reference"],
            &answer.json["identifier"]["value"]
        ],
        ["complete", "https://clinic.example/fhir/Claim/c1", "t1"]
    );
    assert_eq!(response.poll(caller).0["outcome"], "queued");
}

#[test]
fn the_second_base_refuses_what_the_first_forgives() {
    let office = Office::new();
    let server = office.payer();
    let caller = Bulk(&server, "");
    let submit = format!("{STRICT}/Claim/$submit");
    PasRequest::of(&[OXYGEN]).post(caller, &submit);

    let mut unnamed = PasRequest::of(&[BED]);
    unnamed.0["entry"][2]["fullUrl"] = "plan".into();
    for (request, place) in [
        (PasRequest::of(&[]), "resource.item"),
        (unnamed, "entry[2].fullUrl"),
        (
            PasRequest::of(&["J0485"]).changed(|claim| claim["status"] = "draft".into()),
            "resource.status",
        ),
        (
            PasRequest::of(&["J2920"])
                .changed(|claim| claim["facility"] = json!({"reference": "Location/none"})),
            "must be in the Bundle",
        ),
        (
            PasRequest::of(&["J2930"]).changed(|claim| claim["color"] = "red".into()),
            "color",
        ),
    ] {
        let refused = request.post(caller, &submit);
        assert!(
            refused.status == 400 && refused.diagnostics().contains(place),
            "{}",
            refused.text
        );
        request.submit(caller);
    }
}

#[test]
fn the_second_base_declares_only_its_own_types() {
    let office = Office::new();
    let server = office.payer();
    assert_eq!(
        texts(
            &server.get(&format!("{STRICT}/metadata")).json["rest"][0]["resource"],
            "/type"
        ),
        ["Bundle", "Claim", "ClaimResponse", "Subscription"]
    );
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
