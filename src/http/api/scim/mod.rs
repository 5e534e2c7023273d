//! The SCIM 2.0 API at `/scim/v2`, through which an organization manages its Users and Groups.

mod bulk;
mod discovery;
mod parameters;
mod read;
mod write;

use actix_web::{
    HttpResponse,
    http::{Method, StatusCode},
};
use serde_json::{Value, json};

use crate::{
    domain::{
        access::{OrgId, Right},
        scim::{self, Cause, ScimKind, ScimMode},
    },
    fhir::pruned,
    http::support::{Access, Call, ErrorCode, Problem, Protocol, Reply, RequestContext, Route},
};

const BASE_PATH: &str = "/scim/v2";
/// The start of the URN of each kind of message that is not a resource.
const MESSAGES: &str = "urn:ietf:params:scim:api:messages:2.0";
const MAX_BODY_BYTES: usize = 8 << 20;
const MAX_PAGE_SIZE: usize = 1_000;

/// The error code for each cause that SCIM has a `scimType` for.
const SCIM_TYPES: [(Cause, ErrorCode); 7] = [
    (Cause::InvalidFilter, ErrorCode::InvalidFilter),
    (Cause::InvalidPath, ErrorCode::InvalidPath),
    (Cause::InvalidSyntax, ErrorCode::InvalidSyntax),
    (Cause::InvalidValue, ErrorCode::InvalidValue),
    (Cause::Mutability, ErrorCode::Mutability),
    (Cause::NoTarget, ErrorCode::NoTarget),
    (Cause::Uniqueness, ErrorCode::Uniqueness),
];

/// The path segment for each kind of resource. The H-SCIM draft also uses the singular `Group`.
const ENDPOINTS: [(&str, ScimKind); 3] = [
    ("Users", ScimKind::User),
    ("Groups", ScimKind::Group),
    ("Group", ScimKind::Group),
];

pub static PROTOCOL: Protocol = Protocol {
    render_problem: |problem, _, _| respond(problem.status, &error_body(problem)),
};

pub fn routes() -> Vec<Route> {
    let search_all = |call| read::search(call, ScimKind::ALL.into());
    let mut routes = vec![
        route(
            Method::GET,
            "/ServiceProviderConfig",
            discovery::configuration,
        ),
        route(Method::GET, "/ResourceTypes", discovery::resource_types),
        route(
            Method::GET,
            "/ResourceTypes/{id}",
            discovery::resource_types,
        ),
        route(Method::GET, "/Schemas", discovery::schemas),
        route(Method::GET, "/Schemas/{id}", discovery::schemas),
        route(Method::GET, "/Me", discovery::me),
        route(Method::POST, "/Bulk", bulk::run),
        route(Method::GET, "", search_all),
        route(Method::POST, "/.search", search_all),
    ];
    for (name, kind) in ENDPOINTS {
        let collection = format!("/{name}");
        let item = format!("/{name}/{{id}}");
        let search = move |call| read::search(call, vec![kind]);
        let read = move |call| read::read(call, kind);
        let write = move |call| write::write(call, kind);
        routes.extend([
            route(Method::GET, &collection, search),
            route(Method::POST, &format!("{collection}/.search"), search),
            route(Method::GET, &item, read),
            route(Method::POST, &collection, write),
            route(Method::PUT, &item, write),
            route(Method::PATCH, &item, write),
            route(Method::DELETE, &item, write),
        ]);
    }
    routes
}

fn route<F: Future<Output = Reply> + 'static>(
    method: Method,
    path: &str,
    handler: impl Fn(Call) -> F + Send + Sync + 'static,
) -> Route {
    Route::new(&PROTOCOL, method, &[BASE_PATH, path].concat(), handler).access(Access::Token)
}

/// A request from a caller who may manage one organization's staff.
///
/// Every handler must make one, because the routes themselves only require some valid token.
struct Tenant {
    context: RequestContext,
    /// The caller's own organization, which is the only one that a handler may read or write.
    organization: OrgId,
}

impl Tenant {
    /// Fails unless the caller has a SCIM scope and acts for an organization.
    fn of(call: &Call) -> Result<Self, Problem> {
        call.context.caller.require(Right::Scim)?;
        Ok(Self {
            organization: call.context.organization()?,
            context: call.context.clone(),
        })
    }

    fn mode(&self) -> ScimMode {
        ScimMode {
            is_provisioning: self.context.caller.is_provisioning(),
            npi_check: self.context.app.config.scim_npi_check,
        }
    }

    /// Returns the absolute URL of this API, without a final slash.
    fn base_url(&self) -> String {
        self.context.url_of(BASE_PATH)
    }
}

/// Reads the request's body, which must be a JSON object.
async fn read_body(call: &mut Call) -> Result<Value, Problem> {
    let bytes = call.body(MAX_BODY_BYTES).await?;
    let json: Value = serde_json::from_slice(&bytes).map_err(|error| {
        Cause::InvalidSyntax.because(format!("the body is not valid JSON: {error}"))
    })?;
    if !json.is_object() {
        return Err(Cause::InvalidSyntax
            .because("the body must be a JSON object")
            .into());
    }
    Ok(json)
}

fn respond(status: StatusCode, body: &Value) -> HttpResponse {
    HttpResponse::build(status)
        .content_type("application/scim+json")
        .body(body.to_string())
}

/// One page of a ListResponse.
struct ScimListPage {
    total: usize,
    /// The position of the page's first resource among all, counted from 1.
    start_index: usize,
    resources: Vec<Value>,
}

impl ScimListPage {
    fn into_response(self) -> HttpResponse {
        let mut body = json!({
            "schemas": [format!("{MESSAGES}:ListResponse")],
            "totalResults": self.total,
            "startIndex": self.start_index,
            "itemsPerPage": self.resources.len(),
        });
        // This moves the resources, which `json!` would copy.
        body["Resources"] = self.resources.into();
        respond(StatusCode::OK, &body)
    }
}

/// Renders a problem as SCIM's Error message.
fn error_body(problem: &Problem) -> Value {
    let scim_type = SCIM_TYPES
        .iter()
        .map(|(_, code)| code)
        .find(|code| **code == problem.code);
    pruned(json!({
        "schemas": [format!("{MESSAGES}:Error")],
        "status": problem.status.as_str(),
        "scimType": scim_type,
        "detail": problem.message,
    }))
}

impl From<scim::ScimError> for Problem {
    fn from(error: scim::ScimError) -> Self {
        let (cause, detail) = match error {
            scim::ScimError::Storage(error) => return error.into(),
            scim::ScimError::Refused(cause, detail) => (cause, detail),
        };
        match SCIM_TYPES.iter().find(|(own, _)| *own == cause) {
            Some((Cause::Uniqueness, code)) => Self::new(StatusCode::CONFLICT, *code, detail),
            Some((_, code)) => Self::new(StatusCode::BAD_REQUEST, *code, detail),
            // Only `Cause::Unknown` has no `scimType`.
            None => Self::not_found(detail),
        }
    }
}
