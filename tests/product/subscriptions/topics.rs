//! Which changes are a subscription's events.

use serde_json::{Value, json};

use crate::support::{
    harness::*,
    jobs::{Bulk, path_of},
    restricted::{permit, restricted},
    subscriber::*,
    subscribing::Subscribed,
};

fn ndh(name: &str) -> Value {
    subscription(&format!("http://ndh.org/topic/{name}"), None)
}

/// Waits until every earlier change has been counted. Events are counted in the log's order, so it
/// is enough to wait for a new one.
fn settle(server: &Server, token: &str) {
    let marker = Subscribed::to(Bulk(server, token), &subscription("Group", None));
    Bulk(server, token).post(
        "/fhir/Group",
        &json!({"resourceType": "Group", "type": "practitioner", "actual": true}),
    );
    marker.reaches("active 1");
    // Its round may still be reaching the other subscriptions.
    Bulk(server, token).post(
        "/fhir/Group",
        &json!({"resourceType": "Group", "type": "practitioner", "actual": true}),
    );
    marker.reaches("active 2");
}

#[test]
fn every_advertised_topic_fires_on_what_it_names() {
    let office = Office::new();
    let server = office.open();
    let statement = server.get("/fhir/metadata").json;
    let entry = statement["rest"][0]["resource"]
        .as_array()
        .unwrap()
        .iter()
        .find(|entry| entry["type"] == "Subscription")
        .unwrap();
    let urls = texts(&entry["extension"], "/valueCanonical");
    let subscribed: Vec<_> = urls
        .iter()
        .map(|url| Subscribed::to(Bulk(&server, ""), &subscription(url, None)))
        .collect();

    let qualification = |text| {
        json!([{
            "url": "http://hl7.org/fhir/us/ndh/StructureDefinition/base-ext-qualification",
            "valueString": text,
        }])
    };
    let mut resources = [
        json!({
            "resourceType": "Endpoint",
            "id": "x",
            "status": "active",
            "connectionType": {"code": "x"},
            "payloadType": [{"text": "x"}],
            "address": "urn:x",
        }),
        json!({"resourceType": "HealthcareService", "id": "x"}),
        json!({"resourceType": "InsurancePlan", "id": "x"}),
        json!({"resourceType": "Location", "id": "x"}),
        json!({
            "resourceType": "Organization",
            "id": "network",
            "type": [{"coding": [{"code": "ntwk"}]}],
        }),
        json!({"resourceType": "Organization", "id": "x", "extension": qualification("first")}),
        json!({
            "resourceType": "Practitioner",
            "id": "x",
            "qualification": [{"code": {"text": "first"}}],
        }),
    ];
    for step in ["first", "second"] {
        for resource in &mut resources {
            *resource = serde_json::from_str(&resource.to_string().replace("first", step)).unwrap();
            server.put(resource);
            resource["language"] = step.into();
            assert_eq!(server.put(resource).status, 200);
            resource["language"] = "en".into();
        }
    }
    for resource in &resources {
        server.delete(&path_of(resource));
    }
    settle(&server, "");

    assert_eq!(urls.len(), 20);
    for (url, subscribed) in urls.iter().zip(subscribed) {
        let expected = match url.rsplit('/').next().unwrap() {
            "standing-changed" | "PASSubscriptionTopic" => 0,
            "organization-create-or-delete" => 4,
            name if name.contains("qualification") => 3,
            _ => 2,
        };
        assert_eq!(subscribed.events().len(), expected, "{url}");
    }
}

