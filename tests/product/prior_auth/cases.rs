//! Ordinary mistakes that must not get a yes, from the Bundles in `fixtures/prior-auth-cases`.

use reqwest::Method;
use serde_json::{Value, json};

use crate::support::{harness::*, jobs::Bulk, requests::*, subscriber::*, subscribing::*};

const CASES: &str = "prior-auth-cases";

/// A payer with the cases' rules and roster, and one clinic.
struct Payer {
    server: Server,
    office: Office,
    org: String,
    /// The clinic's token that may write.
    writer: String,
    reader: String,
    operator: String,
}

fn case(name: &str) -> PasRequest {
    let text = std::fs::read_to_string(format!("{FIXTURES}/{CASES}/{name}.json")).unwrap();
    PasRequest(serde_json::from_str(&text).unwrap())
}

impl Payer {
    fn start() -> Self {
        Self::with_settings("")
    }

    fn with_settings(settings: &str) -> Self {
        let rules = format!("prior_auth_rules = '{FIXTURES}/{CASES}/rules.toml'\n{settings}");
        let office = Office::with_settings(&rules);
        office.import_fixture(&format!("{CASES}/roster.csv"), &[]);
        let org = office.add_org();
        let token =
            |scope| office.field(&["token", "add", "--org", &org, "--scope", scope], "token");
        let writer = token("system/*.*");
        let reader = token("system/*.read");
        let server = office.serve();
        Self {
            operator: office.admin_token(),
            server,
            office,
            org,
            writer,
            reader,
        }
    }

    fn clinic(&self) -> Bulk<'_> {
        Bulk(&self.server, &self.writer)
    }

    fn reviewer(&self) -> Bulk<'_> {
        Bulk(&self.server, &self.operator)
    }

    fn post(&self, name: &str) -> Answer {
        case(name).post(self.clinic(), &format!("{STRICT}/Claim/$submit"))
    }

    #[track_caller]
    fn submit(&self, name: &str) -> PasResponse {
        let answer = self.post(name);
        assert_eq!(answer.status, 201, "{name}: {}", answer.text);
        PasResponse::within(&answer.json)
    }

    #[track_caller]
    fn rule(&self, response: &PasResponse, ruling: Value) {
        let answer = response.rule(self.reviewer(), ruling);
        assert_eq!(answer.status, 200, "{}", answer.text);
    }

    fn now(&self, response: &PasResponse) -> PasResponse {
        PasResponse(
            self.clinic()
                .get(&format!("{STRICT}/ClaimResponse/{}", response.id()))
                .json,
        )
    }

    fn delete(&self, token: &str, base: &str, response: &PasResponse) -> u16 {
        let path = format!("{base}/Claim/{}", response.id());
        Bulk(&self.server, token)
            .request(Method::DELETE, &path)
            .ask()
            .status
    }

    fn is_queued(&self, response: &PasResponse) -> bool {
        self.reviewer()
            .get("/pas/review")
            .text
            .contains(response.number())
    }

    fn metrics(&self) -> Value {
        let year = jiff::Timestamp::now().strftime("%Y");
        self.reviewer()
            .get(&format!("/pas/metrics?year={year}"))
            .json["metrics"]
            .take()
    }
}

#[test]
fn a_request_that_lacks_a_ground_pends_with_its_cause() {
    let payer = Payer::start();
    assert_eq!(payer.submit("12-plain").summary(), "Granted A1");
    for (name, cause) in [
        ("06-coverage-ended", "the coverage is cancelled"),
        ("07-order-revoked", "its order is revoked"),
        ("08-provider-text-only", "cannot be screened"),
        ("09d-quantity-unit", "its rule does not name"),
        ("11-unfinished-questionnaire", "is not completed"),
        ("14-far-future", "starts as late as 2099"),
        ("15-past-period", "retrospective"),
        ("22-coverage-not-in-bundle", "Coverage is not in the Bundle"),
    ] {
        let response = case(name).submit(payer.clinic());
        assert_eq!(response.summary(), "Pending A4", "{name}");
        let shown = response.case(payer.reviewer())["items"].to_string();
        assert!(shown.contains(cause), "{name}: {shown}");
    }
}

#[test]
fn an_approval_repeats_the_unit() {
    let payer = Payer::start();
    let response = payer.submit("09d-quantity-unit");
    payer.rule(&response, json!({"action": "approve"}));
    let unit = &case("09d-quantity-unit").0["entry"][0]["resource"]["item"][0]["quantity"]["unit"];
    assert!(
        payer
            .now(&response)
            .0
            .to_string()
            .contains(&format!("\"unit\":{unit}"))
    );
}

