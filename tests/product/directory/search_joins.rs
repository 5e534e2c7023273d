//! Searches that reach from one resource to others, and searches by place.

use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::{Value, json};

use crate::support::harness::*;

fn to(reference: &str) -> Value {
    json!({"reference": reference})
}

/// A health system with a hospital with a wing, in Boston, and a clinic 63 km away in Worcester.
fn region() -> Office {
    let part = |id, parent| {
        json!({
            "resourceType": "Organization",
            "id": id,
            "name": id,
            "partOf": to(parent),
        })
    };
    let place = |id, manager, latitude, longitude| {
        json!({
            "resourceType": "Location",
            "id": id,
            "name": id,
            "managingOrganization": to(manager),
            "position": {"latitude": latitude, "longitude": longitude},
        })
    };
    let role = |id, person, organization, places: &[&str]| {
        json!({
            "resourceType": "PractitionerRole",
            "id": id,
            "practitioner": to(person),
            "organization": to(organization),
            "location": places.iter().map(|place| to(place)).collect::<Value>(),
        })
    };
    let ring = |size: f64| {
        json!(
            [[-size, -size], [size, -size], [size, size], [-size, size]]
                .map(|[x, y]| [x - 71.0, y + 42.0])
        )
    };
    let outline = json!({
        "type": "Feature",
        "geometry": {"type": "Polygon", "coordinates": [ring(1.0), ring(0.1)]},
    });
    let boundary = json!({
        "url": "http://hl7.org/fhir/StructureDefinition/location-boundary-geojson",
        "valueAttachment": {"data": STANDARD.encode(outline.to_string())},
    });
    let office = Office::new();
    office.import_resources(&[
        part("system", "Organization/wing-of-nothing"),
        part("hospital", "Organization/system"),
        part("wing", "Organization/hospital"),
        part("loop", "Organization/loop"),
        place("worcester", "Organization/loop", 42.2626, -71.8023),
        place("boston", "Organization/wing", 42.3601, -71.0589),
        json!({"resourceType": "Location", "id": "county", "extension": [boundary]}),
        practitioner("ann", "Ames", NPI),
        practitioner("bo", "Best", OTHER_NPI),
        role(
            "r-ann",
            "Practitioner/ann",
            "Organization/loop",
            &["Location/worcester"],
        ),
        role(
            "r-bo",
            "Practitioner/bo",
            "Organization/wing",
            &["Location/worcester", "Location/boston"],
        ),
        json!({
            "resourceType": "VerificationResult",
            "id": "v",
            "target": [to("Practitioner/bo"), to("Location/boston")],
        }),
    ]);
    office
}

#[test]
fn a_search_follows_references() {
    let office = region();
    let server = office.serve();
    for (query, ids) in [
        ("PractitionerRole?practitioner.name=ames", "r-ann"),
        (
            "PractitionerRole?location.organization.partof.name=hosp",
            "r-bo",
        ),
        (
            "PractitionerRole?location.name=boston&location.name=worcester",
            "r-bo",
        ),
        (
            "PractitionerRole?_filter=location.organization.name eq loop and not(practitioner \
             re Practitioner/bo)",
            "r-ann",
        ),
        ("VerificationResult?target.name=boston", "v"),
        ("VerificationResult?target:Practitioner.name=boston", ""),
        ("VerificationResult?target:Practitioner=bo", "v"),
        ("VerificationResult?target:Organization=bo", ""),
        (
            "Practitioner?_has:PractitionerRole:practitioner:location=Location/boston",
            "bo",
        ),
        (
            "Location?_has:PractitionerRole:location:practitioner.\
             _has:VerificationResult:target:_id=v",
            "worcester boston",
        ),
        (
            "PractitionerRole?organization:below=Organization/system",
            "r-bo",
        ),
        ("PractitionerRole?organization:below=loop", "r-ann"),
        (
            "PractitionerRole?organization:above=Organization/hospital",
            "",
        ),
        (
            "Organization?partof:above=Organization/hospital",
            "system hospital wing",
        ),
        (
            "PractitionerRole?_include=PractitionerRole:location",
            "r-ann r-bo worcester boston",
        ),
        (
            "VerificationResult?_include=VerificationResult:target:Location",
            "v boston",
        ),
        (
            "Location?_id=boston&_include=Location:organization&\
             _include:iterate=Organization:partof",
            "boston wing hospital system",
        ),
        (
            "Practitioner?_id=bo&_revinclude=PractitionerRole:practitioner&\
             _include:iterate=PractitionerRole:organization",
            "bo r-bo wing",
        ),
        (
            "Organization?_id=loop&_revinclude:iterate=Organization:partof&_include=*",
            "loop",
        ),
        ("Practitioner?_id=bo&_revinclude=*", "bo r-bo v"),
    ] {
        assert_eq!(server.find(query), ids, "{query}");
    }
}

