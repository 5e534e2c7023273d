//! Writes `searchset` and `history` Bundles around stored bytes, which are not parsed.

use std::borrow::Cow;

use serde_json::{Value, json};

use super::{Answer, Call, Context, Format, Reply, answer::etag, outcome, request::Parameters};
use crate::{
    domain::fhir_search::{Match, Shown},
    fhir::Subset,
    storage::Result,
};

pub struct Bundle<'a> {
    out: Vec<u8>,
    base: &'a str,
    subset: Option<&'a Subset>,
    has_entries: bool,
}

/// Where a page is, and where the next starts.
pub struct Paging<'a> {
    /// Below the base.
    pub path: &'a str,
    pub parameters: &'a Parameters,
    pub total: Option<usize>,
    pub next: Option<String>,
}

pub fn body<'s>(shown: &'s Shown, subset: Option<&Subset>) -> Result<Cow<'s, [u8]>> {
    let Some(subset) = subset else {
        return Ok(shown.body().into());
    };
    let mut json = shown.json()?;
    subset.apply(&mut json);
    Ok(serde_json::to_vec(&json)?.into())
}

impl<'a> Bundle<'a> {
    /// URLs need no JSON escapes: hosts and ids are checked, and queries are encoded.
    pub fn start(
        kind: &str,
        base: &'a str,
        subset: Option<&'a Subset>,
        paging: &Paging,
        capacity: usize,
    ) -> Self {
        let mut bundle = Self {
            out: Vec::with_capacity(1024 + capacity),
            base,
            subset,
            has_entries: false,
        };
        bundle.push([r#"{"resourceType":"Bundle","type":""#, kind, "\","]);
        if let Some(total) = paging.total {
            bundle.push([r#""total":"#, &total.to_string(), ","]);
        }
        let mut link =
            |opening: &str, relation: &str, pairs: &mut dyn Iterator<Item = &(String, String)>| {
                let query = form_urlencoded::Serializer::new(String::new())
                    .extend_pairs(pairs)
                    .finish();
                let mark = if query.is_empty() { "" } else { "?" };
                bundle.push([
                    opening,
                    r#"{"relation":""#,
                    relation,
                    r#"","url":""#,
                    base,
                    "/",
                    paging.path,
                    mark,
                    &query,
                    "\"}",
                ]);
            };
        let from_start = || {
            paging
                .parameters
                .iter()
                .filter(|(name, _)| name != "_after")
        };
        link(r#""link":["#, "self", &mut paging.parameters.iter());
        if from_start().count() < paging.parameters.len() {
            link(",", "first", &mut from_start());
        }
        if let Some(after) = &paging.next {
            link(
                ",",
                "next",
                &mut from_start().chain([&("_after".into(), after.clone())]),
            );
        }
        bundle
    }

    pub fn add_match(&mut self, found: &Match) -> Result<()> {
        if found.score.is_none() && found.distance.is_none() {
            return self.add(&found.shown, r#""search":{"mode":"match"}"#);
        }
        let mut search = json!({});
        if let Some((value, unit)) = found.distance.map(|distance| distance.in_searched_unit()) {
            let distance = json!({"value": value, "unit": unit, "system": "http://unitsofmeasure.org", "code": unit});
            search["extension"] = json!([{"url": "http://hl7.org/fhir/StructureDefinition/location-distance", "valueDistance": distance}]);
        }
        search["mode"] = "match".into();
        if let Some(score) = found.score {
            search["score"] = ((score * 1e3).round() / 1e3).into();
        }
        self.add(&found.shown, &format!(r#""search":{search}"#))
    }

    pub fn add_included(&mut self, shown: &Shown) -> Result<()> {
        // `_elements` names elements of the searched type.
        let subset = self
            .subset
            .take_if(|subset| matches!(subset, Subset::Elements(_)));
        let added = self.add(shown, r#""search":{"mode":"include"}"#);
        self.subset = self.subset.or(subset);
        added
    }

    pub fn add_version(&mut self, shown: &Shown) -> Result<()> {
        let (entry, key) = (&shown.entry, &shown.entry.header.key);
        let (method, url, status) = match entry.header.version {
            _ if entry.is_deleted() => ("DELETE", key.path(), "204 No Content"),
            1 => ("POST", key.kind(), "201 Created"),
            _ => ("PUT", key.path(), "200 OK"),
        };
        let response = json!({"status": status, "etag": etag(entry.header.version), "lastModified": format!("{:.6}", entry.time())});
        self.add(
            shown,
            &format!(
                r#""request":{},"response":{response}"#,
                json!({"method": method, "url": url})
            ),
        )
    }

    pub fn add_warnings(&mut self, warnings: Vec<Value>) {
        if !warnings.is_empty() {
            self.add_made(
                &uuid::Uuid::new_v4().urn().to_string(),
                &outcome::of_issues(warnings),
                "outcome",
            );
        }
    }

    /// For a resource that is not stored as such.
    pub fn add_made(&mut self, url: &str, resource: &Value, mode: &str) {
        self.open_entry();
        self.push([
            url,
            r#"","resource":"#,
            &resource.to_string(),
            r#","search":{"mode":""#,
            mode,
            "\"}}",
        ]);
    }

    pub fn finish(mut self) -> Vec<u8> {
        self.push(["]}"]);
        self.out
    }

    fn add(&mut self, shown: &Shown, members: &str) -> Result<()> {
        self.open_entry();
        self.push([self.base, "/", shown.entry.header.key.path(), "\","]);
        if !shown.entry.is_deleted() {
            self.push([r#""resource":"#]);
            self.out.extend_from_slice(&body(shown, self.subset)?);
            self.push([","]);
        }
        self.push([members, "}"]);
        Ok(())
    }

    fn open_entry(&mut self) {
        let opening = if std::mem::replace(&mut self.has_entries, true) {
            ","
        } else {
            r#"],"entry":["#
        };
        self.push([opening, r#"{"fullUrl":""#]);
    }

    fn push<const N: usize>(&mut self, parts: [&str; N]) {
        parts
            .iter()
            .for_each(|part| self.out.extend_from_slice(part.as_bytes()));
    }
}

/// Answers with resources that are not stored as such, each with its URL.
pub async fn searchset(
    call: &Call,
    context: &Context,
    paging: &Paging<'_>,
    resources: impl Iterator<Item = (String, Value)>,
) -> Reply {
    let mut bundle = Bundle::start("searchset", &context.base, None, paging, 0);
    resources.for_each(|(url, resource)| bundle.add_made(&url, &resource, "match"));
    Answer::ok(bundle.finish())
        .into_response(call, Format::wanted(&call.request)?)
        .await
}
