//! Da Vinci Prior Authorization Support (PAS), in two editions.
//!
//! `/fhir` behaves as PAS's reference server and version 2.0.1 do. The strict base follows 2.2.1.
//! Every handler takes the organization from the caller, and looks only at its requests.

mod operations;
mod records;
mod render;
mod rights;

use actix_web::http::Method;
use records::PasResource;

use super::{
    answer::FhirAnswer,
    base::{MAIN_BASE, STRICT_BASE},
    capabilities,
    context::FhirContext,
    outcome::PROTOCOL,
};
use crate::http::support::{Access, Call, Reply, Route};

/// The spellings of each operation's path that are served.
const SUBMIT_PATHS: [&str; 2] = ["Claim/$submit", "Claim$submit"];
const INQUIRE_PATHS: [&str; 4] = [
    "Claim/$inquire",
    "Claim$inquire",
    "Claim/$inquiry",
    "Claim$inquiry",
];

pub fn routes() -> Vec<Route> {
    let mut routes: Vec<_> = [MAIN_BASE, STRICT_BASE]
        .into_iter()
        .flat_map(routes_under)
        .map(|route| route.access(Access::Token))
        .collect();
    let path = format!("{STRICT_BASE}/metadata");
    routes.push(Route::new(&PROTOCOL, Method::GET, &path, metadata).access(Access::Anyone));
    routes
}

fn routes_under(base: &str) -> Vec<Route> {
    let mut routes = Vec::new();
    for path in SUBMIT_PATHS {
        let path = format!("{base}/{path}");
        routes.push(Route::new(
            &PROTOCOL,
            Method::POST,
            &path,
            operations::submit,
        ));
    }
    for path in INQUIRE_PATHS {
        let path = format!("{base}/{path}");
        routes.push(Route::new(
            &PROTOCOL,
            Method::POST,
            &path,
            operations::inquire,
        ));
    }
    let path = format!("{base}/$submit-attachment");
    routes.push(Route::new(
        &PROTOCOL,
        Method::POST,
        &path,
        operations::attach,
    ));
    for kind in PasResource::ALL {
        let name = kind.name();
        let get = move |call| records::get(call, kind);
        let delete = move |call| records::delete(call, kind);
        for path in [format!("{base}/{name}"), format!("{base}/{name}/{{id}}")] {
            routes.push(Route::new(&PROTOCOL, Method::GET, &path, get));
            routes.push(Route::new(&PROTOCOL, Method::DELETE, &path, delete));
        }
    }
    routes
}

async fn metadata(call: Call) -> Reply {
    let statement = capabilities::statement(&FhirContext::of(&call));
    FhirAnswer::of_json(&statement).respond_to(&call).await
}
