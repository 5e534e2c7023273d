//! `GET /fhir/Type?…`

use std::io::Write;

use actix_web::{HttpResponse, http::StatusCode, web};

use super::{Call, FHIR_JSON, Problem, audit_restricted, base_url, parameters};
use crate::{
    access::Permissions,
    api::route::Reply,
    fhir::ResourceType,
    resources::{self, BadSearch, Found, Search},
};

impl From<BadSearch> for Problem {
    fn from(fault: BadSearch) -> Self {
        match fault {
            BadSearch::UnknownParameter { .. } | BadSearch::Unsupported(_) => {
                Self::new(StatusCode::BAD_REQUEST, "not_supported", fault)
            }
            BadSearch::BadValue { .. } | BadSearch::TooManyValues => Self::bad_request(fault),
        }
    }
}

pub async fn search(call: Call, kind: ResourceType) -> Reply {
    let sight = call.caller.sight(kind, Permissions::SEARCH)?;
    let (parameters, base) = (parameters(&call)?, base_url(&call));
    let search = Search::parse(kind, &parameters, &base)?;
    let (snapshot, wants_total) = (call.appliance.ledger.snapshot(), search.wants_total);
    // Handing a look-up to another thread would cost more than doing it.
    let found = match search.is_lookup {
        true => resources::search(&snapshot, sight, &search)?,
        false => {
            web::block(move || resources::search(&snapshot, sight, &search)).await.map_err(Problem::internal)??
        }
    };
    audit_restricted(&call, &found.entries).await?;
    let bundle = bundle(&found, wants_total, &format!("{base}/{kind}"), &parameters).map_err(Problem::internal)?;
    Ok(HttpResponse::Ok().content_type(FHIR_JSON).body(bundle))
}

/// Splices the stored bytes in, unparsed. URLs need no JSON escapes: hosts are checked, and the rest is encoded.
fn bundle(found: &Found, wants_total: bool, url: &str, parameters: &[(String, String)]) -> std::io::Result<Vec<u8>> {
    let mut out = Vec::with_capacity(1024 + found.entries.iter().map(|entry| entry.body().len() + 192).sum::<usize>());
    out.extend_from_slice(br#"{"resourceType":"Bundle","type":"searchset","#);
    if wants_total {
        write!(out, r#""total":{},"#, found.total)?;
    }
    write!(out, r#""link":[{{"relation":"self","url":"{}"}}"#, with_query(url, parameters.iter()))?;
    let from_start = || parameters.iter().filter(|(name, _)| name != "_after");
    if from_start().count() < parameters.len() {
        write!(out, r#",{{"relation":"first","url":"{}"}}"#, with_query(url, from_start()))?;
    }
    if let Some(after) = found.next {
        let cursor = ("_after".to_owned(), after.to_string());
        write!(out, r#",{{"relation":"next","url":"{}"}}"#, with_query(url, from_start().chain([&cursor])))?;
    }
    for (at, entry) in found.entries.iter().enumerate() {
        let opening = if at == 0 { r#"],"entry":[{"fullUrl":""# } else { r#",{"fullUrl":""# };
        for part in [opening, url, "/", entry.header.key.id(), r#"","resource":"#] {
            out.extend_from_slice(part.as_bytes());
        }
        out.extend_from_slice(entry.body());
        out.extend_from_slice(br#","search":{"mode":"match"}}"#);
    }
    out.extend_from_slice(b"]}");
    Ok(out)
}

fn with_query<'a>(url: &str, parameters: impl Iterator<Item = &'a (String, String)>) -> String {
    let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(parameters).finish();
    [url, if query.is_empty() { "" } else { "?" }, &query].concat()
}
