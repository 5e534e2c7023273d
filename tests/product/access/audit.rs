//! The audit trail.

use crate::support::harness::*;

/// Serves a folder whose audit trail has three changes, a restricted read and two refusals.
/// Also returns the token that made the read.
fn audited_server() -> (Office, Server, String) {
    let office = Office::new();
    office.import_resources(&[shelter(), organization("a", "Acme")]);
    let token = office.bearer("system/*.read restricted");
    let server = office.serve();
    server.get_as(&token, "/fhir/Organization/a");
    server.get_as(&token, "/fhir/Location?address-city=Marlow");
    server.get_as(&token, "/fhir/AuditEvent");
    server.get_as("made-up", "/fhir/Location/shelter");
    (office, server, token)
}

#[test]
fn the_trail_records_each_sensitive_action_without_private_data() {
    let (office, server, token) = audited_server();

    let ask =
        |query: &str| server.get_as(&office.admin_token(), &format!("/fhir/AuditEvent{query}"));
    let trail = ask("");
    let column = |pointer: &str| texts(&trail.json["entry"], &format!("/resource{pointer}"));
    assert_eq!(
        column("/subtype/0/code"),
        [
            "import",
            "add",
            "add",
            "read-restricted",
            "authorize",
            "authenticate"
        ]
    );
    assert_eq!(column("/outcome"), ["0", "0", "0", "0", "4", "4"]);
    assert_eq!(
        column("/outcomeDesc")[0],
        "2 added, 0 changed, 0 unchanged, 0 refused"
    );
    assert_eq!(column("/agent/0/name")[3], column("/entity/0/name")[2]);
    assert!(
        ["Marlow", "made-up", &token]
            .iter()
            .all(|private| !trail.text.contains(private))
    );
    assert_eq!(ask("?entity=Location/shelter").ids(), ["4"]);
    assert_eq!(
        ask("?outcome=4&date=ge2026&agent-name=anonymous").ids(),
        ["6"]
    );
}

#[test]
fn each_event_holds_the_hash_of_the_one_before() {
    let (office, server, _) = audited_server();

    let ask =
        |query: &str| server.get_as(&office.admin_token(), &format!("/fhir/AuditEvent{query}"));
    let trail = ask("");
    let column = |pointer: &str| texts(&trail.json["entry"], &format!("/resource{pointer}"));

    let hash_of = |number: usize| -> String {
        let digest = ring::digest::digest(
            &ring::digest::SHA256,
            ask(&format!("/{number}")).text.as_bytes(),
        );
        digest
            .as_ref()
            .iter()
            .map(|byte| format!("{byte:02x}"))
            .collect()
    };
    assert_eq!(
        column("/extension/0/valueString")[1..],
        (1..=5).map(hash_of).collect::<Vec<_>>()
    );
    assert_eq!(
        office.run(&["verify", "--json"]).json()["audit"]["sha256"],
        hash_of(6)
    );
}
