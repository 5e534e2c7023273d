//! The CapabilityStatement, made from the tables that drive searching.

use serde_json::{Value, json};

use super::{Context, STRICT_BASE, subscriptions};
use crate::{
    domain::prior_auth::Edition,
    fhir::{OWN, Parameter, ParameterKind, ResourceType},
    services::subscriptions::{BACKPORT, PAS_TOPIC, Topic},
    system::clock::utc_date,
};

const OPERATIONS: [(&str, &str); 5] = [
    (
        "submit-attachment",
        "http://hl7.org/fhir/us/davinci-cdex/OperationDefinition/submit-attachment",
    ),
    (
        "export",
        "http://hl7.org/fhir/uv/bulkdata/OperationDefinition/export",
    ),
    (
        "import",
        "https://bonafide.invalid/fhir/OperationDefinition/import",
    ),
    (
        "ndhExport",
        "http://hl7.org/fhir/us/ndh/OperationDefinition/ndhexport",
    ),
    (
        "ndhschExport",
        "http://hl7.org/fhir/us/ndh/OperationDefinition/ndhschexport",
    ),
];

pub fn statement(context: &Context) -> Value {
    let mut rest = json!({"mode": "server"});
    if !context.app.config.open {
        rest["security"] = security(
            context
                .base
                .trim_end_matches(STRICT_BASE)
                .trim_end_matches("/fhir"),
        );
    }
    let is_whole = context.edition == Edition::Reference;
    let directory = ResourceType::ALL
        .iter()
        .filter(|_| is_whole)
        .map(|&kind| resource(kind));
    rest["resource"] = directory
        .chain(["Bundle", "Claim", "ClaimResponse"].map(request_resource))
        .chain([subscription(is_whole)])
        .collect();
    let operations = OPERATIONS
        .iter()
        .filter(|(name, _)| is_whole || *name == "submit-attachment");
    rest["operation"] = operations
        .map(|(name, definition)| json!({"name": name, "definition": definition}))
        .collect();
    let mut instantiates =
        vec!["http://hl7.org/fhir/us/davinci-pas/CapabilityStatement/IntermediaryCapabilities"];
    if is_whole {
        let websocket = "http://hl7.org/fhir/StructureDefinition/capabilitystatement-websocket";
        rest["extension"] =
            json!([{"url": websocket, "valueUri": subscriptions::websocket_url(&context.base)}]);
        rest["interaction"] = codes(&["transaction", "batch", "history-system"]);
        instantiates.insert(
            0,
            "http://hl7.org/fhir/uv/bulkdata/CapabilityStatement/bulk-data",
        );
    }
    json!({
        "resourceType": "CapabilityStatement",
        "name": "Bonafide",
        "status": "active",
        "date": utc_date(context.app.clock.now()),
        "kind": "instance",
        "instantiates": instantiates,
        "software": {"name": "Bonafide", "version": env!("CARGO_PKG_VERSION")},
        "implementation": {"description": "A verified record of health-care providers", "url": context.base},
        "fhirVersion": "4.0.1",
        "format": ["json", "xml", "application/fhir+json", "application/fhir+xml"],
        "rest": [rest],
    })
}

fn security(site: &str) -> Value {
    json!({
        "extension": [{
            "url": "http://fhir-registry.smarthealthit.org/StructureDefinition/oauth-uris",
            "extension": [{"url": "token", "valueUri": format!("{site}/auth/token")}],
        }],
        "cors": true,
        "service": [{"coding": [{"system": "http://terminology.hl7.org/CodeSystem/restful-security-service", "code": "SMART-on-FHIR"}]}],
    })
}

fn codes(codes: &[&str]) -> Value {
    codes.iter().map(|code| json!({"code": code})).collect()
}

