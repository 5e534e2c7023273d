//! Managing organizations and credentials.

use crate::support::{
    harness::*,
    signer::Signer,
    tokens::{Client, assert_refused},
};

fn listed(office: &Office, noun: &str, member: &str) -> Vec<String> {
    texts(
        &office.run(&[noun, "list", "--json"]).json(),
        &format!("/{member}"),
    )
}

#[test]
fn removing_or_narrowing_a_credential_ends_its_access_tokens_at_once() {
    let office = Office::new();
    let server = office.serve();
    for change in ["key", "client", "org", "scope"] {
        let client = Client::add(&office, Signer::p384(), "system/*.read");
        let token = client.token(&server, "system/*.read");
        assert_eq!(server.get_as(&token, "/fhir/Location").status, 200);
        let ran = match change {
            "key" => office.run(&["key", "remove", &listed(&office, "key", "id")[0]]),
            "client" => office.run(&["client", "remove", &client.id]),
            "org" => office.run(&["org", "remove", &client.org]),
            _ => office.run(&[
                "client",
                "approve",
                &client.id,
                "--scope",
                "system/Group.read",
            ]),
        };
        assert_eq!(
            (ran.code, server.get_as(&token, "/fhir/Location").status),
            (0, 401),
            "{change}"
        );
    }
    assert_eq!(
        [
            listed(&office, "client", "org").len(),
            listed(&office, "key", "id").len()
        ],
        [2, 1]
    );
}

#[test]
fn a_client_token_works_only_with_a_key_of_its_own_organization() {
    let office = Office::new();
    let org = office.add_org();
    let other = office.add_org();
    let signer = Signer::p384();
    office.write("jwks.json", signer.jwks("k1").to_string());
    let server = office.serve();
    let client = Client {
        id: office.field(&["token", "add", "--org", &org], "token"),
        org,
        signer,
    };
    assert_eq!(server.get_as(&client.id, "/fhir/Location").status, 401);
    office.run(&["key", "add", "--org", &other, "jwks.json"]);
    assert_refused(
        &client.ask(&server, "system/*.*"),
        "invalid_client",
        "kid names none",
    );

    let mut draft = client.draft(&server);
    draft["header"]["kid"] = office
        .field(&["key", "add", "--org", &client.org, "jwks.json"], "id")
        .into();
    let token = client.send(&server, &draft).json["access_token"]
        .as_str()
        .unwrap()
        .to_owned();
    assert_eq!(server.get_as(&token, "/fhir/Location").status, 200);
    office.run(&["token", "remove", &listed(&office, "token", "id")[0]]);
    assert_eq!(server.get_as(&token, "/fhir/Location").status, 401);
}

#[test]
fn no_list_shows_a_secret() {
    let office = Office::new();
    let token = office.bearer("admin");
    let password = office.field(&["user", "add", "ann", "--role", "clerk"], "password");
    let server = office.serve();
    let shown = [
        office.run(&["token", "list"]).out,
        office.run(&["user", "list"]).out,
        server.get_as(&token, "/fhir/AuditEvent").text,
    ]
    .concat();
    assert!(
        shown.contains("clerk")
            && shown.contains("searchset")
            && !shown.contains(&token)
            && !shown.contains(&password)
    );
}

#[test]
fn removing_an_organization_ends_its_bearer_token() {
    let office = Office::new();
    let token = office.bearer("admin");
    let server = office.serve();

    office.run(&["org", "remove", &listed(&office, "org", "id")[0]]);
    assert_eq!(server.get_as(&token, "/fhir/AuditEvent").status, 401);
}

#[test]
fn a_wrong_request_says_what_is_wrong() {
    let office = Office::new();
    let org = office.add_org();
    let nobody = "11111111-1111-4111-8111-111111111111";
    let private = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/fixtures/test-only-rsa.pem"
    );
    office.run(&["user", "add", "ann", "--role", "reviewer"]);
    for (arguments, code, cause) in [
        (
            &["org", "add", "Acme", "--npi", "1234567890"][..],
            2,
            "check digit",
        ),
        (&["org", "add", " "], 1, "one line of"),
        (
            &["token", "add", "--org", nobody],
            1,
            "no organization with the id",
        ),
        (
            &["token", "add", "--org", &org, "--scope", "read"],
            2,
            "is not a scope",
        ),
        (&["client", "remove", nobody], 1, "no client with the id"),
        (&["key", "add", "--org", &org, private], 1, "private key"),
        (
            &["user", "add", "Ann", "--role", "clerk"],
            1,
            "already a user",
        ),
        (
            &["user", "add", "bo", "--role", "organization"],
            1,
            "needs an organization",
        ),
    ] {
        let ran = office.run(arguments);
        assert!(
            ran.code == code && ran.err.contains(cause),
            "{arguments:?}: {}",
            ran.err
        );
    }
}
