//! `bonafide demo`.

use crate::support::harness::*;

#[test]
fn every_url_that_the_demo_prints_shows_something() {
    let office = Office::new();
    let server = office.start(&["demo"]);
    let answers: Vec<_> = texts(&server.ready["try"], "")
        .iter()
        .map(|url| server.get(url))
        .collect();
    let missing: Vec<_> = answers
        .iter()
        .filter(|answer| {
            ![200, 202].contains(&answer.status)
                || answer.json["total"] == 0
                || answer.json["totalResults"] == 0
        })
        .collect();
    assert!(answers.len() > 5 && missing.len() == 1 && missing[0].text.contains("SUSPENDED"));
    for status in [
        "ACTIVE",
        "ACTIVE_WITH_RESTRICTIONS",
        "EXPIRED",
        "REVOKED",
        "DECEASED",
        "WITHHELD",
    ] {
        assert!(
            !server
                .get(&format!("/fhir/Practitioner?license-status={status}"))
                .ids()
                .is_empty(),
            "{status}"
        );
    }
    assert_eq!(server.get("/fhir/Practitioner").json["total"], 3_000);
    for page in
        "overview licenses authorizations organization organizations users subscriptions jobs \
         audit requests"
            .split(' ')
    {
        assert!(
            server
                .get(&format!("/console/{page}"))
                .text
                .contains("<ul class=\"cards\">"),
            "{page}"
        );
    }
}

#[test]
fn the_demo_keeps_out_of_a_real_record() {
    let office = Office::new();
    office.run(&["import", ROSTER]);
    let ran = office.run(&["demo", "--https", "off", "--http", "127.0.0.1:0"]);
    assert!(
        ran.code == 1 && ran.err.contains("holds a real record"),
        "{}",
        ran.err
    );
}
