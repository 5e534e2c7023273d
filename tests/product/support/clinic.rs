//! A clinic's side of Data at the Point of Care, and invented claims for it to ask for.

use base64::{Engine, engine::general_purpose::STANDARD};
use reqwest::Method;
use serde_json::{Value, json};

use crate::support::{
    harness::*,
    jobs::Bulk,
    signer::{Signer, token_form},
};

pub const MBI_SYSTEM: &str = "http://hl7.org/fhir/sid/us-mbi";
pub const BENE_ID_SYSTEM: &str = "https://bluebutton.cms.gov/resources/variables/bene_id";
pub const PUBLIC_KEY: &str = include_str!("../../fixtures/test-only-rsa.pub.pem");

pub struct Clinic<'a> {
    pub server: &'a Server,
    pub org: String,
    pub token: String,
}

/// A finished job.
pub struct Claims {
    pub job: String,
    pub manifest: Value,
    pub resources: Vec<Value>,
    /// Each outcome's code, and the patient that it names.
    pub withheld: Vec<String>,
}

pub fn mbi(number: usize) -> String {
    format!("1S00E00AA{number:02}")
}

pub fn patient(number: usize) -> Value {
    json!({
        "resourceType": "Patient",
        "identifier": [{"system": MBI_SYSTEM, "value": mbi(number)}],
        "name": [{"family": "Okafor", "given": ["Ada"]}],
        "gender": "female",
        "birthDate": "1950-01-31",
    })
}

pub fn provider(npi: &str) -> Value {
    json!({
        "resourceType": "Practitioner",
        "identifier": [{"system": NPI_SYSTEM, "value": npi}],
        "name": [{"family": "Lee", "given": ["Ann"]}],
    })
}

pub fn submission(resources: impl IntoIterator<Item = Value>) -> Value {
    let entries: Vec<_> = resources
        .into_iter()
        .map(|resource| json!({"resource": resource}))
        .collect();
    json!({
        "resourceType": "Parameters",
        "parameter": [{
            "name": "resource",
            "resource": {"resourceType": "Bundle", "type": "collection", "entry": entries},
        }],
    })
}

pub fn group(npi: &str, patients: &[String]) -> Value {
    let members: Vec<_> = patients
        .iter()
        .map(|id| json!({"entity": {"reference": format!("Patient/{id}")}}))
        .collect();
    let characteristic = json!({
        "code": {"coding": [{"code": "attributed-to"}]},
        "valueCodeableConcept": {"coding": [{"system": NPI_SYSTEM, "code": npi}]},
    });
    json!({
        "resourceType": "Group",
        "type": "person",
        "actual": true,
        "characteristic": [characteristic],
        "member": members,
    })
}

pub fn day_from_now(days: i64) -> String {
    (jiff::Timestamp::now() + jiff::SignedDuration::from_hours(24 * days))
        .strftime("%F")
        .to_string()
}

/// The Patient `-N`, its Coverage `cN`, and its claim `eN` from a provider, so many days old.
pub fn claims_of(number: usize, npi: &str, age: i64) -> [Value; 3] {
    let id = format!("-{number}");
    let meta = json!({"lastUpdated": "2020-01-01T00:00:00Z"});
    let own = json!({"reference": format!("Patient/{id}")});
    let by = json!({"identifier": {"system": NPI_SYSTEM, "value": npi}});
    [
        json!({
            "resourceType": "Patient",
            "id": id,
            "meta": meta,
            "identifier": [
                {"system": BENE_ID_SYSTEM, "value": id},
                {"system": MBI_SYSTEM, "value": mbi(number)},
            ],
        }),
        json!({
            "resourceType": "Coverage",
            "id": format!("c{number}"),
            "meta": meta,
            "beneficiary": own,
        }),
        json!({
            "resourceType": "ExplanationOfBenefit",
            "id": format!("e{number}"),
            "meta": meta,
            "patient": own,
            "billablePeriod": {"end": day_from_now(-age)},
            "careTeam": [{"sequence": 1, "provider": by}],
        }),
    ]
}

pub fn key_upload() -> Value {
    let signature =
        Signer::rsa().sign_sha256(b"This is the snippet used to verify a key pair in DPC.");
    json!({"key": PUBLIC_KEY, "signature": STANDARD.encode(signature)})
}

