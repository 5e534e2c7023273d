//! OperationOutcomes.

use serde_json::{Value, json};

/// An outcome must have an issue, so with none it says that all is well.
pub fn outcome(issues: impl IntoIterator<Item = Value>) -> Value {
    let mut issues: Vec<_> = issues.into_iter().collect();
    if issues.is_empty() {
        issues.push(outcome_issue(
            "information",
            "informational",
            "no issues were found",
        ));
    }
    json!({"resourceType": "OperationOutcome", "issue": issues})
}

pub fn outcome_issue(severity: &str, code: &str, message: &str) -> Value {
    json!({"severity": severity, "code": code, "details": {"text": message}, "diagnostics": message})
}
