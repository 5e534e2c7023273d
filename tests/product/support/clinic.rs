//! Uses Data at the Point of Care (DPC) as a clinic does, and invents claims for it to ask for.

use base64::{Engine, engine::general_purpose::STANDARD};
use reqwest::Method;
use serde_json::{Value, json};

use crate::support::{
    harness::*,
    jobs::Bulk,
    signer::{Signer, token_form},
};

/// The identifier system of Medicare Beneficiary Identifiers (MBIs).
pub const MBI_SYSTEM: &str = "http://hl7.org/fhir/sid/us-mbi";
/// The identifier system of Blue Button's beneficiary ids.
pub const BENE_ID_SYSTEM: &str = "https://bluebutton.cms.gov/resources/variables/bene_id";
/// The public half of [`Signer::rsa`], as PEM.
pub const PUBLIC_KEY: &str = include_str!("../../fixtures/test-only-rsa.pub.pem");

/// One organization's DPC client. The paths that its methods take are relative to `/api/v1/`.
pub struct Clinic<'a> {
    pub server: &'a Server,
    pub org: String,
    pub token: String,
}

/// A finished export of claims, with its files downloaded.
pub struct ClaimsExport {
    /// The URL of the job.
    pub job: String,
    pub manifest: Value,
    pub resources: Vec<Value>,
    /// The code of each error, with the patient that it names or else its diagnostics.
    pub withheld: Vec<String>,
}

/// Returns the invented MBI of the patient with this number, which must be below 100.
pub fn mbi(number: usize) -> String {
    format!("1S00E00AA{number:02}")
}

/// Builds the Patient that a clinic registers for this number.
pub fn patient(number: usize) -> Value {
    json!({
        "resourceType": "Patient",
        "identifier": [{"system": MBI_SYSTEM, "value": mbi(number)}],
        "name": [{"family": "Okafor", "given": ["Ada"]}],
        "gender": "female",
        "birthDate": "1950-01-31",
    })
}

/// Builds the Practitioner that a clinic registers for this NPI.
pub fn provider(npi: &str) -> Value {
    json!({
        "resourceType": "Practitioner",
        "identifier": [{"system": NPI_SYSTEM, "value": npi}],
        "name": [{"family": "Lee", "given": ["Ann"]}],
    })
}

/// Wraps resources in the Parameters that `$submit` takes.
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

/// Builds a roster that attributes the patients with these ids to the provider with this NPI.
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

/// Returns the date in UTC so many days from now, as `YYYY-MM-DD`.
pub fn day_from_now(days: i64) -> String {
    (jiff::Timestamp::now() + jiff::SignedDuration::from_hours(24 * days))
        .strftime("%F")
        .to_string()
}

/// Builds what a payer holds for patient number N: the Patient `-N`, the Coverage `cN`, and the
/// claim `eN`, which names the provider with this NPI and is `age` days old.
pub fn claims_of(number: usize, npi: &str, age: i64) -> [Value; 3] {
    let id = format!("-{number}");
    let meta = json!({"lastUpdated": "2020-01-01T00:00:00Z"});
    let patient_reference = json!({"reference": format!("Patient/{id}")});
    let provider_reference = json!({"identifier": {"system": NPI_SYSTEM, "value": npi}});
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
            "beneficiary": patient_reference,
        }),
        json!({
            "resourceType": "ExplanationOfBenefit",
            "id": format!("e{number}"),
            "meta": meta,
            "patient": patient_reference,
            "billablePeriod": {"end": day_from_now(-age)},
            "careTeam": [{"sequence": 1, "provider": provider_reference}],
        }),
    ]
}

/// Builds the body that uploads [`PUBLIC_KEY`], with the signature that proves it is ours.
pub fn key_upload() -> Value {
    let signature =
        Signer::rsa().sign_sha256(b"This is the snippet used to verify a key pair in DPC.");
    json!({"key": PUBLIC_KEY, "signature": STANDARD.encode(signature)})
}

/// Signs an assertion from a client token's secret and a key's id.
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

