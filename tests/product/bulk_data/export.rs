//! What `$export` selects.

use std::collections::BTreeMap;

use reqwest::Method;
use serde_json::{Value, json};

use crate::support::{
    harness::*,
    jobs::{Bulk, path_of},
    restricted::{haven, permit, restricted},
};

fn list(members: &[&str]) -> Value {
    let entries: Vec<_> = members
        .iter()
        .map(|member| json!({"item": {"reference": member}}))
        .collect();
    json!({
        "resourceType": "List",
        "id": "mine",
        "status": "current",
        "mode": "working",
        "entry": entries,
    })
}

fn directory() -> (Office, Server) {
    let office = Office::new();
    let places = [
        location("ca", "CA"),
        location("tx", "TX"),
        location("wv", "WV"),
        role_at("in-ca", "ca"),
        role_at("in-tx", "tx"),
    ];
    office.import_resources(&places);
    office.import_resources(&[
        practitioner("cole", "Cole", NPI),
        organization("acme", "Acme"),
        list(&["Location/wv", "Organization/acme"]),
    ]);
    let server = office.open();
    (office, server)
}

#[test]
fn query_parameters_narrow_an_export() {
    let (_office, server) = directory();
    let bulk = Bulk(&server, "");
    for (query, expected) in [
        ("", "acme ca cole in-ca in-tx mine tx wv"),
        (
            "_type=Organization,Practitioner&_type=Organization",
            "acme cole",
        ),
        (
            "_type=Location,Organization&_typeFilter=Location?address-state=CA,TX",
            "acme ca tx",
        ),
        (
            "_type=Location,Organization&_typeFilter=Location?address-state=CA, \
             Organization?name=z,Location?name=w",
            "ca wv",
        ),
        (
            "_type=Location&_typeFilter=Location?name=t&\
             _typeFilter=Location?name=c%26address-state=WV",
            "tx",
        ),
        (
            "_type=PractitionerRole&_typeFilter=PractitionerRole?location.address-state=TX",
            "in-tx",
        ),
        (
            "_type=Practitioner&_typeFilter=Practitioner?_content=cloe",
            "cole",
        ),
        (
            "_type=Practitioner&_typeFilter=Practitioner?identifier=http://hl7.org/fhir/sid/us-npi",
            "cole",
        ),
        ("_list=List/mine", "acme wv"),
    ] {
        assert_eq!(bulk.export(query).ids(), expected, "{query}");
    }
}

#[test]
fn a_posted_export_takes_parameters_from_its_body() {
    let (_office, server) = directory();
    let bulk = Bulk(&server, "");
    let parameters = json!([
        {"name": "_typeFilter", "valueString": "Location?name=c&address-state=CA"},
        {"name": "_elements", "valueString": "Location.name"},
    ]);
    let posted = bulk.collect(&bulk.post(
        "/fhir/$export?_type=Location",
        &json!({"resourceType": "Parameters", "parameter": parameters}),
    ));
    assert_eq!(posted.resources[0]["meta"]["tag"][0]["code"], "SUBSETTED");
    assert_eq!(
        posted
            .resources
            .into_iter()
            .map(without_meta)
            .collect::<Vec<_>>(),
        [json!({"resourceType": "Location", "id": "ca", "name": "ca"})]
    );
}

#[test]
fn a_posted_export_needs_no_body() {
    let (_office, server) = directory();
    let bulk = Bulk(&server, "");
    assert_eq!(
        bulk.collect(&bulk.request(Method::POST, "/fhir/$export?_type=List").ask())
            .ids(),
        "mine"
    );
}

#[test]
fn a_faulty_request_is_refused_at_once_with_its_cause() {
    let (_office, server) = directory();
    let bulk = Bulk(&server, "");
    for (query, cause) in [
        ("_type=Patient", "not a type of the provider directory"),
        ("_type=AuditEvent", "not a type of the provider directory"),
        (
            "_typeFilter=Location?color=red",
            "no search parameter \"color\"",
        ),
        (
            "_typeFilter=Location?_include=*",
            "cannot be part of a filter",
        ),
        ("_typeFilter=name=x", "is not a search"),
        (
            "_typeFilter=Location?name=c&address-state=CA",
            "write & as %26",
        ),
        ("_since=yesterday", "_since: expected a time"),
        ("_outputFormat=text/csv", "only application/fhir+ndjson"),
        ("_elements=nmae", "not a top-level element"),
        ("_list=List/none", "there is no List/none"),
    ] {
        let answer = bulk.kick_off(query);
        assert!(
            answer.status == 400 && answer.diagnostics().contains(cause),
            "{query}: {}",
            answer.text
        );
    }
}

