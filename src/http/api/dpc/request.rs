//! One DPC request, whether it came over HTTP or as an entry of a batch.

use std::sync::Arc;

use actix_web::http::{
    Method, StatusCode,
    header::{self, HeaderMap},
};
use serde_json::{Value, json};

use super::answer::DpcAnswer;
use crate::{
    domain::access::audit::{self, AuditAction, AuditEvent},
    fhir::{items, pruned},
    http::support::{Call, ErrorCode, Problem, RequestContext, call::http_date},
    storage::ledger::{Record, Transaction},
};

pub const BASE: &str = "/api/v1";
const BODY_LIMIT: usize = 32 << 20;

/// A request whose body has been read, so that it can be handled on any thread.
#[derive(Clone)]
pub struct DpcRequest {
    pub context: RequestContext,
    /// The absolute URL that was asked for, with its query.
    pub url: String,
    pub is_head: bool,
    /// The value of the path's `{id}`, or empty if it has none.
    pub id: String,
    pub query: Vec<(String, String)>,
    pub headers: HeaderMap,
    pub body: Arc<[u8]>,
}

/// Whether a parameter only chooses the answer's format. Such a parameter is accepted and ignored.
pub fn is_format_parameter(name: &str) -> bool {
    name == "_format" || name == "_pretty"
}

impl DpcRequest {
    pub async fn of(call: &mut Call) -> Result<Self, Problem> {
        let body = if matches!(*call.request.method(), Method::POST | Method::PUT) {
            call.body(BODY_LIMIT).await?
        } else {
            Vec::new()
        };
        Ok(Self {
            context: call.context.clone(),
            url: call.url(),
            is_head: call.request.method() == Method::HEAD,
            id: call.segment(0).into(),
            query: call.query(),
            headers: call.request.headers().clone(),
            body: body.into(),
        })
    }

    /// Refuses a request that sends or wants anything but FHIR's JSON. Unless `dpc_strict` is set,
    /// any JSON media type will do.
    pub fn require_fhir_json(&self) -> Result<(), Problem> {
        let is_strict = self.context.app.config.dpc_strict;
        let is_json = |label: &str| {
            label.contains("application/fhir+json") || (!is_strict && label.contains("json"))
        };
        let wants_json = self
            .optional_header("accept")
            .is_none_or(|accept| is_json(accept) || accept.contains("*/*"));
        let sends_json = self.body.is_empty() || is_json(self.header("content-type"));
        if !wants_json || !sends_json {
            return Err(Problem::new(
                StatusCode::UNSUPPORTED_MEDIA_TYPE,
                ErrorCode::NotSupported,
                "Accept and Content-Type must be application/fhir+json",
            ));
        }
        Ok(())
    }

    /// Returns the API's absolute base URL, without a final slash.
    pub fn base(&self) -> String {
        self.context.url_of(BASE)
    }

    /// Returns a header's value, or `""` if it is missing or unreadable.
    pub fn header(&self, name: &str) -> &str {
        self.optional_header(name).unwrap_or_default()
    }

    fn optional_header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    /// Returns the `X-Provenance` header, in which a practitioner attests to treating the patients.
    pub fn provenance(&self) -> Option<&[u8]> {
        self.headers
            .get("x-provenance")
            .map(|value| value.as_bytes())
    }

    /// Returns a query parameter's first value that is not empty.
    pub fn parameter(&self, name: &str) -> Option<&str> {
        self.query
            .iter()
            .find(|(own, value)| own == name && !value.is_empty())
            .map(|(_, value)| value.as_str())
    }

    /// Refuses any other query parameter, since ignoring a filter would silently widen the answer.
    pub fn allow_only(&self, names: &[&str]) -> Result<(), Problem> {
        for (name, _) in &self.query {
            if !is_format_parameter(name) && !names.contains(&name.as_str()) {
                return Err(Problem::bad_request(format!(
                    "{name} is not supported; this takes {}",
                    names.join(", ")
                )));
            }
        }
        Ok(())
    }

    pub fn json(&self) -> Result<Value, Problem> {
        serde_json::from_slice(&self.body)
            .map_err(|error| Problem::bad_request(format!("the body is not valid JSON: {error}")))
    }

    /// Returns the body's resource of this type. It may be in one of the body's parameters, under
    /// the body's `resource` member, or the body itself.
    pub fn resource(&self, kind: &str) -> Result<Value, Problem> {
        let json = self.json()?;
        for holder in items(&json["parameter"]).iter().chain([&json]) {
            if holder["resource"]["resourceType"] == kind {
                return Ok(holder["resource"].clone());
            }
        }
        if json["resourceType"] == kind {
            return Ok(json);
        }
        Err(Problem::bad_request(format!(
            "the body must be a {kind}, alone or in Parameters"
        )))
    }

    /// Makes a change in one transaction, and blocks until it is stored. The change runs on another
    /// thread, so it is given its own copy of this request.
    pub fn commit<T: Send + 'static>(
        &self,
        change: impl FnOnce(&mut Transaction, &Self) -> Result<T, Problem> + Send + 'static,
    ) -> Result<T, Problem> {
        let request = self.clone();
        let ledger = &self.context.app.ledger;
        ledger
            .commit(move |transaction| change(transaction, &request))
            .wait()
    }

    /// Records in the audit trail that the caller acted on these records, if there are any.
    pub fn audit<'r, R: Record + 'r>(
        &self,
        transaction: &mut Transaction,
        action: AuditAction,
        records: impl IntoIterator<Item = &'r R>,
    ) -> Result<(), Problem> {
        let paths: Vec<String> = records
            .into_iter()
            .map(|record| record.own_key().path().into())
            .collect();
        if !paths.is_empty() {
            let event = AuditEvent::new(&self.context.caller, action).on(paths);
            audit::record(transaction, &event)?;
        }
        Ok(())
    }

    /// Answers with a Bundle of the given type.
    pub fn bundle(
        &self,
        kind: &str,
        total: usize,
        resources: impl IntoIterator<Item = Value>,
    ) -> DpcAnswer {
        let base = self.base();
        let entries: Vec<_> = resources
            .into_iter()
            .map(
                |resource| json!({"fullUrl": resource_url(&base, &resource), "resource": resource}),
            )
            .collect();
        DpcAnswer::ok(pruned(json!({
            "resourceType": "Bundle",
            "type": kind,
            "total": total,
            "entry": entries,
        })))
    }

    /// Answers with 201 and the new resource.
    pub fn created(&self, resource: Value) -> DpcAnswer {
        let mut headers = Vec::new();
        if let Some(text) = resource["meta"]["lastUpdated"].as_str()
            && let Ok(time) = text.parse()
        {
            headers.push((header::LAST_MODIFIED, http_date(time)));
        }
        headers.push((header::LOCATION, resource_url(&self.base(), &resource)));
        DpcAnswer {
            status: StatusCode::CREATED,
            headers,
            body: resource,
        }
    }
}

fn resource_url(base: &str, resource: &Value) -> String {
    let kind = resource["resourceType"].as_str().unwrap_or_default();
    let id = resource["id"].as_str().unwrap_or_default();
    [base, kind, id].join("/")
}
