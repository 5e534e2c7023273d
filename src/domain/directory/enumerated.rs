//! NPPES entries in FHIR. A license number that a provider typed there is no board's word, and is left out.

use serde_json::{Value, json};

use super::licensed::npi_id;
use crate::{
    domain::registry::{
        Provider,
        nppes::{Address, Endpoint, NppesProvider, PersonName, Specialty},
    },
    fhir::{NPI_SYSTEM, OWN},
    storage::{
        Result,
        ledger::{Record, Records},
    },
};

const NUCC: &str = "http://nucc.org/provider-taxonomy";
const TERMINOLOGY: &str = "http://terminology.hl7.org/CodeSystem";

/// The id of a provider's Location or Endpoint at a position from 0.
pub fn numbered_id(entry: &NppesProvider, at: usize) -> String {
    if at == 0 {
        npi_id(entry.npi)
    } else {
        format!("{}-{}", npi_id(entry.npi), at + 1)
    }
}

pub struct Enumerated<'a> {
    provider: &'a Provider,
    entry: &'a NppesProvider,
    specialties: Vec<Value>,
}

impl<'a> Enumerated<'a> {
    /// Gives `None` for a provider that is not in NPPES.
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
            let concept =
                tidy(json!({"coding": [{"system": NUCC, "code": taxonomy.code, "display": name}]}));
            specialties.extend((!specialties.contains(&concept)).then_some(concept));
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

    /// Adds to a Practitioner that was made for the provider.
    pub fn describe(&self, practitioner: &mut Value) {
        let entry = self.entry;
        let gender = [("M", "male"), ("F", "female")]
            .into_iter()
            .find(|(code, _)| *code == entry.details.sex)
            .map(|(_, gender)| gender);
        let names = [
            (&entry.name, Some("official")),
            (
                &entry.other_name,
                (entry.other_name.type_code == "1").then_some("old"),
            ),
        ];
        let mut names: Vec<_> = names
            .into_iter()
            .filter(|(name, _)| !name.last.is_empty())
            .map(|(name, usage)| human_name(name, usage))
            .collect();
        let same_family = |a: &Value, b: &Value| {
            a["family"].as_str().map(crate::domain::registry::plain)
                == b["family"].as_str().map(crate::domain::registry::plain)
        };
        let boards: Vec<_> = crate::fhir::items(&practitioner["name"])
            .iter()
            .filter(|own| !names.iter().any(|name| same_family(name, own)))
            .cloned()
            .collect();
        names.extend(boards);
        let own = self
            .specialties
            .iter()
            .map(|specialty| json!({"code": specialty}));
        let qualifications: Vec<_> = crate::fhir::items(&practitioner["qualification"])
            .iter()
            .cloned()
            .chain(own)
            .collect();
        let added = json!({
            "active": self.is_active(), "name": names, "telecom": telecom(&entry.practice), "address": [address(&entry.practice)],
            "gender": gender, "qualification": qualifications,
        });
        if let (Some(members), Value::Object(added)) = (practitioner.as_object_mut(), tidy(added)) {
            members.extend(added);
        }
    }

    /// All but the Practitioner. `holder` is the id of the one that stands for an individual.
    pub fn resources(&self, holder: Option<&str>) -> Vec<Value> {
        let (entry, id) = (self.entry, npi_id(self.entry.npi));
        let places: Vec<_> = [&entry.practice]
            .into_iter()
            .chain(self.provider.other_places())
            .collect();
        let endpoints: Vec<_> = self.provider.endpoints().collect();
        let references = |kind: &str, count: usize| {
            (0..count)
                .map(|at| json!({"reference": format!("{kind}/{}", numbered_id(entry, at))}))
                .collect::<Vec<_>>()
        };
        let mut all = vec![match &entry.organization {
            Some(name) => {
                let provider = json!({"coding": [{"system": format!("{TERMINOLOGY}/organization-type"), "code": "prov"}]});
                json!({
                    "resourceType": "Organization", "id": id, "identifier": [{"system": NPI_SYSTEM, "value": entry.npi}], "active": self.is_active(),
                    "type": std::iter::once(provider).chain(self.specialties.clone()).collect::<Value>(), "name": name,
                    "alias": self.provider.other_organization_names().iter().map(|other| &other.name).collect::<Vec<_>>(),
                    "telecom": telecom(&entry.practice), "address": [address(&entry.practice)], "endpoint": references("Endpoint", endpoints.len()),
                })
            }
            None => json!({
                "resourceType": "PractitionerRole", "id": id, "active": self.is_active(),
                "practitioner": {"reference": holder.map(|id| format!("Practitioner/{id}"))}, "specialty": self.specialties,
                "location": references("Location", places.len()), "telecom": telecom(&entry.practice), "endpoint": references("Endpoint", endpoints.len()),
            }),
        }];
        let manager = entry
            .organization
            .as_ref()
            .map(|_| json!({"reference": format!("Organization/{id}")}));
        all.extend(places.iter().enumerate().map(|(at, place)| {
            json!({
                "resourceType": "Location", "id": numbered_id(entry, at), "status": if self.is_active() { "active" } else { "inactive" },
                "name": entry.organization.as_ref().unwrap_or(&place.line_1), "telecom": telecom(place), "address": address(place), "managingOrganization": manager,
            })
        }));
        all.extend(
            endpoints
                .iter()
                .enumerate()
                .map(|(at, endpoint)| self.endpoint(endpoint, at, &manager)),
        );
        all.into_iter().map(tidy).collect()
    }

    fn endpoint(&self, endpoint: &Endpoint, at: usize, manager: &Option<Value>) -> Value {
        let standard = format!("{TERMINOLOGY}/endpoint-connection-type");
        let (connection, scheme) = match endpoint.kind.as_str() {
            "DIRECT" => (
                json!({"system": standard, "code": "direct-project"}),
                "mailto:",
            ),
            "FHIR" => (json!({"system": standard, "code": "hl7-fhir-rest"}), ""),
            other => (
                json!({"system": format!("{OWN}/CodeSystem/nppes-endpoint-type"), "code": other}),
                "",
            ),
        };
        json!({
            "resourceType": "Endpoint", "id": numbered_id(self.entry, at), "status": if self.is_active() { "active" } else { "off" },
            "connectionType": connection, "name": endpoint.description, "managingOrganization": manager,
            "payloadType": [{"coding": [{"system": format!("{TERMINOLOGY}/endpoint-payload-type"), "code": "any"}]}],
            "address": format!("{scheme}{}", endpoint.address.replace(' ', "%20")),
        })
    }
}

fn human_name(name: &PersonName, usage: Option<&str>) -> Value {
    json!({"use": usage, "family": name.last, "given": [name.first, name.middle], "prefix": [name.prefix], "suffix": [name.suffix, name.credential]})
}

fn address(place: &Address) -> Value {
    json!({"line": [place.line_1, place.line_2], "city": place.city, "state": place.state, "postalCode": place.postal_code, "country": place.country})
}

fn telecom(place: &Address) -> Value {
    let numbers = [("phone", &place.phone), ("fax", &place.fax)]
        .into_iter()
        .filter(|(_, number)| !number.is_empty());
    numbers
        .map(|(system, number)| json!({"system": system, "value": number, "use": "work"}))
        .collect()
}

/// FHIR allows no empty value, and NPPES has many.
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
