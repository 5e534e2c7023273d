//! Prior-authorization requests, and what their responses say.

use serde_json::{Value, json};

use crate::support::{harness::*, jobs::Bulk};

pub const PAS: &str = "http://hl7.org/fhir/us/davinci-pas/StructureDefinition";
pub const PATIENT: &str = "M-1001";
pub const STRICT: &str = "/pas/2.2/fhir";
/// The example rules grant the first and pend the second.
pub const BED: &str = "E0250";
pub const OXYGEN: &str = "E0424";

/// It meets PAS 2.2. A clinic asks, and a practitioner with [`NPI`] is on the care team.
#[derive(Clone)]
pub struct Request(pub Value);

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

pub fn coded(extension: &str, code: &str) -> Value {
    json!([{
        "url": format!("{PAS}/extension-{extension}"),
        "valueCodeableConcept": {"coding": [{"code": code}]},
    }])
}

impl Request {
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

    pub fn including(mut self, resource: Value) -> Self {
        let url = format!(
            "https://clinic.example/fhir/{}",
            crate::support::jobs::path_of(&resource)
        );
        self.0["entry"]
            .as_array_mut()
            .unwrap()
            .push(json!({"fullUrl": url, "resource": resource}));
        self
    }

    pub fn changed(mut self, change: impl FnOnce(&mut Value)) -> Self {
        change(&mut self.0["entry"][0]["resource"]);
        self
    }

    /// In the reference server's form.
    pub fn replacing(self, earlier: &Response) -> Self {
        self.changed(|claim| {
            claim["related"] =
                json!([{"id": earlier.id(), "relationship": {"coding": [{"code": "replaces"}]}}])
        })
    }

    pub fn post(&self, caller: Bulk, path: &str) -> Answer {
        caller.post(path, &self.0)
    }

    #[track_caller]
    pub fn submit(&self, caller: Bulk) -> Response {
        let answer = self.post(caller, "/fhir/Claim/$submit");
        assert_eq!(answer.status, 201, "{}", answer.text);
        Response::within(&answer.json)
    }
}

/// A ClaimResponse.
pub struct Response(pub Value);

impl Response {
    pub fn within(bundle: &Value) -> Self {
        Self(bundle["entry"][0]["resource"].clone())
    }

    pub fn id(&self) -> &str {
        self.0["id"].as_str().unwrap()
    }

    pub fn number(&self) -> &str {
        self.0["preAuthRef"].as_str().unwrap()
    }

    pub fn url(&self, kind: &str) -> String {
        format!(
            "/fhir/{kind}?identifier={}&patient.identifier={PATIENT}",
            self.id()
        )
    }

    pub fn poll(&self, caller: Bulk) -> Self {
        Self::within(&caller.get(&self.url("ClaimResponse")).json)
    }

    /// The disposition, then each item's action code.
    #[track_caller]
    pub fn summary(&self) -> String {
        let actions = texts(
            &self.0["item"],
            "/adjudication/0/extension/0/extension/0/valueCodeableConcept/coding/0/code",
        );
        [
            vec![
                self.0["disposition"]
                    .as_str()
                    .unwrap_or_else(|| panic!("{}", self.0))
                    .to_owned(),
            ],
            actions,
        ]
        .concat()
        .join(" ")
    }

    pub fn case(&self, reviewer: Bulk) -> Value {
        reviewer.get(&format!("/pas/review/{}", self.number())).json
    }

    /// On the current version, unless the ruling names one.
    pub fn rule(&self, reviewer: Bulk, mut ruling: Value) -> Answer {
        if ruling["version"].is_null() {
            ruling["version"] = self.case(reviewer)["version"].take();
        }
        reviewer.post(&format!("/pas/review/{}", self.number()), &ruling)
    }
}

impl Office {
    /// With the example rules, and no tokens.
    pub fn payer(&self) -> Server {
        self.start(&["serve", "--open", "--debug"])
    }
}
