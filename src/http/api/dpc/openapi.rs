//! The API's OpenAPI description, made from its table of routes.

use serde_json::{Value, json};

use super::{answer::DpcAnswer, request::DpcRequest, route::DpcAccess, table};
use crate::{fhir::pruned, http::support::Problem};

/// A route, as OpenAPI lists it.
struct OpenApiOperation<'a> {
    /// The method in lower case.
    method: &'a str,
    path: &'a str,
    summary: &'a str,
    needs_token: bool,
}

/// The routes that are not in the table: those of jobs, and those that the OAuth module serves.
const OTHER_OPERATIONS: [OpenApiOperation; 5] = [
    OpenApiOperation {
        method: "get",
        path: "/Jobs/{id}",
        summary: "A job's progress, or its manifest",
        needs_token: true,
    },
    OpenApiOperation {
        method: "delete",
        path: "/Jobs/{id}",
        summary: "Delete a job",
        needs_token: true,
    },
    OpenApiOperation {
        method: "get",
        path: "/Data/{file}",
        summary: "Download a file",
        needs_token: true,
    },
    OpenApiOperation {
        method: "post",
        path: "/Token/auth",
        summary: "Exchange a signed assertion for an access token",
        needs_token: false,
    },
    OpenApiOperation {
        method: "post",
        path: "/Token/validate",
        summary: "Check an assertion without using it",
        needs_token: false,
    },
];

/// Lists the query parameters that are documented for a route. The method is in lower case.
pub fn query_parameters(method: &str, path: &str) -> &'static [&'static str] {
    match (method, path) {
        ("get", "/Patient" | "/Practitioner") => &["identifier", "_count", "_offset"],
        ("get", "/Group") => &["characteristic-value", "member"],
        ("get", "/Group/{id}/$export" | "/Patient/{id}/$export") => {
            &["_type", "_since", "_outputFormat"]
        }
        ("get", "/Patient/{id}/$everything") => &["_since"],
        ("post", "/Token") => &["label", "expiration"],
        ("post", "/Key") => &["label"],
        _ => &[],
    }
}

pub fn document(request: &DpcRequest) -> Result<DpcAnswer, Problem> {
    let mut paths = json!({});
    for route in table() {
        let operation = OpenApiOperation {
            method: &route.method.as_str().to_lowercase(),
            path: route.path,
            summary: route.summary,
            needs_token: !matches!(route.access, DpcAccess::Anyone),
        };
        operation.add_to(&mut paths);
    }
    for operation in OTHER_OPERATIONS {
        operation.add_to(&mut paths);
    }
    Ok(DpcAnswer::ok(json!({
        "openapi": "3.0.3",
        "info": {
            "title": "Bonafide: Data at the Point of Care",
            "version": env!("CARGO_PKG_VERSION"),
        },
        "servers": [{"url": request.base()}],
        "paths": paths,
        "components": {"securitySchemes": {"token": {"type": "http", "scheme": "bearer"}}},
    })))
}

impl OpenApiOperation<'_> {
    fn add_to(&self, paths: &mut Value) {
        let path = if self.path.is_empty() { "/" } else { self.path };
        paths[path][self.method] = pruned(json!({
            "summary": self.summary,
            "security": self.needs_token.then(|| json!([{"token": []}])),
            "parameters": self.parameters(),
            "requestBody": self.has_body().then(|| self.request_body()),
            "responses": {
                "2XX": {"description": "Done"},
                "default": {"description": "Refused, with the cause"},
            },
        }));
    }

    fn has_body(&self) -> bool {
        matches!(self.method, "post" | "put")
    }

    fn parameters(&self) -> Vec<Value> {
        let mut parameters = Vec::new();
        for segment in self.path.split('/') {
            if segment.starts_with('{') {
                parameters.push(required(parameter(
                    segment.trim_matches(['{', '}']),
                    "path",
                )));
            }
        }
        for name in query_parameters(self.method, self.path) {
            parameters.push(parameter(name, "query"));
        }
        let changes_roster = self.path.starts_with("/Group") && self.has_body();
        if changes_roster || self.path.starts_with("/Patient/{id}/") {
            parameters.push(parameter("X-Provenance", "header"));
        }
        if self.path.ends_with("$export") {
            parameters.push(required(parameter("Prefer", "header")));
        }
        parameters
    }

    fn request_body(&self) -> Value {
        let (media_type, schema_type) = match self.path {
            "/Token/auth" => ("application/x-www-form-urlencoded", "object"),
            "/Token/validate" => ("text/plain", "string"),
            "/Token" | "/Key" => ("application/json", "object"),
            _ => ("application/fhir+json", "object"),
        };
        json!({"content": {media_type: {"schema": {"type": schema_type}}}})
    }
}

/// Describes an optional parameter. `place` is `path`, `query` or `header`.
fn parameter(name: &str, place: &str) -> Value {
    json!({"name": name, "in": place, "required": false, "schema": {"type": "string"}})
}

fn required(mut parameter: Value) -> Value {
    parameter["required"] = true.into();
    parameter
}
