//! An entry of the route table: a method and a path, who may use them, and the handler.

use std::sync::Arc;

use actix_web::{HttpRequest, HttpResponse, http::Method};
use futures_util::future::LocalBoxFuture;

use super::{Call, Problem};
use crate::app::config::Config;

pub type Reply = Result<HttpResponse, Problem>;

/// The form in which a group of routes reports errors.
pub struct Protocol {
    pub render_problem: fn(&Problem, &HttpRequest, &Config) -> HttpResponse,
}

/// The credentials that the gate demands before it runs a route's handler. In open mode, every
/// caller counts as the operator, except on `Anyone` and `Control` routes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Credentials are ignored, and the caller is anonymous. This is for getting a token at all.
    Anyone,
    /// No token is needed unless a setting says so, but one that is sent must be good.
    PublicData,
    /// A token that is sent must be good. Without one, the handler takes some other proof.
    TokenOrOtherProof,
    /// Any valid token is accepted. The handler must check its rights.
    Token,
    /// The caller must be signed in to the console. No token will do, and the session's cookie
    /// counts on no other route.
    Session,
    /// The caller must have the operator's rights.
    Operator,
    /// The operator's token is needed even in open mode, and the route exists only on the control
    /// listener, which the command line uses.
    Control,
}

pub struct Route {
    pub method: Method,
    /// The path in matchit's syntax, where `{name}` is one segment.
    pub path: Arc<str>,
    pub protocol: &'static Protocol,
    pub access: Access,
    pub handler: Box<dyn Fn(Call) -> LocalBoxFuture<'static, Reply> + Send + Sync>,
}

impl Route {
    /// Makes a route that only the operator may use, until [`Route::access`] says otherwise.
    pub fn new<F>(
        protocol: &'static Protocol,
        method: Method,
        path: &str,
        handler: impl Fn(Call) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Reply> + 'static,
    {
        let handler = Box::new(move |call| Box::pin(handler(call)) as LocalBoxFuture<_>);
        Self {
            method,
            path: path.into(),
            protocol,
            access: Access::Operator,
            handler,
        }
    }

    pub fn access(self, access: Access) -> Self {
        Self { access, ..self }
    }
}
