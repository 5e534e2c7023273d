//! Restricted content. A shelter's address is the case to think of.

use serde_json::json;

use crate::support::{harness::*, restricted::*};

/// Two directories that differ only in hidden values must be the same to the public, whatever it
/// asks.
#[test]
fn hidden_values_sway_no_answer() {
    let paths = [
        "Location.address",
        "Location.telecom.where(system = 'phone')",
        "Location.partOf",
    ];
    let answers = [("Ames", 41.5), ("Zion", 43.5)].map(|(city, latitude)| {
        let office = Office::with_settings("base_url = 'https://board.example'");
        let open = |id: &str| {
            json!({
                "resourceType": "Location",
                "id": id,
                "name": "Open",
                "address": {"city": "Marlow"},
                "position": {"latitude": 42, "longitude": -71},
            })
        };
        let role = json!({
            "resourceType": "PractitionerRole",
            "id": "r",
            "location": [{"reference": "Location/haven"}, {"reference": "Location/safe-house"}],
        });
        let mut whole = restricted(
            haven(city, latitude),
            &[],
            permit("permit", json!({"display": city})),
        );
        whole["id"] = "safe-house".into();
        // The address was public once.
        office.import_resources(&[
            haven(city, latitude),
            open("Ames"),
            open("Zion"),
            role,
            whole,
        ]);
        office.import_resources(&[restricted(
            haven(city, latitude),
            &paths,
            permit("permit", json!({"display": city})),
        )]);
        office.import_resources(
            &(0..200)
                .map(|n| open(&format!("filler{n}")))
                .collect::<Vec<_>>(),
        );
        let server = office.serve();
        [
            "Location/haven",
            "Location/haven?_format=xml",
            "Location/haven?_summary=text",
            "Location/haven/_history",
            "Location/haven/_history/1",
            "Location/safe-house",
            "Location/safe-house/_history",
            "Location/_history?_count=1000",
            "_history?_count=1000",
            "Location?address-city=ames",
            "Location?address:contains=io&_summary=count",
            "Location?address:missing=true",
            "Location?_filter=not(address-city gt m)&_count=1",
            "Location?_content=ames",
            "Location?_text=zion",
            "Location?near=41.5|-71|10",
            "Location?near=41.5|-71|999&_sort=near&_count=1",
            "Location?_sort=address-city&_count=1",
            "Location?_sort=-address-city&_id=haven,Ames,safe-house",
            "Location?_sort=address-city&_id=haven&_after=1.1.AW0A",
            "Location?partof:below=Location/Ames",
            "Location?_has:Location:partof:name=haven",
            "Location?name=haven&_include=*",
            "Location?_id=Ames&_revinclude=Location:partof",
            "PractitionerRole?location.address-city=zion",
            "PractitionerRole?location.near=43.5|-71|10",
            "PractitionerRole?_include=PractitionerRole:location",
        ]
        .map(|query| {
            let answer = server.get(&format!("/fhir/{query}"));
            assert!(
                [200, 404].contains(&answer.status),
                "{query}: {}",
                answer.text
            );
            let is_time = |piece: &&str| piece.len() == 27 && piece.ends_with('Z');
            (
                query,
                answer
                    .text
                    .split('"')
                    .filter(|piece| !is_time(piece))
                    .collect::<String>(),
            )
        })
    });
    for (one, other) in answers[0].iter().zip(&answers[1]) {
        assert_eq!(one, other);
    }
    assert!(answers[0][0].1.contains("haven.example") && answers[0][0].1.contains("REDACTED"));
}

#[test]
fn the_older_form_hides_its_element() {
    let office = Office::new();
    let server = office.serve();
    let mut older = shelter();
    older["contained"] = json!([{"resourceType": "Consent", "id": "c"}]);
    office.import_resources(&[older]);
    assert_eq!(
        without_meta(server.get("/fhir/Location/shelter").json),
        json!({"resourceType": "Location", "id": "shelter", "name": "Haven"})
    );
}

#[test]
fn a_restriction_that_cannot_be_read_hides_the_whole_resource() {
    let office = Office::new();
    let server = office.serve();
    let mut older = shelter();
    older["contained"] = json!([{"resourceType": "Consent", "id": "c"}]);
    office.import_resources(&[older]);

    office.import_resources(&[shelter()]);
    assert_eq!(
        server.get("/fhir/Location/shelter").status,
        404,
        "its Consent is missing"
    );
    for path in [
        "Location?address.use=home",
        "Location.address.exists())",
        "Location.address.exists()",
        "Location.adress",
        "Practitioner.address",
    ] {
        assert_eq!(
            office
                .import_resources(&[restricted(
                    haven("Ames", 41.5),
                    &["Location.name", path],
                    json!({"type": "deny"})
                )])
                .code,
            0
        );
        assert_eq!(
            (
                server.get("/fhir/Location/haven").status,
                server.find("Location")
            ),
            (404, String::new()),
            "{path}"
        );
    }
}

#[test]
fn a_grant_or_a_permitting_consent_allows_an_audited_read() {
    let office = Office::new();
    let team = office.field(&["org", "add", "Blue Team", "--npi", NPI], "id");
    let member = office.field(
        &["token", "add", "--org", &team, "--scope", "system/*.read"],
        "token",
    );
    let stranger = office.bearer("system/*.*");
    let granted = office.bearer("system/*.read restricted");
    let server = office.serve();
    let npi = json!({"system": NPI_SYSTEM, "value": NPI});
    office.import_resources(&[
        json!({"resourceType": "Organization", "id": "blue", "identifier": [npi]}),
    ]);
    for (provision, is_permitted) in [
        (permit("permit", json!({"identifier": npi})), true),
        (
            permit("permit", json!({"reference": "Organization/blue"})),
            true,
        ),
        (permit("permit", json!({"display": "Blue Team"})), false),
        (permit("deny", json!({"identifier": npi})), false),
    ] {
        office.import_resources(&[restricted(
            haven("Ames", 41.5),
            &["Location.address"],
            provision,
        )]);
        let sees = |token: &String| {
            let found = server
                .get_as(token, "/fhir/Location?address-city=ames&_sort=address-city")
                .ids()
                .len()
                == 1;
            assert_eq!(
                server.get_as(token, "/fhir/Location/haven").json["address"].is_object(),
                found
            );
            found
        };
        assert_eq!(
            [&stranger, &member, &granted].map(sees),
            [false, is_permitted, true]
        );
    }
    assert_eq!(
        server
            .get_as(
                &office.admin_token(),
                "/fhir/AuditEvent?subtype=read-restricted"
            )
            .json["total"],
        12
    );
}

#[test]
fn a_license_does_not_give_away_a_restricted_practitioner() {
    for paths in [
        &[][..],
        &["Practitioner.identifier"],
        &["Practitioner.qualification"],
    ] {
        let office = Office::new();
        office.import_rows(&[&format!("WV,MDR,1,ACTIVE,Uma,Lee,{NPI}")]);
        office.import_resources(&[practitioner("secret", "Lee", NPI)]);
        office.import_resources(&[restricted(
            practitioner("secret", "Lee", NPI),
            paths,
            json!({"type": "deny"}),
        )]);
        let server = office.serve();
        assert_eq!(
            server.find("Practitioner?license=WV-MDR-1"),
            format!("npi-{NPI}")
        );
        assert_eq!(
            server.find("VerificationResult?target=Practitioner/secret"),
            ""
        );
        assert!(
            !server
                .get("/fhir/VerificationResult/_history")
                .text
                .contains("secret")
        );
    }
}