#[test]
fn a_refusal_and_its_count_outlive_the_submitters_delete_but_not_the_operators_erasure() {
    let payer = Payer::start();
    let first = payer.submit("01a-pends");
    let before = payer.metrics();
    payer.rule(&first, json!({"action": "deny", "reason": "Not needed."}));
    let counted = payer.metrics();
    assert_ne!(counted, before);
    assert_eq!(payer.delete(&payer.writer, STRICT, &first), 200);
    assert_eq!(payer.metrics(), counted);
    assert_eq!(payer.submit("01b-asks-again").summary(), "Pending A4");

    let member = case("01a-pends").resource("p")["identifier"][0]["value"].take();
    let erase = [
        "remove",
        "patient",
        member.as_str().unwrap(),
        "--org",
        &payer.org,
        "--yes",
    ];
    let ran = payer.office.run(&erase);
    assert_eq!(
        ran.out.trim(),
        "Erased 2 prior-authorization requests.",
        "{}",
        ran.err
    );
    assert_eq!(payer.submit("01b-asks-again").summary(), "Granted A1");
}

#[test]
fn a_partial_update_is_screened_again() {
    let payer = Payer::start();
    assert_eq!(payer.submit("03a-first").summary(), "Granted A1");
    let swapped = case("03b-swap-to-barred-provider").submit(payer.clinic());
    assert_eq!(swapped.summary(), "Pending A4");
    assert!(payer.is_queued(&swapped));
}

#[test]
fn an_update_cannot_change_who_the_patient_is() {
    let payer = Payer::start();
    payer.rule(&payer.submit("05a-first"), json!({"action": "approve"}));
    let refused = payer.post("05b-other-person");
    assert_eq!(refused.status, 400);
    assert!(refused.diagnostics().contains("who the patient is"));
}

#[test]
fn overlapping_approvals_count_toward_one_quantity() {
    let payer = Payer::start();
    assert_eq!(payer.submit("09a-six-visits").summary(), "Granted A1");
    assert_eq!(payer.submit("09b-six-visits").summary(), "Pending A4");
}

#[test]
fn a_read_scope_submits_but_deletes_only_where_a_setting_allows_it() {
    for (settings, base, status) in [
        ("", "/fhir", 403),
        ("read_scope_may_delete = true", STRICT, 403),
        ("read_scope_may_delete = true", "/fhir", 200),
    ] {
        let payer = Payer::with_settings(settings);
        let reader = Bulk(&payer.server, &payer.reader);
        let response = case("12-plain").submit(reader);
        let cancel = case("12-plain").changed(|claim| claim["status"] = "cancelled".into());
        if settings.is_empty() {
            assert_eq!(cancel.post(reader, "/fhir/Claim/$submit").status, 403);
        }
        assert_eq!(
            payer.delete(&payer.reader, base, &response),
            status,
            "{settings} {base}"
        );
    }
}

#[test]
fn strict_scopes_let_a_read_scope_change_nothing() {
    let payer = Payer::with_settings("strict_scopes = true");
    let topic = "https://bonafide.invalid/fhir/SubscriptionTopic/standing-changed";
    let subscription = subscription(topic, None);
    for (token, submitted, subscribed, deleted) in [
        (&payer.reader, 403, 403, 403),
        (&payer.writer, 201, 201, 202),
    ] {
        let caller = Bulk(&payer.server, token);
        assert_eq!(
            case("12-plain").post(caller, "/fhir/Claim/$submit").status,
            submitted
        );
        assert_eq!(
            caller.post("/fhir/Subscription", &subscription).status,
            subscribed
        );
        let job = caller.kick_off("_type=Practitioner");
        let deletion = caller.request(Method::DELETE, job.header("content-location"));
        assert_eq!(deletion.ask().status, deleted);
    }
}

#[test]
fn a_reviewer_withdraws_an_approval_and_overturns_a_denial_with_a_reason() {
    let payer = Payer::start();
    let topic = "http://hl7.org/fhir/us/davinci-pas/SubscriptionTopic/PASSubscriptionTopic";
    let told = Subscribed::to(
        payer.clinic(),
        &subscription(topic, None).sending("id-only"),
    );
    let response = payer.submit("12-plain");
    payer.rule(
        &response,
        json!({"action": "deny", "items": [1], "reason": "In error."}),
    );
    assert_eq!(payer.now(&response).summary(), "Denied A3");
    let without_reason = json!({"action": "approve", "items": [1]});
    assert_eq!(response.rule(payer.reviewer(), without_reason).status, 400);
    payer.rule(
        &response,
        json!({"action": "approve", "items": [1], "reason": "On appeal."}),
    );
    assert_eq!(payer.now(&response).summary(), "Granted A1");
    told.reaches("active 2");
}

