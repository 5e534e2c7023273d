//! SMART Backend Services.

use reqwest::Method;
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::{
    harness::*,
    listener::Listener,
    signer::{Signer, base64, token_form},
    tokens::{Client, assert_refused, post},
};

fn register(server: &Server, member: &str, keys: Value) -> Answer {
    let body = json!({
        "organization_name": "Marlow Clinic",
        "organization_contact": "it@clinic.example",
        member: keys,
    });
    server
        .request(Method::POST, "/auth/register")
        .json(&body)
        .ask()
}

fn registered(signer: Signer, answer: &Answer) -> Client {
    Client {
        signer,
        org: String::new(),
        id: answer.json["client_id"]
            .as_str()
            .expect(&answer.text)
            .into(),
    }
}

#[test]
fn both_algorithms_earn_a_token_by_body_or_query_under_either_base() {
    let office = Office::with_settings("require_token_for_public_data = true");
    office.run(&["import", ROSTER]);
    let server = office.serve();
    assert_eq!(
        server.get("/fhir/.well-known/smart-configuration").text,
        server.get("/.well-known/smart-configuration").text
    );
    for signer in [Signer::rsa(), Signer::p384()] {
        let client = Client::add(&office, signer, "system/*.read");
        let answer = client.ask(&server, "system/*.read");
        assert_eq!(
            (&answer.json["token_type"], &answer.json["expires_in"]),
            (&json!("bearer"), &json!(300))
        );
        assert_eq!(
            (answer.header("cache-control"), answer.header("pragma")),
            ("no-store", "no-cache")
        );

        let mut draft = client.draft(&server);
        draft["claims"]["exp"] = (draft["claims"]["exp"].as_i64().unwrap() + 50).into();
        draft["claims"]["aud"] = json!([format!("{}/fhir/auth/token", server.https)]);
        let by_query = server
            .request(Method::POST, "/fhir/auth/token")
            .query(&token_form(&client.signer.sign(&draft), "system/*.rs"))
            .ask();
        for path in ["/license/WV/MDR/99901.json", "/fhir/Practitioner"] {
            assert_eq!(
                (
                    server.get(path).status,
                    server.get(path).header("www-authenticate")
                ),
                (401, "Bearer")
            );
            assert_eq!(
                server
                    .get_as(by_query.json["access_token"].as_str().unwrap(), path)
                    .status,
                200
            );
        }
    }
}

