//! What the server says of itself, from the tables that drive it.

use actix_web::http::StatusCode;
use serde_json::{Value, json};

use super::{BODY_LIMIT, Call, LARGEST_PAGE, Problem, Reply, Tenant, bulk, list, respond};
use crate::{
    domain::scim::{Attribute, Kind, Mutability, Type},
    fhir::pruned,
    http::support::ErrorCode,
};

const CORE: &str = "urn:ietf:params:scim:schemas:core:2.0";

fn described(tenant: &Tenant, kind: &str, path: &str, mut json: Value) -> Value {
    (json["schemas"], json["meta"]) = (
        json!([format!("{CORE}:{kind}")]),
        json!({"resourceType": kind, "location": format!("{}/{path}", tenant.base)}),
    );
    pruned(json)
}

/// All, or the one that the path names.
fn answer(call: &Call, all: Vec<Value>) -> Reply {
    if call.query().iter().any(|(name, _)| name == "filter") {
        return Err(Problem::forbidden("this list takes no filter"));
    }
    match call.segments.first() {
        None => Ok(list(all.len(), 1, all)),
        Some(id) => all
            .iter()
            .find(|one| one["id"] == *id)
            .map(|one| respond(StatusCode::OK, one))
            .ok_or_else(|| Problem::not_found("there is none with this id")),
    }
}

pub async fn me(call: Call) -> Reply {
    Tenant::of(&call)?;
    Err(Problem::new(
        StatusCode::NOT_IMPLEMENTED,
        ErrorCode::NotSupported,
        "a token stands for an organization, not for a User",
    ))
}

pub async fn configuration(call: Call) -> Reply {
    let configuration = json!({
        "patch": {"supported": true},
        "bulk": {"supported": true, "maxOperations": bulk::MOST_OPERATIONS, "maxPayloadSize": BODY_LIMIT},
        "filter": {"supported": true, "maxResults": LARGEST_PAGE},
        "changePassword": {"supported": false},
        "sort": {"supported": true},
        "etag": {"supported": true},
        "authenticationSchemes": [{"type": "oauthbearertoken", "name": "Bearer token", "description": "From: bonafide token add --org ID --scope scim", "primary": true}],
    });
    Ok(respond(
        StatusCode::OK,
        &described(
            &Tenant::of(&call)?,
            "ServiceProviderConfig",
            "ServiceProviderConfig",
            configuration,
        ),
    ))
}

fn extensions(kind: Kind) -> impl Iterator<Item = &'static Attribute> {
    kind.attributes()
        .iter()
        .filter(|attribute| attribute.is_extension())
}

pub async fn resource_types(call: Call) -> Reply {
    let tenant = Tenant::of(&call)?;
    let describe = |kind: Kind| {
        let (name, extensions) = (
            kind.name(),
            Vec::from_iter(
                extensions(kind)
                    .map(|extension| json!({"schema": extension.name, "required": false})),
            ),
        );
        let json = json!({"id": name, "name": name, "endpoint": format!("/{name}s"), "schema": kind.urn(), "schemaExtensions": extensions});
        described(
            &tenant,
            "ResourceType",
            &format!("ResourceTypes/{name}"),
            json,
        )
    };
    answer(&call, Kind::ALL.map(describe).into())
}

pub async fn schemas(call: Call) -> Reply {
    let tenant = Tenant::of(&call)?;
    // Every resource has these, and a schema lists one only to require it.
    let is_own = |attribute: &&Attribute| {
        !attribute.is_extension()
            && (attribute.is_required
                || !["schemas", "id", "externalId", "meta"].contains(&attribute.name))
    };
    let describe = |(urn, name, attributes): (&str, &str, &[Attribute])| {
        let attributes: Vec<_> = attributes
            .iter()
            .filter(is_own)
            .map(|attribute| definition(attribute, &tenant))
            .collect();
        described(
            &tenant,
            "Schema",
            &format!("Schemas/{urn}"),
            json!({"id": urn, "name": name, "attributes": attributes}),
        )
    };
    let core = Kind::ALL.map(|kind| (kind.urn(), kind.name(), kind.attributes()));
    let added = Kind::ALL
        .into_iter()
        .flat_map(extensions)
        .map(|extension| (extension.name, extension.description, &extension.parts[..]));
    answer(&call, core.into_iter().chain(added).map(describe).collect())
}

fn definition(attribute: &Attribute, tenant: &Tenant) -> Value {
    let has_default =
        tenant.mode.is_provisioning && (attribute.is_closed || attribute.name == "externalId");
    pruned(json!({
        "name": attribute.name,
        "type": attribute.kind,
        "multiValued": attribute.is_list,
        "description": attribute.description,
        "required": attribute.is_required && !has_default,
        "canonicalValues": attribute.canonical,
        "caseExact": (!matches!(attribute.kind, Type::Boolean | Type::Complex)).then_some(attribute.is_case_exact),
        "mutability": attribute.mutability,
        "returned": if attribute.mutability == Mutability::WriteOnly { "never" } else { "default" },
        "uniqueness": if attribute.name == "userName" { "server" } else { "none" },
        "referenceTypes": attribute.refers_to,
        "subAttributes": attribute.parts.iter().map(|part| definition(part, tenant)).collect::<Vec<_>>(),
    }))
}
