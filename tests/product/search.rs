//! Searching the directory.

use reqwest::Method;
use serde_json::json;

use crate::harness::*;

#[test]
fn each_kind_of_parameter_finds_what_it_should_from_memory_and_from_disk() {
    let office = Office::new();
    let server = office.serve();
    let role = |id, practitioner, period| json!({"resourceType": "PractitionerRole", "id": id, "practitioner": {"reference": practitioner}, "period": period});
    office.import_resources(&[
        json!({"resourceType": "Practitioner", "id": "a", "active": true, "gender": "female",
            "identifier": [{"system": "http://terminology.hl7.org/NamingSystem/npi", "value": NPI}],
            "name": [{"family": "Núñez", "given": ["Bénédicte"]}], "address": [{"city": "Fall River", "state": "MA"}],
            "telecom": [{"system": "phone", "value": "555-0100"}]}),
        json!({"resourceType": "Practitioner", "id": "b", "active": false, "identifier": [{"value": "x,y|z"}],
            "name": [{"family": "Nunn"}], "address": [{"state": "CT"}],
            "qualification": [{"code": {"coding": [{"system": "urn:degree", "code": "MD"}]}}]}),
        role("march", "Practitioner/a/_history/2", json!({"start": "2024-03-01", "end": "2024-03-31"})),
        role("since", "Practitioner/b", json!({"start": "2024-03-15"})),
    ]);
    let cases = [
        ("Practitioner?family=NUN", "a b"),
        ("Practitioner?family=núñ&address-state=ma", "a"),
        ("Practitioner?family=unn", ""),
        ("Practitioner?name=benedicte", "a"),
        ("Practitioner?name=nunn,bene", "a b"),
        ("Practitioner?name=nunn&name=bene", ""),
        ("Practitioner?address=fall+r", "a"),
        ("Practitioner?family=&active=false", "b"),
        ("Practitioner?gender=http://hl7.org/fhir/administrative-gender|female", "a"),
        ("Practitioner?gender=fem", ""),
        ("Practitioner?phone=555-0100", "a"),
        ("Practitioner?email=555-0100", ""),
        ("Practitioner?identifier=http://hl7.org/fhir/sid/us-npi|2900009012", "a"),
        ("Practitioner?identifier=http://hl7.org/fhir/sid/us-npi|", "a"),
        ("Practitioner?identifier=|2900009012", ""),
        ("Practitioner?identifier=|x%5C,y%5C|z", "b"),
        ("Practitioner?qualification-code=urn:degree|MD", "b"),
        ("Practitioner?qualification-code=urn:other|MD", ""),
        ("Practitioner?_id=b,march", "b"),
        ("Practitioner?_lastUpdated=gt2020", "a b"),
        ("Practitioner?_lastUpdated=le2020-01-01T00:00:00+02:00", ""),
        ("PractitionerRole?practitioner=Practitioner/a", "march"),
        ("PractitionerRole?practitioner=b", "since"),
        ("PractitionerRole?practitioner=Organization/b", ""),
        ("PractitionerRole?practitioner=BASE/Practitioner/b", "since"),
        ("PractitionerRole?date=2024-03", "march"),
        ("PractitionerRole?date=ne2024-03", "since"),
        ("PractitionerRole?date=gt2024-03-31", "since"),
        ("PractitionerRole?date=ge2024-03", "march since"),
        ("PractitionerRole?date=lt2024-03-15", "march"),
        ("PractitionerRole?date=le2024-02", ""),
        ("PractitionerRole?date=sa2024-03-14", "since"),
        ("PractitionerRole?date=eb2024-04", "march"),
    ];
    let check = |server: &Server| {
        for (query, ids) in cases {
            let answer = server.get(&format!("/fhir/{}", query.replace("BASE", &format!("{}/fhir", server.https))));
            assert_eq!(answer.ids().join(" "), ids, "{query}");
            assert_eq!(answer.json["total"], answer.ids().len());
        }
    };
    check(&server);
    server.stop();
    check(&office.serve());
}

#[test]
fn following_next_gives_each_match_once_while_writes_go_on() {
    let office = Office::new();
    let named =
        |suffix: &str| (0..7).map(|n| organization(&format!("o{n}"), &format!("A&B {suffix}"))).collect::<Vec<_>>();
    office.import_resources(&[named("first"), vec![organization("other", "Zed")]].concat());
    let server = office.serve();
    let (mut seen, mut next) = (Vec::new(), Some("/fhir/Organization?name=a%26b&_count=3".to_owned()));
    while let Some(url) = next {
        let page = server.get(&url);
        assert_eq!(page.json["total"], 7);
        seen.extend(page.ids());
        office.import_resources(&named(&seen.len().to_string()).into_iter().rev().collect::<Vec<_>>());
        next = page.link("next").map(str::to_owned);
    }
    assert_eq!(seen, ["o0", "o1", "o2", "o3", "o4", "o5", "o6"]);

    let count_only = server.get("/fhir/Organization?_count=0");
    assert_eq!((&count_only.json["total"], count_only.ids().len(), count_only.link("next")), (&json!(8), 0, None));
    assert!(server.get("/fhir/Organization?_total=none").json["total"].is_null());
}

#[test]
fn a_search_that_is_not_understood_is_refused_rather_than_widened() {
    let office = Office::new();
    let server = office.serve();
    for (query, named) in [
        ("famly=a", "famly"),
        ("family:sounds=a", "family:sounds"),
        ("_count=-1", "_count"),
        ("_lastUpdated=soon", "soon"),
    ] {
        let answer = server.get(&format!("/fhir/Practitioner?{query}"));
        assert_eq!((answer.status, &answer.json["resourceType"]), (400, &json!("OperationOutcome")));
        assert!(answer.json["issue"][0]["diagnostics"].as_str().unwrap().contains(named));
    }
    assert_eq!(server.get("/fhir/Nonsense").json["issue"][0]["code"], "not-found");
    let patched = server.request(Method::PATCH, "/fhir/metadata").ask();
    assert_eq!((patched.status, patched.header("allow")), (405, "GET, HEAD"));
}

#[test]
fn every_parameter_in_the_capability_statement_is_accepted() {
    let office = Office::new();
    let server = office.serve();
    let (statement, token) = (server.get("/fhir/metadata").json, office.admin_token());
    let resources = statement["rest"][0]["resource"].as_array().unwrap();
    assert_eq!(resources.len(), 14);
    for resource in resources {
        let query: Vec<_> =
            texts(&resource["searchParam"], "/name").iter().map(|name| format!("{name}=2020")).collect();
        assert!(
            server
                .get_as(&token, &format!("/fhir/{}?{}", resource["type"].as_str().unwrap(), query.join("&")))
                .ids()
                .is_empty()
        );
    }
}
