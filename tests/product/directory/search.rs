//! Searching the directory.

use reqwest::Method;
use serde_json::{Value, json};

use crate::support::harness::*;

#[test]
fn each_kind_of_parameter_finds_the_same_from_memory_as_from_disk() {
    let office = Office::new();
    let server = office.serve();
    let role = |id, practitioner, period| {
        json!({
            "resourceType": "PractitionerRole",
            "id": id,
            "practitioner": {"reference": practitioner},
            "period": period,
        })
    };
    office.import_resources(&[
        json!({
            "resourceType": "Practitioner",
            "id": "a",
            "active": true,
            "gender": "female",
            "identifier": [{"system": "http://terminology.hl7.org/NamingSystem/npi", "value": NPI}],
            "name": [{"family": "Núñez", "given": ["Bénédicte"]}],
            "address": [{"city": "Fall River", "state": "MA"}],
            "telecom": [{"system": "phone", "value": "555-0100"}],
        }),
        json!({
            "resourceType": "Practitioner",
            "id": "b",
            "active": false,
            "identifier": [{"value": "x,y|z"}],
            "name": [{"family": "Nunn"}],
            "address": [{"state": "CT"}],
            "qualification": [{"code": {"coding": [{"system": "urn:degree", "code": "MD"}]}}],
        }),
        role(
            "march",
            "Practitioner/a/_history/2",
            json!({"start": "2024-03-01", "end": "2024-03-31"}),
        ),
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
        (
            "Practitioner?gender=http://hl7.org/fhir/administrative-gender|female",
            "a",
        ),
        ("Practitioner?gender=fem", ""),
        ("Practitioner?phone=555-0100", "a"),
        ("Practitioner?email=555-0100", ""),
        (
            "Practitioner?identifier=http://hl7.org/fhir/sid/us-npi|2900009012",
            "a",
        ),
        (
            "Practitioner?identifier=http://hl7.org/fhir/sid/us-npi|",
            "a",
        ),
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
            let answer = server.get(&format!(
                "/fhir/{}",
                query.replace("BASE", &format!("{}/fhir", server.https))
            ));
            assert_eq!(answer.ids().join(" "), ids, "{query}");
            assert_eq!(answer.json["total"], answer.ids().len());
        }
    };
    check(&server);
    server.stop();
    check(&office.serve());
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
        assert_eq!(
            (answer.status, &answer.json["resourceType"]),
            (400, &json!("OperationOutcome"))
        );
        assert!(
            answer.json["issue"][0]["diagnostics"]
                .as_str()
                .unwrap()
                .contains(named)
        );
    }
}

#[test]
fn an_unknown_type_is_not_found() {
    let office = Office::new();
    let server = office.serve();
    assert_eq!(
        server.get("/fhir/Nonsense").json["issue"][0]["code"],
        "not-found"
    );
}

#[test]
fn a_wrong_method_is_told_the_allowed_ones() {
    let office = Office::new();
    let server = office.serve();
    let patched = server.request(Method::PATCH, "/fhir/metadata").ask();
    assert_eq!(
        (patched.status, patched.header("allow")),
        (405, "GET, HEAD")
    );
}

#[test]
fn every_parameter_in_the_capability_statement_is_accepted() {
    let office = Office::new();
    let server = office.serve();
    let statement = server.get("/fhir/metadata").json;
    let token = office.admin_token();
    let resources = statement["rest"][0]["resource"].as_array().unwrap();
    assert_eq!(resources.len(), 18);
    // Requests are searched by rules of their own.
    for resource in resources
        .iter()
        .filter(|resource| resource["searchParam"][1]["name"] != "patient.identifier")
    {
        let example = |parameter: &Value| {
            let value = match parameter["name"].as_str().unwrap() {
                "_filter" => "_id eq 1",
                "near" | "contains" => "1|2",
                "_list" => "",
                _ if parameter["type"] == "composite" => "a$b",
                _ => "2020",
            };
            format!("{}={value}", parameter["name"].as_str().unwrap())
        };
        let mut query: Vec<_> = resource["searchParam"]
            .as_array()
            .unwrap()
            .iter()
            .map(example)
            .collect();
        query.extend(
            texts(&resource["searchInclude"], "")
                .iter()
                .map(|name| format!("_include={name}")),
        );
        query.extend(
            texts(&resource["searchRevInclude"], "")
                .iter()
                .map(|name| format!("_revinclude={name}")),
        );
        assert!(
            server
                .get_as(
                    &token,
                    &format!(
                        "/fhir/{}?{}",
                        resource["type"].as_str().unwrap(),
                        query.join("&")
                    )
                )
                .ids()
                .is_empty()
        );
    }
}