/// Asks for an access token in exchange for an assertion.
pub fn exchange(server: &Server, assertion: &str) -> Answer {
    server
        .request(Method::POST, "/api/v1/Token/auth")
        .form(&token_form(assertion, "system/*.*"))
        .ask()
}

/// Returns an OperationOutcome's code, then the patient that it names or else its diagnostics.
fn describe_withholding(outcome: &Value) -> String {
    let issue = &outcome["issue"][0];
    let code = issue["code"].as_str().unwrap();
    let patient = issue["location"][2].as_str();
    let detail = patient.or(issue["diagnostics"].as_str()).unwrap();
    format!("{code} {detail}")
}

impl<'a> Clinic<'a> {
    /// Adds an organization with the given grants, and a token with every FHIR scope.
    pub fn new(office: &Office, server: &'a Server, grants: &[&str]) -> Self {
        let org = office.add_org();
        for grant in grants {
            office.field(&["org", "grant", &org, grant], "id");
        }
        Self {
            server,
            token: office.field(
                &["token", "add", "--org", &org, "--scope", "system/*.*"],
                "token",
            ),
            org,
        }
    }

    /// Returns the clinic as a caller that takes whole paths and URLs.
    pub fn bulk(&self) -> Bulk<'_> {
        Bulk(self.server, &self.token)
    }

    /// Prepares a request with a FHIR JSON body and the clinic's token.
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

    /// Posts FHIR JSON with the clinic's token.
    pub fn post(&self, path: &str, body: &Value) -> Answer {
        self.sending(Method::POST, path, body).ask()
    }

    /// Sends a GET with the clinic's token.
    pub fn get(&self, path: &str) -> Answer {
        self.bulk().get(&format!("/api/v1/{path}"))
    }

    /// Sends a DELETE with the clinic's token, and returns the status.
    pub fn delete(&self, path: &str) -> u16 {
        self.bulk()
            .request(Method::DELETE, &format!("/api/v1/{path}"))
            .ask()
            .status
    }

    /// Creates a resource, which must succeed, and returns its id.
    pub fn create(&self, resource: &Value) -> String {
        let answer = self.post(resource["resourceType"].as_str().unwrap(), resource);
        assert_eq!(answer.status, 201, "{}", answer.text);
        answer.json["id"].as_str().unwrap().into()
    }

    /// Registers the patients with these numbers, and returns their ids.
    pub fn register(&self, numbers: impl IntoIterator<Item = usize>) -> Vec<String> {
        self.post(
            "Patient/$submit",
            &submission(numbers.into_iter().map(patient)),
        )
        .ids()
    }

    /// Registers a provider and a roster of their patients, and returns the roster's path.
    pub fn roster(&self, npi: &str, patients: &[String]) -> String {
        self.create(&provider(npi));
        format!("Group/{}", self.create(&group(npi, patients)))
    }

    /// Builds the `X-Provenance` by which the clinic attests for the practitioner with this id.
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

    /// Sends a GET that asks for an asynchronous answer.
    pub fn kick_off(&self, path: &str) -> Answer {
        let request = self.bulk().request(Method::GET, &format!("/api/v1/{path}"));
        request
            .header("accept", "application/fhir+json")
            .header("prefer", "respond-async")
            .ask()
    }

    /// Exports the claims of the roster or patient at the path `of`, and downloads them.
    pub fn export(&self, of: &str, query: &str) -> ClaimsExport {
        let accepted = self.kick_off(&format!("{of}/$export?{query}"));
        assert_eq!(accepted.status, 202, "{}", accepted.text);
        let job = accepted.header("content-location").to_owned();
        let manifest = self.bulk().ending(&job).json;
        let outcomes = self.bulk().lines(&manifest["error"]);
        let withheld = outcomes.iter().map(describe_withholding).collect();
        ClaimsExport {
            job,
            resources: self.bulk().lines(&manifest["output"]),
            withheld,
            manifest,
        }
    }
}

impl ClaimsExport {
    /// Returns the exported ids, sorted and separated by spaces.
    pub fn ids(&self) -> String {
        let mut ids = texts(&self.resources.clone().into(), "/id");
        ids.sort();
        ids.join(" ")
    }
}
