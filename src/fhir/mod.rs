//! FHIR R4 as data: resources in JSON and XML, their definitions, paths and search parameters. No I/O.

pub mod cql;
mod date;
mod elements;
mod outcome;
mod parameters;
mod path;
mod resource;
mod resource_type;
mod subset;
mod validate;
pub mod xml;

pub use date::TimeRange;
pub use elements::{Member, Structure, Type};
pub use outcome::{outcome, outcome_issue};
pub use parameters::{Element, Parameter, ParameterKind, tables_fingerprint};
pub use path::{Condition, Path};
pub use resource::{Resource, for_each_reference, is_valid_id, npis};
pub use resource_type::ResourceType;
pub use subset::{Subset, add_label, has_label};
pub use validate::{Issue, IssueKind, profile_issues, structure_issues};

/// The start of our own extensions and code systems. The project has no domain, and `.invalid` can never become
/// someone else's.
pub const OWN: &str = "https://bonafide.invalid/fhir";
pub const NPI_SYSTEM: &str = "http://hl7.org/fhir/sid/us-npi";
/// The name that CMS's national directory uses for the same numbers.
const NPI_NAMING_SYSTEM: &str = "http://terminology.hl7.org/NamingSystem/npi";

pub fn is_npi_system(system: &str) -> bool {
    system == NPI_SYSTEM || system == NPI_NAMING_SYSTEM
}

/// The members of a repeating element; a lone value counts as one.
pub fn items(value: &serde_json::Value) -> &[serde_json::Value] {
    match value {
        serde_json::Value::Array(items) => items,
        serde_json::Value::Null => &[],
        single => std::slice::from_ref(single),
    }
}

/// Takes out an object's nulls and empty lists, which FHIR does not have.
pub fn pruned(mut json: serde_json::Value) -> serde_json::Value {
    if let Some(members) = json.as_object_mut() {
        members.retain(|_, value| {
            !value.is_null() && value.as_array().is_none_or(|list| !list.is_empty())
        });
    }
    json
}

/// Text that is not blank. Published files often leave the quotes off an identifier, so a number counts.
pub fn text(value: &serde_json::Value) -> Option<&str> {
    value
        .as_str()
        .or(value.as_number().map(serde_json::Number::as_str))
        .filter(|text| !text.trim().is_empty())
}