#[test]
fn a_join_that_is_unknown_or_too_deep_is_refused() {
    let office = region();
    let server = office.serve();
    for query in [
        "PractitionerRole?location.color=a",
        "Location?_include=Organization:partof",
        "Location?_has:Location:name:name=a",
        &format!("Organization?{}name=a", "partof.".repeat(6)),
    ] {
        assert_eq!(server.get(&format!("/fhir/{query}")).status, 400, "{query}");
    }
}

#[test]
fn a_chain_or_include_needs_the_scope_of_the_type_it_reaches() {
    let office = region();
    let token = office.bearer("system/PractitionerRole.read system/Location.read");
    let server = office.serve();
    let status = |query| {
        server
            .get_as(&token, &format!("/fhir/PractitionerRole?{query}"))
            .status
    };
    assert_eq!(
        [
            "location.name=b",
            "practitioner.name=a",
            "_include=PractitionerRole:practitioner"
        ]
        .map(status),
        [200, 403, 403]
    );
    assert!(
        server
            .get_as(&token, "/fhir/_history")
            .ids()
            .iter()
            .all(|id| id != "ann")
    );
}

#[test]
fn places_are_found_by_position() {
    let office = region();
    let server = office.serve();
    for (query, ids) in [
        ("Location?near=42.36|-71.06|60", "boston"),
        ("Location?near=42.36|-71.06|40|mi", "worcester boston"),
        (
            "Location?near=42.36|-71.06|40|[mi_us]&_sort=near&_count=1",
            "boston worcester",
        ),
        (
            "PractitionerRole?location.near=42.36|-71.06|100|km&_sort=location.near",
            "r-bo r-ann",
        ),
        (
            "Practitioner?_has:PractitionerRole:practitioner:location.near=42.36|-71.06|100&\
             _sort=near",
            "bo ann",
        ),
        ("Location?contains=42.5|-71.5", "county"),
        ("Location?contains=42.0|-71.0", ""),
        ("Location?contains=45|-71.5,41.5|-70.5", "county"),
    ] {
        assert_eq!(server.find(query), ids, "{query}");
    }
}

#[test]
fn a_search_by_nearness_gives_each_distance() {
    let office = region();
    let server = office.serve();
    let roles = server
        .get("/fhir/PractitionerRole?location.near=42.3601|-71.0589|100|mi")
        .json;
    let distance =
        |at: usize| roles["entry"][at]["search"]["extension"][0]["valueDistance"].clone();
    assert!(
        (distance(0)["value"].as_f64().unwrap() - 38.6).abs() < 0.1
            && distance(1)["value"] == 0.0
            && distance(0)["code"] == "[mi_i]"
    );
}

#[test]
fn a_malformed_position_is_refused() {
    let office = region();
    let server = office.serve();
    assert_eq!(
        server.get("/fhir/Location?near=142|-71|5|furlongs").status,
        400
    );
}