#[test]
fn the_capability_statement_is_valid_fhir() {
    let office = Office::new();
    let server = office.serve();
    let statement = server.get("/fhir/metadata").json;
    let checked = server
        .sending(
            Method::POST,
            "/fhir/Group/$validate",
            &json!({"resourceType": "Group", "contained": [statement]}),
        )
        .ask();
    assert!(!checked.text.contains("contained"), "{}", checked.text);
}

/// Imports three practitioners who differ in each element that is searched, and a List.
fn varied_practitioners() -> Office {
    let office = Office::new();
    let typed = json!({
        "type": {"coding": [{"system": "urn:t", "code": "MD"}], "text": "Medical license"},
        "value": "7",
    });
    office.import_resources(&[
        json!({
            "resourceType": "Practitioner",
            "id": "a",
            "meta": {"profile": ["http://p.example/one/two"]},
            "gender": "female",
            "text": {
                "status": "generated",
                "div": "<div xmlns=\"http://www.w3.org/1999/xhtml\">Speaks <b>Tagalog</b></div>",
            },
            "name": [{"family": "Smythe", "given": ["Zoë"]}],
            "identifier": [typed],
            "qualification": [{
                "code": {"coding": [{"code": "c", "display": "Cardiology"}]},
                "issuer": {"identifier": {"system": "urn:b", "value": "9"}},
            }],
        }),
        json!({
            "resourceType": "Practitioner",
            "id": "b",
            "gender": "male",
            "name": [{"family": "Smythe-Lee"}],
            "identifier": [{"value": "7"}],
        }),
        json!({"resourceType": "Practitioner", "id": "c", "name": [{"family": "Ames"}]}),
        json!({
            "resourceType": "List",
            "id": "l",
            "entry": [
                {"item": {"reference": "Practitioner/a"}},
                {"item": {"reference": "Practitioner/b"}, "deleted": true},
                {"item": {"reference": "Location/c"}},
            ],
        }),
    ]);
    office
}

#[test]
fn each_search_refinement_means_what_r4_says() {
    let office = varied_practitioners();
    let server = office.serve();
    for (query, ids) in [
        ("family:exact=Smythe", "a"),
        ("family:exact=smythe", ""),
        ("given:exact=Zoe", ""),
        ("family:contains=E-LE", "b"),
        ("phonetic=smith", "a b"),
        ("gender:not=male", "a c"),
        ("gender:not=male,female", "c"),
        ("gender:missing=true", "c"),
        ("given:missing=false", "a"),
        ("qualification-code:text=cardio", "a"),
        ("practitioner-qualification-code=c", "a"),
        ("identifier:text=medical", "a"),
        ("identifier:of-type=urn:t|MD|7", "a"),
        ("qualification-issuer:identifier=urn:b|9", "a"),
        ("qualification-issuer=9", ""),
        ("_profile=http://p.example/one", ""),
        ("_profile:below=http://p.example/one", "a"),
        ("_profile:above=http://p.example/one/two/three", "a"),
        ("_text=tagalog speaks", "a"),
        ("_text=div", ""),
        ("_list=List/l", "a"),
        ("_id:not=a", "b c"),
        ("_filter=family eq smythe", "a"),
        ("_filter=family ew \"lee\" or gender pr false", "b c"),
        (
            "_filter=gender eq male or gender eq female and given sw z",
            "a",
        ),
        (
            "_filter=gender eq male or (gender eq female and given sw z)",
            "a b",
        ),
        ("_filter=not(family co myth) and _lastUpdated gt 2020", "c"),
        ("_filter=gender ne male", "a"),
        ("_sort=-family", "b a c"),
        ("_sort=-gender,_id&_count=1", "b a c"),
        ("_sort=name&_count=2", "c a b"),
    ] {
        assert_eq!(
            server.find(&format!("Practitioner?{query}")),
            ids,
            "{query}"
        );
    }
}

