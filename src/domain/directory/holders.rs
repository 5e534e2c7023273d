//! Decides which Practitioners *hold* an NPI in public: those that show its licenses, and that
//! roles and VerificationResults point to.

use std::collections::BTreeSet;

use serde_json::Value;

use super::licensed;
use crate::{
    domain::{
        fhir_search::{Restriction, stored_resource},
        registry::Npi,
    },
    fhir::{self, Resource, ResourceType},
    storage::{
        Result,
        index::Field,
        ledger::Records,
        log::{Basis, Entry, Key, Space},
    },
};

/// Links a submitted Practitioner to its NPIs.
pub(super) const PRACTITIONER_NPI: Field = Field::named("Practitioner.npi");

/// A Practitioner that someone submitted.
pub(super) struct SubmittedPractitioner {
    pub entry: Entry,
    /// The resource as it was submitted, without the registry's facts.
    pub stated: Resource,
}

/// Reads the submitted Practitioners that have this NPI, hidden ones included.
pub(super) fn submitted_practitioners(
    records: &impl Records,
    npi: Npi,
) -> Result<Vec<SubmittedPractitioner>> {
    let mut practitioners = Vec::new();
    for entry in records.linked(Space::Public, PRACTITIONER_NPI, npi.as_str())? {
        let stated = stored_resource(entry.statement().unwrap_or_default())?;
        practitioners.push(SubmittedPractitioner { entry, stated });
    }
    Ok(practitioners)
}

/// Returns the ids that have only ever meant the Practitioner with this NPI, and came from a file.
/// A client can give any id its own NPI, and two files can use one id for two people.
pub fn imported_practitioners(records: &impl Records, npi: Npi) -> Result<Vec<String>> {
    let mut ids = Vec::new();
    for entry in records.linked(Space::Public, PRACTITIONER_NPI, npi.as_str())? {
        let versions = records.versions_to(&entry)?;
        let mut is_always_theirs = versions.iter().any(|own| own.header.origin.is_some());
        for statement in versions.iter().filter_map(Entry::statement) {
            let stated = stored_resource(statement)?;
            is_always_theirs &= fhir::npis(stated.json()).any(|own| own == npi.as_str());
        }
        if is_always_theirs {
            ids.push(entry.header.key.id().to_owned());
        }
    }
    Ok(ids)
}

/// The ids of the Practitioners that hold one NPI in public.
pub(super) enum Holders {
    /// These submitted Practitioners, sorted by id. There is at least one.
    Submitted(Vec<String>),
    /// The Practitioner that is derived from the registry's facts.
    Derived(String),
    Nobody,
}

impl Holders {
    /// Chooses the submitted Practitioners that the public can see, or else the derived one if
    /// `is_derivable` says that the facts on file give one.
    ///
    /// A wholly restricted Practitioner is never chosen. Public resources must not point to it, and
    /// the licenses must not vanish with it.
    pub fn choose(npi: Npi, submitted: &[SubmittedPractitioner], is_derivable: bool) -> Self {
        let mut ids: Vec<String> = submitted
            .iter()
            .filter(|practitioner| !is_hidden(&practitioner.stated))
            .map(|practitioner| practitioner.stated.id().to_owned())
            .collect();
        ids.sort();
        if !ids.is_empty() {
            Self::Submitted(ids)
        } else if is_derivable {
            Self::Derived(licensed::npi_id(npi))
        } else {
            Self::Nobody
        }
    }

    /// Reads the holders as they are published now, without gathering the registry's facts.
    pub fn published(records: &impl Records, npi: Npi) -> Result<Self> {
        let submitted = submitted_practitioners(records, npi)?;
        let kind = ResourceType::Practitioner.name();
        let entry = records.get(&Key::new(Space::Public, kind, &licensed::npi_id(npi)))?;
        let has_derived = entry.is_some_and(|entry| entry.header.basis == Basis::Derived);
        Ok(Self::choose(npi, &submitted, has_derived))
    }

    pub fn ids(&self) -> &[String] {
        match self {
            Self::Submitted(ids) => ids,
            Self::Derived(id) => std::slice::from_ref(id),
            Self::Nobody => &[],
        }
    }

    /// Returns the holder to name where only one can be named, as in a role.
    pub fn primary(&self) -> Option<&str> {
        self.ids().first().map(String::as_str)
    }
}

/// Returns the NPIs whose licenses are shown on this resource. Only a Practitioner has any.
pub(super) fn holder_npis(resource: &Resource) -> BTreeSet<Npi> {
    if resource.kind() != ResourceType::Practitioner {
        return BTreeSet::new();
    }
    let restriction = Restriction::of(resource.json());
    fhir::npis(linking_view(resource, restriction.as_ref()))
        .filter_map(|npi| npi.parse().ok())
        .collect()
}

/// Returns the part of a Practitioner in which to look for its NPIs.
///
/// Licenses are public, so showing them on a Practitioner whose NPI or qualifications are
/// restricted would give those away. A wholly restricted Practitioner gives nothing away, since the
/// public never sees it.
pub(super) fn linking_view<'a>(
    resource: &'a Resource,
    restriction: Option<&'a Restriction>,
) -> &'a Value {
    let Some(restriction) = restriction else {
        return resource.json();
    };
    match &restriction.public {
        Some(_) if restriction.hides_qualifications => &Value::Null,
        Some(public) => public,
        None => resource.json(),
    }
}

/// Whether the public may see nothing of the resource.
pub(super) fn is_hidden(resource: &Resource) -> bool {
    Restriction::of(resource.json()).is_some_and(|restriction| restriction.public.is_none())
}
