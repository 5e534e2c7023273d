//! Creating, updating and deleting resources, their history, and XML.

use reqwest::Method;
use serde_json::{Value, json};

use crate::support::harness::*;

#[test]
fn a_resource_lives_through_its_versions() {
    let office = Office::new();
    let server = office.open();
    let created = server
        .sending(
            Method::POST,
            "/fhir/Organization",
            &organization("ignored", "One"),
        )
        .ask();
    let id = created.json["id"].as_str().unwrap();
    let path = format!("/fhir/Organization/{id}");
    assert_eq!(
        (created.status, created.header("location")),
        (201, &*format!("{}{path}/_history/1", server.https))
    );

    let update = |name, tag| {
        server
            .sending(Method::PUT, &path, &organization(id, name))
            .header("if-match", tag)
            .ask()
    };
    assert_eq!(
        [update("Two", "W/\"1\""), update("Two", "W/\"2\"")]
            .map(|answer| answer.header("etag").to_owned()),
        ["W/\"2\""; 2]
    );
    assert_eq!(update("Lost", "W/\"1\"").status, 412);
    assert_eq!(
        [(); 2].map(|()| server.request(Method::DELETE, &path).ask().status),
        [204; 2]
    );
    assert_eq!(
        (server.get(&path).status, server.find("Organization")),
        (410, String::new())
    );
    assert_eq!(server.put(&organization(id, "Back")).status, 201);

    assert_eq!(
        server.get(&format!("{path}/_history/2")).json["name"],
        "Two"
    );
    assert_eq!(
        ["3", "5", "x"].map(|version| server.get(&format!("{path}/_history/{version}")).status),
        [410, 404, 404]
    );
    let history = server.get(&format!("{path}/_history")).json;
    assert_eq!(
        texts(&history["entry"], "/request/method"),
        ["PUT", "DELETE", "PUT", "POST"]
    );
    assert_eq!(
        texts(
            &server.get("/fhir/AuditEvent").json["entry"],
            "/resource/subtype/0/code"
        ),
        ["create", "update", "delete", "create"]
    );
}

#[test]
fn history_pages_newest_first_at_every_level() {
    let office = Office::new();
    let server = office.open();
    let place = json!({"resourceType": "Location", "id": "l"});
    let written = [
        organization("a", "1"),
        organization("b", "1"),
        place,
        organization("a", "2"),
        organization("a", "3"),
    ]
    .map(|r| server.put(&r));
    assert_eq!(server.find("_history?_count=2"), "a a l b a");
    assert_eq!(server.find("Organization/_history?_count=1"), "a a b a");
    assert_eq!(
        server.find(&format!(
            "_history?_since={}",
            written[2].json["meta"]["lastUpdated"].as_str().unwrap()
        )),
        "a a l"
    );
    assert_eq!(
        server.get("/fhir/Organization/a/_history?_count=1").json["total"],
        3
    );
    assert_eq!(
        ["Organization/z/_history", "_history?name=a"]
            .map(|path| server.get(&format!("/fhir/{path}")).status),
        [404, 400]
    );
}

#[test]
fn conditional_writes_act_on_exactly_one_match() {
    let office = Office::new();
    let server = office.open();
    let named = |name| json!({"resourceType": "Organization", "name": name});
    let create = |name, condition| {
        server
            .sending(Method::POST, "/fhir/Organization", &named(name))
            .header("if-none-exist", condition)
            .ask()
            .status
    };
    let update = |query: &str, body: &Value| {
        server
            .sending(Method::PUT, &format!("/fhir/Organization?{query}"), body)
            .ask()
            .status
    };
    let delete = |query: &str| {
        server
            .request(Method::DELETE, &format!("/fhir/Organization?{query}"))
            .header("prefer", "handling=lenient")
            .ask()
            .status
    };

    let mut racing = std::thread::scope(|scope| {
        [(); 4]
            .map(|()| scope.spawn(|| create("Acme", "name=acme")))
            .map(|sent| sent.join().unwrap())
    });
    racing.sort();
    assert_eq!(racing, [200, 200, 200, 201]);
    assert_eq!(
        [
            update("name=acme", &named("Acme East")),
            update("name=zed", &named("Acme West"))
        ],
        [200, 201]
    );
    assert_eq!(
        [
            create("Acme", "name=acme"),
            update("name=acme", &named("X")),
            delete("name=acme")
        ],
        [412; 3]
    );
    assert_eq!(
        [
            update("name=acme+east", &organization("other", "X")),
            delete(""),
            delete("name=acme+east&active=,"),
            delete("nmae=a")
        ],
        [400; 4]
    );
    assert_eq!([delete("name=acme+east"), delete("name=nobody")], [204; 2]);
    assert_eq!(
        texts(
            &server.get("/fhir/Organization").json["entry"],
            "/resource/name"
        ),
        ["Acme West"]
    );
}

#[test]
fn only_the_operator_writes() {
    let office = Office::new();
    let everything = office.bearer("system/*.*");
    let admin = office.bearer("admin");
    let server = office.serve();
    let put = || {
        server.sending(
            Method::PUT,
            "/fhir/Organization/a",
            &organization("a", "Acme"),
        )
    };
    assert_eq!(
        [
            put(),
            put().bearer_auth(&everything),
            put().bearer_auth(&admin)
        ]
        .map(|request| request.ask().status),
        [401, 403, 201]
    );

    let entries = json!([
        {"request": {"method": "DELETE", "url": "Organization/a"}},
        {"request": {"method": "GET", "url": "Organization/a"}},
        {"request": {"method": "GET", "url": "AuditEvent"}},
    ]);
    let send = |kind| {
        server
            .sending(
                Method::POST,
                "/fhir",
                &json!({"resourceType": "Bundle", "type": kind, "entry": entries}),
            )
            .bearer_auth(&everything)
            .ask()
    };
    assert_eq!(
        texts(&send("batch").json["entry"], "/response/status"),
        ["403 Forbidden", "200 OK", "403 Forbidden"]
    );
    assert_eq!(send("transaction").status, 403);
}

