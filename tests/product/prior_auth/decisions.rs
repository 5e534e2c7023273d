//! Rules, standing, reviewers and documents.

use jiff::{ToSpan, civil::Date};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::{clinic::day_from_now, harness::*, jobs::Bulk, requests::*};

fn office_with(rules: &str) -> Office {
    let office = Office::with_settings("prior_auth_rules = 'rules.toml'");
    office.write("rules.toml", rules);
    office
}

fn approving(code: &str, rest: &str) -> String {
    format!(
        "[[rule]]\nname = '{code}'\nsystem = 'HCPCS'\ncodes = ['{code}']\naction = 'approve'\n\
         {rest}\n"
    )
}

#[test]
fn a_rule_approves_only_when_its_condition_is_known_to_hold() {
    let rules = [
        approving("A1", "when.diagnosis = ['J44*', 'I27.0']"),
        approving("A2", "when.quantity = { max = 2 }"),
        approving("A3", "when.age = { min = 18, max = 64 }"),
        approving("A4", "when.answer = { link_id = 'spo2', max = 88 }"),
        approving("A5", "when.answer = { link_id = 'mobile', equals = true }"),
        approving(
            "A6",
            "when.fhirpath = \"Observation.where(status = 'final').exists()\"",
        ),
        approving("B10..B12", ""),
    ];
    let office = office_with(&format!("version = 'spring'\n{}", rules.concat()));
    let server = office.open();
    let day_of_service: Date = day_from_now(200).parse().unwrap();
    let just_eighteen = day_of_service - 18.years();
    let request =
        |diagnosis: &str, quantity: u8, born: Date, answers: (u8, bool), observed: &str| {
            let inner = json!([
                {"linkId": "spo2", "answer": [{"valueQuantity": {"value": answers.0}}]},
                {"linkId": "mobile", "answer": [{"valueBoolean": answers.1}]},
            ]);
            let mut request = PasRequest::complete(&["A1", "A2", "A3", "A4", "A5", "A6"])
                .including(json!({
                    "resourceType": "Condition",
                    "id": "d",
                    "code": {"coding": [{"code": diagnosis}]},
                }))
                .including(json!({
                    "resourceType": "QuestionnaireResponse",
                    "id": "q",
                    "status": "completed",
                    "subject": {"reference": "Patient/p"},
                    "item": [{"linkId": "group", "item": inner}],
                }))
                .including(json!({"resourceType": "Observation", "id": "o", "status": observed}))
                .changed(|claim| {
                    claim["diagnosis"] = json!([{
                        "sequence": 1,
                        "diagnosisReference": {"reference": "Condition/d"},
                    }]);
                    claim["item"][1]["quantity"] = json!({"value": quantity});
                    claim["item"][2]["servicedDate"] = day_of_service.to_string().into();
                });
            request.0["entry"][1]["resource"]["birthDate"] = born.to_string().into();
            request.submit(Bulk(&server, ""))
        };
    let granted = request("J44.9", 2, just_eighteen, (88, true), "final");
    assert_eq!(granted.summary(), "Granted A1 A1 A1 A1 A1 A1");
    assert_eq!(
        request(
            "I27.01",
            3,
            just_eighteen + 2.days(),
            (89, false),
            "preliminary"
        )
        .summary(),
        "Pending A4 A4 A4 A4 A4 A4"
    );
    assert_eq!(
        PasRequest::complete(&["A1", "A3", "A4", "A6", "b11", "B13", "B1X", "B110"])
            .submit(Bulk(&server, ""))
            .summary(),
        "Pending A4 A4 A4 A4 A1 A4 A4 A4"
    );
    let by = &granted.case(Bulk(&server, ""))["items"][2]["decision"]["by"]["rules"];
    assert!(
        by["rule"] == "A3" && by["version"].as_str().unwrap().starts_with("spring "),
        "{by}"
    );
}