#[test]
fn filters_in_either_form_select_a_topics_events() {
    let office = Office::new();
    office.import_resources(&[
        organization("acme", "Acme"),
        json!({
            "resourceType": "HealthcareService",
            "id": "care",
            "location": [{"reference": "Location/tx"}],
        }),
    ]);
    office.import_resources(&[json!({
        "resourceType": "PractitionerRole",
        "id": "role",
        "active": true,
        "practitioner": {"reference": "Practitioner/employed"},
    })]);
    let server = office.open();
    let mut ballot = subscription("Location?address-state=CA", None);
    ballot["extension"] =
        json!([{"url": format!("{BACKPORT}-topic-canonical"), "valueUri": LOCATIONS}]);
    ballot["_criteria"]["extension"] = json!([{
        "url": format!("{BACKPORT}-additional-criteria"),
        "valueString": "Location?name=wv",
    }]);
    let locations = || subscription(LOCATIONS, None);
    let practitioners = || ndh("practitioner-create-or-delete");
    let cases = [
        (
            locations().filtered(&["Location?address-state=CA,TX", "name=t"]),
            vec!["1 Location/tx Organization/acme HealthcareService/care"],
        ),
        (
            locations()
                .filtered(&["Location.address-state=CA"])
                .sending("empty"),
            vec!["1", "2"],
        ),
        (
            locations().filtered(&["Organization?name=acme"]),
            vec!["1 Location/tx Organization/acme HealthcareService/care"],
        ),
        (
            ballot,
            vec!["1 Location/ca", "2 Location/wv", "3 Location/ca"],
        ),
        (
            practitioners().filtered(&["PractitionerRole?practitioner=Practitioner/new"]),
            vec!["1 Practitioner/new"],
        ),
        (
            practitioners().filtered(&["PractitionerRole?practitioner=other,Practitioner%2Fnew"]),
            vec!["1 Practitioner/new"],
        ),
        (ndh("network-create-or-delete").sending("empty"), vec!["1"]),
        (
            practitioners().filtered(&["PractitionerRole?active=true"]),
            vec!["1 Practitioner/employed PractitionerRole/role"],
        ),
        (
            subscription("Location?address-state=CA", None).with("max-count", 1),
            vec!["1", "2"],
        ),
        (
            subscription("Location?organization.name=acme&_content=tx", None),
            vec!["1"],
        ),
    ];
    let subscribed: Vec<_> = cases
        .iter()
        .map(|(resource, _)| Subscribed::to(Bulk(&server, ""), resource))
        .collect();
    let mut texas = location("tx", "TX");
    let mut renamed = location("ca", "CA");
    texas["managingOrganization"] = json!({"reference": "Organization/acme"});
    renamed["name"] = "Coast".into();
    office.import_resources(&[
        location("ca", "CA"),
        texas,
        location("wv", "WV"),
        practitioner("new", "Cole", NPI),
        practitioner("employed", "Diaz", OTHER_NPI),
    ]);
    server.put(&renamed);
    server.put(&json!({
        "resourceType": "Organization",
        "id": "acme",
        "name": "Acme",
        "type": [{"coding": [{"code": "ntwk"}]}],
    }));
    server.delete("Location/ca");
    settle(&server, "");
    for ((resource, expected), subscribed) in cases.iter().zip(&subscribed) {
        assert_eq!(&subscribed.events(), expected, "{resource}");
    }

    // Each event has the version that it was about, though a later one exists.
    let full = subscribed[3]
        .get("/$events?content=full-resource&eventsSinceNumber=1&eventsUntilNumber=3")
        .json;
    assert_eq!(
        texts(&full["entry"], "/request/method"),
        ["GET", "POST", "POST", "DELETE"]
    );
    assert_eq!(
        texts(&full["entry"], "/resource/name"),
        ["", "ca", "wv", ""]
    );
    assert_eq!(
        Notice(
            subscribed[3]
                .get("/$events?eventsSinceNumber=2&eventsUntilNumber=2")
                .json
        )
        .events(),
        ["2 Location/wv"]
    );
}

