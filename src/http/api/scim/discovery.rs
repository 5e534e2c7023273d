//! The endpoints at which the server describes itself, from the same tables that drive it.

use actix_web::http::StatusCode;
use serde_json::{Value, json};

use super::{MAX_BODY_BYTES, MAX_PAGE_SIZE, ScimListPage, Tenant, bulk, respond};
use crate::{
    domain::scim::{Attribute, AttributeType, Mutability, ScimKind, ScimMode},
    fhir::pruned,
    http::support::{Call, ErrorCode, Problem, Reply},
};

const CORE_SCHEMAS: &str = "urn:ietf:params:scim:schemas:core:2.0";
/// The attributes that every resource has. A schema lists one only to make it required.
const COMMON_ATTRIBUTES: [&str; 4] = ["schemas", "id", "externalId", "meta"];

/// Answers `/Me`, which is not supported.
pub async fn me(call: Call) -> Reply {
    Tenant::of(&call)?;
    Err(Problem::new(
        StatusCode::NOT_IMPLEMENTED,
        ErrorCode::NotSupported,
        "a token stands for an organization, not for a User",
    ))
}

/// Answers `/ServiceProviderConfig`.
pub async fn configuration(call: Call) -> Reply {
    let tenant = Tenant::of(&call)?;
    let configuration = json!({
        "patch": {"supported": true},
        "bulk": {
            "supported": true,
            "maxOperations": bulk::MAX_OPERATIONS,
            "maxPayloadSize": MAX_BODY_BYTES,
        },
        "filter": {"supported": true, "maxResults": MAX_PAGE_SIZE},
        "changePassword": {"supported": false},
        "sort": {"supported": true},
        "etag": {"supported": true},
        "authenticationSchemes": [{
            "type": "oauthbearertoken",
            "name": "Bearer token",
            "description": "From: bonafide token add --org ID --scope scim",
            "primary": true,
        }],
    });
    let name = "ServiceProviderConfig";
    Ok(respond(
        StatusCode::OK,
        &with_meta(&tenant, name, name, configuration),
    ))
}

/// Answers `/ResourceTypes`, with or without an id.
pub async fn resource_types(call: Call) -> Reply {
    let tenant = Tenant::of(&call)?;
    let all = ScimKind::ALL.map(|kind| resource_type(&tenant, kind));
    all_or_one(&call, all.into())
}

/// Answers `/Schemas`, with or without an id.
pub async fn schemas(call: Call) -> Reply {
    let tenant = Tenant::of(&call)?;
    let mut all = Vec::new();
    for kind in ScimKind::ALL {
        all.push(schema(&tenant, kind.urn(), kind.name(), kind.attributes()));
    }
    for extension in ScimKind::ALL.into_iter().flat_map(ScimKind::extensions) {
        all.push(schema(
            &tenant,
            extension.name,
            extension.description,
            &extension.parts,
        ));
    }
    all_or_one(&call, all)
}

/// Responds with the resource whose id is in the path or, without an id, with all of them.
fn all_or_one(call: &Call, resources: Vec<Value>) -> Reply {
    if call.query().iter().any(|(name, _)| name == "filter") {
        return Err(Problem::forbidden("this list takes no filter"));
    }
    let Some(id) = call.segments.first() else {
        let page = ScimListPage {
            total: resources.len(),
            start_index: 1,
            resources,
        };
        return Ok(page.into_response());
    };
    match resources.iter().find(|resource| resource["id"] == *id) {
        Some(resource) => Ok(respond(StatusCode::OK, resource)),
        None => Err(Problem::not_found("there is none with this id")),
    }
}

fn resource_type(tenant: &Tenant, kind: ScimKind) -> Value {
    let name = kind.name();
    let extensions: Vec<_> = kind
        .extensions()
        .map(|extension| json!({"schema": extension.name, "required": false}))
        .collect();
    let json = json!({
        "id": name,
        "name": name,
        "endpoint": format!("/{name}s"),
        "schema": kind.urn(),
        "schemaExtensions": extensions,
    });
    with_meta(
        tenant,
        "ResourceType",
        &format!("ResourceTypes/{name}"),
        json,
    )
}

fn schema(tenant: &Tenant, urn: &str, name: &str, attributes: &[Attribute]) -> Value {
    let mode = tenant.mode();
    let definitions: Vec<_> = attributes
        .iter()
        .filter(|attribute| !attribute.is_extension())
        .filter(|attribute| attribute.is_required || !COMMON_ATTRIBUTES.contains(&attribute.name))
        .map(|attribute| definition(attribute, mode))
        .collect();
    let json = json!({"id": urn, "name": name, "attributes": definitions});
    with_meta(tenant, "Schema", &format!("Schemas/{urn}"), json)
}

fn definition(attribute: &Attribute, mode: ScimMode) -> Value {
    // For an identity provider, the server fills in the required attributes that H-SCIM adds.
    let has_default =
        mode.is_provisioning && (attribute.is_closed || attribute.name == "externalId");
    let case_exact = match attribute.kind {
        AttributeType::Boolean | AttributeType::Complex => None,
        _ => Some(attribute.is_case_exact),
    };
    let returned = match attribute.mutability {
        Mutability::WriteOnly => "never",
        _ => "default",
    };
    let parts: Vec<_> = attribute
        .parts
        .iter()
        .map(|part| definition(part, mode))
        .collect();
    pruned(json!({
        "name": attribute.name,
        "type": attribute.kind,
        "multiValued": attribute.is_list,
        "description": attribute.description,
        "required": attribute.is_required && !has_default,
        "canonicalValues": attribute.canonical,
        "caseExact": case_exact,
        "mutability": attribute.mutability,
        "returned": returned,
        "uniqueness": if attribute.name == "userName" { "server" } else { "none" },
        "referenceTypes": attribute.refers_to,
        "subAttributes": parts,
    }))
}

/// Adds `schemas` and `meta` to a resource that is served at `path`, below the API's base URL.
fn with_meta(tenant: &Tenant, resource_type: &str, path: &str, mut json: Value) -> Value {
    json["schemas"] = json!([format!("{CORE_SCHEMAS}:{resource_type}")]);
    json["meta"] = json!({
        "resourceType": resource_type,
        "location": format!("{}/{path}", tenant.base_url()),
    });
    pruned(json)
}
