//! `bonafide sync`, from a second Bonafide and from other servers.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
};

use serde_json::{Value, json};

use crate::support::{
    harness::*,
    jobs::{Bulk, path_of},
    listener::{Listener, reply},
    restricted::{haven, permit, restricted},
    signer::Signer,
    tokens::Client,
};

fn sync(office: &Office, site: &str, flags: &[&str]) -> Ran {
    office.run(
        &[
            &[
                "sync",
                "--json",
                "--name",
                "up",
                &format!("{}/fhir", site.trim_end_matches('/')),
            ],
            flags,
        ]
        .concat(),
    )
}

/// Returns how many records a sync added, changed, removed and refused.
#[track_caller]
fn counts(ran: &Ran) -> [u64; 4] {
    ["added", "changed", "withdrawn", "refused"]
        .map(|name| ran.json()["report"][name].as_u64().unwrap())
}

/// Returns the exported resources by path, without what a copy adds to them.
fn content(server: &Server, query: &str) -> BTreeMap<String, Value> {
    let plain = |resource: Value| {
        let mut resource = without_meta(
            serde_json::from_str(
                &resource
                    .to_string()
                    .replace("/up-", "/")
                    .replace("\"up-", "\""),
            )
            .unwrap(),
        );
        let own: Vec<_> = resource["identifier"]
            .as_array()
            .into_iter()
            .flatten()
            .filter(|identifier| identifier["value"] != resource["id"])
            .cloned()
            .collect();
        resource["identifier"] = own.into();
        (path_of(&resource), resource)
    };
    Bulk(server, "")
        .export(query)
        .resources
        .into_iter()
        .map(plain)
        .collect()
}

#[test]
fn a_copy_equals_its_source_after_random_changes() {
    let source = Office::new();
    let whole = Office::new();
    let west = Office::new();
    let server = source.open();
    let whole_server = whole.open();
    let west_server = west.open();
    // This does not use proptest: each attempt at shrinking would need three new servers and many
    // syncs. A failure names its round instead.
    let mut random = fastrand::Rng::with_seed(6);
    for round in 0..12 {
        for _ in 0..10 {
            let id = random.u8(..6).to_string();
            let other = random.u8(..6).to_string();
            let state = ["CA", "TX"][random.usize(..2)];
            let status = ["ACTIVE", "REVOKED", "SUSPENDED"][random.usize(..3)];
            match random.u8(..8) {
                0 | 1 => drop(server.put(&location(&id, state))),
                2 | 3 => drop(server.put(&role_at(&id, &other))),
                4 => drop(server.put(&restricted(
                    location(&id, state),
                    &["Location.name"],
                    permit("permit", json!({"display": "nobody"})),
                ))),
                5 => server.delete(&format!(
                    "{}/{id}",
                    ["Location", "PractitionerRole", "Practitioner"][random.usize(..3)]
                )),
                6 => drop(server.put(&practitioner(
                    &id,
                    state,
                    [NPI, OTHER_NPI][random.usize(..2)],
                ))),
                _ => drop(source.import_rows(&[&format!(
                    "WV,MDR,{id},{status},Ana,Cole,{}",
                    [NPI, ""][random.usize(..2)]
                )])),
            }
        }
        if random.u8(..3) > 0 || round == 11 {
            assert_eq!(
                (
                    sync(&whole, &server.http, &[]).code,
                    sync(&west, &server.http, &["--state", "ca"]).code
                ),
                (0, 0)
            );
            assert_eq!(
                content(&whole_server, ""),
                content(&server, ""),
                "round {round}"
            );
            let filters = "_type=Location,PractitionerRole&\
                           _typeFilter=Location?address-state=CA,\
                           PractitionerRole?location.address-state=CA";
            assert_eq!(
                content(&west_server, "_type=Location,PractitionerRole"),
                content(&server, filters),
                "round {round}"
            );
        }
    }
    assert!(content(&whole_server, "").len() > 10);
    assert_eq!(counts(&sync(&whole, &server.http, &["--full"])), [0; 4]);
}

