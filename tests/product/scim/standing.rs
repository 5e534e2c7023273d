//! The read-only extension that shows the standing of a User with an NPI.

use reqwest::Method;
use serde_json::{Value, json};

use super::ScimServer;
use crate::support::{harness::*, provisioner::*};

/// Creates the clinicians Ann and Bob and the employee `desk`, and returns their paths.
fn create_staff(scim: &Provisioner) -> [String; 3] {
    [
        clinician("ann", NPI),
        clinician("bob", OTHER_NPI),
        employee("desk"),
    ]
    .map(|user| scim.create(&user))
}

fn import_anns_license(site: &ScimServer, status: &str) {
    site.office
        .import_rows(&[&format!("WV,MDR,1,{status},Ann,Lee,{NPI}")]);
}

#[test]
fn the_extension_is_listed_and_shown_with_or_without_licenses_on_file() {
    let site = ScimServer::start();
    let scim = site.client();
    let [ann, ..] = create_staff(&scim);
    let assert_is_offered = || {
        for path in ["ResourceTypes", "Schemas", &ann] {
            assert!(scim.get(path).text.contains(STANDING), "{path}");
        }
    };
    assert_is_offered();
    assert_eq!(scim.get(&ann).json[STANDING]["standing"], "unknown");

    import_anns_license(&site, "ACTIVE");
    assert_is_offered();
}

#[test]
fn a_user_shows_its_current_standing_and_licenses() {
    let site = ScimServer::start();
    let scim = site.client();
    let [ann, ..] = create_staff(&scim);
    import_anns_license(&site, "ACTIVE");
    assert_eq!(scim.get(&ann).json[STANDING]["standing"], "good");

    import_anns_license(&site, "REVOKED");
    let user = scim.get(&ann).json;
    assert_eq!(user[STANDING]["standing"], "barred");
    let license = json!({
        "value": "WV-MDR-1",
        "active": false,
        "status": "REVOKED",
        "boardStatus": "REVOKED",
    });
    assert_eq!(user[STANDING]["licenses"], json!([license]));
}

#[test]
fn a_user_without_an_npi_has_no_standing() {
    let site = ScimServer::start();
    let scim = site.client();
    let [.., desk] = create_staff(&scim);
    import_anns_license(&site, "REVOKED");
    assert_eq!(scim.get(&desk).json[STANDING], Value::Null);
}

#[test]
fn a_change_of_standing_changes_the_users_version() {
    let site = ScimServer::start();
    let scim = site.client();
    let [ann, ..] = create_staff(&scim);
    import_anns_license(&site, "ACTIVE");
    let good = scim.get(&ann);
    import_anns_license(&site, "REVOKED");
    assert_ne!(good.header("etag"), scim.get(&ann).header("etag"));
}

#[test]
fn users_are_found_by_their_standing_and_licenses() {
    let site = ScimServer::start();
    let scim = site.client();
    create_staff(&scim);
    let find = |filter: &str| scim.filter("Users", filter);
    assert_eq!(find(r#"standing ne "good""#), "ann bob");

    let not_good = format!(r#"{STANDING}:standing ne "good""#);
    import_anns_license(&site, "ACTIVE");
    assert_eq!(find(&not_good), "bob");

    import_anns_license(&site, "REVOKED");
    assert_eq!(find(&not_good), "ann bob");
    assert_eq!(
        find(r#"licenses[value sw "WV" and active eq false]"#),
        "ann"
    );
}

#[test]
fn a_put_cannot_set_the_standing() {
    let site = ScimServer::start();
    let scim = site.client();
    let [ann, ..] = create_staff(&scim);
    import_anns_license(&site, "ACTIVE");
    let good = scim.get(&ann).json;
    import_anns_license(&site, "REVOKED");
    let user = scim.send(Method::PUT, &ann, &good).json;
    assert_eq!(user[STANDING]["standing"], "barred");
}
