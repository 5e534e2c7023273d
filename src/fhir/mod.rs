//! FHIR R4 as data: resources in JSON and XML, their definitions, paths and search parameters.
//!
//! This layer does no I/O, and knows nothing of storage or callers. It may import only `system`.
//! "NDH" is HL7's implementation guide for a National Directory of Healthcare providers.

pub mod cql;
mod date;
mod elements;
mod outcome;
mod parameters;
mod path;
mod profile;
mod resource;
mod resource_type;
pub mod size;
mod subset;
mod validate;
pub mod xml;

pub use date::TimeRange;
pub use elements::{ElementType, KeyedMember, Structure, StructureMember};
pub use outcome::{outcome, outcome_issue};
pub use parameters::{Parameter, ParameterKind, SearchElement, tables_fingerprint};
pub use path::{FhirPath, FhirPathCondition};
pub use profile::profile_issues;
pub use resource::{Resource, for_each_reference, is_valid_id, npis};
pub use resource_type::ResourceType;
use serde_json::Value;
pub use subset::{Subset, add_label, has_label};
pub use validate::{Issue, IssueKind, structure_issues};

/// The start of the URLs of our own extensions and code systems. The project has no domain, and
/// `.invalid` can never become someone else's.
pub const OWN_URL_BASE: &str = "https://bonafide.invalid/fhir";
/// The identifier system of National Provider Identifiers.
pub const NPI_SYSTEM: &str = "http://hl7.org/fhir/sid/us-npi";
/// The name that CMS's national directory uses for the same numbers.
const NPI_NAMING_SYSTEM: &str = "http://terminology.hl7.org/NamingSystem/npi";

pub fn is_npi_system(system: &str) -> bool {
    system == NPI_SYSTEM || system == NPI_NAMING_SYSTEM
}

/// Returns the items of a repeating element. A lone value counts as one item, and null as none.
pub fn items(value: &Value) -> &[Value] {
    match value {
        Value::Array(items) => items,
        Value::Null => &[],
        single => std::slice::from_ref(single),
    }
}

/// Removes an object's own null and empty-array members, which FHIR does not allow. Nested objects
/// are left as they are.
pub fn pruned(mut json: Value) -> Value {
    if let Some(members) = json.as_object_mut() {
        members.retain(|_, value| {
            !value.is_null() && value.as_array().is_none_or(|list| !list.is_empty())
        });
    }
    json
}

/// Returns a value's text, unless it is blank. Published files often leave the quotes off an
/// identifier, so a number counts as text.
pub fn text(value: &Value) -> Option<&str> {
    value
        .as_str()
        .or(value.as_number().map(serde_json::Number::as_str))
        .filter(|text| !text.trim().is_empty())
}
