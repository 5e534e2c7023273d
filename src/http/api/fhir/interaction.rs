//! One FHIR interaction, whether it came as an HTTP request or as an entry of a Bundle.

use actix_web::http::{Method, header};
use serde_json::Value;

use super::{
    base::MAIN_BASE,
    parameters::{self, ParameterPairs},
};
use crate::{
    fhir::ResourceType,
    http::support::{Call, Problem},
};

/// What a URL names, apart from its resource type. The strings are resource ids.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum UrlTarget {
    /// The URL is the base itself, which takes a batch or a transaction.
    System,
    Metadata,
    /// The URL names the whole type or, with a query, the resources that match.
    Type,
    Search,
    Validate,
    History,
    Resource(String),
    ResourceHistory(String),
    Version {
        id: String,
        version: String,
    },
    Standing(String),
}

pub struct Interaction {
    pub method: Method,
    pub kind: Option<ResourceType>,
    pub target: UrlTarget,
    /// The query's parameters, without those that choose the format.
    pub parameters: ParameterPairs,
    /// The submitted resource, or null if there is none.
    pub body: Value,
    pub if_match: Option<String>,
    pub if_none_match: Option<String>,
    pub if_none_exist: Option<String>,
}

impl Interaction {
    pub fn of(call: &Call) -> Result<Self, Problem> {
        let method = if call.request.method() == Method::HEAD {
            Method::GET
        } else {
            call.request.method().clone()
        };
        let path =
            percent_encoding::percent_decode_str(call.request.uri().path()).decode_utf8_lossy();
        let header = |name: &str| {
            call.request
                .headers()
                .get(name)
                .map(|value| String::from_utf8_lossy(value.as_bytes()).into())
        };
        Ok(Self {
            if_match: header(header::IF_MATCH.as_str()),
            if_none_match: header(header::IF_NONE_MATCH.as_str()),
            if_none_exist: header("if-none-exist"),
            ..Self::new(
                method,
                path.strip_prefix(MAIN_BASE).unwrap_or_default(),
                call.request.query_string(),
            )?
        })
    }

    /// Reads an entry of a batch or transaction. Its URL may be relative or start with `base`.
    pub fn of_entry(mut entry: Value, base: &str) -> Result<Self, Problem> {
        let body = entry
            .get_mut("resource")
            .map(Value::take)
            .unwrap_or_default();
        let text = |name: &str| entry["request"][name].as_str().map(str::to_owned);
        let method = match entry["request"]["method"].as_str() {
            Some("GET") => Method::GET,
            Some("POST") => Method::POST,
            Some("PUT") => Method::PUT,
            Some("DELETE") => Method::DELETE,
            _ => {
                return Err(Problem::bad_request(
                    "request.method must be GET, POST, PUT or DELETE",
                ));
            }
        };
        let url = text("url").ok_or_else(|| Problem::bad_request("request.url is missing"))?;
        let relative = url.strip_prefix(base).unwrap_or(&url);
        let (path, query) = relative.split_once('?').unwrap_or((relative, ""));
        Ok(Self {
            body,
            if_match: text("ifMatch"),
            if_none_match: text("ifNoneMatch"),
            if_none_exist: text("ifNoneExist"),
            ..Self::new(method, path, query)?
        })
    }

    fn new(method: Method, path: &str, query: &str) -> Result<Self, Problem> {
        let segments: Vec<_> = path.trim_matches('/').split('/').collect();
        let kind = ResourceType::from_name(segments[0]);
        let after_type = if kind.is_some() {
            &segments[1..]
        } else {
            &segments[..]
        };
        let target = match (kind, after_type) {
            (None, [""]) => UrlTarget::System,
            (None, ["metadata"]) => UrlTarget::Metadata,
            (_, ["_history"]) => UrlTarget::History,
            (Some(_), []) => UrlTarget::Type,
            (Some(_), ["_search"]) => UrlTarget::Search,
            (Some(_), ["$validate"]) => UrlTarget::Validate,
            (Some(_), &[id]) => UrlTarget::Resource(id.into()),
            (Some(ResourceType::Practitioner), &[id, "$standing"]) => {
                UrlTarget::Standing(id.into())
            }
            (Some(_), &[id, "_history"]) => UrlTarget::ResourceHistory(id.into()),
            (Some(_), &[id, "_history", version]) => UrlTarget::Version {
                id: id.into(),
                version: version.into(),
            },
            _ => {
                return Err(Problem::not_found(format!(
                    "nothing is served at {path:?}; a URL here is Type or Type/id"
                )));
            }
        };
        Ok(Self {
            method,
            kind,
            target,
            parameters: parameters::parse(query.as_bytes()),
            body: Value::Null,
            if_match: None,
            if_none_match: None,
            if_none_exist: None,
        })
    }

    /// Adds the parameters in the body of a `POST _search`.
    pub fn add_form(&mut self, form: &[u8]) {
        self.parameters.extend(parameters::parse(form));
    }

    pub fn is_write(&self) -> bool {
        let is_posted_read = self.method == Method::POST
            && matches!(self.target, UrlTarget::Search | UrlTarget::Validate);
        self.method != Method::GET && !is_posted_read
    }
}
