//! `POST /auth/register`, by which a client registers itself and its organization.

use actix_web::{HttpResponse, http::StatusCode};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use uuid::Uuid;

use super::BODY_LIMIT;
use crate::{
    app::App,
    domain::access::{
        KeySource, RegistrationMode, Scopes,
        manage::{self, ManageError, RegistrationRequest},
    },
    http::support::{Call, ErrorCode, Problem, Reply},
};

/// What a client sends. The names are the prior-authorization reference server's, and the aliases
/// are RFC 7591's.
#[derive(Deserialize)]
struct RegistrationRequestBody {
    #[serde(alias = "client_name")]
    organization_name: String,
    organization_contact: String,
    jwks: Option<Value>,
    #[serde(alias = "jwks_uri")]
    jwks_url: Option<String>,
}

#[derive(Serialize)]
struct RegisteredClientBody {
    client_id: Uuid,
    /// Either `approved` or `pending`.
    status: &'static str,
    /// What the client may ask for. It is empty until the client is approved.
    scope: Scopes,
}

pub async fn register(mut call: Call) -> Reply {
    let app = call.context.app.clone();
    let mode = app.config.registration;
    if mode == RegistrationMode::Off {
        return Err(Problem::forbidden(
            "self-registration is off: ask the operator to add your client",
        ));
    }
    app.authority
        .admit_registration(call.context.caller.address)?;
    let bytes = call.body(BODY_LIMIT).await?;
    let body: RegistrationRequestBody = serde_json::from_slice(&bytes).map_err(|error| {
        invalid(format!(
            "expected JSON with organization_name, organization_contact, and jwks or jwks_url: \
             {error}"
        ))
    })?;
    let application = RegistrationRequest {
        organization_name: body.organization_name,
        organization_contact: body.organization_contact,
        keys: key_source(&app, body.jwks, body.jwks_url)?,
    };
    let registered = manage::register(&app.ledger, call.context.caller, application, mode)
        .await
        .map_err(|error| match error {
            ManageError::Storage(error) => error.into(),
            other => invalid(other),
        })?;
    let is_approved = registered.scope.is_some();
    Ok(HttpResponse::Ok().json(RegisteredClientBody {
        client_id: registered.client_id,
        status: if is_approved { "approved" } else { "pending" },
        scope: registered.scope.unwrap_or_default(),
    }))
}

/// Reads the client's public keys, or their URL. The URL is a stranger's choice, so it must pass
/// the rules for outbound requests.
fn key_source(app: &App, jwks: Option<Value>, url: Option<String>) -> Result<KeySource, Problem> {
    match (jwks, url.filter(|url| !url.is_empty())) {
        (Some(Value::String(text)), None) => {
            KeySource::from_text(&text).map_err(|cause| invalid(format!("jwks: {cause}")))
        }
        (Some(json), None) => {
            KeySource::from_json(&json).map_err(|cause| invalid(format!("jwks: {cause}")))
        }
        (None, Some(url)) => {
            let url = url
                .parse()
                .map_err(|error| invalid(format!("jwks_url: {error}")))?;
            app.outbound
                .check(&url)
                .map_err(|cause| invalid(format!("jwks_url: {cause}")))?;
            Ok(KeySource::Url(url))
        }
        _ => Err(invalid("give either jwks or jwks_url")),
    }
}

fn invalid(cause: impl ToString) -> Problem {
    Problem::new(
        StatusCode::BAD_REQUEST,
        ErrorCode::InvalidClientMetadata,
        cause,
    )
}
