//! A client of SMART Backend Services.

use reqwest::Method;
use serde_json::Value;

use super::{
    harness::*,
    signer::{Signer, token_form},
};

pub struct Client {
    pub signer: Signer,
    pub org: String,
    pub id: String,
}

impl Client {
    pub fn add(office: &Office, signer: Signer, scope: &str) -> Self {
        office.write("jwks.json", signer.jwks("k1").to_string());
        Self::add_from(office, signer, "jwks.json", scope)
    }

    pub fn add_from(office: &Office, signer: Signer, keys: &str, scope: &str) -> Self {
        let org = office.add_org();
        Self {
            id: office.field(
                &[
                    "client", "add", "--org", &org, "--jwks", keys, "--scope", scope,
                ],
                "client_id",
            ),
            signer,
            org,
        }
    }

    pub fn draft(&self, server: &Server) -> Value {
        let discovery = server.get("/.well-known/smart-configuration").json;
        self.signer.draft(
            &self.id,
            discovery["token_endpoint"].as_str().unwrap(),
            jiff::Timestamp::now().as_second(),
        )
    }

    pub fn send(&self, server: &Server, draft: &Value) -> Answer {
        post(server, &self.signer.sign(draft), "system/*.read")
    }

    pub fn ask(&self, server: &Server, scope: &str) -> Answer {
        post(server, &self.signer.sign(&self.draft(server)), scope)
    }

    pub fn token(&self, server: &Server, scope: &str) -> String {
        let answer = self.ask(server, scope);
        answer.json["access_token"]
            .as_str()
            .unwrap_or_else(|| panic!("{}", answer.text))
            .into()
    }
}

pub fn post(server: &Server, assertion: &str, scope: &str) -> Answer {
    server
        .request(Method::POST, "/auth/token")
        .form(&token_form(assertion, scope))
        .ask()
}

#[track_caller]
pub fn assert_refused(answer: &Answer, error: &str, cause: &str) {
    assert_eq!(
        (answer.status, answer.json["error"].as_str()),
        (400, Some(error)),
        "{cause}: {}",
        answer.text
    );
    assert!(
        answer.json["error_description"]
            .as_str()
            .unwrap()
            .contains(cause),
        "{cause}: {}",
        answer.text
    );
}