fn request_resource(kind: &str) -> Value {
    let parameters = ["identifier", "patient.identifier", "status"]
        .map(|name| json!({"name": name, "type": "token"}));
    let mut resource = json!({"type": kind, "interaction": codes(&["read", "search-type", "delete"]), "conditionalDelete": "single", "searchParam": parameters});
    if kind == "Claim" {
        let operation = |name, id| json!({"name": name, "definition": format!("http://hl7.org/fhir/us/davinci-pas/OperationDefinition/Claim-{id}")});
        resource["operation"] = json!([
            operation("submit", "submit"),
            operation("inquire", "inquiry")
        ]);
    }
    resource
}

fn subscription(with_directory: bool) -> Value {
    let topic = |url| json!({"url": format!("{BACKPORT}/capabilitystatement-subscriptiontopic-canonical"), "valueCanonical": url});
    let operation = |name| json!({"name": name, "definition": format!("http://hl7.org/fhir/uv/subscriptions-backport/OperationDefinition/backport-subscription-{name}")});
    json!({
        "extension": Topic::all().iter().filter(|_| with_directory).flat_map(Topic::urls).chain([PAS_TOPIC.into()]).map(topic).collect::<Vec<_>>(),
        "type": "Subscription",
        "supportedProfile": [format!("{BACKPORT}/backport-subscription")],
        "interaction": codes(&["read", "search-type", "create", "update", "delete"]),
        "versioning": "versioned-update",
        "searchParam": subscriptions::PARAMETERS.map(|(name, kind, _)| json!({"name": name, "type": kind})),
        "operation": (["status", "events"].into_iter().chain(with_directory.then_some("get-ws-binding-token")).map(operation).collect::<Vec<_>>()),
    })
}

fn resource(kind: ResourceType) -> Value {
    let mut interactions = vec![
        "read",
        "vread",
        "search-type",
        "history-instance",
        "history-type",
    ];
    let mut resource = json!({"type": kind.name(), "versioning": "versioned", "readHistory": true, "conditionalRead": "not-match"});
    if kind.is_in_directory() {
        interactions.extend(["create", "update", "delete"]);
        for ability in ["updateCreate", "conditionalCreate", "conditionalUpdate"] {
            resource[ability] = true.into();
        }
        (resource["versioning"], resource["conditionalDelete"]) =
            ("versioned-update".into(), "single".into());
        resource["operation"] = json!([{"name": "validate", "definition": "http://hl7.org/fhir/OperationDefinition/Resource-validate"}]);
    }
    if let (ResourceType::Practitioner, Some(Value::Array(operations))) =
        (kind, resource.get_mut("operation"))
    {
        operations.push(json!({"name": "standing", "definition": format!("{OWN}/OperationDefinition/standing")}));
    }
    resource["interaction"] = codes(&interactions);

    let references = ResourceType::ALL
        .iter()
        .flat_map(|source| source.parameters())
        .filter(|parameter| parameter.kind == ParameterKind::Reference);
    let outgoing = references
        .clone()
        .filter(|parameter| parameter.resource == kind && !parameter.targets.is_empty());
    let incoming = references.filter(|parameter| {
        parameter.resource.is_in_directory() && parameter.targets.contains(&kind)
    });
    let name = |parameter: &Parameter| format!("{}:{}", parameter.resource, parameter.code);
    for (member, names) in [
        ("searchInclude", outgoing.map(name).collect::<Vec<_>>()),
        ("searchRevInclude", incoming.map(name).collect()),
    ] {
        if !names.is_empty() {
            resource[member] = names.into();
        }
    }

    let general = [
        ("_content", "string"),
        ("_filter", "special"),
        ("_id", "token"),
        ("_lastUpdated", "date"),
        ("_list", "special"),
    ];
    let defined = kind
        .parameters()
        .iter()
        .filter(|parameter| !parameter.code.contains(':'));
    let parameters = general
        .into_iter()
        .chain(defined.map(|parameter| (parameter.code, parameter.kind.name())));
    resource["searchParam"] = parameters
        .map(|(name, kind)| json!({"name": name, "type": kind}))
        .collect();
    resource
}
