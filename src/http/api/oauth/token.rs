//! `POST /auth/token`, which gives an access token for a client's signed assertion.

use actix_web::{
    HttpResponse,
    http::{StatusCode, header},
};
use serde::Serialize;

use super::{BASES, BODY_LIMIT, DPC_TOKEN_PATH};
use crate::{
    domain::access::{ACCESS_TOKEN_SECONDS, AuthError, JWT_BEARER, TokenRequest, check_form},
    http::support::{Call, ErrorCode, Problem, Reply},
};

/// How the audit trail names a token request, whichever path it came by.
const ROUTE: &str = "POST /auth/token";

/// Which API's token route was called. The two differ in their audiences and their errors.
#[derive(Clone, Copy, PartialEq)]
enum TokenEndpoint {
    Smart,
    /// DPC answers 400 to an assertion that lacks something, and 401 to one that is not believed.
    Dpc,
}

/// The parameters of a token request whose form is right. The assertion is not yet verified.
struct TokenForm<'a> {
    assertion: &'a str,
    scope: Option<&'a str>,
}

#[derive(Serialize)]
struct AccessTokenBody {
    access_token: String,
    token_type: &'static str,
    expires_in: i64,
    scope: String,
}

pub async fn token(mut call: Call) -> Reply {
    let body = call.body(BODY_LIMIT).await?;
    // Older clients of the prior-authorization reference server put the parameters in the query.
    let mut parameters = call.query();
    parameters.extend(form_urlencoded::parse(&body).into_owned());
    let authority = &call.context.app.authority;
    let address = call.context.caller.address;
    let endpoint = if *call.route == *DPC_TOKEN_PATH {
        TokenEndpoint::Dpc
    } else {
        TokenEndpoint::Smart
    };

    let form = match read_form(&parameters, endpoint) {
        Ok(form) => form,
        Err(problem) => {
            authority
                .note_bad_request(address, ROUTE, &problem.message)
                .await?;
            return Err(problem);
        }
    };
    let request = TokenRequest {
        assertion: form.assertion,
        scope: form.scope,
        audiences: &audiences(&call, endpoint),
        address,
    };
    let issued = authority
        .issue(&request, ROUTE)
        .await
        .map_err(|error| match error {
            AuthError::BadCredentials(cause) if endpoint == TokenEndpoint::Dpc => {
                Problem::new(StatusCode::UNAUTHORIZED, ErrorCode::InvalidClient, cause)
            }
            AuthError::BadCredentials(cause) => invalid_client(cause),
            other => other.into(),
        })?;
    Ok(HttpResponse::Ok()
        .insert_header((header::CACHE_CONTROL, "no-store"))
        .insert_header((header::PRAGMA, "no-cache"))
        .json(AccessTokenBody {
            access_token: issued.access_token,
            token_type: "bearer",
            expires_in: ACCESS_TOKEN_SECONDS,
            scope: issued.scope.to_string(),
        }))
}

/// Answers `POST /api/v1/Token/validate`, which checks an assertion and issues no token.
pub async fn validate(mut call: Call) -> Reply {
    let body = call.body(BODY_LIMIT).await?;
    let assertion = String::from_utf8_lossy(&body);
    let audiences = audiences(&call, TokenEndpoint::Dpc);
    match call.context.app.authority.validate(&assertion, &audiences) {
        Ok(()) => Ok(HttpResponse::Ok().finish()),
        Err(AuthError::BadCredentials(cause)) => Err(invalid_client(cause)),
        Err(other) => Err(other.into()),
    }
}

/// Lists the URLs that an assertion may name as its audience.
///
/// There are none if the server's name comes only from the caller's Host header. Otherwise an
/// assertion made for another server could be replayed here.
fn audiences(call: &Call, endpoint: TokenEndpoint) -> Vec<String> {
    let context = &call.context;
    if !context.site.is_confirmed {
        return Vec::new();
    }
    match endpoint {
        TokenEndpoint::Dpc => vec![context.url_of(DPC_TOKEN_PATH)],
        TokenEndpoint::Smart => BASES
            .map(|base| context.url_of(&format!("{base}/auth/token")))
            .into(),
    }
}

fn read_form(
    parameters: &[(String, String)],
    endpoint: TokenEndpoint,
) -> Result<TokenForm<'_>, Problem> {
    let optional = |wanted: &str| {
        let mut values = parameters
            .iter()
            .filter(|(name, value)| name == wanted && !value.is_empty())
            .map(|(_, value)| value.as_str());
        let first = values.next();
        if values.any(|other| Some(other) != first) {
            return Err(Problem::bad_request(format!(
                "{wanted} is given twice, with different values"
            )));
        }
        Ok(first)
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
    let assertion = required("client_assertion")?;
    let scope = optional("scope")?;
    if endpoint == TokenEndpoint::Dpc {
        check_form(assertion).map_err(invalid_client)?;
    }
    Ok(TokenForm { assertion, scope })
}

fn invalid_client(cause: impl ToString) -> Problem {
    Problem::new(
        StatusCode::BAD_REQUEST,
        ErrorCode::InvalidClient,
        cause.to_string(),
    )
}
