//! What Inferno's Bulk Data 2.0 suite asks of a system export, one test for each of its steps.

use reqwest::Method;
use serde_json::{Value, json};

use crate::support::{
    harness::*,
    jobs::Bulk,
    signer::{Signer, token_form},
    tokens::Client,
};

struct Suite {
    server: Server,
    client: Client,
    token: String,
    office: Office,
}

impl Suite {
    fn new() -> Self {
        let office = Office::new();
        office.import_rows(&[&format!("WV,MDR,1,ACTIVE,Ana,Cole,{NPI}")]);
        let client = Client::add(&office, Signer::p384(), "system/*.read");
        let server = office.serve();
        Self {
            token: client.token(&server, "system/*.read"),
            server,
            client,
            office,
        }
    }

    fn bulk(&self) -> Bulk<'_> {
        Bulk(&self.server, &self.token)
    }

    fn token_request_with(&self, name: &str, value: &str) -> Answer {
        let assertion = self.client.signer.sign(&self.client.draft(&self.server));
        let form = token_form(&assertion, "system/*.read")
            .map(|(own, usual)| (own, if own == name { value } else { usual }));
        self.server
            .request(Method::POST, "/auth/token")
            .form(&form)
            .ask()
    }

    fn first_file(&self) -> Value {
        self.bulk().export("").manifest["output"][0].clone()
    }
}

#[test]
fn the_fhir_token_and_file_urls_speak_tls_1_2() {
    let suite = Suite::new();
    let certificate = suite.office.read("data/tls/cert.pem");
    let client = trusting(Some(&certificate))
        .max_tls_version(reqwest::tls::Version::TLS_1_2)
        .build()
        .unwrap();
    let token_url = suite
        .server
        .get("/fhir/.well-known/smart-configuration")
        .json["token_endpoint"]
        .take();
    for url in [
        json!(format!("{}/fhir", suite.server.https)),
        token_url,
        suite.first_file()["url"].take(),
    ] {
        let url = url.as_str().unwrap();
        assert!(
            url.starts_with("https://") && client.get(url).send().is_ok(),
            "{url}"
        );
    }
}

#[test]
fn discovery_claims_only_what_is_supported() {
    let answer = Suite::new()
        .server
        .get("/fhir/.well-known/smart-configuration");
    assert_eq!(
        (answer.status, answer.header("content-type")),
        (200, "application/json")
    );
    assert!(
        answer.json["token_endpoint"].is_string()
            && !texts(&answer.json["capabilities"], "").is_empty()
    );
    assert_eq!(
        answer.json["code_challenge_methods_supported"],
        json!(["S256"])
    );
    assert_eq!(
        answer.json["grant_types_supported"],
        json!(["client_credentials"])
    );
    assert!(
        answer.json["authorization_endpoint"].is_null()
            && !answer.text.contains("sso-openid-connect")
    );
}

#[test]
fn a_wrong_grant_type_is_400() {
    assert_eq!(
        Suite::new()
            .token_request_with("grant_type", "not_a_grant_type")
            .status,
        400
    );
}

#[test]
fn a_wrong_assertion_type_is_400() {
    assert_eq!(
        Suite::new()
            .token_request_with("client_assertion_type", "not_an_assertion_type")
            .status,
        400
    );
}

#[test]
fn an_invalid_jwt_is_400() {
    let suite = Suite::new();
    let forged = Signer::p384().sign(&suite.client.draft(&suite.server));
    assert_eq!(
        suite.token_request_with("client_assertion", &forged).status,
        400
    );
}

#[test]
fn a_valid_token_request_gives_every_member() {
    let Answer { status, json, .. } = Suite::new().token_request_with("", "");
    assert_eq!(
        (status, &json["token_type"], &json["scope"]),
        (200, &json!("bearer"), &json!("system/*.read"))
    );
    assert!(json["access_token"].is_string() && json["expires_in"].is_number());
}

