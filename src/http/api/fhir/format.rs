//! JSON or XML, for bodies in both directions.

use actix_web::{
    HttpRequest,
    http::{StatusCode, header},
};
use serde_json::Value;

use super::Problem;
use crate::{fhir::xml, http::support::ErrorCode};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Json,
    PrettyJson,
    Xml,
}

impl Format {
    pub fn wanted(request: &HttpRequest) -> Result<Self, Problem> {
        let parameter = |wanted: &str| {
            let query = Some(request.query_string()).filter(|query| query.contains(wanted))?;
            form_urlencoded::parse(query.as_bytes())
                .find(|(name, _)| name == wanted)
                .map(|(_, value)| value)
        };
        let header = |name| {
            request
                .headers()
                .get(name)
                .and_then(|value| value.to_str().ok())
                .unwrap_or_default()
        };
        let chosen = match parameter("_format") {
            Some(format) => Self::named(&format),
            None => Self::accepted(
                header(header::ACCEPT),
                Self::named(header(header::CONTENT_TYPE)).unwrap_or(Self::Json),
            ),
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

    fn named(name: &str) -> Option<Self> {
        let media_type = name.split(';').next().unwrap_or_default();
        [("json", Self::Json), ("xml", Self::Xml)]
            .into_iter()
            .find(|(word, _)| media_type.contains(word))
            .map(|(_, format)| format)
    }

    /// The most preferred, and of equals the first.
    fn accepted(accept: &str, for_any: Self) -> Option<Self> {
        // A browser lists XML only because it lists everything.
        if accept.is_empty() || accept.contains("text/html") {
            return Some(for_any);
        }
        let offer = |offer: &str| {
            let quality = offer
                .split(';')
                .find_map(|part| part.trim().strip_prefix("q=")?.parse::<f32>().ok())
                .unwrap_or(1.0);
            let (format, is_named) = Self::named(offer)
                .map_or((offer.contains("/*").then_some(for_any), false), |named| {
                    (Some(named), true)
                });
            Some((((quality * 1000.0) as u32, is_named), format?)).filter(|_| quality > 0.0)
        };
        accept
            .rsplit(',')
            .filter_map(offer)
            .max_by_key(|(rank, _)| *rank)
            .map(|(_, format)| format)
    }

    /// curl labels every body a form unless told otherwise, so that and no label leave it to the body's start.
    pub fn sent(content_type: Option<&str>, body: &[u8]) -> Result<Self, Problem> {
        let by_content = if body.iter().find(|byte| byte.is_ascii_graphic()) == Some(&b'<') {
            Self::Xml
        } else {
            Self::Json
        };
        let label =
            content_type.filter(|label| !label.starts_with("application/x-www-form-urlencoded"));
        label.map_or(Some(by_content), Self::named).ok_or_else(|| {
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

    pub fn render(self, json: Vec<u8>) -> serde_json::Result<Vec<u8>> {
        match self {
            Self::Json => Ok(json),
            Self::PrettyJson => serde_json::to_vec_pretty(&serde_json::from_slice::<Value>(&json)?),
            Self::Xml => Ok(xml::to_xml(&serde_json::from_slice(&json)?).into()),
        }
    }
}
