//! A resource as JSON, with key order, unknown elements and decimal digits intact.

use jiff::Timestamp;
use serde_json::{Map, Value};

use super::{ResourceType, is_npi_system, items};

const LONGEST_ID: usize = 64;
const TYPICAL_JSON_BYTES: usize = 1024;

#[derive(Debug, thiserror::Error)]
pub enum InvalidResource {
    #[error("not a FHIR resource: it has no resourceType")]
    NoType,
    #[error("{0:?} is not a type that the provider directory holds")]
    OtherType(String),
    #[error("the id {0} is not valid: use 1 to 64 letters, digits, dashes and dots")]
    BadId(String),
    #[error("meta must be an object")]
    BadMeta,
}

/// A resource of a type that is served here. It always has a valid id, and a `meta` without the
/// version and time, which are added when it is stored. Its other content is not validated.
#[derive(Clone, Debug, PartialEq)]
pub struct Resource {
    kind: ResourceType,
    json: Value,
}

/// Tells whether FHIR allows this id, and a URL can name it.
pub fn is_valid_id(id: &str) -> bool {
    // Clients resolve `.` and `..` in a URL, so such a resource could never be read.
    (1..=LONGEST_ID).contains(&id.len())
        && id
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || byte == b'-' || byte == b'.')
        && !matches!(id, "." | "..")
}

impl Resource {
    /// Checks JSON as [`Self::new`] does, and also that its type is one of the directory's.
    pub fn for_directory(json: Value) -> Result<Self, InvalidResource> {
        let resource = Self::new(json)?;
        if resource.kind.is_in_directory() {
            Ok(resource)
        } else {
            Err(InvalidResource::OtherType(resource.kind.to_string()))
        }
    }

    /// Checks the type, the id and `meta`, and drops any version and time from `meta`.
    pub fn new(json: Value) -> Result<Self, InvalidResource> {
        let Value::Object(mut members) = json else {
            return Err(InvalidResource::NoType);
        };
        let name = members
            .get("resourceType")
            .and_then(Value::as_str)
            .ok_or(InvalidResource::NoType)?;
        let kind =
            ResourceType::from_name(name).ok_or_else(|| InvalidResource::OtherType(name.into()))?;
        match members.get("id") {
            Some(Value::String(id)) if is_valid_id(id) => {}
            other => {
                return Err(InvalidResource::BadId(
                    other.unwrap_or(&Value::Null).to_string(),
                ));
            }
        }
        match members.get_mut("meta") {
            Some(Value::Object(meta)) => {
                meta.retain(|name, _| name != "versionId" && name != "lastUpdated")
            }
            Some(empty @ Value::Null) => *empty = Map::new().into(),
            Some(_) => return Err(InvalidResource::BadMeta),
            None => {
                let after_id = members
                    .keys()
                    .position(|name| name == "id")
                    .map_or(0, |at| at + 1);
                members.shift_insert(after_id, "meta".into(), Map::new().into());
            }
        }
        Ok(Self {
            kind,
            json: members.into(),
        })
    }

    pub fn kind(&self) -> ResourceType {
        self.kind
    }

    pub fn id(&self) -> &str {
        self.json["id"].as_str().unwrap_or_default()
    }

    pub fn json(&self) -> &Value {
        &self.json
    }

    /// Replaces the id. The caller must make sure that it passes [`is_valid_id`].
    pub fn set_id(&mut self, id: &str) {
        self.json["id"] = id.into();
    }

    /// Replaces a repeating element, or removes it if there are no items. `name` must not be
    /// `resourceType`, `id` or `meta`.
    pub fn set_items(&mut self, name: &str, items: Vec<Value>) {
        if items.is_empty()
            && let Some(members) = self.json.as_object_mut()
        {
            members.shift_remove(name);
        } else {
            self.json[name] = items.into();
        }
    }

    pub fn for_each_reference(&mut self, visit: &mut dyn FnMut(&mut String)) {
        for_each_reference(&mut self.json, visit);
    }

    /// Returns the JSON to store and serve, with this version and time in its `meta`.
    pub fn into_version(mut self, version: u64, time: Timestamp) -> serde_json::Result<Vec<u8>> {
        if let Some(meta) = self.json["meta"].as_object_mut() {
            meta.shift_insert(0, "versionId".into(), version.to_string().into());
            meta.shift_insert(1, "lastUpdated".into(), format!("{time:.6}").into());
        }
        let mut bytes = Vec::with_capacity(TYPICAL_JSON_BYTES);
        serde_json::to_writer(&mut bytes, &self.json)?;
        Ok(bytes)
    }
}

/// Returns the values of a resource's NPI identifiers, valid or not.
pub fn npis(resource: &Value) -> impl Iterator<Item = &str> {
    items(&resource["identifier"])
        .iter()
        .filter(|identifier| identifier["system"].as_str().is_some_and(is_npi_system))
        .filter_map(|identifier| super::text(&identifier["value"]))
}

/// Lets `visit` rewrite each `reference` in the JSON.
pub fn for_each_reference(value: &mut Value, visit: &mut dyn FnMut(&mut String)) {
    match value {
        Value::Array(items) => {
            for item in items {
                for_each_reference(item, visit);
            }
        }
        Value::Object(members) => {
            for (name, member) in members {
                match member {
                    Value::String(reference) if name == "reference" => visit(reference),
                    _ => for_each_reference(member, visit),
                }
            }
        }
        _ => {}
    }
}
