//! Writes `searchset` and `history` Bundles as text, so that stored resources are copied into them
//! without being parsed.

use std::borrow::Cow;

use serde_json::{Value, json};

use super::{
    answer::{FhirAnswer, etag},
    context::FhirContext,
    outcome,
    parameters::ParameterPairs,
};
use crate::{
    domain::fhir_search::{SearchMatch, VisibleVersion},
    fhir::Subset,
    http::support::{Call, Reply},
    storage::Result,
};

/// About how many bytes a Bundle takes beside its entries.
const HEAD_BYTES: usize = 1024;

/// A Bundle that is being written. Its text always ends inside an open array: first that of the
/// links, and then that of the entries.
///
/// URLs are written without JSON escapes. That is safe only because hosts and ids have been checked
/// and queries are percent-encoded, so never pass other text from the caller.
pub struct BundleWriter<'a> {
    out: Vec<u8>,
    base: &'a str,
    subset: Option<&'a Subset>,
    has_entries: bool,
}

/// Where a page is, and where the next starts.
pub struct Paging<'a> {
    /// The path of the search, below the base.
    pub path: &'a str,
    pub parameters: &'a ParameterPairs,
    pub total: Option<usize>,
    /// The `_after` of the next page, if there is one.
    pub next: Option<String>,
}

/// A resource that is made for an answer instead of being stored as FHIR.
pub struct MadeResource {
    pub full_url: String,
    pub resource: Value,
}

/// Returns a resource's JSON, cut down to the subset if one is wanted.
pub fn body<'s>(resource: &'s VisibleVersion, subset: Option<&Subset>) -> Result<Cow<'s, [u8]>> {
    let Some(subset) = subset else {
        return Ok(resource.body().into());
    };
    let mut json = resource.json()?;
    subset.apply(&mut json);
    Ok(serde_json::to_vec(&json)?.into())
}

