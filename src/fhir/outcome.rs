//! Builds OperationOutcome resources, in which FHIR reports errors and warnings.

use serde_json::{Value, json};

/// Returns an OperationOutcome with these issues. It must have at least one, so with none it says
/// that all is well.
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

/// Returns one issue. The message is given twice, since clients differ in where they look for it.
pub fn outcome_issue(severity: &str, code: &str, message: &str) -> Value {
    json!({
        "severity": severity,
        "code": code,
        "details": {"text": message},
        "diagnostics": message,
    })
}
