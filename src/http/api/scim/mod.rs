//! SCIM 2.0 with H-SCIM's attributes, at `/scim/v2`.

mod bulk;
mod discovery;
mod resources;

use actix_web::{
    HttpResponse,
    http::{Method, StatusCode},
};
use serde_json::{Value, json};

use crate::{
    domain::{
        access::{OrgId, Right},
        scim::{self, Cause, Kind, Mode},
    },
    fhir::pruned,
    http::support::{Access, Call, ErrorCode, Problem, Protocol, Reply, Route},
};

const BASE: &str = "/scim/v2";
const MESSAGES: &str = "urn:ietf:params:scim:api:messages:2.0";
const BODY_LIMIT: usize = 8 << 20;
const LARGEST_PAGE: usize = 1_000;
const SCIM_TYPES: [(Cause, ErrorCode); 7] = [
    (Cause::InvalidFilter, ErrorCode::InvalidFilter),
    (Cause::InvalidPath, ErrorCode::InvalidPath),
    (Cause::InvalidSyntax, ErrorCode::InvalidSyntax),
    (Cause::InvalidValue, ErrorCode::InvalidValue),
    (Cause::Mutability, ErrorCode::Mutability),
    (Cause::NoTarget, ErrorCode::NoTarget),
    (Cause::Uniqueness, ErrorCode::Uniqueness),
];

pub static PROTOCOL: Protocol = Protocol {
    render_problem: |problem, _, _| respond(problem.status, &error(problem)),
};

fn error(problem: &Problem) -> Value {
    let scim_type = SCIM_TYPES
        .iter()
        .map(|(_, name)| name)
        .find(|name| **name == problem.code);
    pruned(
        json!({"schemas": [format!("{MESSAGES}:Error")], "status": problem.status.as_str(), "scimType": scim_type, "detail": problem.message}),
    )
}

fn respond(status: StatusCode, body: &Value) -> HttpResponse {
    HttpResponse::build(status)
        .content_type("application/scim+json")
        .body(body.to_string())
}

fn list(total: usize, start: usize, page: Vec<Value>) -> HttpResponse {
    let mut list = json!({"schemas": [format!("{MESSAGES}:ListResponse")], "totalResults": total, "startIndex": start, "itemsPerPage": page.len()});
    list["Resources"] = page.into();
    respond(StatusCode::OK, &list)
}

impl From<scim::Error> for Problem {
    fn from(error: scim::Error) -> Self {
        match error {
            scim::Error::Storage(error) => error.into(),
            scim::Error::Refused(cause, detail) => match SCIM_TYPES
                .iter()
                .find(|(own, _)| *own == cause)
            {
                Some((Cause::Uniqueness, name)) => Self::new(StatusCode::CONFLICT, *name, detail),
                Some((_, name)) => Self::new(StatusCode::BAD_REQUEST, *name, detail),
                None => Self::not_found(detail),
            },
        }
    }
}

/// Who is provisioning, and where.
#[derive(Clone)]
struct Tenant {
    caller: crate::domain::access::Caller,
    organization: OrgId,
    mode: Mode,
    base: String,
}

impl Tenant {
    fn of(call: &Call) -> Result<Self, Problem> {
        call.context.caller.require(Right::Scim)?;
        Ok(Self {
            caller: call.context.caller.clone(),
            organization: call.context.organization()?,
            mode: Mode {
                is_provisioning: call.context.caller.is_provisioning(),
                npi_check: call.context.app.config.scim_npi_check,
            },
            base: call.context.url_of(BASE),
        })
    }
}

async fn body(call: &mut Call) -> Result<Value, Problem> {
    let bytes = call.body(BODY_LIMIT).await?;
    match serde_json::from_slice::<Value>(&bytes) {
        Ok(json) if json.is_object() => Ok(json),
        Ok(_) => Err(Cause::InvalidSyntax
            .because("the body must be a JSON object")
            .into()),
        Err(error) => Err(Cause::InvalidSyntax
            .because(format!("the body is not valid JSON: {error}"))
            .into()),
    }
}

/// H-SCIM's draft has `/Group` too.
const ENDPOINTS: [(&str, &[Kind]); 3] = [
    ("Users", &[Kind::User]),
    ("Groups", &[Kind::Group]),
    ("Group", &[Kind::Group]),
];

pub fn routes() -> Vec<Route> {
    fn at<F: Future<Output = Reply> + 'static>(
        method: Method,
        path: &str,
        handler: impl Fn(Call) -> F + Send + Sync + 'static,
    ) -> Route {
        Route::new(&PROTOCOL, method, &[BASE, path].concat(), handler).access(Access::Token)
    }
    let mut routes = vec![
        at(
            Method::GET,
            "/ServiceProviderConfig",
            discovery::configuration,
        ),
        at(Method::GET, "/ResourceTypes", discovery::resource_types),
        at(
            Method::GET,
            "/ResourceTypes/{id}",
            discovery::resource_types,
        ),
        at(Method::GET, "/Schemas", discovery::schemas),
        at(Method::GET, "/Schemas/{id}", discovery::schemas),
        at(Method::GET, "/Me", discovery::me),
        at(Method::POST, "/Bulk", bulk::run),
        at(Method::GET, "", |call| resources::search(call, &Kind::ALL)),
        at(Method::POST, "/.search", |call| {
            resources::search(call, &Kind::ALL)
        }),
    ];
    for (name, kinds) in ENDPOINTS {
        let (all, one, write) = (format!("/{name}"), format!("/{name}/{{id}}"), |call| {
            resources::write(call, kinds[0])
        });
        routes.extend([
            at(Method::GET, &all, |call| resources::search(call, kinds)),
            at(Method::POST, &format!("{all}/.search"), |call| {
                resources::search(call, kinds)
            }),
            at(Method::GET, &one, |call| resources::read(call, kinds[0])),
            at(Method::POST, &all, write),
        ]);
        routes.extend(
            [Method::PUT, Method::PATCH, Method::DELETE].map(|method| at(method, &one, write)),
        );
    }
    routes
}
