//! A SCIM client.

use reqwest::{Method, blocking::RequestBuilder};
use serde_json::{Value, json};

use crate::support::harness::*;

pub const ENTERPRISE: &str = "urn:ietf:params:scim:schemas:extension:enterprise:2.0:User";
pub const STANDING: &str = "urn:bonafide:scim:schemas:extension:standing:1.0:User";

pub struct Provisioner<'a> {
    server: &'a Server,
    pub org: String,
    token: String,
}

pub fn employee(name: &str) -> Value {
    json!({"userName": name, "userType": "Employee"})
}

pub fn clinician(name: &str, npi: &str) -> Value {
    json!({
        "userName": name,
        "userType": "NPI-1",
        "npi": npi,
        "name": {"givenName": "Ann", "familyName": "Lee"},
        "emails": [{"value": format!("{name}@clinic.example")}],
    })
}

pub fn team(name: &str, members: &[&str]) -> Value {
    let members: Vec<_> = members
        .iter()
        .map(|path| json!({"value": id_in(path)}))
        .collect();
    json!({
        "displayName": name,
        "externalId": name,
        "organizationType": "provider-org",
        "members": members,
    })
}

pub fn id_in(path: &str) -> &str {
    path.rsplit('/').next().unwrap()
}

/// The status and the scimType.
pub fn refusal(answer: Answer) -> String {
    format!(
        "{} {}",
        answer.status,
        answer.json["scimType"].as_str().unwrap_or_default()
    )
}

impl<'a> Provisioner<'a> {
    pub fn new(office: &Office, server: &'a Server, scope: &str) -> Self {
        let org = office.add_org();
        Self {
            server,
            token: office.field(&["token", "add", "--org", &org, "--scope", scope], "token"),
            org,
        }
    }

    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.server
            .request(method, &format!("/scim/v2/{path}"))
            .bearer_auth(&self.token)
    }

    pub fn get(&self, path: &str) -> Answer {
        self.request(Method::GET, path).ask()
    }

    pub fn send(&self, method: Method, path: &str, body: &Value) -> Answer {
        self.request(method, path).json(body).ask()
    }

    /// Gives the new resource's path.
    #[track_caller]
    pub fn create(&self, resource: &Value) -> String {
        let answer = self.send(
            Method::POST,
            if resource["displayName"].is_null() {
                "Users"
            } else {
                "Groups"
            },
            resource,
        );
        assert_eq!(answer.status, 201, "{}", answer.text);
        answer
            .header("location")
            .split_once("/scim/v2/")
            .unwrap()
            .1
            .into()
    }

    pub fn patch(&self, path: &str, operation: Value) -> Answer {
        self.send(
            Method::PATCH,
            path,
            &json!({
                "Operations": if operation.is_array() { operation } else { json!([operation]) },
            }),
        )
    }

    /// The names of what a search finds, separated by spaces.
    #[track_caller]
    pub fn find(&self, endpoint: &str, parameters: Value) -> String {
        let answer = self.send(
            Method::POST,
            format!("{endpoint}/.search").trim_start_matches('/'),
            &parameters,
        );
        let found = answer.json["Resources"]
            .as_array()
            .unwrap_or_else(|| panic!("{parameters}: {}", answer.text));
        Vec::from_iter(found.iter().map(|one| {
            one["userName"]
                .as_str()
                .or(one["displayName"].as_str())
                .unwrap()
        }))
        .join(" ")
    }

    #[track_caller]
    pub fn filter(&self, endpoint: &str, filter: &str) -> String {
        self.find(endpoint, json!({"filter": filter}))
    }
}
