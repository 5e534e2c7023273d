//! Gives another server's resources their local ids and references.
//!
//! A local id is the source's name and the remote id. So it needs no table, and a reference can be
//! rewritten before its target has arrived.

use serde_json::{Value, json};

use crate::{
    domain::fhir_search::Restriction,
    fhir::{self, OWN_URL_BASE, ResourceType, Structure},
};

/// Rewrites one source's resources into local copies.
#[derive(Clone)]
pub struct Localizer {
    pub name: String,
    base: String,
}

impl Localizer {
    pub fn new(name: &str, base: &str) -> Self {
        Self {
            name: name.into(),
            base: base.into(),
        }
    }

    /// Returns the local id for a remote one. If the two together are no valid id, it is made from
    /// a hash.
    pub fn id(&self, remote_id: &str) -> String {
        let readable = format!("{}-{remote_id}", self.name);
        if fhir::is_valid_id(&readable) {
            return readable;
        }
        let hash = xxhash_rust::xxh3::xxh3_128(remote_id.as_bytes());
        format!("{}.{hash:032x}", self.name)
    }

    /// Tells whether the resource was once copied from this source.
    pub fn is_tagged(&self, resource: &Value) -> bool {
        fhir::items(&resource["meta"]["tag"])
            .iter()
            .any(|tag| *tag == self.tag())
    }

    /// Returns the type and local id that a reference of the source's leads to.
    fn target(&self, reference: &str) -> Option<(ResourceType, String)> {
        let relative = reference
            .strip_prefix(&self.base)
            .and_then(|rest| rest.strip_prefix('/'))
            .unwrap_or(reference);
        let (name, id) = crate::domain::fhir_search::split_reference(relative);
        Some((ResourceType::in_directory(name)?, self.id(id)))
    }

    /// Returns the local copy of `remote`, which must be an object with the id `remote_id`.
    pub fn resource(&self, mut remote: Value, kind: ResourceType, remote_id: &str) -> Value {
        let restriction = Restriction::of(&remote);
        self.rewrite_references(&mut remote);
        match restriction.map(|restriction| restriction.public) {
            // A restricted resource gains no element, which could shift what its rules select.
            None if kind.structure().member("identifier").is_some() => append(
                &mut remote,
                "identifier",
                json!({"system": self.base, "value": remote_id}),
            ),
            Some(Some(mut public)) => {
                self.rewrite_references(&mut public);
                if Restriction::of(&remote).and_then(|restriction| restriction.public)
                    != Some(public)
                {
                    // A rule named a reference, and would now miss it. One with no Consent hides
                    // everything.
                    let url = format!("{OWN_URL_BASE}/StructureDefinition/usage-restriction");
                    append(
                        &mut remote,
                        "extension",
                        json!({"url": url, "valueBoolean": true}),
                    );
                }
            }
            _ => {}
        }
        remote["id"] = self.id(remote_id).into();
        if remote["meta"].is_null() || remote["meta"].is_object() {
            remote["meta"]["source"] = format!("{}/{kind}/{remote_id}", self.base).into();
            append(&mut remote["meta"], "tag", self.tag());
        }
        remote
    }

    fn tag(&self) -> Value {
        json!({"system": format!("{OWN_URL_BASE}/CodeSystem/copied-from"), "code": self.base})
    }

    fn rewrite_references(&self, json: &mut Value) {
        fhir::for_each_reference(json, &mut |reference| {
            if let Some((kind, id)) = self.target(reference) {
                *reference = format!("{kind}/{id}");
            } else if reference
                .split_once('/')
                .is_some_and(|(name, _)| Structure::of_resource(name).is_some())
            {
                // Its type is not copied, so it stays at the source.
                *reference = format!("{}/{reference}", self.base);
            }
        });
    }
}

/// Adds `item` to the array `name`, unless it is there already.
fn append(object: &mut Value, name: &str, item: Value) {
    if !fhir::items(&object[name]).contains(&item) {
        object[name] = fhir::items(&object[name])
            .iter()
            .cloned()
            .chain([item])
            .collect();
    }
}
