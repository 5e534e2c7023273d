//! Records answered requests, in the log and in the console's list of recent requests.
//!
//! A query, a body, or a path outside the public routes can hold a secret or name a patient, so
//! each is left out unless it is known to be harmless.

use std::{
    net::{IpAddr, Ipv4Addr},
    time::Duration,
};

use actix_web::{HttpRequest, HttpResponse, body::MessageBody};

use crate::{
    app::{
        App,
        recent_requests::{RecentRequest, excerpt},
    },
    http::support::{Access, Route},
    system::logging,
};

/// Requests under these paths are the staff's own, and would crowd out the ones being debugged.
const UNLISTED_PATHS: [&str; 5] = ["/console", "/assets/", "/docs", "/admin/", "/favicon"];
/// A route whose path has one of these may carry a credential. `oken` matches `Token` and `token`.
const CREDENTIAL_WORDS: [&str; 3] = ["oken", "auth/", "Key"];

pub struct HandledRequest<'a> {
    pub request: &'a HttpRequest,
    pub address: Option<IpAddr>,
    /// The route that was asked for or, if the method was wrong, another with the same path.
    pub route: Option<&'a Route>,
    /// Whether `route` matched the method as well as the path.
    pub is_routed: bool,
    pub took: Duration,
    /// The message of a refusal. It is set only under `--debug`.
    pub refusal: Option<String>,
}

impl HandledRequest<'_> {
    fn is_public(&self) -> bool {
        self.is_routed
            && self
                .route
                .is_some_and(|route| matches!(route.access, Access::Anyone | Access::PublicData))
    }

    /// Writes one line to the log. Unless the route is public, its pattern stands for the path.
    pub fn log(&self, app: &App, response: &HttpResponse) {
        let path = match self.route {
            Some(_) if self.is_public() => self.request.uri().path(),
            Some(route) => &route.path,
            None => "(unknown path)",
        };
        let escaped;
        let path = if path.bytes().all(|byte| byte.is_ascii_graphic()) {
            path
        } else {
            escaped = path.escape_debug().to_string();
            &escaped
        };
        let from = self.address.unwrap_or(Ipv4Addr::UNSPECIFIED.into());
        let method = self.request.method().as_str();
        let status = response.status().as_u16();
        let micros = self.took.as_micros();
        let reason = self
            .refusal
            .as_ref()
            .map_or(String::new(), |reason| format!(" {reason:?}"));
        logging::info(
            app.clock.now(),
            format_args!("{from} {method} {path} {status} {micros}us{reason}"),
        );
    }

    /// Whether the query and the answer hold only public data, or open mode's invented data.
    fn is_harmless(&self, app: &App) -> bool {
        let Some(route) = self.route else {
            return false;
        };
        if CREDENTIAL_WORDS
            .iter()
            .any(|word| route.path.contains(word))
        {
            return false;
        }
        let has_token = self.request.headers().contains_key("authorization");
        app.config.open || (route.access == Access::PublicData && !has_token)
    }

    /// Adds the request to the console's recent requests, and returns the response unchanged.
    pub fn add_to_recent(self, app: &App, response: HttpResponse) -> HttpResponse {
        let path = self.request.uri().path();
        if UNLISTED_PATHS.iter().any(|start| path.starts_with(start)) {
            return response;
        }
        let is_harmless = self.is_harmless(app);
        let is_page = response
            .headers()
            .get("content-type")
            .is_some_and(|kind| kind.as_bytes().starts_with(b"text/html"));
        let (head, body) = response.into_parts();
        let mut answer = None;
        let body = match body.try_into_bytes() {
            Ok(bytes) => {
                if is_harmless && !is_page && !bytes.is_empty() {
                    answer = Some(excerpt(&bytes));
                }
                bytes.boxed()
            }
            Err(stream) => stream,
        };
        let target = match self.request.uri().path_and_query() {
            Some(whole) if is_harmless => whole.as_str(),
            _ => path,
        };
        app.recent_requests.note(RecentRequest {
            time: app.clock.now(),
            request: format!("{} {}", self.request.method(), excerpt(target.as_bytes())),
            status: head.status().as_u16(),
            micros: self.took.as_micros(),
            refusal: self.refusal.map(|reason| excerpt(reason.as_bytes())),
            answer,
        });
        head.set_body(body)
    }
}
