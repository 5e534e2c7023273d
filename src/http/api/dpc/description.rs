//! What the API says of itself, made from its table of routes.

use actix_web::http::Method;
use serde_json::{Value, json};

use super::{Answer, Exchange, Needs, Problem, jobs, table};
use crate::{domain::patient_rosters::PROFILES, fhir::pruned, system::clock::utc_date};

/// Each profile's name and type, and the elements that it requires.
const REQUIRED: [(&str, &str, &[&str]); 6] = [
    (
        "address",
        "Address",
        &[
            "use",
            "type",
            "line",
            "city",
            "state",
            "postalCode",
            "country",
        ],
    ),
    (
        "attestation",
        "Provenance",
        &[
            "reason",
            "agent.role",
            "agent.whoReference",
            "agent.onBehalfOfReference",
        ],
    ),
    ("attribution-roster", "Group", &["characteristic", "member"]),
    ("organization", "Organization", &["identifier", "address"]),
    (
        "patient",
        "Patient",
        &[
            "identifier",
            "name",
            "name.family",
            "name.given",
            "gender",
            "birthDate",
        ],
    ),
    (
        "practitioner",
        "Practitioner",
        &["identifier", "name", "name.family", "name.given"],
    ),
];
const TYPES: [&str; 6] = [
    "Endpoint",
    "Group",
    "Organization",
    "Patient",
    "Practitioner",
    "StructureDefinition",
];
const QUERIES: [(&str, &[&str]); 8] = [
    ("get /Patient", &["identifier", "_count", "_offset"]),
    ("get /Practitioner", &["identifier", "_count", "_offset"]),
    ("get /Group", &["characteristic-value", "member"]),
    (
        "get /Group/{id}/$export",
        &["_type", "_since", "_outputFormat"],
    ),
    (
        "get /Patient/{id}/$export",
        &["_type", "_since", "_outputFormat"],
    ),
    ("get /Patient/{id}/$everything", &["_since"]),
    ("post /Token", &["label", "expiration"]),
    ("post /Key", &["label"]),
];
const OAUTH: [(&str, &str, &str); 2] = [
    (
        "post",
        "/Token/auth",
        "Exchange a signed assertion for an access token",
    ),
    (
        "post",
        "/Token/validate",
        "Check an assertion without using it",
    ),
];

fn query_of(method: &str, path: &str) -> &'static [&'static str] {
    QUERIES
        .iter()
        .find(|(route, _)| *route == format!("{method} {path}"))
        .map_or(&[], |(_, names)| names)
}

pub fn version(_: &Exchange) -> Result<Answer, Problem> {
    Ok(Answer::ok(json!({"version": env!("CARGO_PKG_VERSION")})))
}

pub fn profiles(exchange: &Exchange) -> Result<Answer, Problem> {
    let profile = |(name, kind, required): (&str, &str, &[&str])| {
        let elements = required
            .iter()
            .map(|element| json!({"id": format!("{kind}.{element}"), "path": format!("{kind}.{element}"), "min": 1}));
        json!({
            "resourceType": "StructureDefinition", "id": format!("dpc-profile-{name}"), "url": format!("{PROFILES}/dpc-profile-{name}"),
            "name": format!("DPC{kind}"), "status": "active", "fhirVersion": "3.0.2", "kind": if kind == "Address" { "complex-type" } else { "resource" },
            "abstract": false, "type": kind, "baseDefinition": format!("http://hl7.org/fhir/StructureDefinition/{kind}"), "derivation": "constraint",
            "differential": {"element": std::iter::once(json!({"id": kind, "path": kind})).chain(elements).collect::<Vec<_>>()},
        })
    };
    let all = REQUIRED.map(profile);
    match exchange.id.as_str() {
        "" => Ok(exchange.bundle("searchset", all.len(), all)),
        id => all
            .into_iter()
            .find(|one| one["id"] == id)
            .map(Answer::ok)
            .ok_or_else(|| Problem::not_found("there is no such profile")),
    }
}

