//! Creating, replacing and deleting Users.

use reqwest::Method;
use serde_json::{Value, json};

use super::ScimServer;
use crate::support::{harness::*, provisioner::*};

/// Makes a User in unusual spellings, with a password and an id that must not be kept.
fn loosely_written_ann() -> Value {
    json!({"USERNAME": "Ann", "user_type": "employee", "password": "hunter2", "id": "mine"})
}

#[test]
fn a_user_is_stored_in_the_schemas_spelling() {
    let site = ScimServer::start();
    let scim = site.client();
    let ann = scim.create(&loosely_written_ann());
    assert_eq!(scim.get(&ann).json["userType"], "Employee");
}

#[test]
fn a_clients_own_id_and_password_are_not_kept() {
    let site = ScimServer::start();
    let scim = site.client();
    let stored = scim.get(&scim.create(&loosely_written_ann()));
    assert_ne!(stored.json["id"], "mine");
    assert!(!stored.text.contains("hunter2"));
}

#[test]
fn a_user_name_is_unique_in_any_letter_case() {
    let site = ScimServer::start();
    let scim = site.client();
    scim.create(&loosely_written_ann());
    let answer = scim.send(Method::POST, "Users", &employee("ANN"));
    assert_eq!(refusal(answer), "409 uniqueness");
}

#[test]
fn an_invalid_user_is_refused() {
    let site = ScimServer::start();
    let scim = site.client();
    let refusal_of = |user: &Value| refusal(scim.send(Method::POST, "Users", user));
    for user in [
        json!({"userName": "b"}),
        json!({"userName": "b", "userType": "NPI-1"}),
        json!({"userName": "b", "userType": "Boss"}),
        json!({"userName": "b", "userType": "Employee", "emails": "b@clinic.example"}),
        clinician("b", "12345"),
    ] {
        assert_eq!(refusal_of(&user), "400 invalidValue", "{user}");
    }
    assert_eq!(refusal_of(&json!([])), "400 invalidSyntax");
}

#[test]
fn a_wrong_check_digit_gives_a_warning() {
    let site = ScimServer::start();
    let scim = site.client();
    let answer = scim.send(Method::POST, "Users", &clinician("c", "2900009013"));
    assert!(answer.header("warning").contains("wrong check digit"));
}

#[test]
fn a_setting_says_how_strictly_an_npi_is_checked() {
    for (setting, statuses) in [
        ("off", [201, 201]),
        ("length", [400, 201]),
        ("check-digit", [400, 400]),
    ] {
        let site = ScimServer::with_settings(&format!("scim_npi_check = '{setting}'"));
        let scim = site.client();
        let post = |npi| scim.send(Method::POST, "Users", &clinician(npi, npi));
        assert_eq!([post("x").status, post("2900009013").status], statuses);
    }
}

#[test]
fn a_user_that_the_client_has_cached_is_not_sent_again() {
    let site = ScimServer::start();
    let scim = site.client();
    let ann = scim.create(&loosely_written_ann());
    let stored = scim.get(&ann);
    let version = stored.json["meta"]["version"].as_str().unwrap();
    let request = scim
        .request(Method::GET, &ann)
        .header("if-none-match", version);
    assert_eq!(request.ask().status, 304);
}

#[test]
fn a_put_on_an_outdated_version_is_refused() {
    let site = ScimServer::start();
    let scim = site.client();
    let ann = scim.create(&loosely_written_ann());
    let first = scim.get(&ann);
    let put = |name: &str| {
        let request = scim
            .request(Method::PUT, &ann)
            .header("if-match", first.header("etag"));
        request.json(&employee(name)).ask().status
    };
    // This changes nothing, so the version stays.
    assert_eq!(put("Ann"), 200);
    assert_eq!(put("Anne"), 200);
    assert_eq!(put("Annie"), 412);
}

#[test]
fn renaming_a_user_frees_its_name() {
    let site = ScimServer::start();
    let scim = site.client();
    let ann = scim.create(&employee("Ann"));
    scim.send(Method::PUT, &ann, &employee("Anne"));
    scim.create(&employee("ann"));
}

#[test]
fn deleting_a_user_frees_its_name() {
    let site = ScimServer::start();
    let scim = site.client();
    let anne = scim.create(&employee("Anne"));
    assert_eq!(scim.send(Method::DELETE, &anne, &Value::Null).status, 204);
    assert_eq!(scim.get(&anne).status, 404);
    scim.create(&employee("anne"));
}

#[test]
fn no_email_address_reaches_the_log() {
    let site = ScimServer::with_settings("debug = true");
    let scim = site.client();
    let bare_email = json!({"userName": "b", "userType": "Employee", "emails": "b@clinic.example"});
    for user in [
        bare_email,
        clinician("b", "12345"),
        clinician("c", "2900009013"),
    ] {
        scim.send(Method::POST, "Users", &user);
    }
    let answer = scim.get("Users?filter=userName eq b@clinic.example");
    assert_eq!(refusal(answer), "400 invalidFilter");
    assert!(!site.office.read("server.log").contains("@clinic"));
}
