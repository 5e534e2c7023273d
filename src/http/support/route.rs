//! A line of the route table. A route is the operator's alone until it says otherwise.

use std::sync::Arc;

use actix_web::{HttpRequest, HttpResponse, http::Method};
use futures_util::future::LocalBoxFuture;

use super::{Call, Problem};
use crate::app::config::Config;

pub type Reply = Result<HttpResponse, Problem>;

pub struct Protocol {
    pub render_problem: fn(&Problem, &HttpRequest, &Config) -> HttpResponse,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Needed to get a token in the first place, so credentials are not looked at.
    Anyone,
    /// No token is needed unless a setting says so, but one that is sent must be good.
    PublicData,
    /// A token that is sent must be good. Without one, the handler takes some other proof.
    TokenOrOtherProof,
    /// Any good token. The handler checks its rights.
    Token,
    /// A person who is signed in to the console. No token will do, and the cookie counts nowhere else.
    Session,
    Operator,
    /// For the command line: the operator's token, even in open mode, and only on the control listener.
    Control,
}

pub struct Route {
    pub method: Method,
    /// In matchit's syntax: `{name}` is one segment.
    pub path: Arc<str>,
    pub protocol: &'static Protocol,
    pub access: Access,
    pub handler: Box<dyn Fn(Call) -> LocalBoxFuture<'static, Reply> + Send + Sync>,
}

impl Route {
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