#[test]
fn the_standing_topic_tells_only_of_changes_in_standing() {
    let office = Office::new();
    let roster = |status: &str| {
        office.import_rows(&[
            &format!("WV,MDR,1,{status},Ana,Cole,{NPI}"),
            &format!("WV,MDR,2,{status},Bo,Diaz,"),
        ])
    };
    roster("ACTIVE");
    let members = json!([
        {"item": {"reference": format!("Practitioner/npi-{NPI}")}},
        {"item": {"identifier": {"value": OTHER_NPI}}},
    ]);
    office.import_resources(&[json!({
        "resourceType": "List",
        "id": "staff",
        "status": "current",
        "mode": "working",
        "entry": members,
    })]);
    let server = office.open();
    let by_npi = format!("Practitioner?identifier={NPI_SYSTEM}|{NPI}");
    let filters: [&[&str]; 5] = [
        &[],
        &[&by_npi],
        &["_list=List/staff"],
        &["license=WV-MDR-2"],
        &["standing=good"],
    ];
    let [all, one, listed, licensed, good] = filters.map(|filters| {
        Subscribed::to(
            Bulk(&server, ""),
            &subscription(STANDING, None).filtered(filters),
        )
    });

    // Neither of these changes anyone's standing.
    roster("ACTIVE");
    server.put(&practitioner("cole", "Cole", NPI));
    roster("REVOKED");
    office.import(format!(
        "LASTNAME,FIRSTNAME,MIDNAME,BUSNAME,GENERAL,SPECIALTY,UPIN,NPI,DOB,\
         ADDRESS,CITY,STATE,ZIP,EXCLTYPE,EXCLDATE,REINDATE,WAIVERDATE,\
         WVRSTATE\nEng,Cy,,,,,,{OTHER_NPI},,,,WV,,1128a1,20200101,00000000,\
         00000000,\n"
    ));
    settle(&server, "");

    let [cole, diaz, eng] = [
        format!("Practitioner/cole {NPI} good barred"),
        "Practitioner/mlvs-WV-MDR-2 WV-MDR-2 good barred".into(),
        format!("{OTHER_NPI} unknown barred"),
    ];
    assert_eq!(
        all.events(),
        [format!("1 {cole}"), format!("2 {diaz}"), format!("3 {eng}")]
    );
    assert_eq!(
        (one.events(), licensed.events(), good.events()),
        (vec![format!("1 {cole}")], vec![format!("1 {diaz}")], vec![])
    );
    assert_eq!(listed.events(), [format!("1 {cole}"), format!("2 {eng}")]);
    assert!(
        one.get("/$events?content=full-resource")
            .text
            .contains("REVOKED")
    );

    let by_list = Subscribed::to(
        Bulk(&server, ""),
        &subscription("Practitioner?_list=staff", None),
    );
    server.delete("List/staff");
    // Between these two rows Cole would be in good standing, which is never so.
    office.import_rows(&[
        &format!("WV,MDR,1,ACTIVE,Ana,Cole,{NPI}"),
        &format!("CA,MDR,3,REVOKED,Ana,Cole,{NPI}"),
    ]);
    office.import_rows(&[&format!("CA,MDR,3,SUSPENDED,Ana,Cole,{NPI}")]);
    listed.reaches("active 3");
    assert_eq!(
        listed.events()[2],
        format!("3 Practitioner/cole {NPI} barred review")
    );
    by_list.reaches("error 0");
    assert!(
        by_list.get("").json["error"]
            .as_str()
            .unwrap()
            .contains("there is no List/staff")
    );
}

