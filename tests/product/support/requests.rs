//! Builds prior-authorization requests, and reads their responses.

use serde_json::{Value, json};

use crate::support::{
    harness::*,
    jobs::{Bulk, path_of},
};

/// The base URL of the extensions of Da Vinci Prior Authorization Support (PAS).
pub const PAS: &str = "http://hl7.org/fhir/us/davinci-pas/StructureDefinition";
/// The member id of the patient in every request.
pub const PATIENT: &str = "M-1001";
/// The FHIR base that holds requests strictly to PAS 2.2.
pub const STRICT: &str = "/pas/2.2/fhir";
/// A service code that the example rules grant.
pub const BED: &str = "E0250";
/// A service code that the example rules leave to a reviewer.
pub const OXYGEN: &str = "E0424";

/// A request Bundle that meets PAS 2.2. A clinic asks, and a practitioner with [`NPI`] is on the
/// care team.
#[derive(Clone)]
pub struct PasRequest(pub Value);

/// Builds a Claim item. A code that starts with a digit is CPT, and any other is HCPCS.
pub fn item(sequence: usize, code: &str) -> Value {
    let system = if code.starts_with(char::is_numeric) {
        "http://www.ama-assn.org/go/cpt"
    } else {
        "http://www.cms.gov/Medicare/Coding/HCPCSReleaseCodeSets"
    };
    json!({
        "sequence": sequence,
        "category": {"text": "care"},
        "productOrService": {"coding": [{"system": system, "code": code}]},
    })
}

/// Builds a list that holds one PAS extension with a coded value.
pub fn coded(extension: &str, code: &str) -> Value {
    json!([{
        "url": format!("{PAS}/extension-{extension}"),
        "valueCodeableConcept": {"coding": [{"code": code}]},
    }])
}

impl PasRequest {
    /// Builds a request with one item for each service code.
    pub fn of(codes: &[&str]) -> Self {
        let mut claim = json!({
            "resourceType": "Claim",
            "id": "c1",
            "identifier": [{"system": "urn:clinic", "value": "trace-1"}],
            "status": "active",
            "type": {"text": "professional"},
            "use": "preauthorization",
            "patient": {"reference": "Patient/p"},
            "created": "2026-03-01",
            "insurer": {"reference": "Organization/plan"},
            "provider": {"reference": "Organization/clinic"},
            "priority": {"coding": [{"code": "normal"}]},
            "careTeam": [{"sequence": 1, "provider": {"reference": "PractitionerRole/role"}}],
            "insurance": [{"sequence": 1, "focal": true, "coverage": {"display": "Plan"}}],
        });
        if !codes.is_empty() {
            claim["item"] = codes
                .iter()
                .enumerate()
                .map(|(at, code)| item(at + 1, code))
                .collect();
        }
        let party = |kind, id, value| {
            json!({
                "resourceType": kind,
                "id": id,
                "identifier": [{"system": "urn:ids", "value": value}],
            })
        };
        let role = json!({
            "resourceType": "PractitionerRole",
            "id": "role",
            "practitioner": {"reference": "Practitioner/cole"},
        });
        let bundle = json!({
            "resourceType": "Bundle",
            "identifier": {"value": "t1"},
            "type": "collection",
            "timestamp": "2026-03-01T12:00:00Z",
            "entry": [],
        });
        let resources = [
            claim,
            party("Patient", "p", PATIENT),
            party("Organization", "plan", "P-1"),
            party("Organization", "clinic", "C-1"),
            role,
            practitioner("cole", "Cole", NPI),
        ];
        resources.into_iter().fold(Self(bundle), Self::including)
    }

    /// Builds a request that leaves nothing unsaid: it has the patient's Coverage, and the clinic's
    /// NPI. Only the example rules approve without those.
    pub fn complete(codes: &[&str]) -> Self {
        let mut request = Self::of(codes)
            .changed(|claim| {
                claim["insurance"][0]["coverage"] = json!({"reference": "Coverage/cov"})
            })
            .including(json!({
                "resourceType": "Coverage",
                "id": "cov",
                "status": "active",
                "beneficiary": {"reference": "Patient/p"},
                "payor": [{"reference": "Organization/plan"}],
            }));
        let npi = json!([{"system": NPI_SYSTEM, "value": "2901000010"}]);
        request.resource("clinic")["identifier"] = npi;
        request.resource("cole")["name"] = json!([{"family": "Lee", "given": ["Ann"]}]);
        request
    }

