//! What a resource must be to enter the directory.

use serde_json::Value;

use crate::fhir::{self, Issue, IssueKind, Resource};

/// Decides which kinds of issue keep a resource out. A malformed resource is always refused.
#[derive(Clone, Copy)]
pub struct Standards {
    /// Whether untidy resources are let in. Imports set it, since publishers' files cannot be sent
    /// back for repair.
    pub forgives_untidy: bool,
    /// Whether to refuse breaches of the National Directory of Healthcare's profiles, and elements
    /// that FHIR R4 lacks.
    pub is_strict: bool,
}

impl Standards {
    pub fn refuses(self, issue: &Issue) -> bool {
        match issue.kind {
            IssueKind::Malformed => true,
            IssueKind::Untidy => !self.forgives_untidy,
            IssueKind::Unknown | IssueKind::Profile => self.is_strict,
        }
    }

    /// Checks a resource, and returns it with the issues that were forgiven. The error lists the
    /// issues that were refused, and is never empty.
    pub fn admit(self, json: Value) -> Result<(Resource, Vec<Issue>), Vec<Issue>> {
        let path = json["resourceType"]
            .as_str()
            .unwrap_or("Resource")
            .to_owned();
        let resource = Resource::for_directory(json).map_err(|fault| {
            vec![Issue {
                kind: IssueKind::Malformed,
                path,
                message: fault.to_string(),
            }]
        })?;
        let (refused, forgiven): (Vec<_>, _) = issues(resource.json())
            .into_iter()
            .partition(|issue| self.refuses(issue));
        if refused.is_empty() {
            Ok((resource, forgiven))
        } else {
            Err(refused)
        }
    }
}

/// Lists all that is wrong with a resource, whether or not it would be refused.
pub fn issues(resource: &Value) -> Vec<Issue> {
    let mut issues = fhir::structure_issues(resource);
    issues.extend(fhir::profile_issues(resource));
    // A part that was read back and stored would silently lose the rest.
    for (list, code) in [("tag", "SUBSETTED"), ("security", "REDACTED")] {
        if fhir::has_label(resource, list, code) {
            let path = format!(
                "{}.meta.{list}",
                resource["resourceType"].as_str().unwrap_or_default()
            );
            issues.push(Issue {
                kind: IssueKind::Untidy,
                path,
                message: format!("says {code}: this is only a part of a resource"),
            });
        }
    }
    issues
}
