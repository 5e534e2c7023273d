//! Hearing of a decision: on one request or by PAS's topic, over hooks, bare sockets and STOMP.

use reqwest::Method;
use serde_json::{Value, json};

use crate::support::{
    harness::*,
    jobs::Bulk,
    listener::{Listener, reply},
    requests::*,
    subscriber::*,
    subscribing::{Socket, Subscribed},
};

const TOPIC: &str = "http://hl7.org/fhir/us/davinci-pas/SubscriptionTopic/PASSubscriptionTopic";

fn on(response: &PasResponse, endpoint: Option<&str>) -> Value {
    subscription(
        &format!(
            "identifier={}&patient.identifier={PATIENT}&status=active",
            response.id()
        ),
        endpoint,
    )
}

#[test]
fn a_subscription_on_a_request_follows_it_from_decision_to_deletion() {
    let office = Office::new();
    let hooks = [(); 2].map(|()| Listener::start(|_| reply("200 OK", "")));
    let server = office.payer();
    let caller = Bulk(&server, "");
    let pended = PasRequest::of(&[OXYGEN]).submit(caller);
    let granted = PasRequest::of(&[BED]).submit(caller);
    assert_eq!(
        caller
            .post("/fhir/Subscription", &on(&granted, None))
            .status,
        400
    );
    let subscribed = hooks
        .each_ref()
        .map(|hook| Subscribed::to(caller, &on(&pended, Some(&hook.url))));
    assert_eq!(subscribed[0].get("").json["status"], "active");
    assert_eq!(
        [&pended, &granted].map(|response| server
            .get(&format!("{}&status=active", response.url("Subscription")))
            .ids()
            .len()),
        [2, 0]
    );

    pended.rule(caller, json!({"action": "approve"}));
    for (hook, subscribed) in hooks.iter().zip(&subscribed) {
        let entries = hook.notice(0).0["entry"].take();
        assert_eq!(
            entries[0]["resource"]["parameter"][0]["resource"]["id"],
            subscribed.id
        );
        assert_eq!(
            PasResponse::within(&entries[1]["resource"]).summary(),
            "Granted A1"
        );
    }
    let removal = format!(
        "/fhir/Subscription?identifier={}&patient.identifier={PATIENT}",
        subscribed[0].id
    );
    assert_eq!(
        server.request(Method::DELETE, &removal).ask().json["issue"][0]["code"],
        "deleted"
    );
    server.request(Method::DELETE, &pended.url("Bundle")).ask();
    assert_eq!(
        subscribed.map(|subscribed| subscribed.get("").status),
        [404; 2]
    );
}

