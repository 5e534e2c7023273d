//! The checks that PAS 2.2.1 demands of a request, beyond those needed to read it.

use std::collections::HashSet;

use serde_json::Value;

use super::PasRequest;
use crate::fhir::{self, Issue, IssueKind, items, text};

/// Lists all that is wrong with a request to `$submit`, or with `is_inquiry` to `$inquire`.
pub fn strict_issues(request: &PasRequest, is_inquiry: bool) -> Vec<Issue> {
    let mut issues = fhir::structure_issues(&request.bundle);
    let mut demand = |is_met: bool, path: &str, message: &str| {
        if !is_met {
            issues.push(Issue {
                kind: IssueKind::Malformed,
                path: path.into(),
                message: format!("in PAS 2.2, {message}"),
            });
        }
    };
    let bundle = &request.bundle;
    let claim = request.claim();
    let in_claim = |rest: &str| format!("Bundle.entry[0].resource.{rest}");
    demand(
        bundle["type"] == "collection",
        "Bundle.type",
        "it must be collection",
    );
    for name in ["identifier", "timestamp"] {
        demand(
            !bundle[name].is_null(),
            &format!("Bundle.{name}"),
            "it is required",
        );
    }
    demand(
        claim["use"] == "preauthorization",
        &in_claim("use"),
        "it must be preauthorization",
    );
    demand(
        claim["status"] == "active" || request.cancels_all(),
        &in_claim("status"),
        "it must be active",
    );
    demand(
        !claim["insurer"].is_null(),
        &in_claim("insurer"),
        "it is required",
    );
    if !is_inquiry {
        demand(
            !claim["identifier"].is_null(),
            &in_claim("identifier"),
            "it is required",
        );
        demand(
            !request.items().is_empty() || request.cancels_all(),
            &in_claim("item"),
            "it is required",
        );
        for (at, item) in request.items().iter().enumerate() {
            demand(
                !item["category"].is_null(),
                &in_claim(&format!("item[{at}].category")),
                "it is required",
            );
        }
    }
    let mut sequences = HashSet::new();
    for (at, information) in items(&claim["supportingInfo"]).iter().enumerate() {
        demand(
            sequences.insert(&information["sequence"]),
            &in_claim(&format!("supportingInfo[{at}].sequence")),
            "it must be unique",
        );
    }
    let mut urls = HashSet::new();
    for (at, entry) in request.entries().iter().enumerate() {
        let url = text(&entry["fullUrl"])
            .filter(|url| url.starts_with("http") || url.starts_with("urn:"));
        demand(
            url.is_some_and(|url| urls.insert(url)),
            &format!("Bundle.entry[{at}].fullUrl"),
            "it must be absolute and unique",
        );
        // The Claim that an update replaces comes without what it refers to, and a differential
        // update with little.
        if (at == 0 || entry["resource"]["resourceType"] != "Claim") && !request.is_differential() {
            demand(
                refers_within(request, &entry["resource"]),
                &format!("Bundle.entry[{at}].resource"),
                "all that it refers to must be in the Bundle",
            );
        }
    }
    issues
}

/// Tells whether each reference of a resource, outside `related`, leads to an entry of the Bundle
/// or is to a contained resource.
fn refers_within(request: &PasRequest, resource: &Value) -> bool {
    let mut copy = resource.clone();
    if let Some(members) = copy.as_object_mut() {
        members.shift_remove("related");
    }
    let mut all_resolve = true;
    fhir::for_each_reference(&mut copy, &mut |reference| {
        all_resolve &= reference.starts_with('#') || !request.positions(reference).is_empty()
    });
    all_resolve
}