#[test]
fn each_fault_in_an_assertion_is_refused_by_name() {
    let office = Office::new();
    let client = Client::add(&office, Signer::p384(), "system/*.read");
    let server = office.serve();
    let now = jiff::Timestamp::now().as_second();
    let elsewhere = Listener::start(|_| ("200 OK".into(), String::new()));
    for (part, name, value, cause) in [
        ("header", "alg", json!("none"), "alg must be"),
        ("header", "alg", json!("HS384"), "alg must be"),
        ("header", "alg", json!("ES256"), "alg must be"),
        (
            "header",
            "alg",
            json!("RS384"),
            "none of the client's RS384 keys",
        ),
        ("header", "kid", json!("k2"), "kid names none"),
        ("header", "kid", Value::Null, "kid is missing"),
        ("header", "typ", json!("at+jwt"), "typ must be"),
        ("header", "crit", json!(["b64"]), "crit"),
        ("header", "jku", json!(elsewhere.url), "jku must be"),
        ("claims", "iss", json!(client.org), "iss is neither"),
        ("claims", "iss", Value::Null, "iss is missing"),
        ("claims", "sub", json!("other"), "sub must equal iss"),
        (
            "claims",
            "aud",
            json!("https://other.example/auth/token"),
            "aud must be",
        ),
        ("claims", "aud", Value::Null, "aud must be"),
        ("claims", "exp", json!(now - 1), "exp has passed"),
        ("claims", "exp", json!(now + 3_600), "seconds ahead"),
        ("claims", "exp", json!("soon"), "exp is missing"),
        ("claims", "nbf", json!(now + 3_600), "nbf is in the future"),
        ("claims", "jti", json!(""), "jti is missing"),
    ] {
        let mut draft = client.draft(&server);
        draft[part][name] = value;
        assert_refused(&client.send(&server, &draft), "invalid_client", cause);
    }
    assert_eq!(elsewhere.received().len(), 0);

    let draft = client.draft(&server);
    let unsigned = format!(
        "{}.{}.",
        base64(r#"{"alg":"none"}"#),
        base64(draft["claims"].to_string())
    );
    for (assertion, cause) in [
        (Signer::p384().sign(&draft), "signature does not match"),
        (unsigned, "alg must be"),
        ("a.b".into(), "not a JWT"),
    ] {
        assert_refused(
            &post(&server, &assertion, "system/*.read"),
            "invalid_client",
            cause,
        );
    }
    assert_eq!(
        client.send(&server, &draft).status,
        200,
        "a forgery must not use up the jti"
    );
}

#[test]
fn a_malformed_request_gets_oauths_own_error() {
    let office = Office::new();
    let server = office.serve();
    for (at, value, error) in [
        (0, "password", "unsupported_grant_type"),
        (0, "", "invalid_request"),
        (1, "saml", "invalid_client"),
        (2, "", "invalid_request"),
    ] {
        let mut form = token_form("a.b.c", "system/*.read");
        form[at].1 = value;
        assert_refused(
            &server
                .request(Method::POST, "/auth/token")
                .form(&form)
                .ask(),
            error,
            form[at].0,
        );
    }
}

#[test]
fn a_host_header_cannot_choose_the_audience() {
    let office = Office::new();
    let client = Client::add(&office, Signer::p384(), "system/*.read");
    let server = office.serve();
    let mut draft = client.draft(&server);
    draft["claims"]["aud"] = "http://other.example/auth/token".into();
    let request = server
        .request(Method::POST, &format!("{}/auth/token", server.http))
        .header("host", "other.example");
    assert_refused(
        &request
            .form(&token_form(&client.signer.sign(&draft), "system/*.read"))
            .ask(),
        "invalid_client",
        "--base-url",
    );
}

#[test]
fn a_replay_is_refused_even_after_a_crash() {
    let office = Office::with_settings("base_url = 'https://board.example'");
    let client = Client::add(&office, Signer::p384(), "system/*.read");
    let server = office.serve();
    let draft = client.draft(&server);
    let statuses = std::thread::scope(|scope| {
        [(); 4]
            .map(|()| scope.spawn(|| client.send(&server, &draft).status))
            .map(|sent| sent.join().unwrap())
    });
    assert_eq!(statuses.iter().filter(|&&status| status == 200).count(), 1);
    server.stop_with(Signal::KILL);
    assert_refused(
        &client.send(&office.serve(), &draft),
        "invalid_client",
        "jti was used before",
    );
}

#[test]
fn a_token_reaches_only_what_its_client_was_approved_for() {
    let office = Office::new();
    office.import_resources(&[organization("a", "Acme")]);
    let server = office.serve();
    let client = Client::add(
        &office,
        Signer::p384(),
        "system/Organization.r system/Location.read",
    );
    assert_eq!(
        client.ask(&server, "system/*.* admin").json["scope"],
        "system/Organization.r system/Location.read"
    );
    assert_refused(
        &client.ask(&server, "system/Practitioner.read"),
        "invalid_scope",
        "system/Location.read",
    );

    let token = client.token(&server, "system/*.rs");
    for (path, status) in [
        ("Organization/a", 200),
        ("Organization", 403),
        ("Location", 200),
        ("Practitioner/a", 403),
    ] {
        assert_eq!(
            server.get_as(&token, &format!("/fhir/{path}")).status,
            status,
            "{path}"
        );
    }
}

#[test]
fn a_wildcard_scope_does_not_reach_the_audit_trail() {
    let office = Office::new();
    office.import_resources(&[organization("a", "Acme")]);
    let server = office.serve();
    let everything = Client::add(&office, Signer::p384(), "system/*.*")
        .token(&server, "system/*.* admin restricted");
    let denied = server.get_as(&everything, "/fhir/AuditEvent");
    assert_eq!(
        (denied.status, denied.header("www-authenticate")),
        (403, "Bearer error=\"insufficient_scope\"")
    );
}

#[test]
fn a_made_up_token_is_refused_even_for_public_data() {
    let office = Office::new();
    office.import_resources(&[organization("a", "Acme")]);
    let server = office.serve();
    assert_eq!(server.get_as("made-up", "/fhir/Organization/a").status, 401);
}

#[test]
fn a_pem_key_is_named_by_its_thumbprint() {
    let office = Office::new();
    let pem = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/fixtures/test-only-rsa.pub.pem"
    );
    let client = Client::add_from(&office, Signer::rsa(), pem, "system/*.read");
    let server = office.serve();
    let key = &client.signer.jwks("")["keys"][0];
    let canonical = json!({"e": key["e"], "kty": "RSA", "n": key["n"]}).to_string();
    let mut draft = client.draft(&server);
    draft["header"]["kid"] = base64(ring::digest::digest(
        &ring::digest::SHA256,
        canonical.as_bytes(),
    ))
    .into();
    assert_eq!(client.send(&server, &draft).status, 200);
}

#[test]
fn a_jwks_url_is_cached_as_it_allows_until_a_kid_is_new() {
    for (caching, fetches) in [("max-age=600", 1), ("no-store", 2)] {
        let office = Office::new();
        let signer = Signer::p384();
        let sets = [signer.jwks("k1"), signer.jwks("k2")];
        let keys = Listener::start(move |request| {
            (
                format!("200 OK\r\nCache-Control: {caching}"),
                sets[usize::from(request.number >= fetches)].to_string(),
            )
        });
        let client = Client::add_from(&office, signer, &keys.url, "system/*.read");
        let server = office.serve();
        assert_eq!(
            (
                [(); 2].map(|()| client.ask(&server, "system/*.read").status),
                keys.received().len()
            ),
            ([200; 2], fetches)
        );

        let mut rotated = client.draft(&server);
        rotated["header"]["kid"] = json!("k2");
        rotated["header"]["jku"] = json!(keys.url);
        assert_eq!(client.send(&server, &rotated).status, 200);
    }
}

