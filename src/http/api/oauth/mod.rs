//! OAuth as SMART Backend Services defines it: discovery, registration of clients, and access
//! tokens.

mod register;
mod token;

use actix_web::{HttpResponse, http::Method};
use serde::Serialize;

use crate::{
    domain::access::{Algorithm, RegistrationMode},
    http::support::{Access, Call, ErrorCode, Protocol, Reply, Route},
};

pub static PROTOCOL: Protocol = Protocol {
    render_problem: |problem, _, _| {
        HttpResponse::build(problem.status).json(OAuthErrorBody {
            error: &problem.code,
            error_description: &problem.message,
        })
    },
};

/// The paths under which the routes are offered: the root, and each FHIR base.
const BASES: [&str; 3] = ["", "/fhir", "/pas/2.2/fhir"];
/// Where clients of the Data at the Point of Care (DPC) API ask for a token.
const DPC_TOKEN_PATH: &str = "/api/v1/Token/auth";
const BODY_LIMIT: usize = 64 << 10;

/// An error in the form of RFC 6749.
#[derive(Serialize)]
struct OAuthErrorBody<'a> {
    error: &'a ErrorCode,
    error_description: &'a str,
}

/// The discovery document, `.well-known/smart-configuration`.
#[derive(Serialize)]
struct SmartConfiguration<'a> {
    token_endpoint: String,
    grant_types_supported: &'a [&'a str],
    token_endpoint_auth_methods_supported: &'a [&'a str],
    token_endpoint_auth_signing_alg_values_supported: &'a [&'a str],
    scopes_supported: &'a [&'a str],
    capabilities: &'a [&'a str],
    code_challenge_methods_supported: &'a [&'a str],
    #[serde(skip_serializing_if = "Option::is_none")]
    registration_endpoint: Option<String>,
}

pub fn routes() -> Vec<Route> {
    let mut routes = Vec::new();
    for base in BASES {
        let discovery_path = format!("{base}/.well-known/smart-configuration");
        let token_path = format!("{base}/auth/token");
        let register_path = format!("{base}/auth/register");
        routes.extend([
            route(Method::GET, &discovery_path, configuration),
            route(Method::POST, &token_path, token::token),
            route(Method::POST, &register_path, register::register),
        ]);
    }
    routes.extend([
        route(
            Method::GET,
            "/api/v1/.well-known/smart-configuration",
            configuration,
        ),
        route(Method::POST, DPC_TOKEN_PATH, token::token),
        route(Method::POST, "/api/v1/Token/validate", token::validate),
    ]);
    routes
}

/// Makes a route that anyone may call, since its callers have no token yet.
fn route<F: Future<Output = Reply> + 'static>(
    method: Method,
    path: &str,
    handler: impl Fn(Call) -> F + Send + Sync + 'static,
) -> Route {
    Route::new(&PROTOCOL, method, path, handler).access(Access::Anyone)
}

async fn configuration(call: Call) -> Reply {
    let token_path = if call.route.starts_with("/api/v1") {
        DPC_TOKEN_PATH
    } else {
        "/auth/token"
    };
    let registration_endpoint = match call.context.app.config.registration {
        RegistrationMode::Off => None,
        _ => Some(call.context.url_of("/auth/register")),
    };
    Ok(HttpResponse::Ok().json(SmartConfiguration {
        token_endpoint: call.context.url_of(token_path),
        grant_types_supported: &["client_credentials"],
        token_endpoint_auth_methods_supported: &["private_key_jwt"],
        token_endpoint_auth_signing_alg_values_supported: &Algorithm::ALL.map(Algorithm::name),
        scopes_supported: &[
            "system/*.read",
            "system/*.rs",
            "system/*.*",
            "system/*.cruds",
            "restricted",
            "admin",
        ],
        capabilities: &[
            "client-confidential-asymmetric",
            "permission-v1",
            "permission-v2",
        ],
        code_challenge_methods_supported: &["S256"],
        registration_endpoint,
    }))
}