#[test]
fn an_approval_comes_back_to_the_queue_when_its_provider_is_barred() {
    let payer = Payer::start();
    let response = payer.submit("12-plain");
    assert!(!payer.is_queued(&response));
    payer
        .office
        .import_rows(&[&format!("WV,MDR,2,REVOKED,Tomas,Varga,{OTHER_NPI}")]);
    assert_eq!(payer.now(&response).summary(), "Pending A4");
    assert!(payer.is_queued(&response));

    payer.rule(&response, json!({"action": "approve"}));
    payer.office.import_rows(&["WV,MDR,3,REVOKED,Jo,Ames,"]);
    assert_eq!(payer.now(&response).summary(), "Granted A1");
}

#[test]
fn a_search_heeds_the_identifiers_system() {
    let payer = Payer::start();
    let first = payer.submit("13a-system-a");
    payer.submit("13b-system-b");
    let find = |token| {
        payer
            .clinic()
            .get(&format!("/fhir/Claim?patient.identifier={token}"))
            .ids()
    };
    assert_eq!(find("https://a.example/mrn|555"), [first.id()]);
    assert!(find("https://c.example/mrn|555").is_empty());
    assert_eq!(find("555").len(), 2);

    let erase = |token| {
        payer
            .office
            .run(&["remove", "patient", token, "--org", &payer.org, "--yes"])
    };
    assert!(erase("555").err.contains("SYSTEM|VALUE"));
    assert_eq!(erase("https://a.example/mrn|555").code, 0);
    assert_eq!(find("555").len(), 1);
}

#[test]
fn an_item_that_an_update_leaves_out_is_shown_as_canceled_and_a_search_gives_the_last_response() {
    let payer = Payer::start();
    payer.rule(&payer.submit("16a-two-items"), json!({"action": "approve"}));
    assert!(payer.submit("16b-omits-item").summary().ends_with("A1 C"));
    let canceled = payer.submit("17-cancel-all");
    let search = format!("{STRICT}/ClaimResponse?patient.identifier=MC&status=active");
    assert_eq!(payer.clinic().get(&search).ids(), [canceled.id()]);
}

#[test]
fn an_update_lands_on_its_own_request() {
    let payer = Payer::start();
    payer.submit("19a-request-A");
    let second = payer.submit("19b-request-B");
    assert_eq!(payer.submit("19c-update-of-B").number(), second.number());
}

#[test]
fn a_request_for_documents_has_the_shapes_of_its_base() {
    let payer = Payer::start();
    let accepted = payer.post("20-task");
    let ruling =
        json!({"action": "request-documents", "documents": ["11506-3", "77"], "reason": "Notes."});
    payer.rule(&PasResponse::within(&accepted.json), ruling);
    let bundle = payer.clinic().get(accepted.header("location")).json;
    let entries = bundle["entry"].as_array().unwrap();
    let of_type = |kind: &'static str| {
        let resources = entries.iter().map(|entry| &entry["resource"]);
        resources.filter(move |own| own["resourceType"] == kind)
    };
    let line_number = format!("{PAS}/extension-serviceLineNumber");
    assert_eq!(of_type("CommunicationRequest").count(), 2);
    for request in of_type("CommunicationRequest") {
        assert!(
            texts(&request["extension"], "/url").contains(&line_number),
            "{request}"
        );
    }
    let task = of_type("Task").next().unwrap();
    assert!(task["input"].to_string().contains(&line_number));
    assert!(!task.to_string().contains("paLineNumber"));
    let reason = &task["reasonReference"];
    assert!(
        reason["reference"].is_null() && reason["identifier"].is_object(),
        "{reason}"
    );
}

#[test]
fn a_dangling_reference_is_refused_by_name_only_if_the_decision_needs_it() {
    let payer = Payer::start();
    assert_eq!(payer.post("21-dangling-reference").status, 201);
    let lost = case("12-plain")
        .changed(|claim| claim["provider"]["reference"] = "Practitioner/lost".into());
    let refused = lost.post(payer.clinic(), &format!("{STRICT}/Claim/$submit"));
    assert_eq!(refused.status, 400);
    assert!(refused.diagnostics().contains("Practitioner/lost"));
}

#[test]
fn subscriptions_are_found_by_the_patient_alone_and_reads_are_audited() {
    let payer = Payer::start();
    let response = payer.submit("12-plain");
    assert_eq!(
        payer
            .clinic()
            .get("/fhir/Subscription?patient.identifier=MA")
            .status,
        200
    );
    let reads = || {
        payer
            .reviewer()
            .get("/fhir/AuditEvent?subtype=read-patient")
            .text
    };
    assert!(!reads().contains(response.number()));
    payer.now(&response);
    assert!(reads().contains(response.number()));
}

