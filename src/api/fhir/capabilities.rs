//! The CapabilityStatement, made from the tables that drive searching.

use actix_web::HttpResponse;
use serde_json::{Value, json};

use super::{Call, FHIR_JSON, base_url, parameters};
use crate::{api::route::Reply, clock::utc_date, fhir::ResourceType};

pub async fn metadata(call: Call) -> Reply {
    parameters(&call)?;
    let mut rest = json!({"mode": "server"});
    if !call.appliance.config.open {
        rest["security"] = security(&call.site.url);
    }
    rest["resource"] = ResourceType::ALL.iter().map(|&kind| resource(kind)).collect();
    let statement = json!({
        "resourceType": "CapabilityStatement",
        "name": "Bonafide",
        "status": "active",
        "date": utc_date(call.appliance.clock.now()),
        "kind": "instance",
        "software": {"name": "Bonafide", "version": env!("CARGO_PKG_VERSION")},
        "implementation": {"description": "A verified record of health-care providers", "url": base_url(&call)},
        "fhirVersion": "4.0.1",
        "format": ["json", "application/fhir+json"],
        "rest": [rest],
    });
    Ok(HttpResponse::Ok().content_type(FHIR_JSON).body(statement.to_string()))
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

fn resource(kind: ResourceType) -> Value {
    let defined = kind.parameters().iter().map(|parameter| (parameter.code, parameter.kind.name()));
    let parameters = [("_id", "token"), ("_lastUpdated", "date")].into_iter().chain(defined);
    json!({
        "type": kind.name(),
        "interaction": [{"code": "read"}, {"code": "search-type"}],
        "versioning": "versioned",
        "conditionalRead": "not-match",
        "searchParam": parameters.map(|(name, kind)| json!({"name": name, "type": kind})).collect::<Value>(),
    })
}