#[test]
fn head_starts_no_export() {
    let (_office, server) = directory();
    let bulk = Bulk(&server, "");
    assert_eq!(
        bulk.request(Method::HEAD, "/fhir/$export").ask().status,
        405
    );
}

#[test]
fn lenient_handling_turns_an_unknown_type_into_a_warning() {
    let (_office, server) = directory();
    let bulk = Bulk(&server, "");
    let lenient = bulk
        .request(Method::GET, "/fhir/$export?_type=Patient,List")
        .header("prefer", "respond-async, handling=lenient");
    let export = bulk.collect(&lenient.ask());
    assert_eq!(
        (
            export.ids().as_str(),
            &bulk.lines(&export.manifest["error"])[0]["issue"][0]["severity"]
        ),
        ("mine", &json!("warning"))
    );
}

#[test]
fn since_gives_every_change_to_what_the_filter_selects() {
    let (_office, server) = directory();
    let bulk = Bulk(&server, "");
    let query = "_type=Location,PractitionerRole&_typeFilter=Location?address-state=CA,WV,\
                 PractitionerRole?location.address-state=CA";
    let first = bulk.export(query);
    assert_eq!(first.ids(), "ca in-ca wv");

    // Neither role changes, but their places do.
    server.put(&location("ca", "NV"));
    server.put(&location("tx", "CA"));
    server.put(&location("elsewhere", "OR"));
    server.put(&location("elsewhere", "WA"));
    server.delete("Location/wv");
    let second = bulk.export(&format!("{query}&_since={}", first.time()));
    assert_eq!(second.ids(), "in-tx tx");
    assert_eq!(
        second.deleted,
        ["Location/ca", "Location/wv", "PractitionerRole/in-ca"]
    );
    assert_eq!(
        texts(&second.manifest["deleted"], "/type"),
        ["Bundle", "Bundle"]
    );
    assert_eq!(
        texts(&second.manifest["deletions"], "/type"),
        ["Location", "PractitionerRole"]
    );
    let [standard, ndh] =
        ["deleted", "deletions"].map(|list| bulk.lines(&second.manifest[list]).remove(0));
    assert_eq!(
        (&standard["type"], &ndh["type"], &ndh["total"]),
        (&json!("transaction"), &json!("collection"), &json!(2))
    );
    assert!(
        ndh["entry"][0]["response"]["lastModified"]
            .as_str()
            .unwrap()
            > first.time()
    );

    let third = bulk.export(&format!("{query}&_since={}", second.time()));
    assert!(third.resources.is_empty() && third.deleted.is_empty() && third.time() > second.time());
}

#[test]
fn since_follows_a_list_as_it_changes() {
    let (_office, server) = directory();
    let bulk = Bulk(&server, "");
    let first = bulk.export("_list=mine");
    server.put(&list(&["Location/ca", "Organization/acme"]));
    let second = bulk.export(&format!("_list=mine&_since={}", first.time()));
    assert_eq!(
        (second.ids().as_str(), &second.deleted[..]),
        ("ca", &["Location/wv".to_owned()][..])
    );
    assert_eq!(bulk.export("_list=mine&_since=2001").ids(), "acme ca");
}

#[test]
fn chained_exports_miss_nothing_while_writes_go_on() {
    let office = Office::new();
    let server = office.open();
    let mut copy = BTreeMap::new();
    let bulk = Bulk(&server, "");
    let mut since = "2001".to_owned();
    let mut catch_up = || {
        let export = bulk.export(&format!("_since={since}"));
        for path in &export.deleted {
            copy.remove(path);
        }
        for resource in &export.resources {
            let written = resource["meta"]["lastUpdated"].as_str().unwrap();
            assert!(
                since.as_str() < written && written < export.time(),
                "{since} {written} {}",
                export.time()
            );
            copy.insert(path_of(resource), resource.clone());
        }
        since = export.time().into();
    };
    std::thread::scope(|scope| {
        let write = |seed| {
            // This does not use proptest: a failure depends on how the threads interleave, so it
            // would not repeat reliably enough to shrink.
            let mut random = fastrand::Rng::with_seed(seed);
            for step in 0..60 {
                let id = random.u8(..40).to_string();
                if random.u8(..4) == 0 {
                    server.delete(&format!("Location/{id}"))
                } else {
                    drop(server.put(&location(&id, &format!("{seed}-{step}"))))
                }
            }
        };
        let writers = [1, 2, 3].map(|seed| scope.spawn(move || write(seed)));
        while !writers.iter().all(|writer| writer.is_finished()) {
            catch_up();
        }
    });
    catch_up();
    assert_eq!(
        copy,
        bulk.export("")
            .resources
            .into_iter()
            .map(|resource| (path_of(&resource), resource))
            .collect()
    );
}

