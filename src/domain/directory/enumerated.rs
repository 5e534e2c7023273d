//! Turns an NPPES entry into FHIR resources. The license numbers that providers type into NPPES are
//! left out, since no board has verified them.

use serde_json::{Value, json};

use super::licensed::npi_id;
use crate::{
    domain::registry::{
        Provider,
        nppes::{Address, Endpoint, NppesProvider, PersonName, Specialty},
        plain,
    },
    fhir::{NPI_SYSTEM, OWN_URL_BASE, items},
    storage::{
        Result,
        ledger::{Record, Records},
    },
};

const NUCC: &str = "http://nucc.org/provider-taxonomy";
const TERMINOLOGY: &str = "http://terminology.hl7.org/CodeSystem";
/// The type code by which NPPES marks a person's other name as a former one.
const FORMER_NAME: &str = "1";

/// Returns the id of a provider's Location or Endpoint at a position, counted from 0.
pub fn numbered_id(entry: &NppesProvider, position: usize) -> String {
    if position == 0 {
        npi_id(entry.npi)
    } else {
        format!("{}-{}", npi_id(entry.npi), position + 1)
    }
}

/// Builds the FHIR resources of a provider that is in NPPES.
pub struct NppesResources<'a> {
    provider: &'a Provider,
    entry: &'a NppesProvider,
    /// The provider's taxonomy codes as CodeableConcepts, the primary one first.
    specialties: Vec<Value>,
}

impl<'a> NppesResources<'a> {
    /// Looks up the names of the provider's specialties. Returns `None` for a provider that is not
    /// in NPPES.
    pub fn of(records: &impl Records, provider: &'a Provider) -> Result<Option<Self>> {
        let Some(entry) = &provider.entry else {
            return Ok(None);
        };
        let mut taxonomies: Vec<_> = entry
            .taxonomies
            .iter()
            .filter(|taxonomy| !taxonomy.code.is_empty())
            .collect();
        taxonomies.sort_by_key(|taxonomy| taxonomy.primary != "Y");
        let mut specialties = Vec::new();
        for taxonomy in taxonomies {
            let name = Specialty::get(records, &taxonomy.code)?.map(|specialty| specialty.name);
            let coding = json!({"system": NUCC, "code": taxonomy.code, "display": name});
            let concept = tidy(json!({"coding": [coding]}));
            if !specialties.contains(&concept) {
                specialties.push(concept);
            }
        }
        Ok(Some(Self {
            provider,
            entry,
            specialties,
        }))
    }

    pub fn entry(&self) -> &NppesProvider {
        self.entry
    }

    pub fn is_individual(&self) -> bool {
        self.entry.organization.is_none()
    }

    fn is_active(&self) -> bool {
        self.provider.deactivations.is_empty()
    }

    /// Adds what NPPES says of an individual to the Practitioner that is derived for them.
    pub fn add_to_practitioner(&self, practitioner: &mut Value) {
        let entry = self.entry;
        let gender = match entry.details.sex.as_str() {
            "M" => Some("male"),
            "F" => Some("female"),
            _ => None,
        };
        let mut qualifications = items(&practitioner["qualification"]).to_vec();
        for specialty in &self.specialties {
            qualifications.push(json!({"code": specialty}));
        }
        let added = json!({
            "active": self.is_active(),
            "name": self.names(items(&practitioner["name"])),
            "telecom": telecom(&entry.practice),
            "address": [address(&entry.practice)],
            "gender": gender,
            "qualification": qualifications,
        });
        if let Some(members) = practitioner.as_object_mut()
            && let Value::Object(added) = tidy(added)
        {
            members.extend(added);
        }
    }

    /// Lists the names in NPPES, and then those of the boards' names that have another surname.
    fn names(&self, from_boards: &[Value]) -> Vec<Value> {
        let NppesProvider {
            name, other_name, ..
        } = self.entry;
        let mut names = Vec::new();
        if !name.last.is_empty() {
            names.push(human_name(name, Some("official")));
        }
        if !other_name.last.is_empty() {
            let usage = (other_name.type_code == FORMER_NAME).then_some("old");
            names.push(human_name(other_name, usage));
        }
        let surname = |name: &Value| name["family"].as_str().map(plain);
        let is_new = |other: &&Value| names.iter().all(|name| surname(name) != surname(other));
        let others: Vec<_> = from_boards.iter().filter(is_new).cloned().collect();
        names.extend(others);
        names
    }

    /// Builds every resource but the Practitioner: an Organization or a PractitionerRole, then the
    /// Locations and Endpoints. `holder` is the id of the Practitioner that stands for an
    /// individual.
    pub fn resources(&self, holder: Option<&str>) -> Vec<Value> {
        let mut places = vec![&self.entry.practice];
        places.extend(self.provider.other_places());
        let endpoints: Vec<_> = self.provider.endpoints().collect();

        let mut all = vec![match &self.entry.organization {
            Some(name) => self.organization(name, endpoints.len()),
            None => self.role(holder, places.len(), endpoints.len()),
        }];
        for (position, place) in places.into_iter().enumerate() {
            all.push(self.location(place, position));
        }
        for (position, endpoint) in endpoints.into_iter().enumerate() {
            all.push(self.endpoint(endpoint, position));
        }
        all.into_iter().map(tidy).collect()
    }