    /// Returns the Bundle's resource that has this id.
    pub fn resource(&mut self, id: &str) -> &mut Value {
        let entries = self.0["entry"].as_array_mut().unwrap();
        let mut resources = entries.iter_mut().map(|entry| &mut entry["resource"]);
        resources.find(|resource| resource["id"] == id).unwrap()
    }

    /// Adds a resource to the end of the Bundle.
    pub fn including(mut self, resource: Value) -> Self {
        let url = format!("https://clinic.example/fhir/{}", path_of(&resource));
        self.0["entry"]
            .as_array_mut()
            .unwrap()
            .push(json!({"fullUrl": url, "resource": resource}));
        self
    }

    /// Applies `change` to the Claim.
    pub fn changed(mut self, change: impl FnOnce(&mut Value)) -> Self {
        change(&mut self.0["entry"][0]["resource"]);
        self
    }

    /// Makes this an update of an earlier request, in the form that the reference server uses.
    pub fn replacing(self, earlier: &PasResponse) -> Self {
        self.changed(|claim| {
            claim["related"] =
                json!([{"id": earlier.id(), "relationship": {"coding": [{"code": "replaces"}]}}])
        })
    }

    /// Posts the Bundle to `path`, and returns the answer whatever its status.
    pub fn post(&self, caller: Bulk, path: &str) -> Answer {
        caller.post(path, &self.0)
    }

    /// Submits the request, which must be accepted.
    #[track_caller]
    pub fn submit(&self, caller: Bulk) -> PasResponse {
        let answer = self.post(caller, "/fhir/Claim/$submit");
        assert_eq!(answer.status, 201, "{}", answer.text);
        PasResponse::within(&answer.json)
    }
}

/// The ClaimResponse to a request.
pub struct PasResponse(pub Value);

impl PasResponse {
    /// Takes the ClaimResponse from a response Bundle.
    pub fn within(bundle: &Value) -> Self {
        Self(bundle["entry"][0]["resource"].clone())
    }

    /// Returns the id of this response, which differs for each update.
    pub fn id(&self) -> &str {
        self.0["id"].as_str().unwrap()
    }

    /// Returns the authorization number, which stays the same across updates.
    pub fn number(&self) -> &str {
        self.0["preAuthRef"].as_str().unwrap()
    }

    /// Returns the search that finds this request's resource of the type `kind`.
    pub fn url(&self, kind: &str) -> String {
        format!(
            "/fhir/{kind}?identifier={}&patient.identifier={PATIENT}",
            self.id()
        )
    }

    /// Fetches the current response to the same request.
    pub fn poll(&self, caller: Bulk) -> Self {
        Self::within(&caller.get(&self.url("ClaimResponse")).json)
    }

    /// Returns the disposition, then each item's action code, such as `Pending A1 A4`. A1 is
    /// approved, A3 denied, A4 pended, A6 modified, and C canceled.
    #[track_caller]
    pub fn summary(&self) -> String {
        let Some(disposition) = self.0["disposition"].as_str() else {
            panic!("{}", self.0);
        };
        let action_code =
            "/adjudication/0/extension/0/extension/0/valueCodeableConcept/coding/0/code";
        let mut words = vec![disposition.to_owned()];
        words.extend(texts(&self.0["item"], action_code));
        words.join(" ")
    }

    /// Fetches what a reviewer sees of the request.
    pub fn case(&self, reviewer: Bulk) -> Value {
        reviewer.get(&format!("/pas/review/{}", self.number())).json
    }

    /// Posts a reviewer's ruling. It applies to the current version, unless it names one.
    pub fn rule(&self, reviewer: Bulk, mut ruling: Value) -> Answer {
        if ruling["version"].is_null() {
            ruling["version"] = self.case(reviewer)["version"].take();
        }
        reviewer.post(&format!("/pas/review/{}", self.number()), &ruling)
    }
}

impl Office {
    /// Starts a server that has the example rules and requires no tokens.
    pub fn payer(&self) -> Server {
        self.start(&["serve", "--open", "--debug"])
    }
}
