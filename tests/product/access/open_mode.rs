//! Who may reach a server that runs with `--open`, and so requires no tokens.

use reqwest::Method;

use crate::support::harness::*;

#[test]
fn open_mode_serves_programs_but_not_other_web_sites() {
    let office = Office::with_settings(
        "allowed_origins = ['http://localhost:3000']\nallowed_hosts = ['laptop.example']",
    );
    let server = office.start(&["serve", "--open"]);
    let with = |method, name: &str, value: &str| {
        let request = server.request(method, &format!("{}/fhir/AuditEvent", server.http));
        let answer = request
            .header(name, value)
            .header("access-control-request-method", "GET")
            .ask();
        (
            answer.status,
            answer.header("access-control-allow-origin").to_owned(),
        )
    };
    for (name, value) in [
        ("host", "laptop.example:9000"),
        ("sec-fetch-site", "none"),
        ("authorization", "Bearer stale"),
    ] {
        assert_eq!(
            with(Method::GET, name, value),
            (200, String::new()),
            "{name}"
        );
    }
    for origin in ["http://localhost:3000", &server.http] {
        assert_eq!(with(Method::GET, "origin", origin), (200, origin.into()));
    }
    for (name, value) in [
        ("host", "rebound.example"),
        ("host", "localhost.rebound.example"),
        ("origin", "https://other.example"),
        ("origin", "http://localhost:3001"),
        ("origin", "null"),
        ("sec-fetch-site", "cross-site"),
    ] {
        for method in [Method::GET, Method::OPTIONS, Method::POST] {
            assert_eq!(
                with(method, name, value),
                (403, String::new()),
                "{name}: {value}"
            );
        }
    }
}

#[test]
fn open_mode_is_announced_in_the_log() {
    let office = Office::with_settings(
        "allowed_origins = ['http://localhost:3000']\nallowed_hosts = ['laptop.example']",
    );
    let _server = office.start(&["serve", "--open"]);
    assert!(office.read("server.log").contains("Open mode"));
}
