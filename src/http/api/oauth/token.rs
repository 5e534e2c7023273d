//! `POST /auth/token`

use actix_web::{
    HttpResponse,
    http::{StatusCode, header},
};
use serde_json::json;

use super::{BASES, BODY_LIMIT, DPC_TOKEN_PATH};
use crate::{
    domain::access::{ACCESS_TOKEN_SECONDS, AuthError, JWT_BEARER, TokenRequest, check_form},
    http::support::{Call, ErrorCode, Problem, Reply},
};

const ROUTE: &str = "POST /auth/token";

pub async fn token(mut call: Call) -> Reply {
    let body = call.body(BODY_LIMIT).await?;
    // Older clients of the prior-authorization reference server put the parameters in the query.
    let mut parameters = call.query();
    parameters.extend(form_urlencoded::parse(&body).into_owned());
    let (authority, address) = (&call.context.app.authority, call.context.caller.address);

    // DPC answers 400 to an assertion that lacks something, and 401 to one that is not believed.
    let is_dpc = *call.route == *DPC_TOKEN_PATH;
    let is_whole = |found: (_, _)| {
        if is_dpc {
            check_form(found.0).map(|()| found).map_err(invalid_client)
        } else {
            Ok(found)
        }
    };
    let (assertion, scope) = match assertion_and_scope(&parameters).and_then(is_whole) {
        Ok(found) => found,
        Err(problem) => {
            authority
                .note_bad_request(address, ROUTE, &problem.message)
                .await?;
            return Err(problem);
        }
    };
    let audiences = &audiences(&call, is_dpc);
    let issued = authority
        .issue(
            &TokenRequest {
                assertion,
                scope,
                audiences,
                address,
            },
            ROUTE,
        )
        .await
        .map_err(|refusal| match refusal {
            AuthError::BadCredentials(cause) if is_dpc => {
                Problem::new(StatusCode::UNAUTHORIZED, ErrorCode::InvalidClient, cause)
            }
            AuthError::BadCredentials(cause) => invalid_client(cause),
            other => other.into(),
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

/// `POST /api/v1/Token/validate`
pub async fn validate(mut call: Call) -> Reply {
    let body = call.body(BODY_LIMIT).await?;
    match call
        .context
        .app
        .authority
        .validate(&String::from_utf8_lossy(&body), &audiences(&call, true))
    {
        Err(AuthError::BadCredentials(cause)) => Err(invalid_client(cause)),
        checked => Ok(checked.map(|()| HttpResponse::Ok().finish())?),
    }
}

/// None, if only the caller says that this is the server's name.
fn audiences(call: &Call, is_dpc: bool) -> Vec<String> {
    let paths = if is_dpc {
        vec![DPC_TOKEN_PATH.into()]
    } else {
        BASES.map(|base| format!("{base}/auth/token")).to_vec()
    };
    paths
        .into_iter()
        .filter(|_| call.context.site.is_confirmed)
        .map(|path| format!("{}{path}", call.context.site.url))
        .collect()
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
            false => Err(Problem::bad_request(format!(
                "{wanted} is given twice, with different values"
            ))),
        }
    };
    let required = |name| {
        optional(name)?.ok_or_else(|| {
            Problem::bad_request(format!("{name} is missing from the form-encoded body"))
        })
    };
    if required("grant_type")? != "client_credentials" {
        return Err(Problem::new(
            StatusCode::BAD_REQUEST,
            ErrorCode::UnsupportedGrantType,
            "grant_type must be client_credentials",
        ));
    }
    if required("client_assertion_type")? != JWT_BEARER {
        return Err(invalid_client(format!(
            "client_assertion_type must be {JWT_BEARER}"
        )));
    }
    Ok((required("client_assertion")?, optional("scope")?))
}

fn invalid_client(cause: String) -> Problem {
    Problem::new(StatusCode::BAD_REQUEST, ErrorCode::InvalidClient, cause)
}
