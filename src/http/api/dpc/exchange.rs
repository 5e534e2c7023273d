//! One request and its answer, whether over HTTP or within a batch.

use std::sync::Arc;

use actix_web::{
    HttpResponse,
    http::{
        Method, StatusCode,
        header::{self, HeaderMap, HeaderName},
    },
};
use serde_json::{Value, json};

use super::{BASE, Call, Problem};
use crate::{
    app::App,
    domain::access::{
        Caller, OrgId, Owner,
        audit::{self, Action, Event},
    },
    fhir::{items, pruned},
    http::support::{ErrorCode, call::http_date},
    storage::ledger::Transaction,
};

pub const FHIR_JSON: &str = "application/fhir+json; charset=utf-8";
const BODY_LIMIT: usize = 32 << 20;

#[derive(Clone)]
pub struct Exchange {
    pub app: Arc<App>,
    pub caller: Caller,
    pub base: String,
    pub url: String,
    pub is_head: bool,
    /// The path's `{id}`, or empty.
    pub id: String,
    pub query: Vec<(String, String)>,
    pub headers: HeaderMap,
    pub body: Arc<[u8]>,
}

pub struct Answer {
    pub status: StatusCode,
    /// Null for none.
    pub body: Value,
    pub headers: Vec<(HeaderName, String)>,
}

impl Exchange {
    pub async fn of(call: &mut Call, is_fhir: bool) -> Result<Self, Problem> {
        let body = if matches!(*call.request.method(), Method::POST | Method::PUT) {
            call.body(BODY_LIMIT).await?
        } else {
            Vec::new()
        };
        let is_json = |label: &str| {
            label.contains("application/fhir+json")
                || !call.context.app.config.dpc_strict && label.contains("json")
        };
        let is_accepted = call
            .header(header::ACCEPT)
            .is_none_or(|accept| is_json(accept) || accept.contains("*/*"));
        if is_fhir
            && !(is_accepted
                && (body.is_empty() || call.header(header::CONTENT_TYPE).is_some_and(is_json)))
        {
            return Err(Problem::new(
                StatusCode::UNSUPPORTED_MEDIA_TYPE,
                ErrorCode::NotSupported,
                "Accept and Content-Type must be application/fhir+json",
            ));
        }
        Ok(Self {
            app: call.context.app.clone(),
            caller: call.context.caller.clone(),
            base: [&call.context.site.url, BASE].concat(),
            url: call.url(),
            is_head: call.request.method() == Method::HEAD,
            id: call.segment(0).into(),
            query: call.query(),
            headers: call.request.headers().clone(),
            body: body.into(),
        })
    }

    pub fn organization(&self) -> Result<OrgId, Problem> {
        Owner::of(&self.caller)
            .organization()
            .ok_or_else(|| Problem::forbidden("this needs an organization's token"))
    }

    pub fn header(&self, name: &str) -> &str {
        self.headers
            .get(name)
            .and_then(|value| value.to_str().ok())
            .unwrap_or_default()
    }

    pub fn provenance(&self) -> Option<&[u8]> {
        self.headers
            .get("x-provenance")
            .map(|value| value.as_bytes())
    }

    pub fn parameter(&self, name: &str) -> Option<&str> {
        self.query
            .iter()
            .find(|(own, value)| own == name && !value.is_empty())
            .map(|(_, value)| value.as_str())
    }

    /// A parameter that is passed over would widen the answer unseen.
    pub fn take_only(&self, names: &[&str]) -> Result<(), Problem> {
        let other = self.query.iter().find(|(name, _)| {
            name != "_format" && name != "_pretty" && !names.contains(&name.as_str())
        });
        other.map_or(Ok(()), |(name, _)| {
            Err(Problem::bad_request(format!(
                "{name} is not supported; this takes {}",
                names.join(", ")
            )))
        })
    }

    pub fn json(&self) -> Result<Value, Problem> {
        serde_json::from_slice(&self.body)
            .map_err(|error| Problem::bad_request(format!("the body is not valid JSON: {error}")))
    }

    /// The body's resource of this type, bare or as the first of its Parameters.
    pub fn resource(&self, kind: &str) -> Result<Value, Problem> {
        let json = self.json()?;
        let within = items(&json["parameter"])
            .iter()
            .chain([&json])
            .map(|parameter| &parameter["resource"])
            .find(|inner| inner["resourceType"] == kind);
        let found = within
            .cloned()
            .or(Some(json).filter(|json| json["resourceType"] == kind));
        found.ok_or_else(|| {
            Problem::bad_request(format!("the body must be a {kind}, alone or in Parameters"))
        })
    }

    /// Blocks until the change is stored.
    pub fn commit<T: Send + 'static>(
        &self,
        change: impl FnOnce(&mut Transaction, &Self) -> Result<T, Problem> + Send + 'static,
    ) -> Result<T, Problem> {
        let own = self.clone();
        self.app
            .ledger
            .commit(move |transaction| change(transaction, &own))
            .wait()
    }

    pub fn audit(
        &self,
        transaction: &mut Transaction,
        action: Action,
        what: Vec<String>,
    ) -> Result<(), Problem> {
        Ok(if what.is_empty() {
            Ok(())
        } else {
            audit::record(transaction, &Event::new(&self.caller, action).on(what))
        }?)
    }

    pub fn bundle(
        &self,
        kind: &str,
        total: usize,
        resources: impl IntoIterator<Item = Value>,
    ) -> Answer {
        let entries: Vec<_> = resources
            .into_iter()
            .map(|resource| json!({"fullUrl": self.url_of(&resource), "resource": resource}))
            .collect();
        Answer::ok(pruned(
            json!({"resourceType": "Bundle", "type": kind, "total": total, "entry": entries}),
        ))
    }

    pub fn created(&self, resource: Value) -> Answer {
        let time = resource["meta"]["lastUpdated"]
            .as_str()
            .and_then(|time| time.parse().ok())
            .map(|time| (header::LAST_MODIFIED, http_date(time)));
        Answer {
            status: StatusCode::CREATED,
            headers: time
                .into_iter()
                .chain([(header::LOCATION, self.url_of(&resource))])
                .collect(),
            body: resource,
        }
    }

    fn url_of(&self, resource: &Value) -> String {
        [
            Some(self.base.as_str()),
            resource["resourceType"].as_str(),
            resource["id"].as_str(),
        ]
        .map(Option::unwrap_or_default)
        .join("/")
    }
}

impl Answer {
    pub fn ok(body: Value) -> Self {
        Self {
            status: StatusCode::OK,
            body,
            headers: Vec::new(),
        }
    }

    pub fn into_response(self) -> HttpResponse {
        let mut response = HttpResponse::build(self.status);
        self.headers
            .into_iter()
            .for_each(|header| _ = response.insert_header(header));
        match &self.body {
            Value::Null => response.finish(),
            body => response
                .content_type(if body["resourceType"].is_string() {
                    FHIR_JSON
                } else {
                    "application/json"
                })
                .body(body.to_string()),
        }
    }
}
