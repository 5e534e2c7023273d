//! The limits that guard the whole server. Those of one protocol are tested with it.

use std::io::{Read, Write};

use flate2::{Compression, write::GzEncoder};
use reqwest::Method;

use crate::support::{
    harness::*,
    jobs::Bulk,
    subscriber::subscription,
    subscribing::{Subscribed, connect},
};

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

/// Posts a body that claims to have the given `Content-Encoding`.
fn post_encoded(server: &Server, path: &str, encoding: &str, body: Vec<u8>) -> Answer {
    server
        .request(Method::POST, path)
        .header("content-encoding", encoding)
        .body(body)
        .ask()
}

#[test]
fn a_body_may_be_gzipped() {
    let office = Office::new();
    let server = office.open();
    let place = location("a", "WV").to_string();
    assert_eq!(
        post_encoded(&server, "/fhir/Location", "gzip", gzip(place.as_bytes())).status,
        201
    );
}

#[test]
fn a_body_that_does_not_unpack_within_the_limit_is_refused() {
    let office = Office::new();
    let server = office.open();
    let place = location("a", "WV").to_string();
    let padded = gzip((place.clone() + &" ".repeat(1 << 20)).as_bytes());
    let validate =
        |encoding, body| post_encoded(&server, "/fhir/Location/$validate", encoding, body).status;
    assert_eq!(
        [
            validate("gzip", padded),
            validate("gzip", place.clone().into()),
            validate("br", place.into())
        ],
        [413, 400, 415]
    );
}

#[test]
fn a_body_with_too_many_values_is_refused() {
    let office = Office::new();
    let server = office.open();
    assert!(
        post_encoded(
            &server,
            "/fhir",
            "identity",
            format!("[{}0]", "0,".repeat(2_000_000)).into()
        )
        .diagnostics()
        .contains("2000000 values")
    );
}

#[test]
fn each_caller_but_the_operator_has_a_rate_of_its_own() {
    let office = Office::with_settings("requests_per_minute = 3\npublic_requests_per_minute = 2");
    let [one, other] = ["system/*.read"; 2].map(|scope| office.bearer(scope));
    let server = office.serve();
    let served = |token: &str| {
        let statuses = (0..5).map(|_| server.get_as(token, "/fhir/Location").status);
        statuses.filter(|&status| status == 200).count()
    };
    assert_eq!(
        [served(&one), served(&other), served(&office.admin_token())],
        [3, 3, 5]
    );
    let answers = [(); 3].map(|()| server.get("/fhir/Location"));
    assert_eq!(
        answers.each_ref().map(|answer| answer.status),
        [200, 200, 429]
    );
    assert!(
        answers[2].diagnostics().contains("more than 2 requests")
            && !answers[2].header("retry-after").is_empty()
    );
    assert_eq!(server.get("/healthz").status, 200);
}

#[test]
fn too_many_connections_turn_away_clients_but_not_commands() {
    let office = Office::with_settings("most_connections = 8");
    let server = office.serve();
    let ask = || {
        let mut stream = connect(&server.http);
        let mut start = [0; 12];
        stream
            .write_all(b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n")
            .unwrap();
        stream.read_exact(&mut start).unwrap();
        (String::from_utf8_lossy(&start[9..]).into_owned(), stream)
    };
    let held = [(); 5].map(|()| ask());
    assert_eq!(
        held.each_ref().map(|(status, _)| status),
        ["200", "200", "200", "200", "503"]
    );
    assert_eq!(office.import_rows(&["WV,MDR,1,ACTIVE,Ann,Lee,"]).code, 0);
}

#[test]
fn a_search_that_takes_too_much_work_is_refused_whole() {
    let office = Office::with_settings("search_cost_millions = 1");
    office.import_resources(&Vec::from_iter(
        (0..600).map(|number| organization(&number.to_string(), &format!("Clinic {number}"))),
    ));
    let server = office.serve();
    let search = |words: usize| {
        server.get(&format!(
            "/fhir/Organization?name:contains={}",
            vec!["99"; words].join(",")
        ))
    };
    assert_eq!(
        [1, 30].map(|words| search(words).json["total"].clone()),
        [6, 6]
    );
    assert_eq!(
        (search(300).status, &search(300).json["issue"][0]["code"]),
        (400, &"too-costly".into())
    );
}

#[test]
fn the_filter_of_an_export_or_a_subscription_may_take_no_more_work_than_a_search() {
    let office = Office::with_settings("search_cost_millions = 1");
    let server = office.serve();
    let token = office.bearer("system/*.*");
    let caller = Bulk(&server, &token);
    let words = vec!["99"; 300].join(",");
    let filter = format!("PractitionerRole?organization.name:contains={words}");
    let subscribed = Subscribed::to(caller, &subscription(&filter, None));
    office.import_resources(&Vec::from_iter(
        (0..600).map(|number| organization(&number.to_string(), &format!("Clinic {number}"))),
    ));
    office.import_resources(&[role_at("role", "nowhere")]);
    subscribed.reaches("error 0");

    let again = caller.post("/fhir/Subscription", &subscription(&filter, None));
    let export = caller.kick_off(&format!("_typeFilter={}", filter.replace(',', "%252C")));
    for refused in [again, export] {
        assert!(refused.text.contains("too-costly"), "{}", refused.text);
    }
}

#[test]
fn the_operators_metrics_count_what_was_answered() {
    let office = Office::new();
    let server = office.serve();
    assert_eq!(
        [server.get("/healthz").status, server.get("/metrics").status],
        [200, 401]
    );
    let text = server.get_as(&office.admin_token(), "/metrics").text;
    for sample in [
        "requests_total{status=\"4xx\"} 1",
        "request_seconds_bucket{le=\"+Inf\"} 2",
        "writable 1",
        "connections 1",
    ] {
        assert!(text.contains(&format!("\nbonafide_{sample}\n")), "{text}");
    }
}
