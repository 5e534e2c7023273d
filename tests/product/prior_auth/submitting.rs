//! Submitting, updating and canceling prior-authorization requests.

use reqwest::Method;
use serde_json::{Value, json};

use crate::support::{harness::*, jobs::Bulk, requests::*};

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
                .changed(|claim| claim["provider"] = json!({"reference": "Organization/none"})),
            "Organization/none",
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