#[test]
fn metadata_declares_the_export() {
    let statement = Suite::new().server.get("/fhir/metadata").json;
    let export = json!({
        "name": "export",
        "definition": "http://hl7.org/fhir/uv/bulkdata/OperationDefinition/export",
    });
    assert!(
        statement["rest"][0]["operation"]
            .as_array()
            .unwrap()
            .contains(&export)
    );
    assert_eq!(
        statement["instantiates"][0],
        "http://hl7.org/fhir/uv/bulkdata/CapabilityStatement/bulk-data"
    );
}

#[test]
fn an_export_without_a_token_is_401() {
    assert_eq!(Suite::new().server.get("/fhir/$export").status, 401);
}

#[test]
fn an_export_with_a_token_is_202_with_an_absolute_location() {
    let suite = Suite::new();
    let answer = suite.bulk().kick_off("");
    assert!(
        answer.status == 202
            && answer
                .header("content-location")
                .starts_with(&suite.server.https)
    );
}

#[test]
fn polling_ends_in_a_manifest_with_every_key() {
    let suite = Suite::new();
    let answer = suite.bulk().ending(
        suite
            .bulk()
            .kick_off("_type=Practitioner")
            .header("content-location"),
    );
    assert_eq!(
        (answer.status, answer.header("content-type")),
        (200, "application/json")
    );
    assert_eq!(
        answer.json["request"],
        format!("{}/fhir/$export?_type=Practitioner", suite.server.https)
    );
    assert_eq!(
        (&answer.json["requiresAccessToken"], &answer.json["error"]),
        (&json!(true), &json!([]))
    );
    assert!(
        answer.json["transactionTime"].is_string() && answer.header("expires").ends_with("GMT")
    );
}

#[test]
fn each_output_is_listed_by_type_with_an_absolute_url() {
    let suite = Suite::new();
    let output = &suite.bulk().export("").manifest["output"];
    assert_eq!(
        texts(output, "/type"),
        ["Practitioner", "VerificationResult"]
    );
    assert!(
        texts(output, "/url")
            .iter()
            .all(|url| url.starts_with(&suite.server.https))
    );
}

#[test]
fn a_file_without_a_token_is_401() {
    let suite = Suite::new();
    assert_eq!(
        suite
            .server
            .get(suite.first_file()["url"].as_str().unwrap())
            .status,
        401
    );
}

#[test]
fn a_file_is_ndjson_of_valid_resources_of_its_type() {
    let suite = Suite::new();
    for file in suite.bulk().export("").manifest["output"]
        .as_array()
        .unwrap()
    {
        let answer = suite.bulk().get(file["url"].as_str().unwrap());
        assert_eq!(
            (answer.header("content-type"), &answer.json["resourceType"]),
            ("application/fhir+ndjson", &file["type"])
        );
        let outcome = suite.bulk().post(
            &format!("/fhir/{}/$validate", file["type"].as_str().unwrap()),
            &answer.json,
        );
        assert!(
            outcome.status == 200 && !outcome.text.contains("structure"),
            "{}",
            outcome.text
        );
    }
}

#[test]
fn a_job_cancelled_at_once_is_404_with_an_outcome() {
    let suite = Suite::new();
    let accepted = suite.bulk().kick_off("");
    assert_eq!(
        suite
            .bulk()
            .request(Method::DELETE, accepted.header("content-location"))
            .ask()
            .status,
        202
    );
    let answer = suite.bulk().ending(accepted.header("content-location"));
    assert_eq!(
        (answer.status, &answer.json["resourceType"]),
        (404, &json!("OperationOutcome"))
    );
}

#[test]
fn each_optional_parameter_starts_a_job_that_can_be_deleted() {
    let suite = Suite::new();
    let formats = [
        "application/fhir%2Bndjson",
        "application/fhir+ndjson",
        "application/ndjson",
        "ndjson",
    ];
    for query in formats
        .map(|format| format!("_outputFormat={format}"))
        .into_iter()
        .chain(["_since=2026-03-01T12:00:00.000+01:00".into()])
    {
        let accepted = suite.bulk().kick_off(&query);
        assert_eq!(accepted.status, 202, "{query}");
        assert_eq!(
            suite
                .bulk()
                .request(Method::DELETE, accepted.header("content-location"))
                .ask()
                .status,
            202
        );
    }
}