#[test]
fn the_topic_tells_an_organization_of_its_own_later_decisions() {
    let office = Office::with_settings("outbound_allow = ['127.0.0.1']");
    let hook = Listener::start(|_| reply("200 OK", ""));
    let clinic = office.bearer("system/*.*");
    let other = office.bearer("system/*.read");
    let reviewer = office.bearer("review");
    let server = office.serve();
    let [clinic, other, reviewer] = [&clinic, &other, &reviewer].map(|token| Bulk(&server, token));
    let wanted = subscription(TOPIC, Some(&hook.url)).filtered(&["org-identifier=C-9,C-1"]);
    assert_eq!(
        clinic
            .post(
                &format!("{STRICT}/Subscription"),
                &wanted.clone().sending("id-only")
            )
            .status,
        400
    );
    let created = clinic.post(
        &format!("{STRICT}/Subscription"),
        &wanted.sending("full-resource"),
    );
    assert_eq!(
        (
            created.status,
            &created.json["status"],
            hook.notice(0).summary().as_str()
        ),
        (201, &json!("requested"), "handshake requested 0")
    );
    let unheard = [
        (other, "identifier=C-1"),
        (clinic, "orgIdentifier=C-2"),
        (clinic, "Claim?ORGIDENTIFIER=urn:other|C-1"),
    ];
    let unheard = unheard.map(|(caller, filter)| {
        Subscribed::to(caller, &subscription(TOPIC, None).filtered(&[filter]))
    });
    let by_id = Subscribed::to(
        clinic,
        &subscription(TOPIC, None).filtered(&["orgIdentifier=urn:ids|C-1"]),
    );

    let response = PasRequest::of(&[OXYGEN, BED]).submit(clinic);
    response.rule(
        reviewer,
        json!({"action": "deny", "items": [1], "reason": "No."}),
    );
    let notice = hook.notice(1);
    assert_eq!(notice.events(), [format!("1 Bundle/{}", response.id())]);
    assert!(
        notice.0["entry"]
            .as_array()
            .unwrap()
            .iter()
            .all(|entry| entry["request"].is_object() && entry["response"].is_object())
    );
    let told = PasResponse::within(&notice.0["entry"][1]["resource"]);
    assert_eq!(
        (told.summary().as_str(), &told.0["outcome"]),
        ("Pending A3 A4", &json!("complete"))
    );
    response.rule(reviewer, json!({"action": "approve"}));
    by_id.reaches("active 2");
    assert_eq!(
        by_id.events()[1],
        format!("2 ClaimResponse/{}", response.id())
    );
    assert!(
        unheard
            .iter()
            .all(|subscribed| subscribed.events().is_empty())
    );

    clinic.request(Method::DELETE, &response.url("Claim")).ask();
    assert!(
        by_id.events() == ["1", "2"]
            && !by_id
                .get("/$events?content=full-resource")
                .text
                .contains(PATIENT)
    );
}

#[test]
fn a_bare_or_stomp_socket_binds_only_with_the_owners_token() {
    let office = Office::new();
    let token = office.bearer("system/*.read");
    let stranger = office.bearer("system/*.read");
    let reviewer = office.bearer("review");
    let server = office.serve();
    let response = PasRequest::of(&[OXYGEN]).submit(Bulk(&server, &token));
    assert_eq!(
        Bulk(&server, &stranger)
            .post("/fhir/Subscription", &on(&response, None))
            .status,
        400
    );
    let id = Subscribed::to(Bulk(&server, &token), &on(&response, None)).id;
    let bind = format!("bind: {id}");
    let connect = |query: &str| Socket::at(&server, &format!("/fhir/connect?{query}"), None);
    for query in [
        "",
        "access_token=wrong",
        &format!("access_token={stranger}"),
    ] {
        assert!(
            connect(query).ask(&bind).starts_with("Unable to bind"),
            "{query}"
        );
    }
    let mut bare = connect(&format!("access_token={token}"));
    let mut stomp = connect("");
    assert_eq!(bare.ask(&bind), format!("bound: {id}"));
    assert!(stomp.ask("SEND\n\nbind\0").starts_with("ERROR\n"));
    assert_eq!(
        stomp.ask(&format!(
            "CONNECT\naccept-version:1.0,1.1\nAuthorization:Bearer {token}\n\n\0"
        )),
        "CONNECTED\nversion:1.1\nheart-beat:0,0\n\n\0"
    );
    let bound = stomp.ask(&format!(
        "\nSUBSCRIBE\r\nid:sub-7\r\ndestination:/private/notification\r\n\r\n\0\nSEND\n\
         destination:/subscribe\n\n{bind}\0"
    ));
    assert!(
        bound.starts_with(
            "MESSAGE\ndestination:/private/notification\nsubscription:sub-7\nmessage-id:1\n"
        ) && bound.ends_with(&format!("\n\nbound: {id}\0")),
        "{bound}"
    );

    response.rule(Bulk(&server, &reviewer), json!({"action": "approve"}));
    assert!(
        bare.text() == format!("ping: {id}")
            && stomp.text().ends_with(&format!("\n\nping: {id}\0"))
    );
    // One that binds after the decision hears of it all the same.
    let mut late = Socket::at(&server, "/fhir/subscribe", Some(&token));
    assert_eq!(
        [late.ask(&bind), late.text()],
        [format!("bound: {id}"), format!("ping: {id}")]
    );
}
