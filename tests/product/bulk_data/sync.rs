//! `bonafide sync` from a second Bonafide.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::support::{
    harness::*,
    jobs::{Bulk, path_of},
    restricted::{haven, permit, restricted},
    signer::Signer,
    tokens::Client,
};

/// Runs `bonafide sync` from the server at `site`, under the source name `up`.
pub(super) fn sync(office: &Office, site: &str, flags: &[&str]) -> Ran {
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
pub(super) fn counts(ran: &Ran) -> [u64; 4] {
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

#[test]
fn a_source_has_one_copy_until_it_is_forgotten() {
    let source = Office::new();
    let office = Office::new();
    source.import_resources(&[location("a", "CA"), location("b", "CA")]);
    let server = source.open();
    let local = office.open();
    sync(&office, &server.http, &[]);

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

#[test]
fn a_full_sync_removes_unusually_many_copies_only_when_told_to() {
    let source = Office::new();
    source.import_resources(&["a", "b", "c", "d"].map(|id| location(id, "WV")));
    let server = source.open();
    let copy = Office::new();
    assert_eq!(counts(&sync(&copy, &server.http, &[])), [4, 0, 0, 0]);
    for id in ["a", "b", "c"] {
        server.delete(&format!("Location/{id}"));
    }
    // The removal stays held, even for a sync that does not ask for everything.
    for flags in [&["--full"][..], &[]] {
        let held = sync(&copy, &server.http, flags);
        assert_eq!((held.code, counts(&held)), (1, [0; 4]));
        assert!(held.err.contains("3 of the 4 resources"), "{}", held.err);
    }
    assert_eq!(counts(&sync(&copy, &server.http, &["--yes"])), [0, 0, 3, 0]);
}
