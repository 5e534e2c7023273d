//! The copy of the NPPES registry's API, at `/api/?version=2.1`.

use serde_json::json;

use crate::support::harness::*;

/// Serves the sample NPPES files, with a description for the dentists' taxonomy code.
fn registry() -> (Office, Server) {
    let office = Office::new();
    office.import_fixture("nppes", &[]);
    office.import(
        "Code,Grouping,Classification,Specialization\n122300000X,Dental Providers,Dentist,\n",
    );
    let server = office.serve();
    (office, server)
}

#[test]
fn the_registry_api_finds_providers_as_cms_does() {
    let (_office, server) = registry();
    let ask = |query: &str| server.get(&format!("/api/?version=2.1&{query}")).json;
    for (query, numbers) in [
        ("number=2900009012&first_name=", "2900009012"),
        ("number=2900009053", ""),
        ("number=1234567890", ""),
        ("last_name=garr", ""),
        ("last_name=garr*", "2900009012 2900009020"),
        ("last_name=garr*&skip=1", "2900009020"),
        ("last_name=garr*&limit=1", "2900009012"),
        (
            "last_name=O'Quillane&state=wa&address_purpose=LOCATION",
            "2900001027",
        ),
        ("first_name=greta&state=GA", "2900005010"),
        (
            "taxonomy_description=dentist&state=TX",
            "2900004013 2900004021",
        ),
        ("organization_name=sample+harbor+care", "2900009509"),
        (
            "last_name=pellondry&name_purpose=AO&enumeration_type=NPI-2",
            "2900009509",
        ),
        ("last_name=pellondry", ""),
    ] {
        let answer = ask(query);
        let found = texts(&answer["results"], "/number");
        assert_eq!(
            (found.join(" "), &answer["result_count"]),
            (numbers.into(), &json!(found.len())),
            "{query}"
        );
    }
}

#[test]
fn a_provider_has_the_shape_that_cms_gives() {
    let (_office, server) = registry();
    let ask = |query: &str| server.get(&format!("/api/?version=2.1&{query}")).json;
    let dentist = ask("number=2900009020")["results"][0].take();
    assert_eq!(
        dentist["taxonomies"],
        json!([{
            "code": "122300000X",
            "taxonomy_group": "",
            "desc": "Dentist",
            "state": "WV",
            "license": "99901",
            "primary": true,
        }])
    );
    assert_eq!(
        (
            &dentist["created_epoch"],
            &dentist["basic"]["last_updated"],
            &dentist["basic"]["status"]
        ),
        (&json!("1181779200000"), &json!("2026-10-06"), &json!("A"))
    );
}

#[test]
fn a_faulty_query_gets_the_error_number_that_cms_gives() {
    let (_office, server) = registry();
    let ask = |query: &str| server.get(&format!("/api/?version=2.1&{query}")).json;
    for (query, number) in [
        ("", "04"),
        ("enumeration_type=NPI-1", "09"),
        ("state=WV", "07"),
        ("last_name=g*", "03"),
        ("surname=a", "02"),
    ] {
        assert_eq!(ask(query)["Errors"][0]["number"], number, "{query}");
    }
}
