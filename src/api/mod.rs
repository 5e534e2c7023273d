//! The protocols. Each lists its routes, parses a request, calls the rules below, and renders the answer.

pub mod admin;
mod body;
mod call;
mod debug;
mod download;
mod dpc;
pub mod fhir;
mod mlvs;
mod nppes;
mod oauth;
mod pages;
mod problem;
mod review;
mod route;
mod scim;
mod status;
mod websocket;
mod workload;

pub use call::{Call, Site, with_header};
pub use fhir::CONTROL_BASE;
pub use pages::session_secret;
pub use problem::Problem;
pub use route::{Access, Protocol, Route};
pub use websocket::note_socket;

/// Every route of the server.
pub fn routes() -> Vec<Route> {
    [
        status::routes(),
        pages::routes(),
        mlvs::routes(),
        nppes::routes(),
        oauth::routes(),
        fhir::routes(),
        dpc::routes(),
        scim::routes(),
        review::routes(),
        debug::routes(),
        admin::routes(),
    ]
    .into_iter()
    .flatten()
    .collect()
}

/// The protocol in whose form a path that has no route is refused.
pub fn protocol_for(request: &actix_web::HttpRequest) -> &'static Protocol {
    let path = request.uri().path();
    match path.split('/').nth(1) {
        Some("fhir") => &fhir::PROTOCOL,
        Some("pas") if path.starts_with("/pas/2.2") => &fhir::PROTOCOL,
        Some("api") if path.starts_with("/api/v1") => &dpc::PROTOCOL,
        Some("scim") => &scim::PROTOCOL,
        Some("auth") => &oauth::PROTOCOL,
        _ if request
            .headers()
            .get("accept")
            .is_some_and(|kinds| kinds.as_bytes().starts_with(b"text/html")) =>
        {
            &pages::PROTOCOL
        }
        _ => &problem::PLAIN_JSON,
    }
}
