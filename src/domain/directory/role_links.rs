//! Links each self-attested role to the NPI that it names, so that it can be found when the NPI's
//! holder changes.

use serde_json::Value;

use crate::{
    fhir::text,
    storage::{
        Result,
        index::{Field, Terms},
        ledger::Records,
        log::{Entry, Space},
    },
};

/// The id of every self-attested resource starts with this.
pub(super) const ATTESTED_ID_PREFIX: &str = "attested-";
const ROLE_NPI: Field = Field::named("attested.npi");

/// Returns the NPI that a self-attested role names, and `None` for any other resource.
pub(super) fn npi_of(resource: &Value) -> Option<&str> {
    let npi = text(&resource["practitioner"]["identifier"]["value"])?;
    let is_attested = resource["id"].as_str()?.starts_with(ATTESTED_ID_PREFIX);
    is_attested.then_some(npi)
}

/// Adds the link to a resource's terms, if it is a self-attested role with an NPI.
pub(super) fn add_link(terms: &mut Terms, resource: &Value) {
    if let Some(npi) = npi_of(resource) {
        terms.link(ROLE_NPI, npi);
    }
}

/// Finds the self-attested roles that name this NPI.
pub(super) fn roles_naming(records: &impl Records, npi: &str) -> Result<Vec<Entry>> {
    records.linked(Space::Public, ROLE_NPI, npi)
}