#[test]
fn a_callers_jwks_url_is_held_to_the_outbound_limits() {
    let signer = Signer::p384();
    let set = signer.jwks("k1").to_string();
    let keys = Listener::start(move |_| ("200 OK".into(), set.clone()));
    let closed = Office::new();
    assert_refused(
        &register(&closed.serve(), "jwks_url", json!(keys.url)),
        "invalid_client_metadata",
        "outbound_allow",
    );

    // Only the name is listed, so the same listener by its address is out of bounds.
    let office =
        Office::with_settings("registration = 'automatic'\noutbound_allow = ['localhost']");
    let server = office.serve();
    let location = format!("302 Found\r\nLocation: {}", keys.url);
    let redirecting = Listener::start(move |_| (location.clone(), String::new()));
    let huge = Listener::start(|_| ("200 OK".into(), " ".repeat(300_000)));
    let by_name = |listener: &Listener| {
        register(
            &server,
            "jwks_url",
            json!(listener.url.replace("127.0.0.1", "localhost")),
        )
    };
    for (listener, cause) in [(&redirecting, "outbound_allow"), (&huge, "larger than")] {
        assert_refused(
            &registered(Signer::p384(), &by_name(listener)).ask(&server, "system/*.read"),
            "invalid_client",
            cause,
        );
    }
    assert_eq!(keys.received().len(), 0);
    assert_eq!(
        registered(signer, &by_name(&keys))
            .ask(&server, "system/*.read")
            .status,
        200
    );
}

#[test]
fn a_self_registered_client_waits_for_approval_in_a_new_organization() {
    let office = Office::new();
    let signer = Signer::p384();
    let namesake = office.add_org();
    let server = office.serve();
    let answer = register(&server, "jwks", signer.jwks("k1"));
    let client = registered(signer, &answer);
    assert_refused(
        &client.ask(&server, "system/*.read"),
        "invalid_client",
        "awaits the operator's approval",
    );

    assert_ne!(
        office.field(
            &["client", "approve", &client.id, "--scope", "system/*.read"],
            "org"
        ),
        namesake
    );
    assert_eq!(
        client.ask(&server, "system/*.*").json["scope"],
        "system/*.read"
    );
}

#[test]
fn a_registration_without_a_public_key_is_refused() {
    let office = Office::new();
    let server = office.serve();
    for (member, keys, cause) in [
        ("other", json!(1), "jwks or jwks_url"),
        (
            "jwks",
            json!({"keys": [{"kty": "oct", "k": "c2VjcmV0"}]}),
            "private",
        ),
    ] {
        assert_refused(
            &register(&server, member, keys),
            "invalid_client_metadata",
            cause,
        );
    }
}

#[test]
fn automatic_approval_grants_only_fhir_scopes() {
    let office = Office::with_settings("registration = 'automatic'");
    let signer = Signer::p384();
    let server = office.serve();
    let answer = register(&server, "jwks", signer.jwks("k1"));
    assert_eq!(
        registered(signer, &answer)
            .ask(&server, "system/*.* admin restricted review scim")
            .json["scope"],
        "system/*.*"
    );
}

#[test]
fn registration_can_be_turned_off() {
    let closed = Office::with_settings("registration = 'off'");
    assert_eq!(
        register(&closed.serve(), "jwks", Signer::p384().jwks("k1")).status,
        403
    );
}

#[test]
fn repeated_failures_are_turned_away_without_locking_out_others() {
    let office = Office::with_settings("failed_attempts_per_minute = 2");
    let server = office.serve();
    let [broken, sound] = [(); 2].map(|()| Client::add(&office, Signer::p384(), "system/*.read"));
    let forged = || {
        post(
            &server,
            &sound.signer.sign(&broken.draft(&server)),
            "system/*.read",
        )
        .status
    };
    assert_eq!([(); 3].map(|()| forged()), [400, 400, 429]);
    assert_eq!(
        [(); 3].map(|()| server.get_as("guess", "/fhir/Location").status),
        [401, 401, 429]
    );
    assert_eq!(
        [(); 3].map(|()| register(&server, "jwks", json!({})).status),
        [400, 400, 429]
    );
    assert!(
        server
            .get_as("guess", "/fhir/Location")
            .header("retry-after")
            .parse::<u32>()
            .is_ok()
    );
    assert_eq!(
        server
            .get_as(&sound.token(&server, "system/*.read"), "/fhir/Location")
            .status,
        200
    );
}
