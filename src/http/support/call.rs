//! A request that has passed the gate, with what handlers commonly need from it.

use std::sync::Arc;

use actix_web::{
    HttpRequest, HttpResponse,
    http::header::{self, AsHeaderName, HeaderName, HeaderValue},
    web,
};

use super::RequestContext;
use crate::app::capacity::Reservation;

/// One HTTP request, as a handler receives it. The caller has met the route's
/// [`Access`](super::Access) and nothing more: scopes and ownership are for the handler to check.
pub struct Call {
    pub context: RequestContext,
    /// The route's path as the route table has it, such as `/fhir/jobs/{id}`.
    pub route: Arc<str>,
    pub request: HttpRequest,
    pub payload: web::Payload,
    /// The memory reserved for the body, which is released when this is dropped.
    pub body_memory: Option<Reservation>,
    /// The decoded values of the route's `{name}` segments, in order.
    pub segments: Vec<String>,
}

impl Call {
    /// Returns the value of the route's `{name}` segment at this index, or `""` if it has none.
    pub fn segment(&self, at: usize) -> &str {
        self.segments.get(at).map_or("", String::as_str)
    }

    /// Returns a header's value, unless it is missing or is not visible ASCII.
    pub fn header(&self, name: impl AsHeaderName) -> Option<&str> {
        self.request.headers().get(name)?.to_str().ok()
    }

    /// Returns the absolute URL that the caller asked for, with its query.
    pub fn url(&self) -> String {
        let target = self.request.uri().path_and_query();
        self.context
            .url_of(target.map_or("", |target| target.as_str()))
    }

    pub fn query(&self) -> Vec<(String, String)> {
        form_urlencoded::parse(self.request.query_string().as_bytes())
            .into_owned()
            .collect()
    }

    /// Whether `If-None-Match` names this ETag, weak or strong.
    pub fn has_cached(&self, etag: &str) -> bool {
        let is_same =
            |tag: &str| tag.trim().trim_start_matches("W/") == etag.trim_start_matches("W/");
        self.header(header::IF_NONE_MATCH)
            .is_some_and(|tags| tags == "*" || tags.split(',').any(is_same))
    }

    /// Answers with the body and its ETag, or with 304 if the caller has it already.
    pub fn unless_cached(
        &self,
        etag: String,
        content_type: &'static str,
        body: Vec<u8>,
    ) -> HttpResponse {
        if self.has_cached(&etag) {
            return HttpResponse::NotModified()
                .insert_header((header::ETAG, etag))
                .finish();
        }
        HttpResponse::Ok()
            .insert_header((header::ETAG, etag))
            .content_type(HeaderValue::from_static(content_type))
            .body(body)
    }
}

/// Sets a header to text that the server made. An invalid value is silently left out.
pub fn with_header(mut response: HttpResponse, name: HeaderName, value: String) -> HttpResponse {
    if let Ok(value) = value.try_into() {
        response.headers_mut().insert(name, value);
    }
    response
}

pub fn http_date(time: jiff::Timestamp) -> String {
    time.strftime("%a, %d %b %Y %H:%M:%S GMT").to_string()
}

/// Makes an ETag from a hash, for a body that has no version number.
pub fn content_etag(body: &str) -> String {
    format!("\"{:016x}\"", xxhash_rust::xxh3::xxh3_64(body.as_bytes()))
}
