//! The result of one interaction, as an HTTP response or as an entry of a Bundle.

use actix_web::{
    HttpResponse,
    http::{StatusCode, header},
};
use jiff::Timestamp;
use serde_json::{Value, json};

use super::{Call, Format, Problem, Reply, off_worker, outcome};
use crate::{http::support::call::http_date, storage::log::Entry};

pub struct Answer {
    pub status: StatusCode,
    /// JSON, or empty.
    pub body: Vec<u8>,
    /// Whether the body only reports on the interaction.
    pub is_outcome: bool,
    pub version: Option<(u64, Timestamp)>,
    /// For a write: the version's URL below the base.
    pub location: Option<String>,
}

pub fn etag(version: u64) -> String {
    format!("W/\"{version}\"")
}

impl Answer {
    pub fn ok(body: Vec<u8>) -> Self {
        Self {
            status: StatusCode::OK,
            body,
            is_outcome: false,
            version: None,
            location: None,
        }
    }

    pub fn of_json(json: &Value) -> Self {
        Self::ok(json.to_string().into())
    }

    pub fn of_problem(problem: &Problem) -> Self {
        Self {
            status: problem.status,
            is_outcome: true,
            ..Self::of_json(&outcome::of_problem(problem))
        }
    }

    pub fn of_version(self, entry: &Entry) -> Self {
        Self {
            version: Some((entry.header.version, entry.time())),
            ..self
        }
    }

    pub async fn into_response(self, call: &Call, format: Format) -> Reply {
        let is_cached = self.location.is_none()
            && self
                .version
                .is_some_and(|(version, _)| call.has_cached(&etag(version)));
        let mut response = HttpResponse::build(if is_cached {
            StatusCode::NOT_MODIFIED
        } else {
            self.status
        });
        if let Some((version, time)) = self.version {
            response.insert_header((header::ETAG, etag(version)));
            response.insert_header((header::LAST_MODIFIED, http_date(time)));
        }
        if let Some(location) = self.location {
            response.insert_header((
                header::LOCATION,
                format!("{}/{location}", super::base_url(call)),
            ));
        }
        if is_cached || self.body.is_empty() {
            return Ok(response.finish());
        }
        let body = if format == Format::Json {
            self.body
        } else {
            off_worker(move || Ok(format.render(self.body)?)).await?
        };
        Ok(response
            .content_type(header::HeaderValue::from_static(format.content_type()))
            .body(body))
    }

    pub fn into_entry(self) -> serde_json::Result<Value> {
        let (mut entry, mut response) = (json!({}), json!({"status": self.status.to_string()}));
        if let Some(location) = self.location {
            response["location"] = location.into();
        }
        if let Some((version, time)) = self.version {
            (response["etag"], response["lastModified"]) =
                (etag(version).into(), format!("{time:.6}").into());
        }
        if !self.body.is_empty() {
            *(if self.is_outcome {
                &mut response["outcome"]
            } else {
                &mut entry["resource"]
            }) = serde_json::from_slice(&self.body)?;
        }
        entry["response"] = response;
        Ok(entry)
    }
}