#[test]
fn events_obey_the_restrictions_in_force_when_they_are_told() {
    let office = Office::new();
    let public = office.bearer("system/*.read");
    let cleared = office.bearer("system/*.read restricted");
    let server = office.serve();
    let hiding = |id, paths: &[&str]| {
        restricted(
            location(id, "NV"),
            paths,
            permit("permit", json!({"display": "nobody"})),
        )
    };
    let wanted = subscription(LOCATIONS, None).sending("full-resource");
    let [everything, nevada] = [
        wanted.clone(),
        wanted.clone().filtered(&["address-state=NV"]),
    ]
    .map(|resource| Subscribed::to(Bulk(&server, &public), &resource));
    let privileged = Subscribed::to(Bulk(&server, &cleared), &wanted);
    office.import_resources(&[
        hiding("secret", &[]),
        hiding("partly", &["Location.address"]),
        location("closing", "NV"),
        location("moving", "NV"),
    ]);
    office.import_resources(&[
        hiding("closing", &[]),
        hiding("moving", &["Location.address"]),
    ]);
    settle(&server, &office.admin_token());

    assert_eq!(
        everything.events(),
        [
            "1 Location/partly",
            "2",
            "3 Location/moving",
            "4 Location/closing"
        ]
    );
    assert_eq!(nevada.events().len(), 3);
    assert!(!everything.get("/$events").text.contains("\"NV\""));
    assert_eq!(privileged.get("/$events").text.matches("\"NV\"").count(), 4);
    assert_eq!(
        server
            .get_as(
                &office.admin_token(),
                "/fhir/AuditEvent?subtype=read-restricted&entity=Location/secret"
            )
            .json["total"],
        1
    );
}

#[test]
fn what_is_not_supported_is_refused_at_creation() {
    let office = Office::new();
    let token = office.bearer("system/Location.read system/Practitioner.read");
    let server = office.serve();
    let locations = || subscription(LOCATIONS, None);
    let with = |pointer: &str, name: &str, value: Value| {
        let mut resource = subscription(LOCATIONS, Some("https://hooks.invalid/in"));
        resource["status"] = "off".into();
        resource.pointer_mut(pointer).unwrap()[name] = value;
        resource
    };
    for (resource, status, cause) in [
        (ndh("patient-admitted"), 400, "not one of the topics"),
        (
            subscription("Patient?name=x", None),
            400,
            "type of the directory",
        ),
        (subscription("Location?color=red", None), 400, "color"),
        (
            locations().filtered(&["Location?_sort=name"]),
            400,
            "cannot be part of a filter",
        ),
        (
            locations().filtered(&["Practitioner?name=x"]),
            400,
            "sends no Practitioner along",
        ),
        (
            locations().sending("everything"),
            400,
            "empty, id-only or full-resource",
        ),
        (locations().with("filter-criteria", 0), 400, "misplaced"),
        (subscription("standing-changed", None), 400, STANDING),
        (locations().with("max-count", 0), 400, "max-count"),
        (
            subscription(STANDING, None).filtered(&["name=x"]),
            400,
            "filtered by npi",
        ),
        (
            subscription(STANDING, None).filtered(&["npi=2900009013"]),
            400,
            "2900009013",
        ),
        (
            subscription("Location", None).filtered(&["name=x"]),
            400,
            "no further filters",
        ),
        (
            with("/channel", "type", json!("email")),
            400,
            "rest-hook or websocket",
        ),
        (
            with("/channel", "payload", json!("text/csv")),
            400,
            "payload must be",
        ),
        (
            with("/channel", "header", json!(["Host: other"])),
            400,
            "header[0] is one that the server sets",
        ),
        (
            with("/channel", "header", json!(["A: b\r\nC: d"])),
            400,
            "on one line",
        ),
        (
            with("/channel", "endpoint", json!(server.http)),
            400,
            "outbound_allow",
        ),
        (
            with("", "filterBy", json!([{"value": "x"}])),
            400,
            "filterBy",
        ),
        (ndh("endpoint-create-or-delete"), 403, "system/Endpoint.r"),
        (
            locations().filtered(&["Organization?name=x"]),
            403,
            "system/Organization.r",
        ),
    ] {
        let answer = Bulk(&server, &token).post("/fhir/Subscription", &resource);
        assert!(
            answer.status == status && answer.diagnostics().contains(cause),
            "{resource}: {}",
            answer.text
        );
    }
    assert_eq!(server.get_as(&token, "/fhir/Subscription").json["total"], 0);
}
