//! Keeps one payer's claims apart from another's, whose ids may be the same.

use std::str::FromStr;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use xxhash_rust::xxh3::xxh3_128;

use super::{attestation::referred_id, claims::ClaimsResourceType};
use crate::fhir::{self, OWN_URL_BASE, items, text};

const LONGEST_NAME: usize = 24;

/// The operator's name for whoever sent some claims, in lower case.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClaimsSource(String);

impl FromStr for ClaimsSource {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'-';
        if (1..=LONGEST_NAME).contains(&name.len()) && name.bytes().all(is_allowed) {
            return Ok(Self(name.to_ascii_lowercase()));
        }
        Err(format!(
            "use 1 to {LONGEST_NAME} letters, digits and dashes"
        ))
    }
}

fn tag_system() -> String {
    format!("{OWN_URL_BASE}/CodeSystem/claims-source")
}

impl ClaimsSource {
    /// Reads the source that [`Self::claim`] tagged a resource with.
    pub fn of(resource: &Value) -> Option<Self> {
        let tags = items(&resource["meta"]["tag"]);
        let tag = tags.iter().rfind(|tag| tag["system"] == tag_system())?;
        text(&tag["code"])?.parse().ok()
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Returns the id under which one of its resources is stored and given out. No source's name
    /// has a dot, so no two sources can give the same.
    pub fn id_for(&self, id: &str) -> String {
        let prefixed = format!("{}.{id}", self.0);
        if fhir::is_valid_id(&prefixed) || !fhir::is_valid_id(id) {
            return prefixed;
        }
        format!("{}.{:032x}", self.0, xxh3_128(id.as_bytes()))
    }

    /// Tags a resource as this source's, and renames it and the claims resources that it refers to.
    /// A client that is given two sources' claims must be able to tell them apart too.
    pub fn claim(&self, resource: &mut Value) {
        if let Some(id) = text(&resource["id"]) {
            resource["id"] = self.id_for(id).into();
        }
        fhir::for_each_reference(resource, &mut |reference| {
            let holder = json!({"reference": reference});
            for kind in ClaimsResourceType::ALL.map(ClaimsResourceType::name) {
                if let Some(id) = referred_id(&holder, kind) {
                    *reference = format!("{kind}/{}", self.id_for(id));
                }
            }
        });
        if !resource["meta"].is_object() {
            resource["meta"] = json!({});
        }
        let mut tags = items(&resource["meta"]["tag"]).to_vec();
        tags.push(json!({"system": tag_system(), "code": self.0}));
        resource["meta"]["tag"] = tags.into();
    }
}
