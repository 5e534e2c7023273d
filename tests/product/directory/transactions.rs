//! Batches and transactions.

use reqwest::Method;
use serde_json::{Value, json};

use crate::support::harness::*;

const URN: &str = "urn:uuid:61ebe359-bfdc-4613-8bf2-c5e300945f0a";

fn entry(method: &str, url: &str, resource: Value) -> Value {
    json!({"request": {"method": method, "url": url}, "resource": resource})
}

fn place(id: &str, manager: &str) -> Value {
    entry(
        "PUT",
        &format!("Location/{id}"),
        json!({
            "resourceType": "Location",
            "id": id,
            "managingOrganization": {"reference": manager},
        }),
    )
}

fn send(server: &Server, kind: &str, entries: &[Value]) -> Answer {
    server
        .sending(
            Method::POST,
            "/fhir",
            &json!({"resourceType": "Bundle", "type": kind, "entry": entries}),
        )
        .ask()
}

#[test]
fn a_transaction_resolves_its_references_whatever_the_order_of_its_entries() {
    let office = Office::new();
    let server = office.open();
    let mut acme = entry(
        "POST",
        "Organization",
        json!({"resourceType": "Organization", "name": "Acme"}),
    );
    acme["request"]["ifNoneExist"] = "name=acme".into();
    let mut twin = acme.clone();
    twin["fullUrl"] = URN.into();
    let entries = [
        entry("GET", "Location?organization.name=acme", Value::Null),
        place("a", URN),
        place("b", "Organization?name=acme"),
        acme,
        twin,
    ];

    let answer = send(&server, "transaction", &entries).json;
    assert_eq!(
        texts(&answer["entry"], "/response/status"),
        [
            "200 OK",
            "201 Created",
            "201 Created",
            "201 Created",
            "200 OK"
        ]
    );
    assert_eq!(answer["entry"][0]["resource"]["total"], 2);
    assert_eq!(
        texts(
            &send(&server, "transaction", &entries).json["entry"],
            "/response/status"
        ),
        ["200 OK"; 5]
    );
    assert_eq!(server.get("/fhir/_history").ids().len(), 3);

    send(
        &server,
        "transaction",
        &[place(
            "c",
            &format!(
                "{}/fhir/Organization/{}",
                server.https,
                server.find("Organization")
            ),
        )],
    );
    assert_eq!(server.find("Location?organization.name=acme"), "a b c");
}

#[test]
fn a_transaction_fails_whole_where_a_batch_fails_by_the_entry() {
    let office = Office::new();
    let server = office.open();
    let good = entry("PUT", "Organization/a", organization("a", "Acme"));
    let mut stale = entry("PUT", "Organization/b", organization("b", "Best"));
    stale["request"]["ifMatch"] = "W/\"7\"".into();
    let faulty = [
        (stale, 412),
        (place("l", "Organization?name=nobody"), 404),
        (place("l", URN), 400),
        (
            entry(
                "PUT",
                "Organization/c",
                json!({"resourceType": "Organization", "id": "c", "name": true}),
            ),
            400,
        ),
        (entry("GET", "Organization/none", Value::Null), 404),
        (
            entry("POST", "AuditEvent", json!({"resourceType": "AuditEvent"})),
            405,
        ),
        (json!(7), 400),
    ];
    for (bad, status) in faulty.iter().chain([&(good.clone(), 400)]) {
        let answer = send(&server, "transaction", &[good.clone(), bad.clone()]);
        assert!(
            answer.status == *status && answer.diagnostics().starts_with("Bundle.entry[1]"),
            "{}",
            answer.text
        );
        assert_eq!(
            (server.find("_history"), server.find("AuditEvent")),
            Default::default()
        );
    }

    let entries: Vec<_> = faulty
        .iter()
        .map(|(bad, _)| bad.clone())
        .chain([good])
        .collect();
    let statuses: Vec<u16> = texts(
        &send(&server, "batch", &entries).json["entry"],
        "/response/status",
    )
    .iter()
    .map(|s| s[..3].parse().unwrap())
    .collect();
    assert_eq!(
        statuses,
        faulty
            .iter()
            .map(|(_, status)| *status)
            .chain([201])
            .collect::<Vec<_>>()
    );
    assert_eq!(server.find("_history"), "a");
}

#[test]
fn entries_whose_conditions_collide_fail_the_transaction() {
    let office = Office::new();
    let server = office.open();
    server.put(&organization("a", "Acme"));
    let named = |method, url, name| {
        entry(
            method,
            url,
            json!({"resourceType": "Organization", "name": name}),
        )
    };
    let mut again = named("POST", "Organization", "Acme");
    again["request"]["ifNoneExist"] = "name=acme".into();
    let new = named("PUT", "Organization?name=new", "New");
    for entries in [
        [entry("DELETE", "Organization/a", Value::Null), again],
        [new.clone(), new],
    ] {
        assert_eq!(
            (
                send(&server, "transaction", &entries).status,
                server.find("Organization")
            ),
            (400, "a".into())
        );
    }
}