impl<'a> BundleWriter<'a> {
    /// Writes the Bundle's type, total and links, and reserves `entry_bytes` for its entries.
    pub fn start(
        kind: &str,
        base: &'a str,
        subset: Option<&'a Subset>,
        paging: &Paging,
        entry_bytes: usize,
    ) -> Self {
        let mut bundle = Self {
            out: Vec::with_capacity(HEAD_BYTES + entry_bytes),
            base,
            subset,
            has_entries: false,
        };
        bundle.push([r#"{"resourceType":"Bundle","type":""#, kind, "\","]);
        if let Some(total) = paging.total {
            bundle.push([r#""total":"#, &total.to_string(), ","]);
        }
        bundle.push([r#""link":["#]);
        bundle.push_link("self", paging.path, paging.parameters.iter());

        let first_page = || {
            paging
                .parameters
                .iter()
                .filter(|(name, _)| name != "_after")
        };
        if first_page().count() < paging.parameters.len() {
            bundle.push([","]);
            bundle.push_link("first", paging.path, first_page());
        }
        if let Some(after) = &paging.next {
            let cursor = ("_after".into(), after.clone());
            bundle.push([","]);
            bundle.push_link("next", paging.path, first_page().chain([&cursor]));
        }
        bundle
    }

    pub fn add_match(&mut self, matched: &SearchMatch) -> Result<()> {
        if matched.score.is_none() && matched.distance.is_none() {
            return self.add(&matched.shown, self.subset, r#""search":{"mode":"match"}"#);
        }
        let mut search = json!({});
        if let Some(distance) = matched.distance {
            let (value, unit) = distance.in_searched_unit();
            search["extension"] = json!([{
                "url": "http://hl7.org/fhir/StructureDefinition/location-distance",
                "valueDistance": {
                    "value": value,
                    "unit": unit,
                    "system": "http://unitsofmeasure.org",
                    "code": unit,
                },
            }]);
        }
        search["mode"] = "match".into();
        if let Some(score) = matched.score {
            let to_three_decimals = (score * 1e3).round() / 1e3;
            search["score"] = to_three_decimals.into();
        }
        self.add(
            &matched.shown,
            self.subset,
            &format!(r#""search":{search}"#),
        )
    }

    pub fn add_included(&mut self, resource: &VisibleVersion) -> Result<()> {
        // `_elements` names elements of the searched type, so it does not apply to other resources.
        let subset = self
            .subset
            .filter(|subset| !matches!(subset, Subset::Elements(_)));
        self.add(resource, subset, r#""search":{"mode":"include"}"#)
    }

    /// Adds an entry of a history, with the request and response that would have made the version.
    pub fn add_version(&mut self, version: &VisibleVersion) -> Result<()> {
        let entry = &version.entry;
        let key = &entry.header.key;
        let (method, url, status) = if entry.is_deleted() {
            ("DELETE", key.path(), "204 No Content")
        } else if entry.header.version == 1 {
            ("POST", key.kind(), "201 Created")
        } else {
            ("PUT", key.path(), "200 OK")
        };
        let request = json!({"method": method, "url": url});
        let response = json!({
            "status": status,
            "etag": etag(entry.header.version),
            "lastModified": format!("{:.6}", entry.time()),
        });
        let members = format!(r#""request":{request},"response":{response}"#);
        self.add(version, self.subset, &members)
    }

    /// Adds an OperationOutcome with these issues, if there are any.
    pub fn add_warnings(&mut self, warnings: Vec<Value>) {
        if !warnings.is_empty() {
            let url = uuid::Uuid::new_v4().urn().to_string();
            self.add_made(&url, &outcome::of_issues(warnings), "outcome");
        }
    }

    pub fn finish(mut self) -> Vec<u8> {
        self.push(["]}"]);
        self.out
    }

    fn add_made(&mut self, url: &str, resource: &Value, search_mode: &str) {
        self.open_entry();
        self.push([url, r#"","resource":"#, &resource.to_string()]);
        self.push([r#","search":{"mode":""#, search_mode, "\"}}"]);
    }

    /// Adds a stored resource. `members` is the JSON text of the entry's remaining members.
    fn add(
        &mut self,
        resource: &VisibleVersion,
        subset: Option<&Subset>,
        members: &str,
    ) -> Result<()> {
        self.open_entry();
        self.push([self.base, "/", resource.entry.header.key.path(), "\","]);
        if !resource.entry.is_deleted() {
            self.push([r#""resource":"#]);
            self.out.extend_from_slice(&body(resource, subset)?);
            self.push([","]);
        }
        self.push([members, "}"]);
        Ok(())
    }

    /// Starts an entry, up to the opening quote of its `fullUrl`.
    fn open_entry(&mut self) {
        let separator = if self.has_entries {
            ","
        } else {
            r#"],"entry":["#
        };
        self.has_entries = true;
        self.push([separator, r#"{"fullUrl":""#]);
    }

    fn push_link<'p>(
        &mut self,
        relation: &str,
        path: &str,
        parameters: impl Iterator<Item = &'p (String, String)>,
    ) {
        let query = form_urlencoded::Serializer::new(String::new())
            .extend_pairs(parameters)
            .finish();
        let separator = if query.is_empty() { "" } else { "?" };
        self.push([r#"{"relation":""#, relation, r#"","url":""#]);
        self.push([self.base, "/", path, separator, &query, "\"}"]);
    }

    fn push<const N: usize>(&mut self, parts: [&str; N]) {
        for part in parts {
            self.out.extend_from_slice(part.as_bytes());
        }
    }
}

/// Answers with a `searchset` of resources that are not stored as FHIR.
pub async fn searchset(
    call: &Call,
    context: &FhirContext,
    paging: &Paging<'_>,
    matches: impl Iterator<Item = MadeResource>,
) -> Reply {
    let mut bundle = BundleWriter::start("searchset", &context.base, None, paging, 0);
    for made in matches {
        bundle.add_made(&made.full_url, &made.resource, "match");
    }
    FhirAnswer::ok(bundle.finish()).respond_to(call).await
}
