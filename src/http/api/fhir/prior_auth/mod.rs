//! Da Vinci PAS: at `/fhir` as its reference server and version 2.0.1 have it, and at its own base as 2.2.1 does.

mod operations;
mod records;

use actix_web::http::Method;
use serde_json::Value;

use super::{
    Access, Answer, Call, Context, Format, PROTOCOL, Problem, Reply, Route, STRICT_BASE,
    capabilities, outcome, request::Parameters,
};
use crate::domain::prior_auth::{Authorization, Request, Response, Submission};

pub fn routes() -> Vec<Route> {
    let mut routes = Vec::new();
    for base in ["/fhir", STRICT_BASE] {
        let at = |path: &str| format!("{base}/{path}");
        routes.extend(
            ["Claim/$submit", "Claim$submit"]
                .map(|path| Route::new(&PROTOCOL, Method::POST, &at(path), operations::submit)),
        );
        let inquiries = [
            "Claim/$inquire",
            "Claim$inquire",
            "Claim/$inquiry",
            "Claim$inquiry",
        ];
        routes.extend(
            inquiries
                .map(|path| Route::new(&PROTOCOL, Method::POST, &at(path), operations::inquire)),
        );
        routes.push(Route::new(
            &PROTOCOL,
            Method::POST,
            &at("$submit-attachment"),
            operations::attach,
        ));
        for kind in records::Kind::ALL {
            for path in [at(kind.name()), at(&format!("{}/{{id}}", kind.name()))] {
                routes.push(Route::new(&PROTOCOL, Method::GET, &path, move |call| {
                    records::get(call, kind)
                }));
                routes.push(Route::new(&PROTOCOL, Method::DELETE, &path, move |call| {
                    records::delete(call, kind)
                }));
            }
        }
    }
    let metadata = Route::new(
        &PROTOCOL,
        Method::GET,
        &format!("{STRICT_BASE}/metadata"),
        metadata,
    )
    .access(Access::Anyone);
    routes
        .into_iter()
        .map(|route| route.access(Access::Token))
        .chain([metadata])
        .collect()
}

async fn metadata(call: Call) -> Reply {
    Answer::of_json(&capabilities::statement(&Context::of(&call)))
        .into_response(&call, Format::wanted(&call.request)?)
        .await
}

/// A parameter's value, without any system before it.
pub fn token<'a>(parameters: &'a Parameters, name: &str) -> Option<&'a str> {
    let (_, value) = parameters
        .iter()
        .find(|(own, value)| own == name && !value.is_empty())?;
    Some(
        value
            .split_once('|')
            .filter(|(system, _)| system.is_empty() || system.contains(':'))
            .map_or(value, |(_, bare)| bare),
    )
}

/// The reference server answers 200 either way.
pub fn deletion_outcome(was_found: bool) -> Value {
    outcome::of_issues([match was_found {
        true => outcome::issue(
            "information",
            "deleted",
            "it was deleted, with all that is related to it",
        ),
        false => outcome::issue(
            "error",
            "incomplete",
            "nothing was deleted, since your organization has no such record",
        ),
    }])
}

impl Context {
    fn response<'a>(
        &'a self,
        authorization: &'a Authorization,
        submission: &'a Submission,
        request: &'a Request,
    ) -> Response<'a> {
        Response {
            authorization,
            submission,
            request,
            edition: self.edition,
            base: &self.base,
        }
    }

    /// The current response, as `$submit` and a poll give it.
    fn answer(&self, authorization: &Authorization, request: &Request) -> Answer {
        let response = self.response(authorization, authorization.current(), request);
        let is_bare = self.app.config.prior_auth_bare_response
            && self.edition == crate::domain::prior_auth::Edition::Reference;
        Answer::of_json(&if is_bare {
            response.claim_response()
        } else {
            response.bundle()
        })
    }
}
