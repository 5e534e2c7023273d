//! Provisions users and groups as a SCIM client does.

use reqwest::{Method, blocking::RequestBuilder};
use serde_json::{Value, json};

use crate::support::harness::*;

/// The schema of SCIM's enterprise extension.
pub const ENTERPRISE: &str = "urn:ietf:params:scim:schemas:extension:enterprise:2.0:User";
/// The schema of Bonafide's standing extension.
pub const STANDING: &str = "urn:bonafide:scim:schemas:extension:standing:1.0:User";

/// One organization's SCIM client. The paths that its methods take are relative to `/scim/v2/`.
pub struct Provisioner<'a> {
    server: &'a Server,
    pub org: String,
    token: String,
}

/// Builds a User without an NPI.
pub fn employee(name: &str) -> Value {
    json!({"userName": name, "userType": "Employee"})
}

/// Builds a User called Ann Lee, with the given user name and NPI.
pub fn clinician(name: &str, npi: &str) -> Value {
    json!({
        "userName": name,
        "userType": "NPI-1",
        "npi": npi,
        "name": {"givenName": "Ann", "familyName": "Lee"},
        "emails": [{"value": format!("{name}@clinic.example")}],
    })
}

/// Builds a Group whose members are the resources at the given paths.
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

/// Returns the id at the end of a path such as `Users/ID`.
pub fn id_in(path: &str) -> &str {
    path.rsplit('/').next().unwrap()
}

/// Returns an answer's status and `scimType`, separated by a space.
pub fn refusal(answer: Answer) -> String {
    format!(
        "{} {}",
        answer.status,
        answer.json["scimType"].as_str().unwrap_or_default()
    )
}

impl<'a> Provisioner<'a> {
    /// Adds an organization, with a token that has the given scopes.
    pub fn new(office: &Office, server: &'a Server, scope: &str) -> Self {
        let org = office.add_org();
        Self {
            server,
            token: office.field(&["token", "add", "--org", &org, "--scope", scope], "token"),
            org,
        }
    }

    /// Prepares a request with the organization's token.
    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.server
            .request(method, &format!("/scim/v2/{path}"))
            .bearer_auth(&self.token)
    }

    /// Sends a GET with the organization's token.
    pub fn get(&self, path: &str) -> Answer {
        self.request(Method::GET, path).ask()
    }

    /// Sends JSON with the organization's token.
    pub fn send(&self, method: Method, path: &str, body: &Value) -> Answer {
        self.request(method, path).json(body).ask()
    }

    /// Creates a Group if the resource has a `displayName`, or else a User, and returns its path.
    #[track_caller]
    pub fn create(&self, resource: &Value) -> String {
        let is_group = !resource["displayName"].is_null();
        let endpoint = if is_group { "Groups" } else { "Users" };
        let answer = self.send(Method::POST, endpoint, resource);
        assert_eq!(answer.status, 201, "{}", answer.text);
        let (_, path) = answer.header("location").split_once("/scim/v2/").unwrap();
        path.into()
    }

    /// Sends a PATCH with one operation, or with an array of them.
    pub fn patch(&self, path: &str, operation: Value) -> Answer {
        let operations = if operation.is_array() {
            operation
        } else {
            json!([operation])
        };
        self.send(Method::PATCH, path, &json!({"Operations": operations}))
    }

    /// Posts a search, and returns the names that it finds, separated by spaces. An empty
    /// `endpoint` searches every type.
    #[track_caller]
    pub fn find(&self, endpoint: &str, parameters: Value) -> String {
        let path = format!("{endpoint}/.search");
        let answer = self.send(Method::POST, path.trim_start_matches('/'), &parameters);
        let Some(resources) = answer.json["Resources"].as_array() else {
            panic!("{parameters}: {}", answer.text);
        };
        let mut names = Vec::new();
        for resource in resources {
            let user_name = resource["userName"].as_str();
            names.push(user_name.or(resource["displayName"].as_str()).unwrap());
        }
        names.join(" ")
    }

    /// Returns the names that match a filter, separated by spaces.
    #[track_caller]
    pub fn filter(&self, endpoint: &str, filter: &str) -> String {
        self.find(endpoint, json!({"filter": filter}))
    }
}
