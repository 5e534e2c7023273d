//! The public pages, as HTML.

use serde_json::json;

use crate::support::{harness::*, restricted::restricted};

/// Returns every value of an HTML attribute.
fn values<'a>(html: &'a str, attribute: &str) -> Vec<&'a str> {
    html.split(&format!(" {attribute}=\""))
        .skip(1)
        .map(|rest| rest.split('"').next().unwrap())
        .collect()
}

#[test]
fn an_empty_directory_says_so() {
    let office = Office::with_settings("site_name = 'Board of <Medicine>'");
    let server = office.serve();
    assert!(server.get("/").text.contains("No provider is on file yet"));
}

/// Serves two licensed providers named Okafor, and one provider without a license.
fn three_providers() -> (Office, Server) {
    let office = Office::with_settings("site_name = 'Board of <Medicine>'");
    let server = office.serve();
    office.import_rows(&[
        &format!("WV,MDR,1,ACTIVE,Ann,Okafor,{NPI}"),
        "MA,MDR,2,EXPIRED,Bo,Okafor,",
    ]);
    let role = json!({
        "resourceType": "PractitionerRole",
        "id": "r",
        "practitioner": {"reference": "Practitioner/ann"},
        "specialty": [{"text": "Cardiology"}],
        "location": [{"reference": "Location/shelter"}, {"reference": "Location/open"}],
    });
    office.import_resources(&[
        practitioner("ann", "Okafor", NPI),
        practitioner("cy", "Other", OTHER_NPI),
        role,
        shelter(),
        location("open", "ZZ"),
    ]);
    (office, server)
}

#[test]
fn the_search_form_finds_providers() {
    let (_office, server) = three_providers();
    for (query, ids) in [
        ("q=okafro,", "mlvs-MA-MDR-2 ann"),
        (&format!("q={NPI}"), "ann"),
        ("q=MA-MDR-2", "mlvs-MA-MDR-2"),
        ("q=okafor&state=wv", "ann"),
        ("specialty=cardio", "ann"),
        ("standing=lapsed", "mlvs-MA-MDR-2"),
        ("standing=unknown", "cy"),
        ("q=nobody", ""),
        ("q=%25%27", ""),
    ] {
        let page = server.get(&format!("/?{query}"));
        let found: Vec<_> = values(&page.text, "href")
            .into_iter()
            .filter_map(|link| link.strip_prefix("/provider/"))
            .collect();
        assert_eq!((page.status, found.join(" ")), (200, ids.into()), "{query}");
    }
}

#[test]
fn a_providers_page_follows_the_record() {
    let (office, server) = three_providers();
    let page = || server.get_as(&office.admin_token(), "/provider/ann").text;
    for words in [
        "In good standing",
        "EXCLUSIONS NOT CHECKED",
        "input, row 1",
        "/license/WV-MDR-1.json",
        "ZZ",
        "Board of &#60;Medicine&#62;",
    ] {
        assert!(page().contains(words), "{words}: {}", page());
    }
    assert!(!page().contains("Marlow"), "a restricted address");
    office.import_rows(&[&format!("WV,MDR,1,SUSPENDED,Ann,Okafor,{NPI}")]);
    assert!(
        page().contains("<h2>Suspended</h2>")
            && page().contains("SUSPENDED")
            && !page().contains("good standing")
            && !page().contains("/license/")
    );
}

#[test]
fn an_unknown_provider_has_no_page() {
    let (_office, server) = three_providers();
    assert_eq!(server.get("/provider/nobody").status, 404);
}

#[test]
fn a_page_shows_only_current_public_details() {
    let office = Office::new();
    let mut ann = practitioner("ann", "", NPI);
    ann["name"] = json!([{"use": "old", "family": "Former"}, {"family": "Okafor"}]);
    ann["address"] = json!([{"city": "Marlow"}]);
    let role = json!({
        "resourceType": "PractitionerRole",
        "id": "r",
        "practitioner": {"reference": "Practitioner/ann"},
        "organization": {"display": "Future"},
        "period": {"start": "2999"},
    });
    office.import_resources(&[
        restricted(ann, &["Practitioner.address"], json!({"type": "permit"})),
        role,
    ]);
    let page = office.serve().get("/provider/ann").text;
    assert_eq!(
        ["Okafor", "is restricted", "Former", "Future", "Marlow"].map(|words| page.contains(words)),
        [true, true, false, false, false]
    );
}

#[test]
fn results_go_on_over_pages() {
    let office = Office::new();
    office.import_resources(&Vec::from_iter(
        (0..25).map(|at| practitioner(&format!("p{at}"), "Okafor", NPI)),
    ));
    let server = office.serve();
    let first = server.get("/?q=okafor").text;
    let second = server
        .get(&values(&first, "href").pop().unwrap().replace("&#38;", "&"))
        .text;
    assert_eq!(
        [first, second].map(|page| page.matches("/provider/").count()),
        [20, 5]
    );
}

#[test]
fn the_manual_lists_every_page() {
    let office = Office::new();
    let server = office.serve();
    let first = server.get("/docs").text;
    let topics: Vec<_> = values(&first, "href")
        .into_iter()
        .filter(|link| link.starts_with("/docs/"))
        .collect();
    let files = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/docs"))
        .unwrap()
        .flatten();
    assert_eq!(
        topics.len(),
        files
            .filter(|file| file.path().extension().is_some_and(|kind| kind == "md"))
            .count()
    );
}

#[test]
fn the_manual_has_no_broken_link() {
    let office = Office::new();
    let server = office.serve();
    let first = server.get("/docs").text;
    let topics: Vec<_> = values(&first, "href")
        .into_iter()
        .filter(|link| link.starts_with("/docs/"))
        .collect();
    for topic in topics {
        let own: url::Url = [&server.https, topic].concat().parse().unwrap();
        for link in values(&server.get(topic).text, "href")
            .into_iter()
            .filter(|link| !link.starts_with('/'))
        {
            let target = own.join(link).unwrap();
            assert_eq!(target.origin(), own.origin(), "{link}");
            let page = server.get(target.as_str());
            assert!(
                page.status == 200
                    && target
                        .fragment()
                        .is_none_or(|id| values(&page.text, "id").contains(&id)),
                "{topic}: {link}"
            );
        }
    }
}

#[test]
fn the_manuals_examples_use_this_servers_address() {
    let office = Office::new();
    let server = office.serve();
    assert!(
        server
            .get("/docs/audit")
            .text
            .contains(&format!("{}/fhir/AuditEvent", server.https))
    );
}
