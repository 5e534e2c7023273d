//! The resources of patients' claims in FHIR files. No message here may name a resource, because
//! its id is often the patient's.

use anyhow::Result;
use foldhash::{HashMap, HashSet};
use serde_json::Value;

use crate::{
    domain::patient_rosters::claims::{
        ClaimsResource, ClaimsResourceError, ClaimsResourceType, PatientIdentity,
    },
    fhir::{is_valid_id, text},
    services::import::{Fact, ImportContext, PlaceInFile, WarningKind, second_pass::SecondPass},
};

/// What the first pass learns of an import's Patients. Their claims may be in other files.
#[derive(Default)]
pub struct AcrossClaimsFiles {
    patients: HashMap<String, PatientIdentity>,
    /// The ids that two people have. Nothing that refers to one is stored.
    shared_ids: HashSet<String>,
    has_warned_of_full: bool,
}

impl AcrossClaimsFiles {
    /// Compares a Patient with the one on file, and the last in this import, that has its id.
    pub fn note(&mut self, resource: &Value, context: ImportContext) -> Result<()> {
        if ClaimsResourceType::of(resource) != Some(ClaimsResourceType::Patient) {
            return Ok(());
        }
        let Some(id) = text(&resource["id"]).filter(|id| is_valid_id(id)) else {
            return Ok(());
        };
        let source = context.options.source.as_ref();
        let id = source.map_or(id.into(), |source| source.id_for(id));
        let identity = PatientIdentity::of(resource);
        let earlier = match (self.patients.remove(&id), context.records) {
            (None, Some(records)) => PatientIdentity::on_file(records, &id)?,
            (in_import, _) => in_import,
        };
        if earlier.is_some_and(|earlier| !earlier.is_same_person(&identity)) {
            self.shared_ids.insert(id.clone());
        }
        self.patients.insert(id, identity);
        Ok(())
    }
}

/// Hands on a resource, unless it could mix two people's claims or a later copy overrules it.
pub fn offer(
    kind: ClaimsResourceType,
    mut json: Value,
    is_overruled: bool,
    place: PlaceInFile,
    pass: &mut SecondPass,
) -> Result<()> {
    let options = pass.context.options;
    if let Some(source) = &options.source {
        source.claim(&mut json);
    }
    let resource = match ClaimsResource::new(kind, json) {
        Ok(resource) => resource,
        Err(cause) => return pass.refuse(place, cause),
    };
    let shared = &mut pass.across_files.claims;
    if shared.shared_ids.contains(resource.patient()) {
        return pass.refuse(place, ClaimsResourceError::SharedPatientId);
    }
    if options.is_whole && !std::mem::replace(&mut shared.has_warned_of_full, true) {
        let cause = "--full removes no claims: use bonafide remove";
        pass.report.warn(WarningKind::UnreadNote, &place, cause);
    }
    if is_overruled {
        let cause = "it comes again later in this import, and the last copy counts";
        pass.report.warn(WarningKind::Repeated, &place, cause);
        pass.report.repeated += 1;
        return Ok(());
    }
    if resource.lacks_mbi() {
        let cause =
            "the Patient has no MBI, so only a roster patient with its bene id reaches its claims";
        pass.report.warn(WarningKind::NoMbi, &place, cause);
    }
    pass.hand_on(place, Fact::Claims(resource))
}