/// The plain request for another member, with a change to its item.
fn plain_for(member: &str, change: impl FnOnce(&mut Value)) -> PasRequest {
    let mut request = case("12-plain").changed(|claim| change(&mut claim["item"][0]));
    request.resource("p")["identifier"][0]["value"] = member.into();
    request
}

#[test]
fn ordinary_ways_of_writing_a_request_need_nobody() {
    let payer = Payer::start();
    let with_local_code = plain_for("M1", |item| {
        let codings = item["productOrService"]["coding"].as_array_mut().unwrap();
        codings.push(json!({"system": "urn:local", "code": "PT1"}));
    });
    let by_oid = plain_for("M2", |item| {
        item["productOrService"]["coding"][0]["system"] = "urn:oid:2.16.840.1.113883.6.12".into();
    });
    let in_two_items = plain_for("M3", |_| {})
        .changed(|claim| claim["item"] = json!([item(1, "97110"), item(2, "97110")]));
    for request in [with_local_code, by_oid, in_two_items] {
        let response = request.submit(payer.clinic());
        assert_eq!(
            response.0["disposition"],
            "Granted",
            "{}",
            response.case(payer.reviewer())["items"]
        );
    }
}

#[test]
fn what_a_reviewer_denied_or_questioned_is_not_granted_under_other_words() {
    let payer = Payer::start();
    let cpt = &item(1, "97110")["productOrService"]["coding"][0];
    let deny = json!({"action": "deny", "reason": "No."});
    let question =
        json!({"action": "request-documents", "items": [1], "documents": ["77"], "reason": "Why?"});
    for (member, codings, ruling) in [
        (
            "M1",
            json!([{"system": "urn:local", "code": "PT1"}, cpt]),
            &deny,
        ),
        (
            "M2",
            json!([{"system": cpt["system"], "code": "97110-GP"}]),
            &deny,
        ),
        ("M3", json!([cpt]), &question),
    ] {
        let first = plain_for(member, |item| item["productOrService"]["coding"] = codings)
            .submit(payer.clinic());
        payer.rule(&first, ruling.clone());
        let again = plain_for(member, |item| item["quantity"]["value"] = 2.into());
        for request in [again.clone(), again.replacing(&first)] {
            assert_eq!(
                request.submit(payer.clinic()).summary(),
                "Pending A4",
                "{member}"
            );
        }
    }
}

#[test]
fn the_claims_own_dates_of_service_count() {
    let payer = Payer::start();
    let request = case("12-plain").changed(|claim| {
        claim["supportingInfo"] = json!([{
            "sequence": 1,
            "category": {"coding": [{"code": "patientEvent"}]},
            "timingPeriod": {"start": "2020-02-01", "end": "2020-03-01"},
        }])
    });
    assert_eq!(request.submit(payer.clinic()).summary(), "Pending A4");
}

#[test]
fn a_reviewers_approval_does_not_move_to_another_place_or_vanish_in_silence() {
    let payer = Payer::start();
    let surgery = |member| plain_for(member, |own| *own = item(1, "27447"));
    let first = surgery("M1").submit(payer.clinic());
    payer.rule(&first, json!({"action": "approve"}));
    let moved = surgery("M1").changed(|claim| {
        claim["item"][0]["locationCodeableConcept"] = json!({"coding": [{"code": "21"}]})
    });
    assert_eq!(
        moved.replacing(&first).submit(payer.clinic()).summary(),
        "Pending A4"
    );

    let therapy = plain_for("M2", |_| {}).submit(payer.clinic());
    let replacement = surgery("M2").replacing(&therapy);
    let reader = Bulk(&payer.server, &payer.reader);
    assert_eq!(replacement.post(reader, "/fhir/Claim/$submit").status, 403);
    let notes = replacement.submit(payer.clinic()).0["processNote"].to_string();
    assert!(
        notes.contains("97110, whose approval has now ended"),
        "{notes}"
    );
}

#[test]
fn one_order_is_not_used_twice() {
    let payer = Payer::start();
    let under_order = |trace: &str, order: &str| {
        let request = plain_for("M1", |item| item["quantity"]["value"] = 2.into())
            .changed(|claim| claim["identifier"][0]["value"] = trace.into())
            .including(json!({
                "resourceType": "ServiceRequest",
                "id": order,
                "status": "active",
                "intent": "order",
                "subject": {"reference": "Patient/p"},
                "code": item(1, "97110")["productOrService"],
                "quantityQuantity": {"value": 2},
            }));
        request.submit(payer.clinic()).summary()
    };
    assert_eq!(under_order("t1", "first"), "Granted A1");
    assert_eq!(under_order("t2", "first"), "Pending A4");
    assert_eq!(under_order("t3", "second"), "Granted A1");
}
