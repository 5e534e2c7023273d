//! CMS's NPPES registry API, version 2.1, answered from the imported files. Like the original, it
//! gives its errors with status 200.

mod criteria;
mod result;

use actix_web::{HttpResponse, http::Method};
use serde_json::{Value, json};

use crate::{
    domain::access::Permissions,
    fhir::ResourceType,
    http::support::{
        Access, Call, Reply, RequestContext, Route, problem::PLAIN_JSON, workload::searching,
    },
    storage::{self, ledger::Snapshot},
};
use criteria::NppesQuery;

pub fn routes() -> Vec<Route> {
    vec![Route::new(&PLAIN_JSON, Method::GET, "/api", search).access(Access::PublicData)]
}

async fn search(call: Call) -> Reply {
    let RequestContext { app, caller, .. } = &call.context;
    caller.may(Permissions::SEARCH, ResourceType::Practitioner)?;
    caller.may(Permissions::SEARCH, ResourceType::Organization)?;
    let parameters = call.query();
    let snapshot = app.ledger.snapshot();
    let answer = match criteria::parse(&parameters) {
        Err(error) => json!({"Errors": [error]}),
        Ok(query) => {
            let results = searching(app, caller, move || Ok(find(&snapshot, &query)?)).await?;
            json!({"result_count": results.len(), "results": results})
        }
    };
    let is_pretty = parameters
        .iter()
        .any(|(name, value)| name == "pretty" && is_on(value));
    let body = if is_pretty {
        format!("{answer:#}")
    } else {
        answer.to_string()
    };
    Ok(HttpResponse::Ok()
        .content_type("application/json")
        .body(body))
}

fn find(snapshot: &Snapshot, query: &NppesQuery) -> storage::Result<Vec<Value>> {
    let providers = query.criteria.find(snapshot, query.skip, query.limit)?;
    providers
        .iter()
        .map(|provider| result::provider_json(snapshot, provider))
        .collect()
}

fn is_on(switch: &str) -> bool {
    !matches!(switch.to_ascii_lowercase().as_str(), "" | "false" | "off")
}
