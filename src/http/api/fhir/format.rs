//! Chooses between JSON and XML, and converts bodies in both directions.

use std::borrow::Cow;

use actix_web::{
    HttpRequest,
    http::{StatusCode, header},
};
use serde_json::Value;

use crate::{
    fhir::xml,
    http::support::{ErrorCode, Problem},
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum WireFormat {
    Json,
    PrettyJson,
    Xml,
}

impl WireFormat {
    /// Chooses the answer's format: by `_format`, or else by `Accept`, or else as the body was
    /// sent.
    pub fn wanted(request: &HttpRequest) -> Result<Self, Problem> {
        let parameter = |name| query_parameter(request, name);
        let header = |name| {
            request
                .headers()
                .get(name)
                .and_then(|value| value.to_str().ok())
                .unwrap_or_default()
        };
        let chosen = match parameter("_format") {
            Some(format) => Self::named(&format),
            None => {
                let as_sent = Self::named(header(header::CONTENT_TYPE)).unwrap_or(Self::Json);
                Self::accepted(header(header::ACCEPT), as_sent)
            }
        };
        match chosen {
            Some(Self::Json) if parameter("_pretty").is_some_and(|value| value == "true") => {
                Ok(Self::PrettyJson)
            }
            Some(format) => Ok(format),
            None => Err(Problem::new(
                StatusCode::NOT_ACCEPTABLE,
                ErrorCode::NotSupported,
                "only application/fhir+json and application/fhir+xml are served",
            )),
        }
    }

    /// Reads a media type, or the short `json` or `xml` that `_format` allows.
    fn named(name: &str) -> Option<Self> {
        let media_type = name.split(';').next().unwrap_or_default();
        if media_type.contains("json") {
            Some(Self::Json)
        } else if media_type.contains("xml") {
            Some(Self::Xml)
        } else {
            None
        }
    }

    /// Chooses the most preferred format of an `Accept` header. A wildcard stands for `default`,
    /// and loses to a named format of the same quality.
    fn accepted(accept: &str, default: Self) -> Option<Self> {
        // A browser lists XML only because it lists everything.
        if accept.is_empty() || accept.contains("text/html") {
            return Some(default);
        }
        // Of equal items `max_by_key` keeps the last, so going backward prefers the first.
        let best = accept
            .rsplit(',')
            .filter_map(|item| AcceptedFormat::parse(item, default))
            .max_by_key(|accepted| (accepted.quality_per_mille, accepted.is_named))?;
        Some(best.format)
    }

    /// Finds the format of a request's body. curl labels every body a form unless told otherwise,
    /// so with that label, or with none, the body's first character decides.
    pub fn sent(content_type: Option<&str>, body: &[u8]) -> Result<Self, Problem> {
        let format = match content_type {
            Some(label) if !label.starts_with("application/x-www-form-urlencoded") => {
                Self::named(label)
            }
            _ if body.iter().find(|byte| byte.is_ascii_graphic()) == Some(&b'<') => Some(Self::Xml),
            _ => Some(Self::Json),
        };
        format.ok_or_else(|| {
            Problem::new(
                StatusCode::UNSUPPORTED_MEDIA_TYPE,
                ErrorCode::NotSupported,
                "Content-Type must be application/fhir+json or application/fhir+xml",
            )
        })
    }

    pub fn parse(self, body: &[u8]) -> Result<Value, Problem> {
        let text = std::str::from_utf8(body)
            .map_err(|error| Problem::bad_request(format!("the body is not UTF-8: {error}")))?;
        match self {
            Self::Xml => xml::from_xml(text).map_err(Problem::bad_request),
            _ => serde_json::from_str(text).map_err(|error| {
                Problem::bad_request(format!("the body is not valid JSON: {error}"))
            }),
        }
    }

    pub fn content_type(self) -> &'static str {
        if self == Self::Xml {
            "application/fhir+xml; charset=utf-8"
        } else {
            "application/fhir+json; charset=utf-8"
        }
    }

    /// Converts compact JSON to this format.
    pub fn render(self, json: Vec<u8>) -> serde_json::Result<Vec<u8>> {
        match self {
            Self::Json => Ok(json),
            Self::PrettyJson => serde_json::to_vec_pretty(&serde_json::from_slice::<Value>(&json)?),
            Self::Xml => Ok(xml::to_xml(&serde_json::from_slice(&json)?).into()),
        }
    }
}

/// One item of an `Accept` header that the server can satisfy.
struct AcceptedFormat {
    format: WireFormat,
    quality_per_mille: u32,
    /// Whether the item names the format, instead of being a wildcard.
    is_named: bool,
}

impl AcceptedFormat {
    fn parse(item: &str, default: WireFormat) -> Option<Self> {
        let quality = item
            .split(';')
            .find_map(|part| part.trim().strip_prefix("q=")?.parse::<f32>().ok())
            .unwrap_or(1.0);
        let named = WireFormat::named(item);
        let is_acceptable = quality > 0.0 && (named.is_some() || item.contains("/*"));
        if !is_acceptable {
            return None;
        }
        Some(Self {
            format: named.unwrap_or(default),
            quality_per_mille: (quality * 1000.0) as u32,
            is_named: named.is_some(),
        })
    }
}

fn query_parameter<'a>(request: &'a HttpRequest, wanted: &str) -> Option<Cow<'a, str>> {
    let query = request.query_string();
    // Most queries lack the parameter, and this spares them the decoding.
    if !query.contains(wanted) {
        return None;
    }
    let (_, value) = form_urlencoded::parse(query.as_bytes()).find(|(name, _)| name == wanted)?;
    Some(value)
}
