//! Staff and the one record: standing comes in, and a published organization goes out.

use reqwest::Method;
use serde_json::{Value, json};

use crate::support::{harness::*, jobs::Bulk, provisioner::*};

#[test]
fn a_user_shows_standing_as_of_now_and_is_found_by_it() {
    let office = Office::new();
    let server = office.serve();
    let scim = Provisioner::new(&office, &server, "scim");
    let [ann, _, desk] = [
        clinician("ann", NPI),
        clinician("bob", OTHER_NPI),
        employee("desk"),
    ]
    .map(|user| scim.create(&user));
    let is_offered = || {
        [
            scim.get("ResourceTypes"),
            scim.get("Schemas"),
            scim.get(&ann),
        ]
        .map(|answer| answer.text.contains(STANDING))
    };
    assert_eq!(
        (is_offered(), scim.filter("Users", "standing ne \"good\"")),
        ([true; 3], "ann bob".into())
    );
    let with = |status: &str| {
        office.import_rows(&[&format!("WV,MDR,1,{status},Ann,Lee,{NPI}")]);
        (
            scim.get(&ann),
            scim.filter("Users", &format!("{STANDING}:standing ne \"good\"")),
        )
    };
    let ((good, before), (barred, after)) = (with("ACTIVE"), with("REVOKED"));
    assert_eq!(
        (&good.json[STANDING]["standing"], before),
        (&json!("good"), "bob".into())
    );
    assert_eq!(
        (&barred.json[STANDING]["standing"], after),
        (&json!("barred"), "ann bob".into())
    );
    assert_eq!(
        barred.json[STANDING]["licenses"],
        json!([{"value": "WV-MDR-1", "active": false, "status": "REVOKED", "boardStatus": "REVOKED"}])
    );
    assert_eq!(is_offered(), [true; 3]);
    assert_ne!(good.header("etag"), barred.header("etag"));
    assert_eq!(
        (
            scim.filter("Users", "licenses[value sw \"WV\" and active eq false]"),
            &scim.get(&desk).json[STANDING]
        ),
        ("ann".into(), &Value::Null)
    );
    assert_eq!(
        scim.send(Method::PUT, &ann, &good.json).json[STANDING]["standing"],
        "barred"
    );
}

#[test]
fn a_published_organization_shows_its_facilities_and_clinicians_and_nothing_else() {
    let office = Office::new();
    let server = office.serve();
    let scim = Provisioner::new(&office, &server, "scim");
    let mut gone = clinician("gone", OTHER_NPI);
    gone["active"] = false.into();
    let [ann, ..] = [
        clinician("secret-ann", NPI),
        gone,
        json!({"userName": "desk", "userType": "Employee", "npi": OTHER_NPI}),
        team("secret-team", &[]),
    ]
    .map(|one| scim.create(&one));
    scim.create(&json!({"displayName": "Surgery", "externalId": "secret-tag", "organizationType": "npi-2", "npi": "2900009038", "tin": "345678909", "domain": "secret.example"}));
    let token = office.admin_token();
    let directory = || {
        Bulk(&server, &token)
            .export("_type=Organization,PractitionerRole")
            .resources
    };
    assert_eq!(directory().len(), 0);

    office.field(&["org", "grant", &scim.org, "published"], "id");
    let (all, id) = (
        Value::from(directory()),
        format!("attested-{}", id_in(&ann)),
    );
    assert_eq!(texts(&all, "/meta/tag/0/code"), ["self-attested"; 3]);
    assert!(
        ["secret", "345678909", "@", OTHER_NPI]
            .iter()
            .all(|private| !all.to_string().contains(private)),
        "{all}"
    );
    assert_eq!(
        server
            .find("Organization?identifier=2900009038&partof.name=Marlow")
            .len(),
        id.len()
    );

    let role = || server.get(&format!("/fhir/PractitionerRole/{id}"));
    assert_eq!(
        role().json["practitioner"],
        json!({"identifier": {"system": NPI_SYSTEM, "value": NPI}, "display": "Ann Lee"})
    );
    office.import_resources(&[practitioner("lee", "Lee", NPI)]);
    assert_eq!(
        server.find("PractitionerRole?practitioner=lee&active=true"),
        id
    );
    server
        .request(Method::DELETE, "/fhir/Practitioner/lee")
        .bearer_auth(&token)
        .ask();
    office.import_rows(&[&format!("WV,MDR,1,REVOKED,Ann,Lee,{NPI}")]);
    assert_eq!(
        server.find("PractitionerRole?practitioner.standing=barred"),
        id
    );

    let set_active = |is_active: bool| {
        scim.patch(
            &ann,
            json!({"op": "replace", "path": "active", "value": is_active}),
        );
        (
            role().json["active"] == true,
            role().json["period"]["end"].is_string(),
            role().json["practitioner"]["reference"].is_string(),
        )
    };
    assert_eq!(
        [false, true].map(set_active),
        [(false, true, true), (true, false, true)]
    );
    set_active(false);
    scim.send(Method::PUT, &ann, &clinician("secret-ann", OTHER_NPI));
    assert!(role().json["active"] == false && role().text.contains(NPI));
    set_active(true);
    scim.create(
        &json!({"displayName": "TIN 34-5678909", "externalId": "x", "organizationType": "npi-2"}),
    );
    assert!(!Value::from(directory()).to_string().contains("5678909"));
    for (command, count) in [
        (&["revoke", &scim.org, "published"][..], 0),
        (&["grant", &scim.org, "published"], 4),
        (&["remove", &scim.org], 0),
    ] {
        office.field(&[&["org"], command].concat(), "id");
        assert_eq!(directory().len(), count, "{command:?}");
    }
}
