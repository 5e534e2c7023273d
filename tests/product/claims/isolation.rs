//! No DPC route reaches another organization's data.

use serde_json::{Value, json};

use super::release::office_with_claims;
use crate::support::{clinic::*, harness::*};

/// The routes come from the OpenAPI description, which is made from the route table, so a new one
/// is covered too.
#[test]
fn no_route_shows_or_changes_another_organizations_data() {
    let office = office_with_claims();
    let server = office.serve();
    let [owner, other] =
        [(); 2].map(|()| Clinic::new(&office, &server, &["claims", "no-look-back"]));
    let patients = owner.register([1]);
    let roster = owner.roster(NPI, &patients);
    let claims = owner.export(&roster, "");
    let endpoint = json!({
        "resourceType": "Endpoint",
        "status": "active",
        "address": "https://clinic.example",
    });
    let last = |url: &str| url.rsplit('/').next().unwrap().to_owned();
    let id_of = |answer: Answer| answer.json["id"].as_str().unwrap().to_owned();
    let owned = [
        ("Token", id_of(owner.post("Token", &json!({}))), json!({})),
        ("Key", id_of(owner.post("Key", &key_upload())), key_upload()),
        (
            "Organization",
            owner.org.clone(),
            json!({"resourceType": "Organization", "name": "Taken"}),
        ),
        ("Endpoint", owner.create(&endpoint), endpoint),
        ("Patient", patients[0].clone(), patient(1)),
        (
            "Practitioner",
            owner.get("Practitioner").ids().remove(0),
            provider(NPI),
        ),
        ("Group", last(&roster), group(NPI, &patients)),
        ("Jobs", last(&claims.job), Value::Null),
        (
            "Data",
            last(claims.manifest["output"][0]["url"].as_str().unwrap()),
            Value::Null,
        ),
    ];
    let view = || {
        owned
            .each_ref()
            .map(|(kind, id, _)| owner.get(&format!("{kind}/{id}")))
            .map(|answer| (answer.status, answer.text))
    };
    let before = view();
    assert!(
        before.iter().all(|(status, _)| *status == 200),
        "{before:?}"
    );

    let mut tried = 0;
    for (path, methods) in server.get("/api/v1/openapi.json").json["paths"]
        .as_object()
        .unwrap()
    {
        for (method, _) in methods
            .as_object()
            .unwrap()
            .iter()
            .filter(|(_, operation)| operation["security"].is_array())
        {
            let (_, id, body) = owned
                .iter()
                .find(|(kind, ..)| path[1..].starts_with(kind))
                .unwrap_or(&owned[4]);
            let method = method.to_uppercase();
            let target = path[1..].replace("{id}", id).replace("{file}", id);
            let batch = json!({
                "resourceType": "Bundle",
                "type": "batch",
                "entry": [{"request": {"method": method, "url": target}, "resource": body}],
            });
            let request = other
                .sending(method.parse().unwrap(), &target, body)
                .header("prefer", "respond-async");
            let answer = request.header("accept", "application/fhir+json").ask();
            let wanted = match target.split('/').next() {
                _ if !path.contains('{') => answer.status,
                Some("Organization") if method == "DELETE" => 403,
                Some("Organization" | "Jobs") => 401,
                _ => 404,
            };
            assert_eq!(answer.status, wanted, "{method} {path}: {}", answer.text);
            let shown = [answer.text, other.post("", &batch).text]
                .concat()
                .replace(&format!("with the id {id}"), "");
            assert!(
                owned.iter().all(|(_, id, _)| !shown.contains(id)),
                "{method} {path}: {shown}"
            );
            tried += 1;
        }
    }
    assert_eq!((tried, view()), (46, before));
    assert_eq!(other.post("Group", &group(NPI, &patients)).status, 400);
    assert_eq!(
        owner
            .bulk()
            .get(&claims.job.replace("/api/v1/Jobs", "/fhir/jobs"))
            .status,
        404
    );
}
