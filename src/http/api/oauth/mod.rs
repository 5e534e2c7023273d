//! SMART Backend Services: discovery, registration and tokens.

mod register;
mod token;

use actix_web::{HttpResponse, http::Method};
use serde_json::json;

use crate::{
    domain::access::{Algorithm, Registration},
    http::support::{Access, Call, Protocol, Reply, Route},
};

pub static PROTOCOL: Protocol = Protocol {
    render_problem: |problem, _, _| {
        HttpResponse::build(problem.status)
            .json(json!({"error": problem.code, "error_description": problem.message}))
    },
};

/// The root, and each FHIR base.
const BASES: [&str; 3] = ["", "/fhir", "/pas/2.2/fhir"];
const DPC_TOKEN_PATH: &str = "/api/v1/Token/auth";
const BODY_LIMIT: usize = 64 << 10;

pub fn routes() -> Vec<Route> {
    let under = |base| {
        [
            Route::new(
                &PROTOCOL,
                Method::GET,
                &format!("{base}/.well-known/smart-configuration"),
                configuration,
            ),
            Route::new(
                &PROTOCOL,
                Method::POST,
                &format!("{base}/auth/token"),
                token::token,
            ),
            Route::new(
                &PROTOCOL,
                Method::POST,
                &format!("{base}/auth/register"),
                register::register,
            ),
        ]
    };
    let dpc = [
        Route::new(
            &PROTOCOL,
            Method::GET,
            "/api/v1/.well-known/smart-configuration",
            configuration,
        ),
        Route::new(&PROTOCOL, Method::POST, DPC_TOKEN_PATH, token::token),
        Route::new(
            &PROTOCOL,
            Method::POST,
            "/api/v1/Token/validate",
            token::validate,
        ),
    ];
    BASES
        .into_iter()
        .flat_map(under)
        .chain(dpc)
        .map(|route| route.access(Access::Anyone))
        .collect()
}

async fn configuration(call: Call) -> Reply {
    let site = &call.context.site.url;
    let token_path = if call.route.starts_with("/api/v1") {
        DPC_TOKEN_PATH
    } else {
        "/auth/token"
    };
    let mut configuration = json!({
        "token_endpoint": format!("{site}{token_path}"),
        "grant_types_supported": ["client_credentials"],
        "token_endpoint_auth_methods_supported": ["private_key_jwt"],
        "token_endpoint_auth_signing_alg_values_supported": Algorithm::ALL.map(Algorithm::name),
        "scopes_supported": ["system/*.read", "system/*.rs", "system/*.*", "system/*.cruds", "restricted", "admin"],
        "capabilities": ["client-confidential-asymmetric", "permission-v1", "permission-v2"],
        "code_challenge_methods_supported": ["S256"],
    });
    if call.context.app.config.registration != Registration::Off {
        configuration["registration_endpoint"] = format!("{site}/auth/register").into();
    }
    Ok(HttpResponse::Ok().json(configuration))
}