#[test]
fn a_posted_search_combines_its_query_with_its_form() {
    let office = varied_practitioners();
    let server = office.serve();
    let posted = server
        .request(Method::POST, "/fhir/Practitioner/_search?family=smy")
        .form(&[("gender", "male")])
        .ask();
    assert_eq!(posted.ids(), ["b"]);
}

#[test]
fn a_malformed_search_refinement_is_refused() {
    let office = varied_practitioners();
    let server = office.serve();
    let deep = format!("_filter={}gender pr true", "(".repeat(2_000));
    for query in [
        "_filter=family",
        "_filter=family zz a",
        "_filter=(gender eq male",
        "gender:missing=maybe",
        "_list=none",
        "_sort=near",
        &deep,
    ] {
        assert_eq!(
            server.get(&format!("/fhir/Practitioner?{query}")).status,
            400,
            "{query}"
        );
    }
}

#[test]
fn lenient_handling_ignores_an_unknown_parameter_but_says_so() {
    let office = Office::new();
    office.import_resources(&[organization("a", "Acme"), organization("b", "Best")]);
    let answer = office
        .serve()
        .request(Method::GET, "/fhir/Organization?color=red&name=acme")
        .header("prefer", "handling=lenient")
        .ask();
    assert_eq!(
        texts(&answer.json["entry"], "/search/mode"),
        ["match", "outcome"]
    );
    assert!(
        answer.link("self").unwrap().ends_with("?name=acme")
            && answer.text.contains("ignored color")
    );
}

#[test]
fn the_search_box_ranks_the_best_match_first_despite_typos() {
    let office = Office::new();
    let person = |id, given, family, city| {
        json!({
            "resourceType": "Practitioner",
            "id": id,
            "name": [{"family": family, "given": [given]}],
            "address": [{"city": city, "postalCode": "02139"}],
        })
    };
    office.import_resources(&[
        person("town", "Al", "Ames", "Martin"),
        person("near", "Al", "Marten", "Boston"),
        person("longer", "Al", "Martinez", "Boston"),
        person("exact", "Bénédicte", "Martin", "Salem"),
        person("irish", "Sean", "O'Brien", "Salem"),
        json!({
            "resourceType": "PractitionerRole",
            "id": "r",
            "practitioner": {"reference": "Practitioner/irish"},
            "specialty": [{"text": "Cardiology"}],
            "location": [{"reference": "Location/l"}],
        }),
        json!({"resourceType": "Location", "id": "l", "address": {"city": "Wexbury"}}),
    ]);
    office.import_rows(&[&format!("WV,MDR,99901,ACTIVE,Uma,Lee,{NPI}")]);
    let server = office.serve();
    let licensed = format!("npi-{NPI}");
    for (words, ids) in [
        ("martin&_count=1", "exact longer town near"),
        ("martin&address-city=boston", "longer near"),
        ("benedicte", "exact"),
        ("BÉNÉDICTE", "exact"),
        ("bendeicet", "exact"),
        ("obrien", "irish"),
        ("o'brian, sean", "irish"),
        ("salem cardiolgy", "irish"),
        ("sean wexbury", "irish"),
        ("boston cardiology", ""),
        ("ames 02139", "town"),
        (NPI, &licensed),
        ("wv-mdr-99901", &licensed),
        ("lee 99901", &licensed),
    ] {
        assert_eq!(
            server.find(&format!("Practitioner?_content={words}")),
            ids,
            "{words}"
        );
    }
    assert_eq!(
        server.get("/fhir/Practitioner?_content=martin").json["entry"][0]["search"]["score"],
        1.0
    );
}
