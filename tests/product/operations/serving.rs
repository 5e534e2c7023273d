//! Starting, stopping, TLS, logs and proxies.

use std::{net::TcpListener, os::unix::fs::PermissionsExt};

use reqwest::{Method, Version, tls};
use rustix::process::Signal;

use crate::support::harness::*;

#[test]
fn the_generated_certificate_still_serves_http2_after_a_restart() {
    let office = Office::new();
    assert!(office.serve().stop_with(Signal::TERM).success());
    let certificate = office.read("data/tls/cert.pem");
    let server = office.serve();
    for version in [tls::Version::TLS_1_2, tls::Version::TLS_1_3] {
        let client = trusting(Some(&certificate))
            .min_tls_version(version)
            .max_tls_version(version)
            .build()
            .unwrap();
        let response = client
            .get(format!("{}/healthz", server.https))
            .send()
            .unwrap();
        assert_eq!(
            (response.status().as_u16(), response.version()),
            (200, Version::HTTP_2)
        );
    }
}

#[test]
fn only_the_owner_may_read_the_servers_secrets() {
    let office = Office::new();
    office.serve().stop_with(Signal::TERM);
    let _server = office.serve();
    let mode = |name| office.path(name).metadata().unwrap().permissions().mode() & 0o777;
    assert_eq!(
        [
            mode("data"),
            mode("data/admin.token"),
            mode("data/tls/key.pem")
        ],
        [0o700, 0o600, 0o600]
    );
}

#[test]
fn a_renewed_certificate_is_used_without_a_restart() {
    let office = Office::with_settings("tls_certificate = 'cert.pem'\ntls_key = 'key.pem'");
    let [old, new] =
        [(); 2].map(|()| rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap());
    office.write("cert.pem", old.cert.pem());
    office.write("key.pem", old.signing_key.serialize_pem());
    let server = office.serve();
    let accepted = || {
        [&old, &new].map(|pair| {
            trusting(Some(&pair.cert.pem()))
                .build()
                .unwrap()
                .get(&server.https)
                .send()
                .is_ok()
        })
    };
    office.write("cert.pem", new.cert.pem());
    assert_eq!(accepted(), [true, false], "half-way through a renewal");
    office.write("key.pem", new.signing_key.serialize_pem());
    assert_eq!(accepted(), [false, true]);
}

#[test]
fn a_failure_to_start_is_one_line_with_the_remedy() {
    let office = Office::new();
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap().to_string();
    office.write("file", "");
    office.write("typo.toml", "htps = 'off'");
    let _server = office.serve();
    for (arguments, remedy) in [
        (
            &["--data", "other", "--https", &address][..],
            "choose another port with --https",
        ),
        (&["--data", "file/data"], "choose another with --data"),
        (&["--config", "typo.toml"], "unknown setting \"htps\""),
        (&[], "a server already runs on data"),
    ] {
        let ran = office.run(&[&["serve"], arguments].concat());
        assert!(
            ran.code == 1 && ran.err.lines().count() == 1 && ran.err.contains(remedy),
            "{}",
            ran.err
        );
    }
}

#[test]
fn requests_are_logged_without_queries_or_tokens() {
    let office = Office::new();
    let server = office.serve();
    server.get("/license/WV/MDR/1.json");
    server.get_as("private-token", "/fhir/Practitioner?family=private-name");
    server.get("/fhir/Patient/private-id");
    server.stop();
    let log = office.read("server.log");
    assert!(
        log.contains("127.0.0.1 GET /license/WV/MDR/1.json 404")
            && log.contains("GET /fhir/Practitioner 401"),
        "{log}"
    );
    assert!(!log.contains("private"), "{log}");
}

#[test]
fn only_the_base_url_or_a_trusted_proxy_changes_the_addresses_in_use() {
    for (settings, site, address) in [
        ("", "http://localhost", "127.0.0.1"),
        (
            "trusted_proxies = ['127.0.0.0/8']",
            "https://board.example/",
            "192.0.2.7",
        ),
        (
            "base_url = 'https://state.example/board/'",
            "https://state.example/board/fhir",
            "127.0.0.1",
        ),
    ] {
        let office = Office::with_settings(settings);
        let server = office.serve();
        let forwarded = |token: &str| {
            let request = server
                .request(Method::GET, &format!("{}/fhir/AuditEvent", server.http))
                .bearer_auth(token);
            let request = request
                .header("x-forwarded-host", "board.example")
                .header("x-forwarded-proto", "https");
            request
                .header("x-forwarded-for", "198.51.100.1, 192.0.2.7")
                .ask()
        };
        forwarded("wrong");
        let trail = forwarded(&office.admin_token());
        assert!(
            trail.link("self").unwrap().starts_with(site),
            "{}",
            trail.text
        );
        assert_eq!(
            texts(&trail.json["entry"], "/resource/agent/0/network/address"),
            [address]
        );
    }
}

#[test]
fn the_command_route_is_not_on_the_public_listener() {
    let office = Office::new();
    let server = office.start(&["serve", "--open"]);
    assert_eq!(
        server
            .request(Method::POST, "/admin/command")
            .bearer_auth(office.admin_token())
            .ask()
            .status,
        404
    );
}

#[test]
fn the_command_route_needs_the_token_even_in_open_mode() {
    let office = Office::new();
    let server = office.start(&["serve", "--open"]);
    let control = format!("http://{}", office.read("data/control.address"));
    assert_eq!(
        server
            .request(Method::POST, &format!("{control}/admin/command"))
            .ask()
            .status,
        401
    );
}

#[test]
fn the_control_listener_serves_no_public_route() {
    let office = Office::new();
    let server = office.start(&["serve", "--open"]);
    let control = format!("http://{}", office.read("data/control.address"));
    assert_eq!(
        server.get(&format!("{control}/fhir/Practitioner")).status,
        404
    );
}
