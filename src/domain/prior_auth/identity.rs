//! Whether two requests are for the same patient.

use serde_json::Value;

use super::{Identifier, PasRequest};
use crate::{
    domain::registry::{AskedParty, plain},
    fhir::text,
};

impl Identifier {
    /// Whether it is what clinics enter for an unknown Social Security number, as 999-99-9999 is.
    pub(super) fn is_placeholder(&self) -> bool {
        let is_ssn = self
            .system
            .as_deref()
            .is_some_and(|own| own.ends_with("us-ssn"));
        is_ssn && ["999999999", "000000000", "123456789"].contains(&plain(&self.value).as_str())
    }

    /// Whether both can be the same person's. People retype a value with other case or dashes, and
    /// one without a system may be of any.
    pub(super) fn can_be(&self, other: &Self) -> bool {
        let systems = self.system.as_deref().zip(other.system.as_deref());
        plain(&self.value) == plain(&other.value)
            && systems.is_none_or(|(own, theirs)| system_key(own) == system_key(theirs))
    }
}

/// A system's URL without what publishers write in several ways.
pub fn system_key(system: &str) -> String {
    plain(system.split_once("://").map_or(system, |(_, rest)| rest))
}

/// Says what shows that an update is for someone else than an earlier submission was.
pub fn difference(update: &PasRequest, earlier: &PasRequest) -> Option<&'static str> {
    let [own, theirs] = [update, earlier].map(|one| one.patient_resource().unwrap_or(&Value::Null));
    let births = text(&own["birthDate"]).zip(text(&theirs["birthDate"]));
    if births.is_some_and(|(own, theirs)| !own.starts_with(theirs) && !theirs.starts_with(own)) {
        return Some("birth date");
    }
    let sexes = [own, theirs].map(|patient| text(&patient["gender"]).unwrap_or_default());
    if sexes.contains(&"male") && sexes.contains(&"female") {
        return Some("sex");
    }
    let [names, other_names] = [own, theirs].map(|one| AskedParty::of_resource(one).party.names);
    let are_named = !names.is_empty() && !other_names.is_empty();
    let are_whole = names.has_whole_person() && other_names.has_whole_person();
    let is_alike =
        names.likeness(&other_names).is_some() || !are_whole && names.share_a_surname(&other_names);
    if are_named && !is_alike {
        return Some("name");
    }
    // A new member id is believed only beside the same name and birth date.
    let key = update.patient_identifiers().into_iter().next()?;
    let is_known = earlier
        .patient_identifiers()
        .iter()
        .any(|known| known.can_be(&key));
    let replaces_one = Identifier::all_of(theirs)
        .any(|known| known.system == key.system || known.value == key.value);
    (!is_known && replaces_one && !(are_named && births.is_some())).then_some("identifier")
}
