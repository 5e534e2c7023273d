//! Ways by which a request could get an approval that is not its due, or reach another request.

use serde_json::{Value, json};

use crate::support::{clinic::day_from_now, harness::*, jobs::Bulk, requests::*};

fn partial(mut request: PasRequest, earlier: &PasResponse, left_out: &[&str]) -> PasRequest {
    request.0["entry"].as_array_mut().unwrap().truncate(1);
    request.replacing(earlier).changed(|claim| {
        claim["meta"] = json!({"security": [{"code": "SUBSETTED"}]});
        claim
            .as_object_mut()
            .unwrap()
            .retain(|name, _| !left_out.contains(&name.as_str()));
    })
}

#[test]
fn a_barred_provider_is_found_or_the_request_pends_however_it_is_named() {
    let office = Office::new();
    office.import_rows(&[&format!("WV,MDR,1,REVOKED,Ana,Cole,{NPI}")]);
    let server = office.payer();
    let caller = Bulk(&server, "");
    let by = |provider: &str| {
        PasRequest::of(&[BED])
            .changed(|claim| claim["careTeam"][0]["provider"]["reference"] = provider.into())
    };
    assert_eq!(
        by("Organization/clinic").submit(caller).summary(),
        "Granted A1"
    );
    let ordered = |kind: &str, role: &str| {
        by("Organization/clinic").including(
            json!({"resourceType": kind, "id": "o", role: {"reference": "Practitioner/cole"}}),
        )
    };
    let mut without_id = by("Practitioner/cole");
    without_id.0["entry"][5]["resource"]
        .as_object_mut()
        .unwrap()
        .remove("id");
    for request in [
        by("Practitioner/elsewhere"),
        by(&format!("Practitioner?identifier={NPI}")),
        without_id,
        ordered("NutritionOrder", "orderer"),
        ordered("DeviceRequest", "requester"),
        by("Organization/clinic")
            .changed(|claim| _ = claim.as_object_mut().unwrap().remove("provider")),
        by("PractitionerRole/role"),
    ] {
        let first = request.submit(caller);
        let update = partial(request, &first, &[]).changed(|claim| {
            claim["careTeam"] =
                json!([{"sequence": 2, "provider": {"reference": "Organization/clinic"}}])
        });
        assert_eq!(
            [first.summary(), update.submit(caller).summary()],
            ["Pending A4"; 2]
        );
    }
}

#[test]
fn a_partial_update_is_judged_with_what_it_left_out() {
    let office = Office::new();
    let server = office.payer();
    let caller = Bulk(&server, "");
    let request = PasRequest::of(&[OXYGEN]);
    let first = request.submit(caller);
    first.rule(caller, json!({"action": "approve"}));
    assert_eq!(
        partial(request, &first, &["provider", "careTeam"])
            .submit(caller)
            .summary(),
        "Granted A1"
    );
}

#[test]
fn a_family_that_shares_a_member_id_is_not_one_patient() {
    let office = Office::new();
    let server = office.payer();
    let caller = Bulk(&server, "");
    let of = |key: &str, code: &str| {
        let coverage = json!({
            "resourceType": "Coverage",
            "id": "v",
            "identifier": [{"type": {"coding": [{"code": "MB"}]}, "value": "FAMILY"}],
        });
        let mut request = PasRequest::of(&[code])
            .including(coverage)
            .changed(|claim| {
                claim["insurance"][0]["coverage"] = json!({"reference": "Coverage/v"})
            });
        request.0["entry"][1]["resource"]["identifier"][0]["value"] = key.into();
        request
    };
    let mother = of("MOTHER", BED).submit(caller);
    let child = of("CHILD", OXYGEN).submit(caller);
    assert_eq!(
        of("CHILD", BED)
            .replacing(&mother)
            .post(caller, "/fhir/Claim/$submit")
            .status,
        400
    );
    assert!(
        !of("CHILD", BED)
            .post(caller, "/fhir/Claim/$inquire")
            .text
            .contains(mother.number())
    );
    let related = json!([{
        "claim": {"reference": "Claim/c1"},
        "relationship": {"coding": [{"code": "prior"}]},
    }]);
    assert_eq!(
        of("CHILD", BED)
            .changed(|claim| claim["related"] = related)
            .submit(caller)
            .number(),
        child.number()
    );
}

