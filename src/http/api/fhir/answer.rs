//! The result of one interaction, as an HTTP response or as an entry of a Bundle.

use actix_web::{
    HttpResponse,
    http::{StatusCode, header},
};
use jiff::Timestamp;
use serde_json::{Value, json};

use super::{base::base_url, format::WireFormat, outcome};
use crate::{
    http::support::{Call, Problem, Reply, call::http_date, workload::off_worker},
    storage::log::Entry,
};

pub struct FhirAnswer {
    pub status: StatusCode,
    /// The body as JSON, or nothing.
    pub body: Vec<u8>,
    /// Whether the body is an OperationOutcome about the interaction, and not its resource.
    pub is_outcome: bool,
    pub version: Option<ResourceVersion>,
    /// The URL of what was written, below the base. Only a write has one.
    pub location: Option<String>,
}

/// The version of the resource that an answer is about.
#[derive(Clone, Copy)]
pub struct ResourceVersion {
    pub number: u64,
    pub updated: Timestamp,
}

pub fn etag(version: u64) -> String {
    format!("W/\"{version}\"")
}

impl FhirAnswer {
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

    pub fn with_version_of(self, entry: &Entry) -> Self {
        let version = ResourceVersion {
            number: entry.header.version,
            updated: entry.time(),
        };
        Self {
            version: Some(version),
            ..self
        }
    }

    /// Renders the answer in the format that the request asks for.
    pub async fn respond_to(self, call: &Call) -> Reply {
        self.into_response(call, WireFormat::wanted(&call.request)?)
            .await
    }

    /// Renders the answer in the given format. A read of a version that the caller has gets 304.
    pub async fn into_response(self, call: &Call, format: WireFormat) -> Reply {
        let mut response = HttpResponse::build(self.status);
        let mut is_cached = false;
        if let Some(version) = self.version {
            let etag = etag(version.number);
            is_cached = self.location.is_none() && call.has_cached(&etag);
            response.insert_header((header::ETAG, etag));
            response.insert_header((header::LAST_MODIFIED, http_date(version.updated)));
        }
        if let Some(location) = self.location {
            response.insert_header((header::LOCATION, format!("{}/{location}", base_url(call))));
        }
        if is_cached {
            return Ok(response.status(StatusCode::NOT_MODIFIED).finish());
        }
        if self.body.is_empty() {
            return Ok(response.finish());
        }
        let body = if format == WireFormat::Json {
            self.body
        } else {
            off_worker(move || Ok(format.render(self.body)?)).await?
        };
        Ok(response
            .content_type(header::HeaderValue::from_static(format.content_type()))
            .body(body))
    }

    /// Renders the answer as an entry of a `batch-response` or `transaction-response` Bundle.
    pub fn into_entry(self) -> serde_json::Result<Value> {
        let mut entry = json!({});
        let mut response = json!({"status": self.status.to_string()});
        if let Some(location) = self.location {
            response["location"] = location.into();
        }
        if let Some(version) = self.version {
            response["etag"] = etag(version.number).into();
            response["lastModified"] = format!("{:.6}", version.updated).into();
        }
        if !self.body.is_empty() {
            let body = serde_json::from_slice(&self.body)?;
            if self.is_outcome {
                response["outcome"] = body;
            } else {
                entry["resource"] = body;
            }
        }
        entry["response"] = response;
        Ok(entry)
    }
}
