//! What an organization with the `published` grant shows in the public directory.

use reqwest::Method;
use serde_json::{Value, json};

use super::ScimServer;
use crate::support::{harness::*, jobs::Bulk, provisioner::*};

/// Creates staff and Groups, of which only the clinician Ann and the facility Surgery may be
/// published. Every private name has "secret" in it. Returns Ann's path.
fn create_staff(scim: &Provisioner) -> String {
    let ann = scim.create(&clinician("secret-ann", NPI));
    let mut inactive = clinician("gone", OTHER_NPI);
    inactive["active"] = false.into();
    scim.create(&inactive);
    scim.create(&json!({"userName": "desk", "userType": "Employee", "npi": OTHER_NPI}));
    scim.create(&team("secret-team", &[]));
    scim.create(&json!({
        "displayName": "Surgery",
        "externalId": "secret-tag",
        "organizationType": "npi-2",
        "npi": "2900009038",
        "tin": "345678909",
        "domain": "secret.example",
    }));
    ann
}

fn facility_named_by_its_tax_number() -> Value {
    json!({"displayName": "TIN 34-5678909", "externalId": "x", "organizationType": "npi-2"})
}

fn publish(site: &ScimServer, scim: &Provisioner) {
    site.office
        .field(&["org", "grant", &scim.org, "published"], "id");
}

/// Exports all the directory's Organizations and PractitionerRoles.
fn directory(site: &ScimServer) -> Vec<Value> {
    let token = site.office.admin_token();
    Bulk(&site.server, &token)
        .export("_type=Organization,PractitionerRole")
        .resources
}

fn role_id(user: &str) -> String {
    format!("attested-{}", id_in(user))
}

fn role_of(site: &ScimServer, user: &str) -> Answer {
    site.server
        .get(&format!("/fhir/PractitionerRole/{}", role_id(user)))
}

fn set_active(scim: &Provisioner, user: &str, is_active: bool) {
    let operation = json!({"op": "replace", "path": "active", "value": is_active});
    scim.patch(user, operation);
}

fn import_anns_revoked_license(site: &ScimServer) {
    site.office
        .import_rows(&[&format!("WV,MDR,1,REVOKED,Ann,Lee,{NPI}")]);
}

#[test]
fn an_organization_is_in_the_directory_only_while_it_has_the_grant() {
    let site = ScimServer::start();
    let scim = site.client();
    create_staff(&scim);
    scim.create(&facility_named_by_its_tax_number());
    assert_eq!(directory(&site).len(), 0);
    for (command, count) in [
        (&["org", "grant", &scim.org, "published"][..], 4),
        (&["org", "revoke", &scim.org, "published"], 0),
        (&["org", "grant", &scim.org, "published"], 4),
        (&["org", "remove", &scim.org], 0),
    ] {
        site.office.field(command, "id");
        assert_eq!(directory(&site).len(), count, "{command:?}");
    }
}

#[test]
fn a_published_organization_shows_its_facilities_and_clinicians_and_nothing_else() {
    let site = ScimServer::start();
    let scim = site.client();
    let ann = create_staff(&scim);
    publish(&site, &scim);

    let all = Value::from(directory(&site));
    assert_eq!(texts(&all, "/meta/tag/0/code"), ["self-attested"; 3]);
    for private in ["secret", "345678909", "@", OTHER_NPI] {
        assert!(!all.to_string().contains(private), "{private} in {all}");
    }
    let facilities = site
        .server
        .find("Organization?identifier=2900009038&partof.name=Marlow");
    // All published ids have one length, so this says that exactly one was found.
    assert_eq!(facilities.len(), role_id(&ann).len());
    assert_eq!(
        role_of(&site, &ann).json["practitioner"],
        json!({"identifier": {"system": NPI_SYSTEM, "value": NPI}, "display": "Ann Lee"})
    );
}

#[test]
fn a_name_that_may_hold_a_tax_number_is_not_published() {
    let site = ScimServer::start();
    let scim = site.client();
    publish(&site, &scim);
    scim.create(&facility_named_by_its_tax_number());
    let all = Value::from(directory(&site));
    assert!(!all.to_string().contains("5678909"));
}

#[test]
fn a_role_refers_to_whichever_practitioner_has_its_npi() {
    let site = ScimServer::start();
    let scim = site.client();
    let ann = create_staff(&scim);
    publish(&site, &scim);
    let find_roles = |query: &str| site.server.find(&format!("PractitionerRole?{query}"));

    site.office
        .import_resources(&[practitioner("lee", "Lee", NPI)]);
    assert_eq!(find_roles("practitioner=lee&active=true"), role_id(&ann));

    site.server
        .request(Method::DELETE, "/fhir/Practitioner/lee")
        .bearer_auth(site.office.admin_token())
        .ask();
    import_anns_revoked_license(&site);
    assert_eq!(find_roles("practitioner.standing=barred"), role_id(&ann));
}

#[test]
fn a_role_ends_and_starts_again_as_its_user_does() {
    let site = ScimServer::start();
    let scim = site.client();
    let ann = create_staff(&scim);
    publish(&site, &scim);
    import_anns_revoked_license(&site);
    for is_active in [false, true] {
        set_active(&scim, &ann, is_active);
        let role = role_of(&site, &ann).json;
        assert_eq!(role["active"], is_active);
        assert_eq!(role["period"]["end"].is_string(), !is_active);
        assert!(role["practitioner"]["reference"].is_string());
    }
}

#[test]
fn an_ended_role_stays_as_it_was_when_its_user_is_replaced() {
    let site = ScimServer::start();
    let scim = site.client();
    let ann = create_staff(&scim);
    publish(&site, &scim);
    import_anns_revoked_license(&site);
    set_active(&scim, &ann, false);
    scim.send(Method::PUT, &ann, &clinician("secret-ann", OTHER_NPI));
    let role = role_of(&site, &ann);
    assert_eq!(role.json["active"], false);
    assert!(role.text.contains(NPI));
}
