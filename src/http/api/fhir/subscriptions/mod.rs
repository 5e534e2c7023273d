//! The routes of `Subscription`: its interactions, its operations and its websocket.

mod binding_token;
mod channel;
mod extensions;
mod form;
mod interactions;
mod owned;
mod pended_request;
mod search;
mod socket;
mod status;
pub mod stomp;

use actix_web::http::Method;
pub use search::PARAMETERS;

use super::{
    base::{CONTROL_BASE, MAIN_BASE, STRICT_BASE},
    outcome::PROTOCOL,
};
use crate::http::support::{Access, Route};

pub fn routes() -> Vec<Route> {
    let socket = |path: &str| Route::new(&PROTOCOL, Method::GET, path, socket::connect);
    let mut routes = routes_under(MAIN_BASE, Access::Token);
    routes.extend(routes_under(STRICT_BASE, Access::Token));
    for path in ["/fhir/websocket", "/fhir/connect", "/fhir/subscribe"] {
        routes.push(socket(path).access(Access::TokenOrOtherProof));
    }
    routes.extend(routes_under(CONTROL_BASE, Access::Control));
    routes.push(socket(&format!("{CONTROL_BASE}/websocket")).access(Access::Control));
    routes
}

fn routes_under(base: &str, access: Access) -> Vec<Route> {
    let all = format!("{base}/Subscription");
    let one = format!("{all}/{{id}}");
    let mut routes = vec![
        Route::new(&PROTOCOL, Method::GET, &all, search::search),
        Route::new(&PROTOCOL, Method::POST, &all, interactions::create),
        Route::new(
            &PROTOCOL,
            Method::DELETE,
            &all,
            interactions::delete_by_identifier,
        ),
        Route::new(&PROTOCOL, Method::GET, &one, interactions::read),
        Route::new(&PROTOCOL, Method::PUT, &one, interactions::update),
        Route::new(&PROTOCOL, Method::DELETE, &one, interactions::delete),
    ];
    for method in [Method::GET, Method::POST] {
        let path = format!("{one}/$events");
        routes.push(Route::new(&PROTOCOL, method.clone(), &path, status::events));
        for target in [&all, &one] {
            let path = format!("{target}/$status");
            routes.push(Route::new(&PROTOCOL, method.clone(), &path, status::status));
            let path = format!("{target}/$get-ws-binding-token");
            routes.push(Route::new(
                &PROTOCOL,
                method.clone(),
                &path,
                binding_token::issue,
            ));
        }
    }
    routes
        .into_iter()
        .map(|route| route.access(access))
        .collect()
}
