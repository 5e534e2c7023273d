//! What the API says of itself in FHIR: its version, its profiles and its CapabilityStatement.

use actix_web::http::Method;
use serde_json::{Value, json};

use super::{
    answer::DpcAnswer, openapi::query_parameters, request::DpcRequest, route::DpcRoute, table,
};
use crate::{
    domain::patient_rosters::PROFILES, fhir::pruned, http::support::Problem,
    system::clock::utc_date,
};

const FHIR_VERSION: &str = "3.0.2";
const RESOURCE_TYPES: [&str; 6] = [
    "Endpoint",
    "Group",
    "Organization",
    "Patient",
    "Practitioner",
    "StructureDefinition",
];

struct DpcProfile {
    name: &'static str,
    /// The FHIR type that the profile constrains.
    kind: &'static str,
    required_elements: &'static [&'static str],
}

const DPC_PROFILES: [DpcProfile; 7] = [
    DpcProfile {
        name: "address",
        kind: "Address",
        required_elements: &[
            "use",
            "type",
            "line",
            "city",
            "state",
            "postalCode",
            "country",
        ],
    },
    DpcProfile {
        name: "attestation",
        kind: "Provenance",
        required_elements: &[
            "reason",
            "agent.role",
            "agent.whoReference",
            "agent.onBehalfOfReference",
        ],
    },
    DpcProfile {
        name: "attribution-roster",
        kind: "Group",
        required_elements: &["characteristic", "member"],
    },
    DpcProfile {
        name: "endpoint",
        kind: "Endpoint",
        required_elements: &["status", "connectionType", "address"],
    },
    DpcProfile {
        name: "organization",
        kind: "Organization",
        required_elements: &["identifier", "address"],
    },
    DpcProfile {
        name: "patient",
        kind: "Patient",
        required_elements: &[
            "identifier",
            "name",
            "name.family",
            "name.given",
            "gender",
            "birthDate",
        ],
    },
    DpcProfile {
        name: "practitioner",
        kind: "Practitioner",
        required_elements: &["identifier", "name", "name.family", "name.given"],
    },
];

impl DpcProfile {
    fn id(&self) -> String {
        format!("dpc-profile-{}", self.name)
    }

    fn url(&self) -> String {
        format!("{PROFILES}/{}", self.id())
    }

    fn structure_definition(&self) -> Value {
        let kind = self.kind;
        let mut elements = vec![json!({"id": kind, "path": kind})];
        for element in self.required_elements {
            let path = format!("{kind}.{element}");
            elements.push(json!({"id": path, "path": path, "min": 1}));
        }
        json!({
            "resourceType": "StructureDefinition",
            "id": self.id(),
            "url": self.url(),
            "name": format!("DPC{kind}"),
            "status": "active",
            "fhirVersion": FHIR_VERSION,
            "kind": if kind == "Address" { "complex-type" } else { "resource" },
            "abstract": false,
            "type": kind,
            "baseDefinition": format!("http://hl7.org/fhir/StructureDefinition/{kind}"),
            "derivation": "constraint",
            "differential": {"element": elements},
        })
    }
}

pub fn version(_: &DpcRequest) -> Result<DpcAnswer, Problem> {
    Ok(DpcAnswer::ok(json!({"version": env!("CARGO_PKG_VERSION")})))
}

/// Answers with the profile that the path names, or else with all of them.
pub fn profiles(request: &DpcRequest) -> Result<DpcAnswer, Problem> {
    if request.id.is_empty() {
        let all = DPC_PROFILES.iter().map(DpcProfile::structure_definition);
        return Ok(request.bundle("searchset", DPC_PROFILES.len(), all));
    }
    match DPC_PROFILES
        .iter()
        .find(|profile| profile.id() == request.id)
    {
        Some(profile) => Ok(DpcAnswer::ok(profile.structure_definition())),
        None => Err(Problem::not_found("there is no such profile")),
    }
}

/// Answers with the CapabilityStatement, which is made from the table of routes.
pub fn metadata(request: &DpcRequest) -> Result<DpcAnswer, Problem> {
    let routes = table();
    let base = request.base();
    let operations: Vec<_> = routes.iter().filter_map(operation).collect();
    let oauth_uris = json!({
        "url": "http://fhir-registry.smarthealthit.org/StructureDefinition/oauth-uris",
        "extension": [{"url": "token", "valueUri": format!("{base}/Token/auth")}],
    });
    Ok(DpcAnswer::ok(json!({
        "resourceType": "CapabilityStatement",
        "status": "active",
        "date": utc_date(request.context.app.clock.now()),
        "kind": "instance",
        "software": {"name": "Bonafide", "version": env!("CARGO_PKG_VERSION")},
        "implementation": {"description": "Patient rosters and claims", "url": base},
        "fhirVersion": FHIR_VERSION,
        "acceptUnknown": "both",
        "format": ["application/fhir+json"],
        "rest": [{
            "mode": "server",
            "security": {"extension": [oauth_uris]},
            "resource": RESOURCE_TYPES.map(|kind| resource(kind, &routes)),
            "interaction": [{"code": "batch"}],
            "operation": operations,
        }],
    })))
}

/// Describes what the routes can do with one resource type.
fn resource(kind: &str, routes: &[DpcRoute]) -> Value {
    let profile = DPC_PROFILES.iter().find(|profile| profile.kind == kind);
    let interactions: Vec<_> = routes
        .iter()
        .filter(|route| route.resource_type() == kind && !route.path.contains('$'))
        .map(|route| json!({"code": interaction_code(route)}))
        .collect();
    let parameters: Vec<_> = query_parameters("get", &format!("/{kind}"))
        .iter()
        .filter(|name| !name.starts_with('_'))
        .map(|name| json!({"name": name, "type": parameter_type(name)}))
        .collect();
    pruned(json!({
        "type": kind,
        "profile": profile.map(|profile| json!({"reference": profile.url()})),
        "interaction": interactions,
        "searchParam": parameters,
    }))
}

fn interaction_code(route: &DpcRoute) -> &'static str {
    match route.method {
        Method::GET if route.path.ends_with("{id}") => "read",
        Method::GET => "search-type",
        Method::POST => "create",
        Method::PUT => "update",
        _ => "delete",
    }
}

fn parameter_type(name: &str) -> &'static str {
    match name {
        "member" => "reference",
        "characteristic-value" => "composite",
        _ => "token",
    }
}

/// Describes a route's `$` operation, if it is one.
fn operation(route: &DpcRoute) -> Option<Value> {
    let (_, name) = route.path.split_once('$')?;
    let kind = route.resource_type().to_lowercase();
    let (name, definition) = match name {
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
            format!("https://dpc.cms.gov/api/v1/OperationDefinition/dpc-operation-{kind}-{name}"),
        ),
    };
    Some(json!({"name": name, "definition": {"reference": definition}}))
}
