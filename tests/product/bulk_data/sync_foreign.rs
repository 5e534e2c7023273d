//! `bonafide sync` from a server that is not Bonafide, and that may misbehave.

use std::sync::{Arc, Mutex};

use serde_json::json;

use super::sync::{counts, sync};
use crate::support::{
    harness::*,
    listener::{Listener, reply},
};

/// A Bulk Data server that exports whatever files the test gives it, and ignores `_since`.
struct Foreign {
    listener: Listener,
    files: Arc<Mutex<Vec<(&'static str, String)>>>,
}

impl Foreign {
    /// Starts the server. If `file_site` is given, it redirects downloads there.
    fn start(file_site: Option<String>) -> Self {
        let files = Arc::new(Mutex::new(Vec::<(&str, String)>::new()));
        let served = files.clone();
        let listener = Listener::start(move |request| {
            let site = request.site();
            let files = served.lock().unwrap();
            match (request.target.split('?').next().unwrap(), &file_site) {
                ("/fhir/$export", _) => {
                    reply(&format!("202 Accepted\r\nContent-Location: {site}/job"), "")
                }
                ("/job", _) => {
                    let mut output = Vec::new();
                    let mut deleted = Vec::new();
                    let mut error = Vec::new();
                    for (at, (kind, _)) in files.iter().enumerate() {
                        let list = match *kind {
                            "OperationOutcome" => &mut error,
                            "Bundle" => &mut deleted,
                            _ => &mut output,
                        };
                        list.push(json!({"type": kind, "url": format!("{site}/file/{at}")}));
                    }
                    let time = format!("2026-03-01T00:00:00.{:03}Z", request.number);
                    reply(
                        "200 OK",
                        json!({
                            "transactionTime": time,
                            "requiresAccessToken": true,
                            "output": output,
                            "deleted": deleted,
                            "error": error,
                        }),
                    )
                }
                (path, Some(other)) if path.starts_with("/file/") => {
                    reply(&format!("307 Temporary Redirect\r\nLocation: {other}"), "")
                }
                (path, _) => match path
                    .strip_prefix("/file/")
                    .map(|at| &files[at.parse::<usize>().unwrap()].1)
                {
                    Some(text) if text != "gone" => reply("200 OK", text),
                    _ => reply("404 Not Found", ""),
                },
            }
        });
        Self { listener, files }
    }

