//! The laxer rules for identity providers, which the `scim-provisioning` scope turns on.

use reqwest::Method;
use serde_json::{Value, json};

use super::ScimServer;
use crate::support::{harness::*, provisioner::*};

/// Makes a User with only what Okta always sends.
fn bare_user(name: &str) -> Value {
    json!({"userName": name, "groups": []})
}

/// Makes an operation in the form that Entra ID sends, with paths as keys.
fn entra_changes(manager: &str) -> Value {
    json!({
        "op": "Replace",
        "value": {
            "userType": "NPI-1",
            "npi": NPI,
            "phoneNumbers[type eq \"mobile\"].value": "1",
            "manager": id_in(manager),
            "urn:other:2.0:User:badge": "7",
        },
    })
}

#[test]
fn a_user_gets_a_default_type() {
    let site = ScimServer::start();
    let scim = site.client_with_scope("scim-provisioning");
    let ann = scim.create(&bare_user("ann"));
    assert_eq!(scim.get(&ann).json["userType"], "Employee");
}

#[test]
fn a_group_gets_a_default_type_and_external_id() {
    let site = ScimServer::start();
    let scim = site.client_with_scope("scim-provisioning");
    let desk = scim.create(&json!({"displayName": "Desk"}));
    let group = scim.get(&desk).json;
    assert_eq!(group["externalId"], group["id"]);
    assert_eq!(group["organizationType"], "other-org");
}

#[test]
fn the_schema_does_not_require_what_has_a_default() {
    let site = ScimServer::start();
    let scim = site.client_with_scope("scim-provisioning");
    let schema = scim
        .get("Schemas/urn:ietf:params:scim:schemas:core:2.0:Group")
        .json;
    let attributes = schema["attributes"].as_array().unwrap();
    let required = attributes
        .iter()
        .filter(|attribute| attribute["required"] == true);
    assert_eq!(required.count(), 1);
}

#[test]
fn a_patch_in_the_form_of_entra_id_is_applied() {
    let site = ScimServer::start();
    let scim = site.client_with_scope("scim-provisioning");
    let ann = scim.create(&bare_user("ann"));
    let bob = scim.create(&bare_user("bob"));
    let user = scim.patch(&ann, entra_changes(&bob)).json;
    assert_eq!(
        user["phoneNumbers"],
        json!([{"type": "mobile", "value": "1"}])
    );
    assert_eq!(user[ENTERPRISE]["manager"]["value"], id_in(&bob));
}

#[test]
fn a_put_keeps_only_what_an_identity_provider_does_not_know() {
    let site = ScimServer::start();
    let scim = site.client_with_scope("scim-provisioning");
    let ann = scim.create(&bare_user("ann"));
    let bob = scim.create(&bare_user("bob"));
    scim.patch(&ann, entra_changes(&bob));
    let user = scim
        .send(Method::PUT, &ann, &json!({"userName": "ann"}))
        .json;
    assert_eq!(user["npi"], NPI);
    assert_eq!(user["phoneNumbers"], Value::Null);
}

#[test]
fn a_remove_with_a_value_removes_only_those_members() {
    let site = ScimServer::start();
    let scim = site.client_with_scope("scim-provisioning");
    let ann = scim.create(&bare_user("ann"));
    let bob = scim.create(&bare_user("bob"));
    let members = json!([{"value": id_in(&ann)}, {"value": id_in(&bob)}]);
    let desk = scim.create(&json!({"displayName": "Desk", "members": members}));
    let remove = json!({
        "op": "Remove",
        "path": "members",
        "value": [{"$ref": null, "value": id_in(&ann)}],
    });
    let group = scim.patch(&desk, remove).json;
    assert_eq!(texts(&group["members"], "/value"), [id_in(&bob)]);
}

#[test]
fn a_second_group_of_the_same_name_is_refused() {
    let site = ScimServer::start();
    let scim = site.client_with_scope("scim-provisioning");
    scim.create(&json!({"displayName": "Desk"}));
    let answer = scim.send(Method::POST, "Groups", &json!({"displayName": "desk"}));
    assert_eq!(refusal(answer), "409 uniqueness");
}