#[test]
fn smart_credentials_bring_restricted_content_that_stays_restricted() {
    let source = Office::new();
    let copy = Office::new();
    let nobody = || permit("permit", json!({"display": "nobody"}));
    let by_reference = restricted(
        role_at("role", "haven"),
        &["PractitionerRole.location.where(reference = 'Location/haven')"],
        nobody(),
    );
    source.import_resources(&[
        restricted(haven("Ames", 41.5), &["Location.address"], nobody()),
        by_reference,
    ]);
    let client = Client::add(&source, Signer::rsa(), "system/*.read restricted");
    let server = source.serve();
    let key = format!("{FIXTURES}/test-only-rsa.pem");
    let certificate = source.path("data/tls/cert.pem").display().to_string();
    let flags = [
        "--cacert",
        &certificate,
        "--client-id",
        &client.id,
        "--key",
        &key,
        "--scope",
        "system/*.read restricted",
    ];
    assert!(sync(&copy, &server.https, &[]).err.contains("--cacert"));
    assert!(
        sync(&copy, &server.https, &flags[..2])
            .err
            .contains("--client-id")
    );
    assert_eq!(counts(&sync(&copy, &server.https, &flags)), [2, 0, 0, 0]);
    assert!(source.files_in("data/jobs").is_empty());

    let local = copy.serve();
    let operator = copy.admin_token();
    assert_eq!(
        local.get_as(&operator, "/fhir/Location/up-haven").json["address"]["city"],
        "Ames"
    );
    let public = local.get("/fhir/Location/up-haven").json;
    assert!(public["name"] == "Haven" && public["address"].is_null());
    assert_eq!(
        local
            .get_as(&operator, "/fhir/PractitionerRole/up-role")
            .json["location"][0]["reference"],
        "Location/up-haven"
    );
    assert_eq!(local.get("/fhir/PractitionerRole/up-role").status, 404);
}

#[test]
fn a_revocation_reaches_the_copy_despite_a_local_license() {
    let source = Office::new();
    let copy = Office::new();
    source.import_rows(&[&format!("WV,MDR,1,ACTIVE,Ana,Cole,{NPI}")]);
    let server = source.open();
    let local = copy.open();
    sync(&copy, &server.http, &[]);
    assert_eq!(
        local.find("Practitioner?standing=good&license-status=ACTIVE"),
        format!("up-npi-{NPI}")
    );
    copy.import_rows(&[&format!("CA,MDR,7,ACTIVE,Ana,Cole,{NPI}")]);
    source.import_rows(&[&format!("WV,MDR,1,REVOKED,Ana,Cole,{NPI}")]);
    sync(&copy, &server.http, &[]);
    assert_eq!(
        local.find("Practitioner?standing=barred&license-status=REVOKED&license=CA-MDR-7"),
        format!("up-npi-{NPI}")
    );
    assert_eq!(local.find("Practitioner?standing=good"), "");
    for (state, expected) in [("WV", 1), ("CO", 0)] {
        assert_eq!(
            counts(&sync(
                &Office::new(),
                &server.http,
                &["--type", "Practitioner", "--state", state]
            ))[0],
            expected
        );
    }
}

/// A server that exports its files whole each time, and reports no deletions.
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
        counts(&source.sync(&office, &fewer, &["--full"])),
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

/// Syncs two locations from the first folder to the second. Each is returned with its server.
fn source_and_copy() -> [(Office, Server); 2] {
    let source = Office::new();
    let office = Office::new();
    source.import_resources(&[location("a", "CA"), location("b", "CA")]);
    let server = source.open();
    let local = office.open();
    sync(&office, &server.http, &[]);
    [(source, server), (office, local)]
}

#[test]
fn a_mistaken_command_cannot_duplicate_or_replace_a_copy() {
    let [(_source, server), (office, local)] = source_and_copy();
    let url = format!("{}/fhir", server.http);
    assert_eq!(counts(&office.run(&["sync", "--json", &url])), [0; 4]);
    assert!(
        office
            .run(&["sync", &url, "--name", "other"])
            .err
            .contains("followed as up already")
    );
    assert!(
        sync(&office, &local.http, &[])
            .err
            .contains("--full to replace it")
    );
    assert!(
        office
            .run(&["sync", &format!("{}/fhir", local.http)])
            .err
            .contains("is this very server")
    );
}

#[test]
fn forgetting_a_source_keeps_only_what_was_edited_here() {
    let [(_source, server), (office, local)] = source_and_copy();
    let url = format!("{}/fhir", server.http);

    let mut edited = local.get("/fhir/Location/up-a").json;
    edited["name"] = "Ours".into();
    local.put(&edited);
    server.delete("Location/a");
    assert!(
        sync(&office, &server.http, &[])
            .out
            .contains("it was edited here and stays")
    );
    office.run(&["sync", &url, "--forget"]);
    assert_eq!(local.find("Location"), "up-a");
    assert_eq!(
        counts(&office.run(&["sync", "--json", &url, "--name", "other"])),
        [1, 0, 0, 0]
    );
}
