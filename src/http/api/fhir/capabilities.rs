//! The CapabilityStatement, made from the tables that drive searching.
//!
//! The main base serves everything. The strict base serves only prior authorization.

use serde_json::{Value, json};

use super::{
    base::{MAIN_BASE, STRICT_BASE, websocket_url},
    context::FhirContext,
    subscriptions,
};
use crate::{
    domain::prior_auth::PasEdition,
    fhir::{OWN_URL_BASE, Parameter, ParameterKind, ResourceType},
    services::subscriptions::{BACKPORT, PAS_TOPIC, Topic},
    system::clock::utc_date,
};

const PAS: &str = "http://hl7.org/fhir/us/davinci-pas";
const BACKPORT_OPERATIONS: &str =
    "http://hl7.org/fhir/uv/subscriptions-backport/OperationDefinition";
const SUBMIT_ATTACHMENT: &str =
    "http://hl7.org/fhir/us/davinci-cdex/OperationDefinition/submit-attachment";

/// The name and definition of each operation on the directory as a whole.
const DIRECTORY_OPERATIONS: [(&str, &str); 4] = [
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

/// The name and type of each search parameter that every stored resource type has.
const GENERAL_PARAMETERS: [(&str, &str); 5] = [
    ("_content", "string"),
    ("_filter", "special"),
    ("_id", "token"),
    ("_lastUpdated", "date"),
    ("_list", "special"),
];

pub fn statement(context: &FhirContext) -> Value {
    let mut instantiates = Vec::new();
    if context.edition == PasEdition::Reference {
        instantiates.push("http://hl7.org/fhir/uv/bulkdata/CapabilityStatement/bulk-data".into());
    }
    instantiates.push(format!(
        "{PAS}/CapabilityStatement/IntermediaryCapabilities"
    ));
    json!({
        "resourceType": "CapabilityStatement",
        "name": "Bonafide",
        "status": "active",
        "date": utc_date(context.common.app.clock.now()),
        "kind": "instance",
        "instantiates": instantiates,
        "software": {"name": "Bonafide", "version": env!("CARGO_PKG_VERSION")},
        "implementation": {
            "description": "A verified record of health-care providers",
            "url": context.base,
        },
        "fhirVersion": "4.0.1",
        "format": ["json", "xml", "application/fhir+json", "application/fhir+xml"],
        "rest": [rest(context)],
    })
}

fn rest(context: &FhirContext) -> Value {
    let has_directory = context.edition == PasEdition::Reference;
    let mut resources = Vec::new();
    let mut operations = vec![operation("submit-attachment", SUBMIT_ATTACHMENT)];
    if has_directory {
        resources.extend(ResourceType::ALL.iter().map(|&kind| stored_resource(kind)));
        operations.extend(DIRECTORY_OPERATIONS.map(|(name, url)| operation(name, url)));
    }
    resources.extend(["Bundle", "Claim", "ClaimResponse"].map(prior_auth_resource));
    resources.push(subscription(context.edition));

    let mut rest = json!({"mode": "server"});
    if !context.common.app.config.open {
        let site = context
            .base
            .trim_end_matches(STRICT_BASE)
            .trim_end_matches(MAIN_BASE);
        rest["security"] = security(site);
    }
    rest["resource"] = resources.into();
    rest["operation"] = operations.into();
    if has_directory {
        rest["extension"] = json!([{
            "url": "http://hl7.org/fhir/StructureDefinition/capabilitystatement-websocket",
            "valueUri": websocket_url(&context.base),
        }]);
        rest["interaction"] = codes(&["transaction", "batch", "history-system"]);
    }
    rest
}

fn security(site: &str) -> Value {
    json!({
        "extension": [{
            "url": "http://fhir-registry.smarthealthit.org/StructureDefinition/oauth-uris",
            "extension": [{"url": "token", "valueUri": format!("{site}/auth/token")}],
        }],
        "cors": true,
        "service": [{
            "coding": [{
                "system": "http://terminology.hl7.org/CodeSystem/restful-security-service",
                "code": "SMART-on-FHIR",
            }],
        }],
    })
}

fn codes(codes: &[&str]) -> Value {
    codes.iter().map(|code| json!({"code": code})).collect()
}

fn operation(name: &str, definition: &str) -> Value {
    json!({"name": name, "definition": definition})
}

fn search_parameter(name: &str, kind: &str) -> Value {
    json!({"name": name, "type": kind})
}

fn prior_auth_resource(kind: &str) -> Value {
    let parameters = ["identifier", "patient.identifier", "status"];
    let mut resource = json!({
        "type": kind,
        "interaction": codes(&["read", "search-type", "delete"]),
        "conditionalDelete": "single",
        "searchParam": parameters.map(|name| search_parameter(name, "token")),
    });
    if kind == "Claim" {
        resource["operation"] = json!([
            operation("submit", &format!("{PAS}/OperationDefinition/Claim-submit")),
            operation(
                "inquire",
                &format!("{PAS}/OperationDefinition/Claim-inquiry")
            ),
        ]);
    }
    resource
}

fn subscription(edition: PasEdition) -> Value {
    let mut topics = Vec::new();
    let mut operations = vec!["status", "events"];
    if edition == PasEdition::Reference {
        topics.extend(Topic::all().iter().flat_map(Topic::urls));
        operations.push("get-ws-binding-token");
    }
    topics.push(PAS_TOPIC.into());

    let topic_extension = format!("{BACKPORT}/capabilitystatement-subscriptiontopic-canonical");
    let topics: Vec<_> = topics
        .iter()
        .map(|url| json!({"url": topic_extension, "valueCanonical": url}))
        .collect();
    let definition = |name| format!("{BACKPORT_OPERATIONS}/backport-subscription-{name}");
    let operations: Vec<_> = operations
        .into_iter()
        .map(|name| operation(name, &definition(name)))
        .collect();
    let parameters =
        subscriptions::PARAMETERS.map(|parameter| search_parameter(parameter.name, parameter.kind));
    json!({
        "extension": topics,
        "type": "Subscription",
        "supportedProfile": [format!("{BACKPORT}/backport-subscription")],
        "interaction": codes(&["read", "search-type", "create", "update", "delete"]),
        "versioning": "versioned-update",
        "searchParam": parameters,
        "operation": operations,
    })
}

fn stored_resource(kind: ResourceType) -> Value {
    let mut interactions = vec![
        "read",
        "vread",
        "search-type",
        "history-instance",
        "history-type",
    ];
    let mut resource = json!({
        "type": kind.name(),
        "versioning": "versioned",
        "readHistory": true,
        "conditionalRead": "not-match",
    });
    if kind.is_in_directory() {
        interactions.extend(["create", "update", "delete"]);
        for ability in ["updateCreate", "conditionalCreate", "conditionalUpdate"] {
            resource[ability] = true.into();
        }
        resource["versioning"] = "versioned-update".into();
        resource["conditionalDelete"] = "single".into();
        let validate = "http://hl7.org/fhir/OperationDefinition/Resource-validate";
        let mut operations = vec![operation("validate", validate)];
        if kind == ResourceType::Practitioner {
            operations.push(operation(
                "standing",
                &format!("{OWN_URL_BASE}/OperationDefinition/standing"),
            ));
        }
        resource["operation"] = operations.into();
    }
    resource["interaction"] = codes(&interactions);

    let includes =
        reference_names(|parameter| parameter.resource == kind && !parameter.targets.is_empty());
    if !includes.is_empty() {
        resource["searchInclude"] = includes.into();
    }
    let reverse_includes = reference_names(|parameter| {
        parameter.resource.is_in_directory() && parameter.targets.contains(&kind)
    });
    if !reverse_includes.is_empty() {
        resource["searchRevInclude"] = reverse_includes.into();
    }

    let mut parameters =
        Vec::from(GENERAL_PARAMETERS.map(|(name, kind)| search_parameter(name, kind)));
    for parameter in kind.parameters() {
        if !parameter.code.contains(':') {
            parameters.push(search_parameter(parameter.code, parameter.kind.name()));
        }
    }
    resource["searchParam"] = parameters.into();
    resource
}

/// Lists the wanted reference parameters of all types as `Type:parameter`.
fn reference_names(is_wanted: impl Fn(&Parameter) -> bool) -> Vec<String> {
    ResourceType::ALL
        .iter()
        .flat_map(|source| source.parameters())
        .filter(|parameter| parameter.kind == ParameterKind::Reference && is_wanted(parameter))
        .map(|parameter| format!("{}:{}", parameter.resource, parameter.code))
        .collect()
}
