//! One interaction, whether it came as an HTTP request or as an entry of a Bundle.

use actix_web::http::{Method, header};
use serde_json::Value;

use super::{Call, Problem};
use crate::fhir::ResourceType;

pub type Parameters = Vec<(String, String)>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    System,
    Metadata,
    /// The whole type, or with a query the resources that match.
    Type,
    Search,
    Validate,
    History,
    Resource(String),
    ResourceHistory(String),
    Version(String, String),
    Standing(String),
}

pub struct Request {
    pub method: Method,
    pub kind: Option<ResourceType>,
    pub target: Target,
    /// Without those that choose the format.
    pub parameters: Parameters,
    /// Null if there is none.
    pub body: Value,
    pub if_match: Option<String>,
    pub if_none_match: Option<String>,
    pub if_none_exist: Option<String>,
}

impl Request {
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
                path.strip_prefix("/fhir").unwrap_or_default(),
                call.request.query_string(),
            )?
        })
    }

    pub fn of_entry(mut entry: Value, base: &str) -> Result<Self, Problem> {
        let body = entry
            .get_mut("resource")
            .map(Value::take)
            .unwrap_or_default();
        let text = |name: &str| entry["request"][name].as_str().map(str::to_owned);
        let method = text("method").and_then(|name| {
            [Method::GET, Method::POST, Method::PUT, Method::DELETE]
                .into_iter()
                .find(|known| *known == *name)
        });
        let method = method.ok_or_else(|| {
            Problem::bad_request("request.method must be GET, POST, PUT or DELETE")
        })?;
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
        let target = match (kind, &segments[usize::from(kind.is_some())..]) {
            (None, [""]) => Target::System,
            (None, ["metadata"]) => Target::Metadata,
            (_, ["_history"]) => Target::History,
            (Some(_), []) => Target::Type,
            (Some(_), ["_search"]) => Target::Search,
            (Some(_), ["$validate"]) => Target::Validate,
            (Some(_), &[id]) => Target::Resource(id.into()),
            (Some(ResourceType::Practitioner), &[id, "$standing"]) => Target::Standing(id.into()),
            (Some(_), &[id, "_history"]) => Target::ResourceHistory(id.into()),
            (Some(_), &[id, "_history", version]) => Target::Version(id.into(), version.into()),
            _ => {
                return Err(Problem::not_found(format!(
                    "nothing is served at {path:?}; a URL here is Type or Type/id"
                )));
            }
        };
        let (parameters, body) = (parameters(query.as_bytes()), Value::Null);
        Ok(Self {
            method,
            kind,
            target,
            parameters,
            body,
            if_match: None,
            if_none_match: None,
            if_none_exist: None,
        })
    }

    pub fn add_form(&mut self, form: &[u8]) {
        self.parameters.extend(parameters(form));
    }

    pub fn is_write(&self) -> bool {
        self.method != Method::GET
            && !(self.method == Method::POST
                && matches!(self.target, Target::Search | Target::Validate))
    }
}

pub fn parameters(query: &[u8]) -> Parameters {
    form_urlencoded::parse(query)
        .filter(|(name, _)| name != "_format" && name != "_pretty")
        .map(|(name, value)| (name.into(), value.into()))
        .collect()
}
