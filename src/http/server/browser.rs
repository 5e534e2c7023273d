//! Decides which web pages may call the server from a browser (CORS).
//!
//! With tokens, any page may call the APIs, since a browser never adds a bearer token by itself. In
//! open mode, being on this computer is the only credential. Every page that the user visits runs
//! on this computer, so requests from other sites must be refused.

use actix_web::{
    HttpRequest, HttpResponse,
    http::header::{self, HeaderValue},
};

use super::site;
use crate::{app::config::Config, http::support::Problem};

/// Refuses a request that another web site made, whether openly or by pointing its own host name at
/// this computer (DNS rebinding).
pub fn guard_open_mode(request: &HttpRequest, config: &Config) -> Result<(), Problem> {
    let host = site::host(request).unwrap_or("localhost");
    if !site::is_own_host(host, config) {
        return Err(Problem::forbidden(
            "open mode does not answer to this host name; the setting allowed_hosts adds one",
        ));
    }
    let is_allowed = match site::header(request, "origin") {
        Some(origin) => {
            let is_own = origin
                .split_once("://")
                .is_some_and(|(_, from)| from == host)
                || origin == config.base_url;
            is_own
                || config
                    .allowed_origins
                    .iter()
                    .any(|listed| listed.trim_end_matches('/').eq_ignore_ascii_case(origin))
        }
        // An image, script or link on another site sends no Origin.
        None => !matches!(
            site::header(request, "sec-fetch-site"),
            Some("cross-site" | "same-site")
        ),
    };
    if !is_allowed {
        return Err(Problem::forbidden(
            "open mode refuses requests from other web sites: type the address yourself, \
             or list the site in allowed_origins",
        ));
    }
    Ok(())
}

pub fn is_preflight(request: &HttpRequest) -> bool {
    request.method() == "OPTIONS"
        && request
            .headers()
            .contains_key(header::ACCESS_CONTROL_REQUEST_METHOD)
}

pub fn preflight(request: &HttpRequest, methods: &str) -> HttpResponse {
    let mut response = HttpResponse::NoContent();
    response
        .insert_header((header::ACCESS_CONTROL_ALLOW_METHODS, methods))
        .insert_header((header::ACCESS_CONTROL_MAX_AGE, "600"));
    if let Some(wanted) = request
        .headers()
        .get(header::ACCESS_CONTROL_REQUEST_HEADERS)
    {
        response.insert_header((header::ACCESS_CONTROL_ALLOW_HEADERS, wanted.clone()));
    }
    response.finish()
}

/// Lets the requesting page read the response. In open mode this trusts any origin, so call it only
/// for a request that has passed [`guard_open_mode`].
pub fn add_cors_headers(response: &mut HttpResponse, request: &HttpRequest, config: &Config) {
    let headers = response.headers_mut();
    let origin = request.headers().get(header::ORIGIN);
    if !config.open {
        headers.insert(
            header::ACCESS_CONTROL_ALLOW_ORIGIN,
            HeaderValue::from_static("*"),
        );
    } else if let Some(origin) = origin {
        headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin.clone());
        headers.append(header::VARY, HeaderValue::from_static("Origin"));
    }
    if origin.is_some() {
        headers.insert(
            header::ACCESS_CONTROL_EXPOSE_HEADERS,
            HeaderValue::from_static("*"),
        );
    }
}