/// An assertion from a client token's secret and a key's id.
pub fn assertion(server: &Server, secret: &Value, key: &Value) -> String {
    let signer = Signer::rsa();
    let now = jiff::Timestamp::now().as_second();
    let mut draft = signer.draft(
        secret.as_str().unwrap(),
        &format!("{}/api/v1/Token/auth", server.https),
        now,
    );
    draft["header"]["kid"] = key.clone();
    signer.sign(&draft)
}

pub fn exchange(server: &Server, assertion: &str) -> Answer {
    server
        .request(Method::POST, "/api/v1/Token/auth")
        .form(&token_form(assertion, "system/*.*"))
        .ask()
}

impl<'a> Clinic<'a> {
    pub fn new(office: &Office, server: &'a Server, grants: &[&str]) -> Self {
        let org = office.add_org();
        grants
            .iter()
            .for_each(|grant| _ = office.field(&["org", "grant", &org, grant], "id"));
        Self {
            server,
            token: office.field(
                &["token", "add", "--org", &org, "--scope", "system/*.*"],
                "token",
            ),
            org,
        }
    }

    pub fn bulk(&self) -> Bulk<'_> {
        Bulk(self.server, &self.token)
    }

    pub fn sending(
        &self,
        method: Method,
        path: &str,
        body: &Value,
    ) -> reqwest::blocking::RequestBuilder {
        self.server
            .sending(method, &format!("/api/v1/{path}"), body)
            .bearer_auth(&self.token)
    }

    pub fn post(&self, path: &str, body: &Value) -> Answer {
        self.sending(Method::POST, path, body).ask()
    }

    pub fn get(&self, path: &str) -> Answer {
        self.bulk().get(&format!("/api/v1/{path}"))
    }

    pub fn delete(&self, path: &str) -> u16 {
        self.bulk()
            .request(Method::DELETE, &format!("/api/v1/{path}"))
            .ask()
            .status
    }

    /// Gives the new resource's id.
    pub fn create(&self, resource: &Value) -> String {
        let answer = self.post(resource["resourceType"].as_str().unwrap(), resource);
        assert_eq!(answer.status, 201, "{}", answer.text);
        answer.json["id"].as_str().unwrap().into()
    }

    pub fn register(&self, numbers: impl IntoIterator<Item = usize>) -> Vec<String> {
        self.post(
            "Patient/$submit",
            &submission(numbers.into_iter().map(patient)),
        )
        .ids()
    }

    /// Registers the provider too, and gives the Group's path.
    pub fn roster(&self, npi: &str, patients: &[String]) -> String {
        self.create(&provider(npi));
        format!("Group/{}", self.create(&group(npi, patients)))
    }

    pub fn provenance(&self, practitioner: &str) -> Value {
        let code = |system: &str, code: &str| {
            json!({
                "system": format!("http://hl7.org/fhir/v3/{system}"),
                "code": code,
            })
        };
        let agent = json!({
            "role": [{"coding": [code("RoleClass", "AGNT")]}],
            "whoReference": {"reference": format!("Organization/{}", self.org)},
            "onBehalfOfReference": {"reference": format!("Practitioner/{practitioner}")},
        });
        json!({
            "resourceType": "Provenance",
            "recorded": "2026-01-15T14:30:00Z",
            "reason": [code("ActReason", "TREAT")],
            "agent": [agent],
        })
    }

    pub fn kick_off(&self, path: &str) -> Answer {
        let request = self.bulk().request(Method::GET, &format!("/api/v1/{path}"));
        request
            .header("accept", "application/fhir+json")
            .header("prefer", "respond-async")
            .ask()
    }

    pub fn export(&self, of: &str, query: &str) -> Claims {
        let accepted = self.kick_off(&format!("{of}/$export?{query}"));
        assert_eq!(accepted.status, 202, "{}", accepted.text);
        let job = accepted.header("content-location").to_owned();
        let manifest = self.bulk().ending(&job).json;
        let summary = |outcome: &Value| {
            let issue = &outcome["issue"][0];
            [
                issue["code"].as_str(),
                issue["location"][2]
                    .as_str()
                    .or(issue["diagnostics"].as_str()),
            ]
            .map(Option::unwrap)
            .join(" ")
        };
        let withheld = self
            .bulk()
            .lines(&manifest["error"])
            .iter()
            .map(summary)
            .collect();
        Claims {
            job,
            resources: self.bulk().lines(&manifest["output"]),
            withheld,
            manifest,
        }
    }
}

impl Claims {
    pub fn ids(&self) -> String {
        let mut ids = texts(&self.resources.clone().into(), "/id");
        ids.sort();
        ids.join(" ")
    }
}
