//! FHIR's RESTful API on the directory: its routes, and the one handler that they share.
//!
//! An HTTP request and an entry of a batch both become an [`Interaction`], and both get a
//! [`FhirAnswer`](super::answer::FhirAnswer).

use std::sync::Arc;

use actix_web::http::Method;

use super::{
    base::MAIN_BASE,
    batch,
    body::{self, SMALL_BODY_LIMIT, WRITE_BODY_LIMIT},
    context::FhirContext,
    format::WireFormat,
    interaction::{Interaction, UrlTarget},
    outcome::PROTOCOL,
    read,
};
use crate::{
    fhir::ResourceType,
    http::support::{Access, Call, Reply, Route},
};

/// The paths below a resource type that take GET.
const READ_PATHS: [&str; 5] = [
    "",
    "/_history",
    "/{id}",
    "/{id}/_history",
    "/{id}/_history/{version}",
];
/// The writes below a resource type. A PUT or DELETE without an id is conditional.
const WRITES: [(Method, &str); 5] = [
    (Method::POST, ""),
    (Method::PUT, ""),
    (Method::PUT, "/{id}"),
    (Method::DELETE, ""),
    (Method::DELETE, "/{id}"),
];

fn route(method: Method, path: &str, access: Access) -> Route {
    Route::new(&PROTOCOL, method, &format!("{MAIN_BASE}{path}"), handle).access(access)
}

/// Lists the routes that are not repeated for each resource type.
pub fn system_routes() -> Vec<Route> {
    vec![
        route(Method::GET, "/metadata", Access::Anyone),
        route(Method::GET, "/_history", Access::PublicData),
        route(
            Method::GET,
            "/Practitioner/{id}/$standing",
            Access::PublicData,
        ),
        route(Method::POST, "", Access::Token),
    ]
}

/// Lists each resource type's routes. A type outside the directory is read by the operator alone,
/// and cannot be written.
pub fn type_routes() -> Vec<Route> {
    let mut routes = Vec::new();
    for &kind in ResourceType::ALL {
        let readers = if kind.is_in_directory() {
            Access::PublicData
        } else {
            Access::Operator
        };
        for path in READ_PATHS {
            routes.push(route(Method::GET, &format!("/{kind}{path}"), readers));
        }
        routes.push(route(Method::POST, &format!("/{kind}/_search"), readers));
        if kind.is_in_directory() {
            routes.push(route(Method::POST, &format!("/{kind}/$validate"), readers));
            for (method, path) in WRITES {
                routes.push(route(method, &format!("/{kind}{path}"), Access::Operator));
            }
        }
    }
    routes
}

async fn handle(mut call: Call) -> Reply {
    let context = Arc::new(FhirContext::of(&call));
    let mut interaction = Interaction::of(&call)?;
    let format = WireFormat::wanted(&call.request)?;
    if interaction.target == UrlTarget::Search {
        interaction.add_form(&call.body(SMALL_BODY_LIMIT).await?);
    } else if matches!(interaction.method, Method::POST | Method::PUT) {
        let limit = match interaction.target {
            UrlTarget::Validate => SMALL_BODY_LIMIT,
            _ => WRITE_BODY_LIMIT,
        };
        interaction.body = body::required(&mut call, limit).await?;
    }
    let answer = match interaction.target {
        UrlTarget::System => batch::process(context, interaction.body).await?,
        _ if interaction.is_write() => batch::write_one(context, interaction).await?,
        _ => read::answer(context, interaction).await?,
    };
    answer.into_response(&call, format).await
}
