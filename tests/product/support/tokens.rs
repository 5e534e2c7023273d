//! Asks for access tokens as a client of SMART Backend Services does.

use reqwest::Method;
use serde_json::Value;

use super::{
    harness::*,
    signer::{Signer, token_form},
};

/// A registered client, with its private key.
pub struct Client {
    pub signer: Signer,
    pub org: String,
    pub id: String,
}

impl Client {
    /// Registers a client of a new organization, with the signer's public key as `k1`.
    pub fn add(office: &Office, signer: Signer, scope: &str) -> Self {
        office.write("jwks.json", signer.jwks("k1").to_string());
        Self::add_from(office, signer, "jwks.json", scope)
    }

    /// Registers a client of a new organization, whose public keys are in the file or at the URL
    /// `keys`.
    pub fn add_from(office: &Office, signer: Signer, keys: &str, scope: &str) -> Self {
        let org = office.add_org();
        let arguments = [
            "client", "add", "--org", &org, "--jwks", keys, "--scope", scope,
        ];
        let id = office.field(&arguments, "client_id");
        Self { signer, org, id }
    }

    /// Returns a valid, unsigned assertion for this server, which a test may alter.
    pub fn draft(&self, server: &Server) -> Value {
        let discovery = server.get("/.well-known/smart-configuration").json;
        self.signer.draft(
            &self.id,
            discovery["token_endpoint"].as_str().unwrap(),
            jiff::Timestamp::now().as_second(),
        )
    }

    /// Signs a draft, and asks for a token with the scope `system/*.read`.
    pub fn send(&self, server: &Server, draft: &Value) -> Answer {
        post(server, &self.signer.sign(draft), "system/*.read")
    }

    /// Asks for a token with a valid assertion.
    pub fn ask(&self, server: &Server, scope: &str) -> Answer {
        post(server, &self.signer.sign(&self.draft(server)), scope)
    }

    /// Returns an access token, which the server must grant.
    pub fn token(&self, server: &Server, scope: &str) -> String {
        let answer = self.ask(server, scope);
        answer.json["access_token"]
            .as_str()
            .unwrap_or_else(|| panic!("{}", answer.text))
            .into()
    }
}

/// Posts a signed assertion to the token endpoint.
pub fn post(server: &Server, assertion: &str, scope: &str) -> Answer {
    server
        .request(Method::POST, "/auth/token")
        .form(&token_form(assertion, scope))
        .ask()
}

/// Checks that the answer is a 400 with this OAuth error, whose description contains `cause`.
#[track_caller]
pub fn assert_refused(answer: &Answer, error: &str, cause: &str) {
    assert_eq!(
        (answer.status, answer.json["error"].as_str()),
        (400, Some(error)),
        "{cause}: {}",
        answer.text
    );
    let description = answer.json["error_description"].as_str().unwrap();
    assert!(description.contains(cause), "{cause}: {}", answer.text);
}
