//! Spoiling any one fact of an approvable request keeps it from being granted.

use std::cell::Cell;

use proptest::prelude::*;
use serde_json::{Value, json};

use crate::support::{
    clinic::day_from_now, harness::*, jobs::Bulk, random::check_random_cases, requests::*,
};

const RULES: &str = "[[rule]]\nname = 'oxygen'\nsystem = 'HCPCS'\ncodes = ['E0424']\n\
    when.diagnosis = ['J44*']\nwhen.age = { min = 18 }\n\
    when.answer = { link_id = 'spo2', max = 88, questionnaire = 'urn:oxygen' }\n\
    action = 'approve'\nquantity = 6\n";

/// A resource's id, the JSON pointer of an element in it, and what to put there. Null removes it.
type Spoiler = (&'static str, &'static str, Value);

fn approvable(member: usize, quantity: u8, starts_in: i64) -> PasRequest {
    let patient = json!({"reference": "Patient/p"});
    let mut request = PasRequest::complete(&[OXYGEN])
        .including(json!({
            "resourceType": "ServiceRequest",
            "id": "order",
            "status": "active",
            "intent": "order",
            "subject": patient,
            "code": item(1, OXYGEN)["productOrService"],
        }))
        .including(json!({
            "resourceType": "QuestionnaireResponse",
            "id": "q",
            "questionnaire": "urn:oxygen",
            "status": "completed",
            "subject": patient,
            "authored": day_from_now(-3),
            "item": [{"linkId": "spo2", "answer": [{"valueInteger": 85}]}],
        }))
        .changed(|claim| {
            let diagnosis = json!({"coding": [{"code": "J44.1"}]});
            claim["diagnosis"] = json!([{"sequence": 1, "diagnosisCodeableConcept": diagnosis}]);
            claim["referral"] = json!({"reference": "ServiceRequest/order"});
            claim["item"][0]["quantity"] = json!({"value": quantity});
            claim["item"][0]["servicedDate"] = day_from_now(starts_in).into();
        });
    request.resource("p")["identifier"][0]["value"] = format!("M-{member}").into();
    request.resource("p")["birthDate"] = "1950-01-31".into();
    request
}

