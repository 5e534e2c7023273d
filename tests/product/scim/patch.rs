//! Changing single attributes with PATCH.

use serde_json::{Value, json};

use super::ScimServer;
use crate::support::provisioner::*;

fn email(kind: &str, is_primary: bool) -> Value {
    json!({"type": kind, "value": kind, "primary": is_primary})
}

#[test]
fn a_patch_adds_changes_and_removes_the_elements_that_it_names() {
    let site = ScimServer::start();
    let scim = site.client();
    let ann = scim.create(&employee("ann"));
    let emails_after = |operation| scim.patch(&ann, operation).json["emails"].clone();

    let add_work = json!({"op": "add", "value": {"emails": [email("work", true)]}});
    assert_eq!(emails_after(add_work), json!([email("work", true)]));

    let home = email("home", true);
    let add_twice = json!({"op": "add", "path": "emails", "value": [home, home]});
    assert_eq!(emails_after(add_twice), json!([email("work", false), home]));

    let path = r#"emails[type eq "WORK"].primary"#;
    let make_primary = json!({"op": "replace", "path": path, "value": true});
    assert_eq!(
        emails_after(make_primary),
        json!([email("work", true), email("home", false)])
    );

    let remove_others = json!({"op": "remove", "path": "emails[not (primary eq true)]"});
    assert_eq!(emails_after(remove_others), json!([email("work", true)]));

    let replace = json!({"op": "replace", "path": "emails[type pr]", "value": {"value": "new"}});
    assert_eq!(emails_after(replace), json!([{"value": "new"}]));

    let remove_all = json!({"op": "remove", "path": "emails"});
    assert_eq!(emails_after(remove_all), Value::Null);
}

#[test]
fn a_patch_keeps_the_parts_that_it_does_not_name() {
    let site = ScimServer::start();
    let scim = site.client();
    let ann = scim.create(&employee("ann"));
    let name_after = |operation| scim.patch(&ann, operation).json["name"].clone();

    let name = json!({"givenName": "A", "familyName": "L"});
    let add = json!({"op": "add", "path": "name", "value": name});
    assert_eq!(name_after(add), name);

    let replace = json!({"op": "replace", "path": "name", "value": {"givenName": "B"}});
    assert_eq!(
        name_after(replace),
        json!({"givenName": "B", "familyName": "L"})
    );

    let remove = json!({"op": "remove", "path": "name.givenName"});
    assert_eq!(name_after(remove), json!({"familyName": "L"}));
}

#[test]
fn a_patch_reaches_into_an_extension() {
    let site = ScimServer::start();
    let scim = site.client();
    let ann = scim.create(&employee("ann"));
    let add = json!({"op": "Add", "path": format!("{ENTERPRISE}:division"), "value": "East"});
    assert_eq!(
        scim.patch(&ann, add).json[ENTERPRISE],
        json!({"division": "East"})
    );
}

#[test]
fn a_patch_may_use_the_spellings_of_entra_id() {
    let site = ScimServer::start();
    let scim = site.client();
    let ann = scim.create(&employee("ann"));
    let disable = json!({"op": "Replace", "path": "active", "value": "False"});
    assert_eq!(scim.patch(&ann, disable).json["active"], false);
}

#[test]
fn a_patch_with_one_bad_operation_changes_nothing() {
    let site = ScimServer::start();
    let scim = site.client();
    let ann = scim.create(&employee("ann"));
    let before = scim.get(&ann).text;
    let good = json!({"op": "add", "path": "title", "value": "Boss"});
    for (bad, expected) in [
        (
            json!({"op": "replace", "path": "emails[type eq \"work\"].value", "value": "x"}),
            "400 noTarget",
        ),
        (json!({"op": "remove"}), "400 noTarget"),
        (
            json!({"op": "remove", "path": "userType"}),
            "400 mutability",
        ),
        (
            json!({"op": "add", "path": format!("{STANDING}:standing"), "value": "good"}),
            "400 mutability",
        ),
        (
            json!({"op": "add", "path": "nickNam", "value": "x"}),
            "400 invalidPath",
        ),
        (
            json!({"op": "add", "path": "userType", "value": "NPI-1"}),
            "400 invalidValue",
        ),
        (json!({"op": "move"}), "400 invalidSyntax"),
    ] {
        assert_eq!(refusal(scim.patch(&ann, json!([good, bad]))), expected);
    }
    assert_eq!(scim.get(&ann).text, before);
}
