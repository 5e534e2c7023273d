//! `POST /auth/token`

use actix_web::{
    HttpResponse,
    http::{StatusCode, header},
};
use serde_json::json;

use super::{BASES, BODY_LIMIT};
use crate::{
    access::{ACCESS_TOKEN_SECONDS, JWT_BEARER, Refusal, TokenRequest},
    api::{Call, Problem, route::Reply},
};

const ROUTE: &str = "POST /auth/token";

pub async fn token(mut call: Call) -> Reply {
    let body = call.body(BODY_LIMIT).await?;
    // Older clients of the prior-authorization reference server put the parameters in the query.
    let mut parameters = call.query();
    parameters.extend(form_urlencoded::parse(&body).into_owned());
    let (authority, address) = (&call.appliance.authority, call.caller.address);

    let (assertion, scope) = match assertion_and_scope(&parameters) {
        Ok(found) => found,
        Err(problem) => {
            authority.note_bad_request(address, ROUTE, &problem.message).await?;
            return Err(problem);
        }
    };
    let audiences = BASES.map(|base| format!("{}{base}/auth/token", call.site.url));
    let audiences = if call.site.is_confirmed { &audiences[..] } else { &[] };
    let issued =
        authority.issue(&TokenRequest { assertion, scope, audiences, address }, ROUTE).await.map_err(|refusal| {
            match refusal {
                Refusal::BadCredentials(cause) => invalid_client(cause),
                other => other.into(),
            }
        })?;
    Ok(HttpResponse::Ok()
        .insert_header((header::CACHE_CONTROL, "no-store"))
        .insert_header((header::PRAGMA, "no-cache"))
        .json(json!({
            "access_token": issued.access_token,
            "token_type": "bearer",
            "expires_in": ACCESS_TOKEN_SECONDS,
            "scope": issued.scope.to_string(),
        })))
}

fn assertion_and_scope(parameters: &[(String, String)]) -> Result<(&str, Option<&str>), Problem> {
    let optional = |wanted: &str| {
        let mut values = parameters
            .iter()
            .filter(|(name, value)| name == wanted && !value.is_empty())
            .map(|(_, value)| value.as_str());
        let first = values.next();
        match values.all(|other| Some(other) == first) {
            true => Ok(first),
            false => Err(Problem::bad_request(format!("{wanted} is given twice, with different values"))),
        }
    };
    let required = |name| {
        optional(name)?.ok_or_else(|| Problem::bad_request(format!("{name} is missing from the form-encoded body")))
    };
    if required("grant_type")? != "client_credentials" {
        return Err(Problem::new(
            StatusCode::BAD_REQUEST,
            "unsupported_grant_type",
            "grant_type must be client_credentials",
        ));
    }
    if required("client_assertion_type")? != JWT_BEARER {
        return Err(invalid_client(format!("client_assertion_type must be {JWT_BEARER}")));
    }
    Ok((required("client_assertion")?, optional("scope")?))
}

fn invalid_client(cause: String) -> Problem {
    Problem::new(StatusCode::BAD_REQUEST, "invalid_client", cause)
}