#[test]
fn a_malformed_resource_is_refused_by_path() {
    let office = Office::new();
    let server = office.open();
    let wrong = json!({
        "resourceType": "Endpoint",
        "id": "e",
        "name": ["A"],
        "status": "active",
        "address": "",
    });
    let refused = server.put(&wrong);
    let paths = [
        "Endpoint.name",
        "Endpoint.address",
        "Endpoint.connectionType",
        "Endpoint.payloadType",
    ];
    assert_eq!(
        (
            refused.status,
            texts(&refused.json["issue"], "/expression/0")
        ),
        (400, paths.map(String::from).into())
    );
    let wrapped = json!({
        "resourceType": "Parameters",
        "parameter": [{"name": "resource", "resource": wrong}],
    });
    let checked = server
        .sending(Method::POST, "/fhir/Endpoint/%24validate", &wrapped)
        .ask();
    assert_eq!(
        texts(&checked.json["issue"], "/severity"),
        ["error", "error", "error", "error", "warning"]
    );
}

#[test]
fn validate_checks_the_profile_that_is_named() {
    let office = Office::new();
    let server = office.open();

    let bare = organization("a", "Acme");
    let as_network = "/fhir/Organization/$validate?profile=http://hl7.org/fhir/us/ndh/\
                      StructureDefinition/ndh-Network";
    assert!(
        server
            .sending(Method::POST, as_network, &bare)
            .ask()
            .text
            .contains("must be ntwk")
    );
}

#[test]
fn a_profile_breach_is_only_a_warning() {
    let office = Office::new();
    let server = office.open();

    let bare = organization("a", "Acme");
    let put = |prefer| {
        server
            .sending(Method::PUT, "/fhir/Organization/a", &bare)
            .header("prefer", prefer)
            .ask()
    };
    assert_eq!(
        texts(
            &put("return=OperationOutcome").json["issue"],
            "/expression/0"
        ),
        ["Organization.active", "Organization.type"]
    );
    assert_eq!(put("return=minimal").text, "");
}

#[test]
fn a_resource_is_refused_at_anothers_url() {
    let office = Office::new();
    let server = office.open();

    let bare = organization("a", "Acme");
    server.put(&bare);
    assert_eq!(
        ["Organization/b", "Location/a"].map(|path| server
            .sending(Method::PUT, &format!("/fhir/{path}"), &bare)
            .ask()
            .status),
        [400; 2]
    );
}

#[test]
fn strict_profiles_refuse_a_profile_breach() {
    let bare = organization("a", "Acme");
    let strict = Office::with_settings("strict_profiles = true");
    assert_eq!(strict.open().put(&bare).status, 422);
}

/// Writes `Location/l` as XML.
fn put_xml(server: &Server, xml: &str) -> Answer {
    server
        .request(Method::PUT, "/fhir/Location/l")
        .header("content-type", "application/fhir+xml")
        .body(xml.to_owned())
        .ask()
}

/// Returns a Location as XML, and the part of that text which follows its id.
fn location_in_xml() -> (String, &'static str) {
    let inner = concat!(
        r#"<name value="A &amp; B"/>"#,
        r#"<position><longitude value="1.50"/><latitude value="2"/></position></Location>"#,
    );
    let xml = format!(r#"<Location xmlns="http://hl7.org/fhir"><id value="l"/>{inner}"#);
    (xml, inner)
}

#[test]
fn a_resource_written_in_xml_is_read_in_either_format() {
    let office = Office::new();
    let server = office.open();
    let (xml, inner) = location_in_xml();
    assert!(put_xml(&server, &xml).text.ends_with(inner));
    assert!(
        server
            .get("/fhir/Location/l")
            .text
            .contains(r#""name":"A & B","position":{"longitude":1.50"#)
    );
    assert!(
        server
            .get("/fhir/Location?_format=xml")
            .text
            .contains(inner)
    );
}

#[test]
fn the_format_is_negotiated_even_for_an_error() {
    let office = Office::new();
    let server = office.open();

    let content_type = |accept| {
        server
            .request(Method::GET, "/fhir/Location/none")
            .header("accept", accept)
            .ask()
            .header("content-type")
            .to_owned()
    };
    assert!(
        content_type("application/fhir+json;q=0.5, application/fhir+xml")
            .starts_with("application/fhir+xml")
    );
    assert!(
        content_type("text/html,application/xml;q=0.9,*/*;q=0.8")
            .starts_with("application/fhir+json")
    );
    assert_eq!(server.get("/fhir/Location?_format=turtle").status, 406);
}

#[test]
fn xml_with_a_dtd_is_refused_in_xml() {
    let office = Office::new();
    let server = office.open();
    let (xml, _) = location_in_xml();
    put_xml(&server, &xml);
    let refused = put_xml(&server, &format!("<!DOCTYPE Location>{xml}"));
    assert!(
        refused.status == 400
            && refused.text.contains("<OperationOutcome")
            && refused.text.contains("DTD")
    );
}
