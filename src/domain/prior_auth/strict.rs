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
    }
    // A differential update comes with little of what it refers to.
    if !request.is_differential() {
        for (path, reference) in needed_references(claim) {
            if let Some(literal) = text(&reference["reference"]) {
                demand(
                    !request.targets(reference).is_empty(),
                    &in_claim(&path),
                    &format!("{literal} must be in the Bundle"),
                );
            }
        }
    }
    issues
}

/// The references without which no decision can be made, each with its path. Any other that leads
/// nowhere only keeps the rules from approving, and only if they need it.
fn needed_references(claim: &Value) -> Vec<(String, &Value)> {
    let mut needed: Vec<_> = ["patient", "provider", "insurer"]
        .map(|name| (name.to_owned(), &claim[name]))
        .into();
    for (list, member) in [("insurance", "coverage"), ("careTeam", "provider")] {
        for (at, element) in items(&claim[list]).iter().enumerate() {
            needed.push((format!("{list}[{at}].{member}"), &element[member]));
        }
    }
    needed
}
