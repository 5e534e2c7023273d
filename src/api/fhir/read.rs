//! `GET /fhir/Type/id`

use actix_web::http::{StatusCode, header};

use super::{Call, FHIR_JSON, Problem, audit_restricted, parameters};
use crate::{
    access::Permissions,
    api::{route::Reply, with_header},
    fhir::ResourceType,
    resources::{self, Lookup},
};

pub async fn read(call: Call, kind: ResourceType) -> Reply {
    let sight = call.caller.sight(kind, Permissions::READ)?;
    parameters(&call)?;
    let id = call.segment(0);
    let entry = match resources::read(&call.appliance.ledger.snapshot(), sight, kind, id)? {
        Lookup::Found(entry) => entry,
        Lookup::Deleted => return Err(Problem::new(StatusCode::GONE, "deleted", format!("{kind}/{id} was deleted"))),
        Lookup::Unknown => return Err(Problem::not_found(format!("there is no {kind}/{id}"))),
    };
    audit_restricted(&call, std::slice::from_ref(&entry)).await?;
    let response = call.unless_cached(format!("W/\"{}\"", entry.header.version), FHIR_JSON, entry.body().into());
    Ok(with_header(response, header::LAST_MODIFIED, entry.time().strftime("%a, %d %b %Y %H:%M:%S GMT").to_string()))
}
