//! CMS's NPPES registry API, version 2.1, answered from the imported files. Like the original, it gives its errors
//! with status 200.

mod criteria;
mod result;

use actix_web::{HttpResponse, http::Method};
use serde_json::{Value, json};

use crate::{
    domain::access::Permissions,
    fhir::ResourceType,
    http::support::{Access, Call, Reply, Route, problem::PLAIN_JSON, workload::searching},
    storage,
};

pub fn routes() -> Vec<Route> {
    vec![Route::new(&PLAIN_JSON, Method::GET, "/api", search).access(Access::PublicData)]
}

async fn search(call: Call) -> Reply {
    [ResourceType::Practitioner, ResourceType::Organization]
        .into_iter()
        .try_for_each(|kind| call.context.caller.may(Permissions::SEARCH, kind))?;
    let (parameters, snapshot) = (call.query(), call.context.app.ledger.snapshot());
    let answer = match criteria::parse(&parameters) {
        Err(fault) => json!({"Errors": [fault]}),
        Ok((criteria, skip, limit)) => {
            let find = move || {
                criteria
                    .find(&snapshot, skip, limit)?
                    .iter()
                    .map(|provider| result::of(&snapshot, provider))
                    .collect::<storage::Result<Vec<Value>>>()
            };
            let results =
                searching(&call.context.app, &call.context.caller, move || Ok(find()?)).await?;
            json!({"result_count": results.len(), "results": results})
        }
    };
    let is_pretty = parameters.iter().any(|(name, value)| {
        name == "pretty" && !["", "false", "off"].contains(&&*value.to_ascii_lowercase())
    });
    Ok(HttpResponse::Ok()
        .content_type("application/json")
        .body(if is_pretty {
            format!("{answer:#}")
        } else {
            answer.to_string()
        }))
}
