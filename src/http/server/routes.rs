//! The one table of routes, gathered from the protocols and the pages.

use actix_web::HttpRequest;

use crate::http::{
    api::{admin, debug, dpc, fhir, mlvs, nppes, oauth, review, scim, status},
    console, pages,
    support::{Protocol, Route, problem},
};

/// Lists every route of the server.
pub fn all() -> Vec<Route> {
    let groups = [
        status::routes(),
        pages::routes(),
        console::routes(),
        mlvs::routes(),
        nppes::routes(),
        oauth::routes(),
        fhir::routes(),
        dpc::routes(),
        scim::routes(),
        review::routes(),
        debug::routes(),
        admin::routes(),
    ];
    groups.into_iter().flatten().collect()
}

/// Chooses the error form for a path that has no route.
pub fn protocol_for(request: &HttpRequest) -> &'static Protocol {
    let path = request.uri().path();
    let accepted = request.headers().get("accept");
    let wants_page = accepted.is_some_and(|kinds| kinds.as_bytes().starts_with(b"text/html"));
    match path.split('/').nth(1) {
        Some("fhir") => &fhir::PROTOCOL,
        Some("pas") if path.starts_with("/pas/2.2") => &fhir::PROTOCOL,
        Some("api") if path.starts_with("/api/v1") => &dpc::PROTOCOL,
        Some("scim") => &scim::PROTOCOL,
        Some("auth") => &oauth::PROTOCOL,
        _ if wants_page => &pages::PROTOCOL,
        _ => &problem::PLAIN_JSON,
    }
}
