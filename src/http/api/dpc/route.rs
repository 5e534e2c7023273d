//! An entry of DPC's table of routes: what it demands of the caller, and how its handler is run.

use actix_web::http::Method;

use super::{
    answer::{DpcAnswer, PROTOCOL},
    request::{BASE, DpcRequest},
};
use crate::{
    domain::access::{Permissions, Right},
    http::support::{Access, Call, Problem, Reply, Route, workload::off_worker},
};

/// A handler runs off the HTTP worker, so it may block.
type DpcHandler = fn(&DpcRequest) -> Result<DpcAnswer, Problem>;

/// What a route demands of the caller.
#[derive(Clone, Copy)]
pub enum DpcAccess {
    Anyone,
    /// Any valid token is accepted, and the handler checks the rest.
    Token,
    /// The caller needs these permissions on the resource type that the path starts with.
    Scope(Permissions),
    /// The caller needs `system/*.*`, since the credentials that it can make have that much.
    AllScopes,
    Operator,
}

#[derive(Clone)]
pub struct DpcRoute {
    pub method: Method,
    /// The path below the base.
    pub path: &'static str,
    pub access: DpcAccess,
    /// The route's line in the OpenAPI description.
    pub summary: &'static str,
    handler: DpcHandler,
}

impl DpcRoute {
    fn new(method: Method, path: &'static str, access: DpcAccess, handler: DpcHandler) -> Self {
        Self {
            method,
            path,
            access,
            summary: "",
            handler,
        }
    }

    pub fn get(path: &'static str, access: DpcAccess, handler: DpcHandler) -> Self {
        Self::new(Method::GET, path, access, handler)
    }

    pub fn post(path: &'static str, access: DpcAccess, handler: DpcHandler) -> Self {
        Self::new(Method::POST, path, access, handler)
    }

    pub fn put(path: &'static str, access: DpcAccess, handler: DpcHandler) -> Self {
        Self::new(Method::PUT, path, access, handler)
    }

    pub fn delete(path: &'static str, access: DpcAccess, handler: DpcHandler) -> Self {
        Self::new(Method::DELETE, path, access, handler)
    }

    pub fn summary(self, summary: &'static str) -> Self {
        Self { summary, ..self }
    }

    /// Returns the path's first segment, which is usually a resource type.
    pub fn resource_type(&self) -> &'static str {
        self.path.split('/').nth(1).unwrap_or_default()
    }

    /// Whether the route is about an organization's FHIR resources, and not about credentials or
    /// the API itself. Only such a route can be used in a batch.
    pub fn is_about_resources(&self) -> bool {
        !matches!(self.access, DpcAccess::AllScopes | DpcAccess::Anyone)
    }

    /// Checks the caller's rights and runs the handler. The entries of a batch come through here
    /// too, so this check must not move to the gate.
    pub fn run(&self, request: &DpcRequest) -> Result<DpcAnswer, Problem> {
        let caller = &request.context.caller;
        match self.access {
            DpcAccess::Anyone | DpcAccess::Token => {}
            DpcAccess::Scope(wanted) => {
                caller.organization_with(self.resource_type(), wanted)?;
            }
            DpcAccess::AllScopes => {
                caller.organization_with("*", Permissions::ALL)?;
            }
            DpcAccess::Operator => caller.require(Right::Admin)?,
        }
        (self.handler)(request)
    }

    pub fn into_http_route(self) -> Route {
        let access = match self.access {
            DpcAccess::Anyone => Access::Anyone,
            _ => Access::Token,
        };
        let method = self.method.clone();
        let path = [BASE, self.path].concat();
        Route::new(&PROTOCOL, method, &path, move |call| {
            self.clone().handle(call)
        })
        .access(access)
    }

    async fn handle(self, mut call: Call) -> Reply {
        let request = DpcRequest::of(&mut call).await?;
        // An export answers with no body, and checks its own headers.
        if self.is_about_resources() && !self.path.ends_with("$export") {
            request.require_fhir_json()?;
        }
        let answer = off_worker(move || self.run(&request)).await?;
        Ok(answer.into_response())
    }
}