    fn organization(&self, name: &str, endpoint_count: usize) -> Value {
        let entry = self.entry;
        let system = format!("{TERMINOLOGY}/organization-type");
        let mut types = vec![json!({"coding": [{"system": system, "code": "prov"}]})];
        types.extend_from_slice(&self.specialties);
        let other_names = self.provider.other_organization_names();
        let aliases: Vec<_> = other_names.iter().map(|other| &other.name).collect();
        json!({
            "resourceType": "Organization",
            "id": npi_id(entry.npi),
            "identifier": [{"system": NPI_SYSTEM, "value": entry.npi}],
            "active": self.is_active(),
            "type": types,
            "name": name,
            "alias": aliases,
            "telecom": telecom(&entry.practice),
            "address": [address(&entry.practice)],
            "endpoint": self.references("Endpoint", endpoint_count),
        })
    }

    fn role(&self, holder: Option<&str>, place_count: usize, endpoint_count: usize) -> Value {
        json!({
            "resourceType": "PractitionerRole",
            "id": npi_id(self.entry.npi),
            "active": self.is_active(),
            "practitioner": {"reference": holder.map(|id| format!("Practitioner/{id}"))},
            "specialty": self.specialties,
            "location": self.references("Location", place_count),
            "telecom": telecom(&self.entry.practice),
            "endpoint": self.references("Endpoint", endpoint_count),
        })
    }

    fn location(&self, place: &Address, position: usize) -> Value {
        json!({
            "resourceType": "Location",
            "id": numbered_id(self.entry, position),
            "status": if self.is_active() { "active" } else { "inactive" },
            "name": self.entry.organization.as_ref().unwrap_or(&place.line_1),
            "telecom": telecom(place),
            "address": address(place),
            "managingOrganization": self.managing_organization(),
        })
    }

    fn endpoint(&self, endpoint: &Endpoint, position: usize) -> Value {
        let standard = format!("{TERMINOLOGY}/endpoint-connection-type");
        let connection = match endpoint.kind.as_str() {
            "DIRECT" => json!({"system": standard, "code": "direct-project"}),
            "FHIR" => json!({"system": standard, "code": "hl7-fhir-rest"}),
            other => json!({
                "system": format!("{OWN_URL_BASE}/CodeSystem/nppes-endpoint-type"),
                "code": other,
            }),
        };
        let scheme = if endpoint.kind == "DIRECT" {
            "mailto:"
        } else {
            ""
        };
        let payload_system = format!("{TERMINOLOGY}/endpoint-payload-type");
        json!({
            "resourceType": "Endpoint",
            "id": numbered_id(self.entry, position),
            "status": if self.is_active() { "active" } else { "off" },
            "connectionType": connection,
            "name": endpoint.description,
            "managingOrganization": self.managing_organization(),
            "payloadType": [{"coding": [{"system": payload_system, "code": "any"}]}],
            "address": format!("{scheme}{}", endpoint.address.replace(' ', "%20")),
        })
    }

    /// Builds a reference to the provider's Organization, or returns `None` for an individual.
    fn managing_organization(&self) -> Option<Value> {
        if self.is_individual() {
            return None;
        }
        Some(json!({"reference": format!("Organization/{}", npi_id(self.entry.npi))}))
    }

    /// Builds references to the provider's first `count` Locations or Endpoints.
    fn references(&self, kind: &str, count: usize) -> Vec<Value> {
        (0..count)
            .map(|position| numbered_id(self.entry, position))
            .map(|id| json!({"reference": format!("{kind}/{id}")}))
            .collect()
    }
}

fn human_name(name: &PersonName, usage: Option<&str>) -> Value {
    json!({
        "use": usage,
        "family": name.last,
        "given": [name.first, name.middle],
        "prefix": [name.prefix],
        "suffix": [name.suffix, name.credential],
    })
}

fn address(place: &Address) -> Value {
    json!({
        "line": [place.line_1, place.line_2],
        "city": place.city,
        "state": place.state,
        "postalCode": place.postal_code,
        "country": place.country,
    })
}

fn telecom(place: &Address) -> Value {
    let numbers = [("phone", &place.phone), ("fax", &place.fax)]
        .into_iter()
        .filter(|(_, number)| !number.is_empty());
    numbers
        .map(|(system, number)| json!({"system": system, "value": number, "use": "work"}))
        .collect()
}

/// Removes nulls and empty strings, arrays and objects at every depth. FHIR allows no empty value,
/// and NPPES has many.
fn tidy(mut value: Value) -> Value {
    fn is_kept(value: &mut Value) -> bool {
        match value {
            Value::Null => false,
            Value::String(text) => !text.is_empty(),
            Value::Array(items) => {
                items.retain_mut(is_kept);
                !items.is_empty()
            }
            Value::Object(members) => {
                members.retain(|_, member| is_kept(member));
                !members.is_empty()
            }
            _ => true,
        }
    }
    is_kept(&mut value);
    value
}