fn spoilers() -> Vec<Spoiler> {
    let stranger = json!({"reference": "Patient/other"});
    let modifier = json!([{"url": "urn:other", "valueBoolean": true}]);
    let barred = json!({"identifier": {"system": NPI_SYSTEM, "value": OTHER_NPI}});
    let answers = json!([{"valueInteger": 85}, {"valueInteger": 97}]);
    let in_kilopascals = json!({"valueQuantity": {"value": 11, "unit": "kPa"}});
    vec![
        ("p", "/deceasedBoolean", json!(true)),
        ("p", "/deceasedDateTime", json!("2020")),
        ("p", "/active", json!(false)),
        ("p", "/birthDate", Value::Null),
        ("p", "/active", json!("false")),
        ("p", "/identifier", Value::Null),
        (
            "c1",
            "/patient/identifier",
            json!({"system": "urn:ids", "value": "other"}),
        ),
        ("cov", "/type", json!({"coding": [{"code": "pay"}]})),
        ("order", "/occurrenceDateTime", json!("2020-01-01")),
        (
            "order",
            "/occurrencePeriod",
            json!({"start": day_from_now(400)}),
        ),
        (
            "order",
            "/occurrenceTiming",
            json!({"repeat": {"boundsPeriod": {"end": "2020"}}}),
        ),
        ("order", "/quantityRange", json!({"high": {"value": 0.5}})),
        (
            "c1",
            "/item/0/servicedDateTime",
            json!("2020-01-01T10:00:00Z"),
        ),
        (
            "cov",
            "/beneficiary/reference",
            json!("https://other.example/Patient/p"),
        ),
        (
            "q",
            "/subject/reference",
            json!("https://other.example/Patient/p"),
        ),
        ("cov", "/status", json!("cancelled")),
        ("cov", "/status", Value::Null),
        ("cov", "/period", json!({"end": day_from_now(-1)})),
        ("cov", "/period", json!({"start": day_from_now(400)})),
        ("cov", "/period", json!({"end": "soon"})),
        ("cov", "/beneficiary", stranger.clone()),
        ("cov", "/payor", json!([{"display": "Another plan"}])),
        ("cov", "/modifierExtension", modifier.clone()),
        ("c1", "/insurance", Value::Null),
        ("c1", "/insurer", Value::Null),
        ("order", "/status", json!("revoked")),
        ("order", "/status", json!("on-hold")),
        ("order", "/intent", json!("proposal")),
        ("order", "/doNotPerform", json!(true)),
        ("order", "/subject", stranger.clone()),
        ("order", "/requester", barred.clone()),
        ("c1", "/referral/reference", json!("ServiceRequest/lost")),
        ("c1", "/provider", Value::Null),
        ("c1", "/provider", json!({"display": "Dr. Lee"})),
        ("c1", "/provider", barred.clone()),
        (
            "c1",
            "/payee",
            json!({"type": {"text": "other"}, "party": barred}),
        ),
        ("c1", "/careTeam/0/provider", json!({"display": "A nurse"})),
        ("cole", "/identifier", Value::Null),
        ("cole", "/identifier/0/value", json!("2900009013")),
        (
            "cole",
            "/identifier/0/value",
            json!(format!("0{OTHER_NPI}")),
        ),
        (
            "cole",
            "/name",
            json!([{"family": "Orsk", "given": ["Bo"]}]),
        ),
        ("c1", "/status", json!("draft")),
        ("c1", "/use", json!("claim")),
        ("c1", "/diagnosis", Value::Null),
        ("c1", "/modifierExtension", modifier),
        (
            "c1",
            "/item/0/modifier",
            json!([{"coding": [{"code": "RR"}]}]),
        ),
        ("c1", "/item/0/detail", json!([item(1, BED)])),
        ("c1", "/item/0/quantity/unit", json!("months")),
        ("c1", "/item/0/quantity/comparator", json!(">")),
        ("c1", "/item/0/quantity/value", json!(7)),
        ("c1", "/item/0/servicedDate", json!(day_from_now(-30))),
        ("c1", "/item/0/servicedDate", json!(day_from_now(900))),
        ("c1", "/item/0/servicedDate", json!("next week")),
        ("q", "/status", json!("in-progress")),
        ("q", "/questionnaire", json!("urn:other")),
        ("q", "/subject", stranger),
        ("q", "/subject", Value::Null),
        ("q", "/authored", json!(day_from_now(-800))),
        ("q", "/item/0/answer", answers),
        ("q", "/item/0/answer", json!([in_kilopascals])),
    ]
}

fn spoil(request: &mut PasRequest, (id, pointer, value): &Spoiler) {
    let (parent, name) = pointer.rsplit_once('/').unwrap();
    let parent = request.resource(id).pointer_mut(parent).unwrap();
    if value.is_null() {
        parent.as_object_mut().unwrap().remove(name).unwrap();
    } else {
        parent[name] = value.clone();
    }
}

#[test]
fn a_request_with_one_spoiled_fact_is_never_granted_as_new_or_as_an_update() {
    let office = Office::with_settings("prior_auth_rules = 'rules.toml'");
    office.write("rules.toml", RULES);
    office.import_rows(&[
        &format!("WV,MDR,1,ACTIVE,Ann,Lee,{NPI}"),
        &format!("WV,MDR,2,REVOKED,Jo,Pike,{OTHER_NPI}"),
    ]);
    let server = office.open();
    let caller = Bulk(&server, "");
    // Each request is for a new patient, so that no earlier one holds it.
    let members = Cell::new(0);
    check_random_cases(
        21,
        3,
        &(1..=6_u8, 0..300_i64, any::<bool>()),
        |(quantity, starts_in, is_update)| {
            for (at, spoiler) in spoilers().iter().enumerate() {
                let mut request =
                    approvable(members.replace(members.get() + 1), quantity, starts_in);
                if is_update == (at % 2 == 0) {
                    let granted = request.submit(caller);
                    prop_assert_eq!(granted.summary(), "Granted A1");
                    request = request.replacing(&granted);
                }
                spoil(&mut request, spoiler);
                let answer = request.post(caller, "/fhir/Claim/$submit");
                prop_assert!([201, 400].contains(&answer.status), "{}", answer.text);
                let disposition = &answer.json["entry"][0]["resource"]["disposition"];
                prop_assert_ne!(disposition, "Granted", "{:?}", spoiler);
            }
            Ok(())
        },
    );
}
