//! FHIR R4 as data: resources, paths, dates and the table of search parameters. No I/O.

mod date;
mod parameters;
mod path;
mod resource;
mod resource_type;

pub use date::TimeRange;
pub use parameters::{Element, Parameter, ParameterKind, TABLES};
pub use resource::{Resource, is_valid_id};
pub use resource_type::ResourceType;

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
