//! What a resource must be to enter the directory.

use serde_json::Value;

use crate::fhir::{self, Issue, IssueKind, Resource};

#[derive(Clone, Copy)]
pub struct Standards {
    /// For imports, since publishers' files cannot be sent back for repair.
    pub forgives_untidy: bool,
    /// Refuse breaches of NDH's profiles, and elements that R4 lacks.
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

    /// Gives the resource with what was forgiven, or else all that is refused, which is never nothing.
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
