//! Checks a resource against the profiles of NDH, the national directory's implementation guide.

use std::sync::LazyLock;

use serde_json::Value;

use super::{FhirPathCondition, Issue, IssueKind, Structure};

/// One rule on each line, with the fields of [`ProfileRule`] separated by tabs.
const RULE_TABLE: &str = include_str!("../../assets/fhir/ndh-profiles.tsv");

struct ProfileRule {
    resource: &'static str,
    /// The element that an issue names.
    element: &'static str,
    /// What must be true of the resource.
    condition: FhirPathCondition,
    message: &'static str,
}

static PROFILE_RULES: LazyLock<Vec<ProfileRule>> = LazyLock::new(|| {
    RULE_TABLE
        .lines()
        .skip(1)
        .map(|line| ProfileRule::parse(line).expect("a test reads this compiled-in table"))
        .collect()
});

impl ProfileRule {
    fn parse(line: &'static str) -> Option<Self> {
        let cells: Vec<_> = line.split('\t').collect();
        let [resource, element, condition, message] = cells.try_into().ok()?;
        let condition =
            FhirPathCondition::parse(condition, Structure::of_resource(resource)?).ok()?;
        Some(Self {
            resource,
            element,
            condition,
            message,
        })
    }
}

/// Returns an issue for each of NDH's rules that the resource breaks.
pub fn profile_issues(resource: &Value) -> impl Iterator<Item = Issue> {
    let kind = resource["resourceType"].as_str().unwrap_or_default();
    PROFILE_RULES
        .iter()
        .filter(move |rule| rule.resource == kind && !rule.condition.holds(resource))
        .map(|rule| Issue {
            kind: IssueKind::Profile,
            path: [rule.resource, rule.element].join("."),
            message: ["in NDH, ", rule.message].concat(),
        })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_network_has_rules_beyond_an_organizations() {
        let breaches = |code| {
            let organization = json!({
                "resourceType": "Organization",
                "active": true,
                "name": "A",
                "type": [{"coding": [{"code": code}]}],
            });
            profile_issues(&organization)
                .map(|issue| issue.path)
                .collect::<Vec<_>>()
        };
        assert!(breaches("prov").is_empty());
        assert_eq!(breaches("ntwk"), ["Organization.partOf"]);
    }
}
