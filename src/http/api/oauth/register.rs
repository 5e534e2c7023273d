//! `POST /auth/register`

use actix_web::{HttpResponse, http::StatusCode};
use serde::Deserialize;
use serde_json::{Value, json};

use super::BODY_LIMIT;
use crate::{
    domain::access::{
        KeySource, Registration,
        manage::{self, Application, ManageError},
    },
    http::support::{Call, ErrorCode, Problem, Reply},
};

/// The prior-authorization reference server's names, and RFC 7591's where it has them.
#[derive(Deserialize)]
struct Body {
    #[serde(alias = "client_name")]
    organization_name: String,
    organization_contact: String,
    jwks: Option<Value>,
    #[serde(alias = "jwks_uri")]
    jwks_url: Option<String>,
}

pub async fn register(mut call: Call) -> Reply {
    let (app, mode) = (
        call.context.app.clone(),
        call.context.app.config.registration,
    );
    if mode == Registration::Off {
        return Err(Problem::forbidden(
            "self-registration is off: ask the operator to add your client",
        ));
    }
    app.authority
        .admit_registration(call.context.caller.address)?;
    let body: Body = serde_json::from_slice(&call.body(BODY_LIMIT).await?).map_err(|error| {
        invalid(format!("expected JSON with organization_name, organization_contact, and jwks or jwks_url: {error}"))
    })?;
    let keys = match (body.jwks, body.jwks_url.filter(|url| !url.is_empty())) {
        (Some(Value::String(text)), None) => {
            KeySource::from_text(&text).map_err(|cause| format!("jwks: {cause}"))
        }
        (Some(json), None) => KeySource::from_json(&json).map_err(|cause| format!("jwks: {cause}")),
        (None, Some(url)) => {
            let url = url
                .parse()
                .map_err(|error| invalid(format!("jwks_url: {error}")))?;
            app.outbound
                .check(&url)
                .map(|()| KeySource::Url(url))
                .map_err(|cause| format!("jwks_url: {cause}"))
        }
        _ => Err("give either jwks or jwks_url".into()),
    };
    let Body {
        organization_name,
        organization_contact,
        ..
    } = body;
    let application = Application {
        organization_name,
        organization_contact,
        keys: keys.map_err(invalid)?,
    };
    let registered = manage::register(&app.ledger, call.context.caller, application, mode)
        .await
        .map_err(|error| match error {
            ManageError::Storage(error) => error.into(),
            other => invalid(other),
        })?;
    Ok(HttpResponse::Ok().json(json!({
        "client_id": registered.client_id,
        "status": if registered.scope.is_some() { "approved" } else { "pending" },
        "scope": registered.scope.unwrap_or_default(),
    })))
}

fn invalid(cause: impl ToString) -> Problem {
    Problem::new(
        StatusCode::BAD_REQUEST,
        ErrorCode::InvalidClientMetadata,
        cause,
    )
}