pub fn metadata(exchange: &Exchange) -> Result<Answer, Problem> {
    let lines = table();
    let resource = |kind: &str| {
        let plain = lines
            .iter()
            .filter(|line| line.kind() == kind && !line.path.contains('$'));
        let interactions = plain.map(|line| match (&line.method, line.path.ends_with('}')) {
            (&Method::GET, true) => "read",
            (&Method::GET, false) => "search-type",
            (&Method::POST, _) => "create",
            (&Method::PUT, _) => "update",
            _ => "delete",
        });
        let searchable = query_of("get", &format!("/{kind}"))
            .iter()
            .filter(|name| !name.starts_with('_'));
        let type_of = |name: &str| {
            [
                ("member", "reference"),
                ("characteristic-value", "composite"),
            ]
            .iter()
            .find(|(own, _)| *own == name)
            .map_or("token", |(_, kind)| kind)
        };
        pruned(json!({
            "type": kind,
            "profile": REQUIRED.iter().find(|(_, own, _)| *own == kind).map(|(name, ..)| json!({"reference": format!("{PROFILES}/dpc-profile-{name}")})),
            "interaction": interactions.map(|code| json!({"code": code})).collect::<Vec<_>>(),
            "searchParam": searchable.map(|name| json!({"name": name, "type": type_of(name)})).collect::<Vec<_>>(),
        }))
    };
    let operations = lines
        .iter()
        .filter_map(|line| Some((line.kind().to_lowercase(), line.path.split_once('$')?.1)))
        .map(|(kind, name)| match name {
            "export" => (
                format!("{kind}-export"),
                format!("http://hl7.org/fhir/uv/bulkdata/OperationDefinition/{kind}-export"),
            ),
            "everything" => (
                "patient-everything".into(),
                "http://hl7.org/fhir/OperationDefinition/Patient-everything".into(),
            ),
            _ => (
                name.into(),
                format!(
                    "https://dpc.cms.gov/api/v1/OperationDefinition/dpc-operation-{kind}-{name}"
                ),
            ),
        });
    let token = json!({"url": "token", "valueUri": format!("{}/Token/auth", exchange.base)});
    Ok(Answer::ok(json!({
        "resourceType": "CapabilityStatement", "status": "active", "date": utc_date(exchange.app.clock.now()), "kind": "instance",
        "software": {"name": "Bonafide", "version": env!("CARGO_PKG_VERSION")},
        "implementation": {"description": "Patient rosters and claims", "url": exchange.base},
        "fhirVersion": "3.0.2", "acceptUnknown": "both", "format": ["application/fhir+json"],
        "rest": [{
            "mode": "server",
            "security": {"extension": [{"url": "http://fhir-registry.smarthealthit.org/StructureDefinition/oauth-uris", "extension": [token]}]},
            "resource": TYPES.map(resource),
            "interaction": [{"code": "batch"}],
            "operation": operations.map(|(name, url)| json!({"name": name, "definition": {"reference": url}})).collect::<Vec<_>>(),
        }],
    })))
}

pub fn openapi(exchange: &Exchange) -> Result<Answer, Problem> {
    let (lines, mut paths) = (table(), json!({}));
    let listed = lines.iter().map(|line| {
        (
            line.method.as_str().to_lowercase(),
            line.path,
            line.summary,
            matches!(line.needs, Needs::Nothing),
        )
    });
    let others = [(&jobs::DESCRIBED[..], false), (&OAUTH, true)]
        .into_iter()
        .flat_map(|(routes, is_public)| {
            routes
                .iter()
                .map(move |&(method, path, summary)| (method.into(), path, summary, is_public))
        });
    for (method, path, summary, is_public) in listed.chain(others) {
        paths[if path.is_empty() { "/" } else { path }][&method] =
            operation(&method, path, summary, is_public);
    }
    Ok(Answer::ok(json!({
        "openapi": "3.0.3",
        "info": {"title": "Bonafide: Data at the Point of Care", "version": env!("CARGO_PKG_VERSION")},
        "servers": [{"url": exchange.base}],
        "paths": paths,
        "components": {"securitySchemes": {"token": {"type": "http", "scheme": "bearer"}}},
    })))
}

fn operation(method: &str, path: &str, summary: &str, is_public: bool) -> Value {
    let parameter = |name: &str, place: &str, is_required: bool| json!({"name": name, "in": place, "required": is_required, "schema": {"type": "string"}});
    let in_path = path
        .split(['{', '}'])
        .skip(1)
        .step_by(2)
        .map(|name| parameter(name, "path", true));
    let is_attested = path.starts_with("/Group") && matches!(method, "post" | "put")
        || path.starts_with("/Patient/{id}/");
    let headers = [
        is_attested.then(|| parameter("X-Provenance", "header", false)),
        path.ends_with("$export")
            .then(|| parameter("Prefer", "header", true)),
    ];
    let media_type = match path {
        "/Token/auth" => "application/x-www-form-urlencoded",
        "/Token/validate" => "text/plain",
        "/Token" | "/Key" => "application/json",
        _ => "application/fhir+json",
    };
    let schema = json!({"type": if media_type == "text/plain" { "string" } else { "object" }});
    pruned(json!({
        "summary": summary,
        "security": (!is_public).then(|| json!([{"token": []}])),
        "parameters": in_path.chain(query_of(method, path).iter().map(|name| parameter(name, "query", false))).chain(headers.into_iter().flatten()).collect::<Vec<_>>(),
        "requestBody": matches!(method, "post" | "put").then(|| json!({"content": {media_type: {"schema": schema}}})),
        "responses": {"2XX": {"description": "Done"}, "default": {"description": "Refused, with the cause"}},
    }))
}
