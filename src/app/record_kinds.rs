//! Gathers every module's kinds of record. The ledger refuses to write a kind that is not among
//! them.

use crate::{
    domain::{access, directory, fhir_search, patient_rosters, prior_auth, registry, scim},
    fhir::{self, ResourceType},
    services::{export, import, subscriptions, sync},
    storage::{
        self,
        index::Terms,
        ledger::{IndexRules, RecordKind},
        log::Entry,
    },
};

/// The revision of the index's terms. Raise it when code gives an entry other terms than before, so
/// that the index is rebuilt. A change to the FHIR tables is noticed by itself.
const TERMS_REVISION: u64 = 6;

pub fn index_rules() -> IndexRules {
    let kinds = [
        resource_kinds(),
        access::record_kinds(),
        patient_rosters::record_kinds(),
        prior_auth::record_kinds(),
        registry::record_kinds(),
        scim::record_kinds(),
        export::record_kinds(),
        import::record_kinds(),
        subscriptions::record_kinds(),
        sync::record_kinds(),
    ];
    IndexRules::new(fhir::tables_fingerprint(TERMS_REVISION), kinds.concat())
}

/// Makes a kind of record for each type of FHIR resource that can be searched.
fn resource_kinds() -> Vec<RecordKind> {
    let kind = |resource_type: &ResourceType| RecordKind {
        name: resource_type.name(),
        terms: if resource_type.is_in_directory() {
            directory::entry_terms
        } else {
            plain_resource_terms
        },
    };
    ResourceType::ALL.iter().map(kind).collect()
}

fn plain_resource_terms(entry: &Entry) -> storage::Result<Terms> {
    let resource = fhir_search::stored_resource(entry.body())?;
    Ok(fhir_search::resource_terms(
        entry.header.key.space,
        &resource,
        None,
    ))
}