#[test]
fn a_cancellation_or_an_old_update_that_is_sent_again_changes_nothing_more() {
    let office = Office::new();
    let server = office.payer();
    let caller = Bulk(&server, "");
    let first = PasRequest::of(&[BED]).submit(caller);
    let june = PasRequest::of(&[BED])
        .changed(|claim| {
            claim["identifier"][0]["value"] = "trace-2".into();
            claim["item"][0]["servicedDate"] = day_from_now(150).into();
        })
        .submit(caller);
    let cancel = PasRequest::of(&[BED]).changed(|claim| claim["status"] = "cancelled".into());
    assert_eq!(
        (
            cancel.submit(caller).number(),
            cancel.post(caller, "/fhir/Claim/$submit").status
        ),
        (first.number(), 400)
    );

    let mut update = PasRequest::of(&[OXYGEN]).replacing(&june);
    update.submit(caller);
    PasRequest::of(&[OXYGEN, BED])
        .replacing(&june)
        .submit(caller);
    assert_eq!(update.submit(caller).summary(), "Pending A4 A1");
    update.0["timestamp"] = "2026-03-02T12:00:00Z".into();
    assert_eq!(update.submit(caller).summary(), "Pending A4 C");

    let read = || {
        caller
            .get(&format!("/fhir/ClaimResponse/{}", june.id()))
            .json
    };
    assert!(
        read()["status"] == "active"
            && read()["processNote"][0]["text"]
                .as_str()
                .unwrap()
                .contains("replaced")
    );
    update
        .changed(|claim| claim["extension"] = coded("certificationType", "3"))
        .submit(caller);
    assert_eq!(read()["status"], "cancelled");
}

#[test]
fn the_rules_approve_no_more_than_they_say() {
    let office = Office::with_settings("prior_auth_rules = 'rules.toml'");
    let rule = |code: &str, rest: &str| {
        format!(
            "[[rule]]\nname = '{code}'\nsystem = 'HCPCS'\ncodes = ['{code}']\n\
             action = 'approve'\n{rest}\n"
        )
    };
    let rules = [
        rule("A1", "quantity = 2"),
        rule("A2", "when.diagnosis = ['J44*']"),
        rule("A3", "when.fhirpath = \"Patient.gender = 'female'\""),
        rule("A4", "when.answer = { link_id = 'a', equals = true }"),
    ];
    office.write("rules.toml", rules.concat());
    let server = office.open();
    let caller = Bulk(&server, "");
    assert_eq!(
        PasRequest::complete(&["A1", "A1", "A1"])
            .submit(caller)
            .summary(),
        "Pending A4 A4 A4"
    );
    assert_eq!(
        PasRequest::complete(&["A1"])
            .changed(|claim| claim["status"] = "entered-in-error".into())
            .submit(caller)
            .summary(),
        "Pending A4"
    );
    let period = json!({"start": day_from_now(100), "end": day_from_now(102)});
    assert_eq!(
        PasRequest::complete(&["A1"])
            .changed(|claim| claim["item"][0]["servicedPeriod"] = period.clone())
            .submit(caller)
            .0["preAuthPeriod"],
        period
    );

    let of_others = PasRequest::complete(&["A2", "A3", "A4"])
        .including(json!({
            "resourceType": "Condition",
            "id": "d",
            "code": {"coding": [{"code": "J44.1"}]},
            "verificationStatus": {"coding": [{"code": "refuted"}]},
        }))
        .including(json!({"resourceType": "Patient", "id": "spouse", "gender": "female"}))
        .including(json!({
            "resourceType": "QuestionnaireResponse",
            "id": "q",
            "subject": {"reference": "Patient/spouse"},
            "item": [{"linkId": "a", "answer": [{"valueBoolean": true}]}],
        }))
        .changed(|claim| {
            claim["diagnosis"] = json!([{
                "sequence": 1,
                "diagnosisReference": {"reference": "Condition/d"},
            }])
        });
    let denied = of_others.submit(caller);
    assert_eq!(denied.summary(), "Pending A4 A4 A4");

    let diagnosed = PasRequest::complete(&["A2"]).changed(|claim| {
        claim["diagnosis"] =
            json!([{"sequence": 1, "diagnosisCodeableConcept": {"coding": [{"code": "J44.1"}]}}]);
        claim["item"][0]["sequence"] = Value::from(9);
    });
    assert_eq!(diagnosed.submit(caller).summary(), "Granted A1");
    denied.rule(caller, json!({"action": "deny", "reason": "Not needed."}));
    let anew = diagnosed.clone().changed(|claim| claim["id"] = "c2".into());
    assert_eq!(
        [diagnosed.replacing(&denied), anew].map(|request| request.submit(caller).summary()),
        ["Pending C C C A4", "Pending A4"]
    );
}