    /// Replaces the server's files, each a resource type and its content, and syncs from it. A file
    /// whose content is `gone` answers 404.
    fn sync(&self, office: &Office, files: &[(&'static str, String)], flags: &[&str]) -> Ran {
        *self.files.lock().unwrap() = files.into();
        sync(office, &self.listener.url, flags)
    }

    fn last_kick_off(&self) -> String {
        self.listener
            .received()
            .into_iter()
            .rev()
            .find(|request| request.target.contains("$export"))
            .unwrap()
            .target
    }
}

#[test]
fn a_sync_never_touches_local_resources() {
    let office = Office::new();
    let source = Foreign::start(None);
    let long = "x".repeat(64);
    office.import_resources(&[
        location("a", "local"),
        location("up-taken", "local"),
        location("update", "local"),
    ]);
    let mut forged = practitioner("p", "Cole", NPI);
    forged["extension"] = json!([{
        "url": "https://bonafide.invalid/fhir/StructureDefinition/standing",
        "valueCode": "good",
    }]);
    let files = [
        ("PractitionerRole", ndjson(&[role_at("r", &long)])),
        (
            "Location",
            ndjson(&[
                location("a", "CA"),
                location("taken", "CA"),
                location(&long, "TX"),
            ]),
        ),
        ("Practitioner", ndjson(&[forged])),
        ("Patient", "gone".into()),
        ("Group", "gone".into()),
    ];
    let first = source.sync(&office, &files, &[]);
    assert_eq!(
        (first.code, counts(&first)),
        (3, [4, 0, 0, 1]),
        "{}",
        first.out
    );
    let server = office.open();
    assert_eq!(
        server.find("Location?address-state=local"),
        "a up-taken update"
    );
    assert_eq!(
        server.find(&format!(
            "Location?identifier={}fhir|a&_source={0}fhir/Location/a",
            source.listener.url
        )),
        "up-a"
    );
    assert_eq!(
        (
            server.find("PractitionerRole?location.address-state=TX"),
            server.find("Practitioner?standing=good")
        ),
        ("up-r".into(), "".into())
    );

    let group =
        json!({"resourceType": "Group", "id": "patients", "type": "person", "actual": true});
    assert_eq!(
        counts(&source.sync(&office, &[("Group", ndjson(&[group]))], &[])),
        [0; 4]
    );

    let fewer = [("Location", ndjson(&[location("a", "CA")]))];
    assert_eq!(counts(&source.sync(&office, &fewer, &[])), [0; 4]);
    assert!(
        source
            .sync(&office, &fewer, &["--state", "CA"])
            .err
            .contains("--full to replace it")
    );
    assert_eq!(
        counts(&source.sync(&office, &fewer, &["--full", "--yes"])),
        [0, 0, 3, 0]
    );
    assert_eq!(
        (
            server.find("Location").as_str(),
            server.find("PractitionerRole").as_str()
        ),
        ("a up-taken update up-a", "")
    );
}

#[test]
fn the_cursor_moves_only_after_a_whole_export() {
    let office = Office::new();
    let source = Foreign::start(None);
    let good = (
        "Location",
        ndjson(&[location("a", "CA"), location("b", "CA")]),
    );
    let time = source
        .sync(&office, std::slice::from_ref(&good), &[])
        .json()["transaction_time"]
        .as_str()
        .unwrap()
        .replace(':', "%3A");
    let failure = json!({
        "resourceType": "OperationOutcome",
        "issue": [{"severity": "error", "diagnostics": "out of disk"}],
    });
    for (fault, code) in [
        (("Location", "gone".into()), 1),
        (("Location", "{\"resourceType\":\"Loc".into()), 3),
        (("OperationOutcome", ndjson(&[failure])), 3),
    ] {
        assert_eq!(source.sync(&office, &[good.clone(), fault], &[]).code, code);
        assert_eq!(
            source.last_kick_off(),
            format!("/fhir/$export?_since={time}")
        );
        assert_eq!(source.listener.received().pop().unwrap().method, "DELETE");
    }
    let unreadable = json!({
        "resourceType": "Bundle",
        "entry": [{"request": {"method": "DELETE", "url": "Location?name=a"}}],
    });
    let deletion = json!({
        "resourceType": "Bundle",
        "entry": [{
            "request": {"method": "DELETE", "url": "https://proxy.example/fhir/Location/b"},
        }],
    });
    assert_eq!(
        counts(&source.sync(&office, &[("Bundle", ndjson(&[unreadable, deletion]))], &[])),
        [0, 0, 1, 1]
    );
    // A faulty export proves no deletion.
    assert_eq!(
        counts(&source.sync(&office, &[("Location", "{".into())], &["--full"])),
        [0, 0, 0, 1]
    );
}

#[test]
fn the_token_goes_only_to_sites_entitled_to_it() {
    let storage = Listener::start(|_| reply("200 OK", ndjson(&[location("a", "CA")])));
    let office = Office::new();
    let source = Foreign::start(Some(storage.url.clone()));
    let files = [("Location", String::new())];
    office.write("token", "secret\n");
    assert_eq!(
        counts(&source.sync(&office, &files, &["--token-file", "token"])),
        [1, 0, 0, 0]
    );
    source.sync(
        &office,
        &files,
        &["--token-file", "token", "--token-site", &storage.url],
    );
    let sent = |listener: &Listener| {
        listener
            .received()
            .iter()
            .map(|request| request.headers.get("authorization").cloned())
            .collect::<Vec<_>>()
    };
    assert_eq!(sent(&storage), [None, Some("Bearer secret".into())]);
    assert!(sent(&source.listener).iter().all(Option::is_some));

    let endpoint = storage.url.clone();
    let pointing_elsewhere =
        Listener::start(move |_| reply("200 OK", json!({"token_endpoint": endpoint})));
    let refused = sync(
        &Office::new(),
        &pointing_elsewhere.url,
        &[
            "--client-id",
            "c",
            "--key",
            &format!("{FIXTURES}/test-only-rsa.pem"),
        ],
    );
    assert!(
        refused.err.contains("--token-url") && storage.received().len() == 2,
        "{}",
        refused.err
    );
}

#[test]
fn a_filtered_copy_that_was_left_half_changed_is_fetched_whole() {
    let office = Office::new();
    let source = Foreign::start(None);
    let good = ("Location", ndjson(&[location("a", "CA")]));
    let has_since = |files: &[(&'static str, String)]| {
        source.sync(&office, files, &["--state", "CA"]);
        source.last_kick_off().contains("_since")
    };
    let sound = [good.clone()];
    let broken = [good, ("Location", "gone".into())];
    assert_eq!(
        [&sound[..], &broken, &sound, &sound].map(has_since),
        [false, true, false, true]
    );
}