#[test]
fn a_rule_gives_a_period_a_quantity_or_a_reason() {
    let deny = "[[rule]]\nname = 'no'\nsystem = 'HCPCS'\ncodes = ['D1']\naction = 'deny'\n\
                reason = 'Not a covered benefit.'\nreason_code = '0F'\n";
    let office = office_with(&(approving("A1", "days = 30\nquantity = 4") + deny));
    let server = office.open();
    let request = PasRequest::complete(&["A1", "D1"]).changed(|claim| {
        claim["item"][0]["quantity"] = json!({"value": 6});
        claim["item"][0]["servicedDate"] = day_from_now(100).into();
    });
    let response = PasResponse::within(
        &request
            .post(Bulk(&server, ""), &format!("{STRICT}/Claim/$submit"))
            .json,
    );
    assert_eq!(response.summary(), "Partial A6 A3");
    assert_eq!(
        (
            &response.0["preAuthPeriod"],
            &response.0["addItem"][0]["quantity"]
        ),
        (
            &json!({"start": day_from_now(100), "end": day_from_now(129)}),
            &json!({"value": 4})
        )
    );
    assert_eq!(
        (
            &response.0["item"][1]["noteNumber"],
            &response.0["processNote"][1]["text"]
        ),
        (&json!([2]), &json!("Not a covered benefit."))
    );
    assert!(response.0["item"][1].to_string().contains(r#""code":"0F""#));
}

#[test]
fn a_faulty_rules_file_stops_the_server_with_its_line_number() {
    for (rules, cause) in [
        (
            approving("A1", "wehn.age = { min = 1 }"),
            "line 6: unknown field `wehn`",
        ),
        (
            approving("A1", "when.age = { min = 9, max = 1 }"),
            "line 6: give min, max or both",
        ),
        (
            approving("A1", "when.fhirpath = 'stauts.exists()'"),
            "line 6: fhirpath: ",
        ),
        (
            approving("A1", "when.diagnosis = ['J44, J45']"),
            "line 6: list diagnosis codes",
        ),
        (
            approving("A1", "when.diagnosis = ['J40-J47']"),
            "line 6: list diagnosis codes",
        ),
        (
            approving("J7503-J7505", ""),
            "line 4: \"J7503-J7505\" is neither",
        ),
        (
            approving("A1", "").replace("HCPCS", "HCPS"),
            "line 3: system must be",
        ),
        (
            approving("A1", "").replace("approve", "deny"),
            "line 1: the rule \"A1\": deny needs a reason",
        ),
        (
            approving("A1", "").repeat(2),
            "line 7: an earlier rule has the same name",
        ),
    ] {
        let ran = office_with(&rules).run(&["serve", "--https", "off", "--http", "127.0.0.1:0"]);
        assert!(
            ran.code == 1 && ran.err.contains(&format!("rules.toml, {cause}")),
            "{cause}: {}",
            ran.err
        );
    }
}

#[test]
fn only_good_or_unknown_standing_is_approved_without_a_person() {
    let office = Office::new();
    let server = office.payer();
    let caller = Bulk(&server, "");
    for (at, (status, expected)) in [
        ("ACTIVE", "Granted A1"),
        ("ACTIVE_WITH_RESTRICTIONS", "Pending A4"),
        ("EXPIRED", "Pending A4"),
        ("SUSPENDED", "Pending A4"),
        ("REVOKED", "Pending A4"),
    ]
    .into_iter()
    .enumerate()
    {
        office.import_rows(&[&format!("WV,MDR,1,{status},Ana,Cole,{NPI}")]);
        let response = PasRequest::of(&[BED])
            .changed(|claim| claim["id"] = at.to_string().into())
            .submit(caller);
        assert_eq!(response.summary(), expected, "{status}");
        assert!(!response.0.to_string().contains("standing"));
    }
    let by_identifier = PasRequest::of(&[BED])
        .changed(|claim| claim["careTeam"][0]["provider"] = json!({"identifier": {"value": NPI}}))
        .submit(caller);
    let case = by_identifier.case(caller);
    assert!(
        case["items"][0]["decision"]["holds"][0]
            .as_str()
            .unwrap()
            .contains("is barred: WV-MDR-1 is revoked"),
        "{case}"
    );
    assert_eq!(case["providers"][0]["assessment"]["standing"], "barred");
    assert_eq!(
        server
            .get(&format!(
                "/debug/ReleaseClaim?identifier={}",
                by_identifier.id()
            ))
            .status,
        409
    );
}

#[test]
fn a_reviewer_works_through_a_queue_that_survived_a_crash() {
    let office = Office::new();
    let clinic = office.bearer("system/*.read");
    let reviewer = office.bearer("review");
    let server = office.serve();
    let standard = PasRequest::of(&[BED, OXYGEN, "X1"])
        .changed(|claim| claim["item"][1]["quantity"] = json!({"value": 6}))
        .submit(Bulk(&server, &clinic));
    let urgent = PasRequest::of(&[])
        .changed(|claim| claim["extension"] = coded("levelOfServiceCode", "U"))
        .submit(Bulk(&server, &clinic));
    let queue = server.get_as(&reviewer, "/pas/review").json;
    assert_eq!(
        texts(&queue["requests"], "/number"),
        [urgent.number(), standard.number()]
    );
    server.stop_with(Signal::KILL);
    let server = office.serve();
    let clinic = Bulk(&server, &clinic);
    let reviewer = Bulk(&server, &reviewer);
    assert_eq!(reviewer.get("/pas/review").json, queue);

    for (ruling, status, cause) in [
        (
            json!({"action": "deny", "reason": " "}),
            400,
            "specific reason",
        ),
        (
            json!({"action": "approve", "items": [2], "quantity": 3}),
            400,
            "needs modify",
        ),
        (
            json!({"action": "modify", "reason": "x"}),
            400,
            "modify needs",
        ),
        (
            json!({"action": "approve", "end": "2001-01-01"}),
            400,
            "before start",
        ),
        (
            json!({"action": "request-documents"}),
            400,
            "needs documents",
        ),
        (
            json!({"action": "approve", "items": []}),
            400,
            "items is empty",
        ),
        (
            json!({"action": "approve", "items": [2], "quantity": 500}),
            400,
            "more than was asked for",
        ),
        (
            json!({"action": "request-documents", "documents": ["a note please"]}),
            400,
            "LOINC",
        ),
        (
            json!({"action": "modify", "reason": "x", "service": {"system": "CTP", "code": "1"}}),
            400,
            "system must be",
        ),
        (json!({"action": "approve", "itmes": [1]}), 400, "itmes"),
        (
            json!({"action": "approve", "items": [9]}),
            409,
            "no pended item 9",
        ),
    ] {
        let answer = standard.rule(reviewer, ruling);
        assert!(
            answer.status == status && answer.text.contains(cause),
            "{cause}: {}",
            answer.text
        );
    }
    for (ruling, expected) in [
        (
            json!({"action": "approve", "items": [1]}),
            "Pending A1 A4 A4",
        ),
        (
            json!({"action": "modify", "items": [2], "quantity": 3, "reason": "Three suffice."}),
            "Pending A1 A6 A4",
        ),
        (
            json!({"action": "deny", "reason": "Not covered."}),
            "Partial A1 A6 A3",
        ),
    ] {
        assert_eq!(standard.rule(reviewer, ruling).status, 200);
        assert_eq!(
            (
                standard.poll(clinic).summary().as_str(),
                standard.poll(clinic).number()
            ),
            (expected, standard.number())
        );
    }
    assert_eq!(
        texts(&standard.poll(clinic).0["processNote"], "/text"),
        ["Three suffice.", "Not covered."]
    );

    let decide = |action| {
        urgent
            .rule(
                reviewer,
                json!({"version": 1, "action": action, "reason": "Because."}),
            )
            .status
    };
    let mut statuses = std::thread::scope(|scope| {
        ["approve", "deny"]
            .map(|action| scope.spawn(move || decide(action)))
            .map(|thread| thread.join().unwrap())
    });
    statuses.sort();
    assert_eq!(
        (statuses, &reviewer.get("/pas/review").json["total"]),
        ([200, 409], &json!(0))
    );
    assert_eq!(
        server
            .get_as(&office.admin_token(), "/fhir/AuditEvent?subtype=decide")
            .json["total"],
        4
    );
}

#[test]
fn an_update_never_lets_the_rules_overrule_a_reviewer() {
    let office = Office::new();
    let server = office.payer();
    let caller = Bulk(&server, "");
    let first = PasRequest::of(&[OXYGEN, OXYGEN, OXYGEN]).submit(caller);
    first.rule(
        caller,
        json!({"action": "deny", "items": [1], "reason": "No."}),
    );
    first.rule(caller, json!({"action": "approve"}));
    let more = |claim: &mut Value| claim["item"][2]["quantity"] = json!({"value": 50});
    assert_eq!(
        PasRequest::of(&[OXYGEN, OXYGEN, OXYGEN])
            .replacing(&first)
            .changed(more)
            .submit(caller)
            .summary(),
        "Pending A3 A1 A4"
    );
    assert_eq!(
        first
            .rule(caller, json!({"version": 3, "action": "approve"}))
            .status,
        409
    );
    assert_eq!(
        PasRequest::of(&[BED, OXYGEN, BED])
            .replacing(&first)
            .submit(caller)
            .summary(),
        "Pending A4 A1 A1"
    );
}

#[test]
fn requested_documents_reach_the_reviewer() {
    let office = Office::new();
    let server = office.payer();
    let caller = Bulk(&server, "");
    let bundle = PasRequest::of(&["73722"])
        .post(caller, "/fhir/Claim/$submit")
        .json;
    let response = PasResponse::within(&bundle);
    let kinds = texts(&bundle["entry"], "/resource/resourceType");
    assert_eq!(
        (response.summary().as_str(), &kinds[6..]),
        (
            "Pending A4",
            &["CommunicationRequest", "Task"].map(String::from)[..]
        )
    );
    assert_eq!(
        bundle["entry"][6]["resource"]["payload"][0]["contentString"],
        "11506-3"
    );

    let attach = |tracking: &str, member: &str, text: &str, is_final: bool| {
        let content = json!({
            "name": "Content",
            "resource": {"resourceType": "DocumentReference", "description": text},
        });
        let parameters = json!([
            {"name": "TrackingId", "valueIdentifier": {"value": tracking}},
            {"name": "AttachTo", "valueCode": "preauthorization"},
            {"name": "MemberId", "valueIdentifier": {"value": member}},
            {"name": "Attachment", "part": [content]},
            {"name": "Final", "valueBoolean": is_final},
        ]);
        caller
            .post(
                "/fhir/$submit-attachment",
                &json!({"resourceType": "Parameters", "parameter": parameters}),
            )
            .status
    };
    assert_eq!(
        [
            attach(response.number(), "M-2", "x", true),
            attach(response.number(), PATIENT, "note", false),
            attach("trace-1", PATIENT, "note", false)
        ],
        [404, 200, 200]
    );
    assert!(response.poll(caller).0["communicationRequest"].is_array());
    attach(response.number(), PATIENT, "scan", true);
    assert!(response.poll(caller).0["communicationRequest"].is_null());
    assert_eq!(
        texts(&response.case(caller)["documents"], "/content/description"),
        ["note", "scan"]
    );
    response.rule(
        caller,
        json!({"action": "request-documents", "documents": ["OZ"]}),
    );
    assert!(response.poll(caller).0["communicationRequest"].is_array());
    response.rule(caller, json!({"action": "approve"}));
    assert_eq!(attach(response.number(), PATIENT, "late", true), 409);
}
