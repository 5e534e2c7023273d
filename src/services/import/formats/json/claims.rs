//! The resources of patients' claims in FHIR files. No message here may name a resource, because
//! its id is often the patient's.

use anyhow::Result;
use foldhash::{HashMap, HashSet};
use serde_json::{Value, json};

use crate::{
    domain::patient_rosters::{
        claims::{
            ClaimsResource, ClaimsResourceError, ClaimsResourceType, ContestedPatientId,
            PatientIdentity,
        },
        removal,
    },
    fhir::{self, NPI_SYSTEM, is_valid_id, items, text},
    services::import::{Fact, ImportContext, PlaceInFile, WarningKind, second_pass::SecondPass},
    storage::ledger::Record,
};

/// What the first pass learns of an import's Patients. Their claims may be in other files.
#[derive(Default)]
pub struct AcrossClaimsFiles {
    patients: HashMap<String, PatientIdentity>,
    /// The ids that two people have. Nothing that refers to one is stored.
    pub(super) shared_ids: HashSet<String>,
    /// The NPI of each `Practitioner/id` and `Organization/id` in a source's files.
    providers: HashMap<String, String>,
    has_warned_of_full: bool,
}

impl AcrossClaimsFiles {
    /// Compares a Patient with the one on file, and the last in this import, that has its id.
    pub fn note(&mut self, resource: &Value, context: ImportContext) -> Result<()> {
        if context.options.source.is_some()
            && let Some(npi) = fhir::npis(resource).next()
            && let Some((kind, id)) = text(&resource["resourceType"]).zip(text(&resource["id"]))
        {
            self.providers.insert(format!("{kind}/{id}"), npi.into());
        }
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

    /// Adds the NPI to each of a claim's references to a provider of the same source, whose id
    /// means nothing outside that source's files.
    fn add_npis(&self, claim: &mut Value) {
        let team = 0..items(&claim["careTeam"]).len();
        let mut places: Vec<_> = team.map(|at| format!("/careTeam/{at}/provider")).collect();
        places.extend(["/provider", "/organization", "/facility"].map(String::from));
        for place in places {
            if let Some(reference) = claim.pointer_mut(&place)
                && reference["identifier"].is_null()
                && let Some(npi) =
                    text(&reference["reference"]).and_then(|own| self.providers.get(own))
            {
                reference["identifier"] = json!({"system": NPI_SYSTEM, "value": npi});
            }
        }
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
        pass.across_files.claims.add_npis(&mut json);
    }
    let resource = match ClaimsResource::new(kind, json) {
        Ok(resource) => resource,
        Err(cause) => return pass.refuse(place, cause),
    };
    let shared = &mut pass.across_files.claims;
    if shared.shared_ids.contains(resource.patient()) {
        return pass.refuse(place, ClaimsResourceError::SharedPatientId);
    }
    if !shared.patients.contains_key(resource.patient())
        && let Some(records) = pass.context.records
    {
        if ContestedPatientId::get(records, resource.patient())?.is_some() {
            return pass.refuse(place, ClaimsResourceError::ContestedPatient);
        }
        if PatientIdentity::on_file(records, resource.patient())?.is_none() {
            if removal::has_touched(records, resource.patient())? {
                return pass.refuse(place, ClaimsResourceError::ErasedPatient);
            }
            let cause = "its Patient is not on file, so it will go to whoever gets that id";
            pass.report.warn(WarningKind::NoPatient, &place, cause);
        }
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
