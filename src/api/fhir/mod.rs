//! FHIR R4 at `/fhir`.

mod capabilities;
mod outcome;
mod read;
mod search;

use actix_web::http::{Method, StatusCode, header};

use super::{Access, Call, Problem, Protocol, Route};
use crate::{
    access::audit::{self, Action},
    fhir::ResourceType,
    store::Entry,
};

pub static PROTOCOL: Protocol = Protocol { render_problem: outcome::render };

const FHIR_JSON: &str = "application/fhir+json; charset=utf-8";

pub fn routes() -> Vec<Route> {
    let mut routes =
        vec![Route::new(&PROTOCOL, Method::GET, "/fhir/metadata", capabilities::metadata).access(Access::Anyone)];
    for &kind in ResourceType::ALL {
        let access = if kind.is_in_directory() { Access::PublicData } else { Access::Operator };
        let own = [
            Route::new(&PROTOCOL, Method::GET, &format!("/fhir/{kind}"), move |call| search::search(call, kind)),
            Route::new(&PROTOCOL, Method::GET, &format!("/fhir/{kind}/{{id}}"), move |call| read::read(call, kind)),
        ];
        routes.extend(own.map(|route| route.access(access)));
    }
    routes
}

fn base_url(call: &Call) -> String {
    [&call.site.url, "/fhir"].concat()
}

/// The query's parameters, less those that choose the format, which must be JSON.
fn parameters(call: &Call) -> Result<Vec<(String, String)>, Problem> {
    let mut parameters = call.query();
    let format = parameters.iter().find(|(name, _)| name == "_format").map(|(_, format)| format.as_str());
    let wanted = format.or(call.header(header::ACCEPT)).unwrap_or_default();
    if !(wanted.is_empty() || wanted.contains("json") || wanted.contains("/*")) {
        return Err(Problem::new(StatusCode::NOT_ACCEPTABLE, "not_supported", "only application/fhir+json is served"));
    }
    parameters.retain(|(name, _)| name != "_format" && name != "_pretty");
    Ok(parameters)
}

/// Restricted content leaves the server only once the audit trail holds who saw it.
async fn audit_restricted(call: &Call, entries: &[Entry]) -> Result<(), Problem> {
    let mut restricted = entries.iter().filter(|entry| entry.header.restricted).peekable();
    if restricted.peek().is_some() {
        let event =
            audit::Event::new(&call.caller, Action::ReadRestricted).on(restricted.map(|entry| entry.header.key.path()));
        call.appliance.ledger.commit(move |transaction| audit::record(transaction, &event)).done().await?;
    }
    Ok(())
}
