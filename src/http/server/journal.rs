//! What is written down about a request. A query, a body, or a path outside the public routes can hold a secret or
//! name a patient.

use std::{net::IpAddr, time::Duration};

use actix_web::{HttpRequest, HttpResponse, body::MessageBody};

use crate::{
    app::{
        App,
        recent_requests::{RecentRequest, excerpt},
    },
    http::support::{Access, Route},
    system::logging,
};

pub struct Handled<'a> {
    pub request: &'a HttpRequest,
    pub address: Option<IpAddr>,
    /// The route that was asked for, or with a wrong method another at its path.
    pub route: Option<&'a Route>,
    pub is_routed: bool,
    pub took: Duration,
    /// Only under `--debug`.
    pub refusal: Option<String>,
}

impl Handled<'_> {
    fn is_public(&self) -> bool {
        self.is_routed
            && self
                .route
                .is_some_and(|route| matches!(route.access, Access::Anyone | Access::PublicData))
    }

    pub fn log(&self, app: &App, response: &HttpResponse) {
        let path = match self.route {
            Some(_) if self.is_public() => self.request.uri().path(),
            Some(route) => &route.path,
            None => "(unknown path)",
        };
        let escaped = path
            .bytes()
            .any(|byte| !byte.is_ascii_graphic())
            .then(|| path.escape_debug().to_string());
        let (path, from) = (
            escaped.as_deref().unwrap_or(path),
            self.address.unwrap_or([0; 4].into()),
        );
        let (method, status, micros) = (
            self.request.method().as_str(),
            response.status().as_u16(),
            self.took.as_micros(),
        );
        let reason = self
            .refusal
            .as_ref()
            .map_or(String::new(), |reason| format!(" {reason:?}"));
        logging::info(
            app.clock.now(),
            format_args!("{from} {method} {path} {status} {micros}us{reason}"),
        );
    }

    /// For the console's recent requests. Only public or invented data is kept whole, and never a token.
    pub fn keep(self, app: &App, response: HttpResponse) -> HttpResponse {
        let path = self.request.uri().path();
        if ["/console", "/assets/", "/docs", "/admin/", "/favicon"]
            .iter()
            .any(|own| path.starts_with(own))
        {
            return response;
        }
        let is_harmless = self.route.is_some_and(|route| {
            let may_hold_secret = ["oken", "auth/", "Key"]
                .iter()
                .any(|word| route.path.contains(word));
            !may_hold_secret
                && (app.config.open
                    || route.access == Access::PublicData
                        && !self.request.headers().contains_key("authorization"))
        });
        let is_page = response
            .headers()
            .get("content-type")
            .is_some_and(|kind| kind.as_bytes().starts_with(b"text/html"));
        let (head, body) = response.into_parts();
        let (answer, body) = match body.try_into_bytes() {
            Ok(bytes) => (
                (is_harmless && !is_page && !bytes.is_empty()).then(|| excerpt(&bytes)),
                bytes.boxed(),
            ),
            Err(stream) => (None, stream),
        };
        let target = self
            .request
            .uri()
            .path_and_query()
            .filter(|_| is_harmless)
            .map_or(path, |whole| whole.as_str());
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
