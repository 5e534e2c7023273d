//! Importing FHIR files.

use serde_json::{Value, json};

use crate::support::harness::*;

#[test]
fn an_imported_resource_is_served_exactly_as_written() {
    let office = Office::new();
    let tail = concat!(
        r#""position":{"longitude":-71.50,"latitude":42.000000000000000001},"#,
        r#""zebra":[null,""],"name":"Zoë","resourceType":"Location"}"#,
    );
    let stated = format!(r#"{{"id":"a","meta":{{"profile":["p"],"versionId":"9"}},{tail}"#);
    assert_eq!(office.import(&stated).counts(), [1, 0, 0, 0]);
    assert_eq!(office.import(&stated).counts(), [0, 0, 1, 0]);

    let read = office.serve().get("/fhir/Location/a");
    let time = &read.json["meta"]["lastUpdated"];
    assert_eq!(
        read.text,
        format!(
            r#"{{"id":"a","meta":{{"versionId":"1","lastUpdated":{time},"profile":["p"]}},{tail}"#
        )
    );
    assert_eq!(read.header("etag"), "W/\"1\"");
}

#[test]
fn every_container_gives_the_same_resources() {
    let office = Office::new();
    let list = json!({
        "entry": [{"item": {"reference": "Organization/a"}}],
        "id": "b",
        "resourceType": "List",
    });
    let both = [organization("a", "Acme"), list];
    assert_eq!(office.import_resources(&both).counts(), [2, 0, 0, 0]);
    let bundle =
        json!({"entry": [{"resource": both[0]}, {"resource": both[1]}], "resourceType": "Bundle"});
    for content in [
        bundle.to_string(),
        format!("{bundle:#}"),
        format!("\u{feff}{:#}", json!(both)),
        format!("{:#}\n{:#}", both[0], both[1]),
        format!("\r\n{}\r\n\r\n{}", both[0], both[1]),
        format!(
            "{:#}",
            json!({"resourceType": "Bundle", "entry": [{"resource": bundle}]})
        ),
    ] {
        assert_eq!(office.import(&content).counts(), [0, 0, 2, 0], "{content}");
    }
}

#[test]
fn a_bundles_urn_references_become_real_ones() {
    let office = Office::new();
    let urn = "urn:uuid:61ebe359-bfdc-4613-8bf2-c5e300945f0a";
    let bundle = json!({
        "resourceType": "Bundle",
        "type": "transaction",
        "entry": [
            {"resource": {"resourceType": "Location", "managingOrganization": {"reference": urn}}},
            {"fullUrl": urn, "resource": {"resourceType": "Organization", "name": "Acme"}},
        ],
    });
    assert_eq!(office.import(format!("{bundle:#}")).warnings(), ["no_id"]);
    assert_eq!(office.import(bundle.to_string()).counts(), [0, 0, 2, 0]);
    let server = office.serve();
    let place = server.get("/fhir/Location").json["entry"][0]["resource"].take();
    assert_eq!(
        server
            .get(&format!(
                "/fhir/{}",
                place["managingOrganization"]["reference"].as_str().unwrap()
            ))
            .json["name"],
        "Acme"
    );
}

#[test]
fn one_bad_line_stops_no_other() {
    let office = Office::new();
    let lines = [
        r#"{"resourceType":"Organization","id":"cut"#.into(),
        organization("a", "Acme").to_string(),
        r#"{"resourceType":"Patient","id":"p"}"#.into(),
        r#"{"resourceType":"AuditEvent","id":"1"}"#.into(),
        organization("a/b", "Slash").to_string(),
        "[1]".into(),
        practitioner("mlvs-WV-MDR-1", "Lee", "1234567890").to_string(),
        practitioner("p", "Lee", "1234567890").to_string(),
    ];
    let ran = office.import(lines.join("\n"));
    assert_eq!(
        (ran.code, ran.counts(), ran.warnings()),
        (3, [2, 0, 0, 6], vec!["bad_npi".into()])
    );
    let rows: Vec<_> = ran.json()["refusals"]
        .as_array()
        .unwrap()
        .iter()
        .map(|refusal| refusal["place"]["row"].as_u64().unwrap())
        .collect();
    assert_eq!(rows, [1, 3, 4, 5, 6, 7]);
}

/// Returns an untidy resource, one that lacks required elements, and a malformed one.
fn imperfect_resources() -> [Value; 3] {
    [
        json!({
            "resourceType": "Practitioner",
            "id": "a",
            "name": [{"given": ["Kirk", null], "text": ""}],
            "qualification": [],
        }),
        json!({"resourceType": "Endpoint", "id": "b"}),
        json!({"resourceType": "Practitioner", "id": "c", "name": [{"given": "Kirk"}]}),
    ]
}

#[test]
fn an_import_refuses_only_what_is_malformed() {
    let resources = imperfect_resources();
    let report = Office::new().import_resources(&resources).json();
    assert_eq!(
        (
            texts(&report["warnings"], "/kind"),
            &report["warnings"][0]["count"]
        ),
        (vec!["untidy".into(), "profile".into()], &json!(2))
    );
    assert_eq!(
        texts(&report["refusals"], "/cause"),
        ["Practitioner.name[0].given: must be an array"]
    );
}

#[test]
fn strict_profiles_refuse_every_imperfect_resource() {
    let resources = imperfect_resources();
    assert_eq!(
        Office::with_settings("strict_profiles = true")
            .import_resources(&resources)
            .counts(),
        [0, 0, 0, 3]
    );
}

#[test]
fn a_cut_bundle_is_imported_up_to_the_reported_line() {
    let entries =
        json!([{"resource": organization("a", "Acme")}, {"resource": organization("b", "Best")}]);
    let whole = format!("{:#}", json!({"resourceType": "Bundle", "entry": entries}));
    let ran = Office::new().import(&whole[..whole.find("Best").unwrap()]);
    assert_eq!((ran.code, ran.counts()), (3, [1, 0, 0, 1]));
    assert!(ran.out.contains("line 15"), "{}", ran.out);
}

#[test]
fn of_two_copies_only_the_last_is_stored() {
    let office = Office::new();
    office.write("in/1.ndjson", organization("a", "Old").to_string());
    office.write(
        "in/deeper/2.json",
        format!("{:#}", organization("a", "New")),
    );
    office.write("in/README", "Exported on Monday");
    office.write("in/.hidden", organization("h", "Hidden").to_string());
    let ran = office.run(&["import", "--json", "in"]);
    assert_eq!(
        (ran.code, ran.counts(), ran.warnings()),
        (
            0,
            [1, 0, 0, 0],
            vec!["skipped_file".into(), "repeated".into()]
        )
    );

    let server = office.serve();
    assert_eq!(
        office.run(&["import", "--json", "in"]).counts(),
        [0, 0, 1, 0]
    );
    let read = server.get("/fhir/Organization/a").json;
    assert_eq!(
        (&read["name"], &read["meta"]["versionId"]),
        (&json!("New"), &json!("1"))
    );
}