#[test]
fn an_export_holds_only_what_its_caller_may_see() {
    let office = Office::new();
    let hidden = |id| {
        restricted(
            location(id, "WV"),
            &[],
            permit("permit", json!({"reference": "Organization/none"})),
        )
    };
    let partly = restricted(
        haven("Ames", 41.5),
        &["Location.address"],
        permit("permit", json!({"reference": "Organization/none"})),
    );
    office.import_resources(&[
        location("closing", "WV"),
        hidden("secret"),
        partly,
        role_at("role", "closing"),
    ]);
    let narrow = office.bearer("system/Location.read");
    let cleared = office.bearer("system/*.read restricted");
    let server = office.serve();
    let narrow = Bulk(&server, &narrow);
    let cleared = Bulk(&server, &cleared);
    for query in [
        "_type=PractitionerRole",
        "_typeFilter=Location?_has:PractitionerRole:location:_id=role",
    ] {
        assert_eq!(narrow.kick_off(query).status, 403, "{query}");
    }
    let first = narrow.export("");
    assert_eq!(first.ids(), "closing haven");
    assert!(
        first
            .resources
            .iter()
            .all(|resource| resource["address"]["city"].is_null())
    );
    assert_eq!(
        narrow
            .export("_typeFilter=Location?address-city=Ames")
            .ids(),
        ""
    );

    // What the caller never saw is not named, even as deleted.
    let operator = office.admin_token();
    office.import_resources(&[hidden("closing"), hidden("newer")]);
    Bulk(&server, &operator)
        .request(Method::DELETE, "/fhir/Location/secret")
        .ask();
    let second = narrow.export(&format!("_since={}", first.time()));
    assert_eq!(
        (second.ids().as_str(), &second.deleted[..]),
        ("", &["Location/closing".to_owned()][..])
    );

    let parts = cleared.export("_type=Location&_elements=address");
    assert_eq!(parts.ids(), "closing haven newer");
    assert!(
        parts
            .resources
            .iter()
            .all(
                |resource| resource["contained"][0]["resourceType"] == "Consent"
                    && resource["extension"].is_array()
            )
    );
    let trail = Bulk(&server, &operator)
        .get("/fhir/AuditEvent?subtype=read-restricted&entity=Location/newer");
    assert_eq!(trail.json["total"], 1);
}

#[test]
fn since_follows_the_organization_that_a_consent_permits() {
    let office = Office::new();
    let permitted = |id, paths| {
        restricted(
            location(id, "WV"),
            paths,
            permit("permit", json!({"reference": "Organization/o"})),
        )
    };
    let holder = |npi| {
        json!({
            "resourceType": "Organization",
            "id": "o",
            "identifier": [{"system": NPI_SYSTEM, "value": npi}],
        })
    };
    office.import_resources(&[
        permitted("whole", &[]),
        permitted("part", &["Location.name"]),
        location("open", "WV"),
        holder(NPI),
    ]);
    let org = office.field(&["org", "add", "Marlow Clinic", "--npi", NPI], "id");
    let token = office.field(
        &["token", "add", "--org", &org, "--scope", "system/*.read"],
        "token",
    );
    let server = office.serve();
    let first = Bulk(&server, &token).export("_type=Location");
    assert_eq!(first.ids(), "open part whole");
    office.import_resources(&[holder(OTHER_NPI)]);
    let second = Bulk(&server, &token).export(&format!("_type=Location&_since={}", first.time()));
    assert_eq!(
        (second.ids().as_str(), &second.deleted[..]),
        ("part", &["Location/whole".to_owned()][..])
    );
    assert!(second.resources[0]["name"].is_null());
}
